"""Power flows of the equivalent, with OpenDSS's rules for controls in static mode.

All that differs between cases, taps and banks, is an admittance dY among a few *ports*. With the
groups' factors f, the ports draw (1 + dY·Z)⁻¹·dY·(open volts − Z·drawn·f), and only f is iterated.
Arrays have the cases first.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.equivalent.network import ReducedNetwork, ReferenceFlow
from capalloc_cli.engine.equivalent.parts import PHASE_PLACES, SENSES, VOLTAGE_RATIOS, NotModelled
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.plan import Change

_ROUGH = 2e-5  # the tolerance of the groups' voltages between control actions
_FINE = 2e-7  # and at the end
_COLUMNS_AT_ONCE = 48
_MAX_ITERATIONS = 60
_MAX_CONTROL_ROUNDS = 200
_MAX_TAP_ROUNDS = 15
_SET_POINT_TOLERANCE_V = 5e-4
_WEAKEST_EFFECT = 1e-4  # of the strongest, in a mix of taps


class Ports:
    """The regulators and the existing banks after some changes, and what their controllers read.

    The *watched* nodes are the ports, then the sources' and any others that a controller needs.
    """

    def __init__(self, network: ReducedNetwork, changes: tuple[Change, ...]) -> None:
        self.network, wiring, banks = network, network.wiring, dict(network.banks)
        series, names = wiring.series, list(banks)
        self.start = network.shares(network.parts.steps_on)  # per bank
        for change in changes:
            name = change.name.lower()
            self.start[names.index(name)] = change.action != "remove"
            if change.to_bus and change.is_move:
                nodes, admittance = banks[name]
                there = wiring.bus_nodes[wiring.grid.bus_index[change.to_bus]]
                same = wiring.phase[nodes, None] == wiring.phase[there]
                banks[name] = same @ there, admittance
        changed = {change.name.lower() for change in changes}
        self.controls = [each for each in network.parts.controls if each.bank not in changed]
        self.timed = np.isin(names, list(set(network.parts.timed) - changed))
        if lost := [
            n for n in (*changed, *(c.bank for c in self.controls)) if not len(banks[n][0])
        ]:
            raise NotModelled(f"it cannot switch Capacitor.{lost[0]}, which is not a plain shunt")
        self.kvar = network.kvar_of(banks)
        self.control_settings = {
            key: np.array([each.settings[key] for each in self.controls])
            for control in self.controls[:1]
            for key in control.settings
        }
        self.switched = np.array([names.index(each.bank) for each in self.controls], int)
        own = np.unique(np.concatenate([series.node[:0], *(nodes for nodes, _ in banks.values())]))
        ports = np.append(series.node[network.tapped], own)
        self.count = len(ports)
        self.bank_admittance = np.zeros((len(banks), len(own), len(own)), complex)
        for admittance, (nodes, among) in zip(self.bank_admittance, banks.values(), strict=True):
            place = np.searchsorted(own, nodes)
            np.add.at(admittance, (place[:, None], place), among)

        meters, conductors = self._meters()
        sources = wiring.sources.node
        self.watched = np.concatenate([ports, sources, np.setdiff1d(meters.indices, ports)])
        self.sources = slice(self.count, self.count + len(sources))
        first = np.unique(self.watched, return_index=True)[1]
        self.per_volt = np.zeros((len(self.watched), meters.shape[0]), complex)
        self.per_volt[first] = meters[:, self.watched[first]].toarray().T
        # What a port draws adds to the current that its conductor has at the file's taps.
        self.per_ampere = (network.tapped[:, None] == conductors).astype(complex)
        self.impedance = columns = network.impedance(self.watched)
        self.at = cache(lambda reference: reference.at(columns))

    def _meters(self) -> tuple[Any, Ints]:
        """For each controller and phase: a voltage, a current, and that conductor's voltage."""
        wiring, series = self.network.wiring, self.network.wiring.series
        first = dict(zip(map(str.lower, series.names), series.first_conductor, strict=False))
        pairs, conductors = [np.zeros((0, 2), int)], [np.zeros(0, int)]
        for regulator in wiring.regulators:
            pairs.append(np.resize(regulator.nodes, (PHASE_PLACES, 2)))
            own = first[regulator.transformer.lower()] + regulator.conductors
            conductors.append(np.resize(own, PHASE_PLACES))
        for control in self.controls:
            sensed = SENSES[control.settings["senses"]] != "voltage"
            if sensed and control.element not in first:
                raise NotModelled(f"it has no model of the current in {control.element}")
            pairs.append(control.nodes)
            conductors.append(sensed * (first.get(control.element, 0) + control.conductors))
        ends, conductor = np.concatenate(pairs).T, np.concatenate(conductors)
        node = sparse.identity(wiring.node_count, format="csr")
        rows = node[ends[0]] - node[ends[1]], self.network.amperes[conductor]
        none = np.full(len(conductor), -1)
        meters = sparse.vstack([*rows, node[series.node[conductor]]], format="csr")
        return meters, np.concatenate([none, conductor, none])


class EquivalentFlows:
    """Some cases, each with its reference flow, its growth and its new banks.

    A case's *outputs* are the groups' r and then the voltages: of its new banks' nodes, and of the
    watched ones. So its ports come first among those.
    """

    def __init__(
        self,
        ports: Ports,
        references: Sequence[ReferenceFlow],
        growth: Floats,
        banks_off: Sequence[tuple[str, ...]],
        nodes: Ints,
        admittance: Complexes,
    ) -> None:
        """Per case, the new banks have this admittance among these nodes."""
        self._ports, self._network, self._new_admittance = ports, ports.network, admittance
        count, new, groups = *nodes.shape, len(references[0].power_va)
        distinct, place = np.unique(nodes, return_inverse=True)
        every = np.append(distinct, ports.watched)
        watched = np.tile(np.arange(len(distinct), len(every)), (count, 1))
        place = np.hstack([place.reshape(count, new), watched])
        self._ends = groups, groups + new, groups + new + ports.count  # among the outputs
        self.port_nodes = every[port := place[:, : new + ports.count]]
        # A few columns of Z at a time, since a plan may have hundreds of banks.
        rows, felt = [], {reference: list[Complexes]() for reference in references}
        for nodes in np.split(distinct, range(_COLUMNS_AT_ONCE, len(distinct), _COLUMNS_AT_ONCE)):
            columns = self._network.impedance(nodes)
            rows.append(columns[every])
            for reference, parts in felt.items():
                parts.append(reference.at(columns))
        among = np.hstack([*rows, ports.impedance[every]])

        # What each group's factor and each port's current take from each output.
        self._open = np.zeros((count, groups + place.shape[1]), complex)
        self._per_factor = np.zeros((count, groups, self._open.shape[1]), complex)
        self._per_ampere = np.zeros((*port.shape, self._open.shape[1]), complex)
        self._per_ampere[:, :, groups:] = among[place[:, None, :], port[:, :, None]]
        self._growth, self._first_entry = np.ones((count, groups)), np.zeros((count, groups), int)
        curves = []
        for number, reference in enumerate(felt):
            own = np.flatnonzero([each is reference for each in references])
            to_means, from_groups = np.concatenate([*felt[reference], ports.at(reference)], 1)
            self._open[own, :groups] = reference.open_mean
            self._open[own, groups:] = reference.open_volts[every[place[own]]]
            self._per_factor[own, :, :groups] = reference.coupling.T
            self._per_factor[own, :, groups:] = from_groups[place[own]].swapaxes(1, 2)
            self._per_ampere[own, :, :groups] = to_means[port[own]]
            self._growth[own] = np.where(reference.grows, growth[own, None] / reference.growth, 1)
            self._first_entry[own] = (number * groups + np.arange(groups)) * len(VOLTAGE_RATIOS)
            curves.append(reference.curve.ravel())
        self._curves = np.concatenate(curves)
        self._transfer = np.zeros((*port.shape, port.shape[1]), complex)

        self.failed = np.zeros(count, bool)
        self.taps = np.tile(self._network.parts.taps, (count, 1))
        # Per existing bank, the share of its steps.
        by_clock = [self._network.shares(each.flow.steps_on) for each in references]
        self.on = np.where(ports.timed, by_clock, ports.start)
        self.on *= [[name not in off for name in self._network.banks] for off in banks_off]
        self.factor, self.mean = np.ones((2, count, groups), complex)
        self.amperes = np.zeros(port.shape, complex)  # that the ports draw
        self.volts = np.zeros((count, len(ports.watched)), complex)

    @property
    def tapped_amperes(self) -> Complexes:
        return self.amperes[:, self._new_admittance.shape[1] :][:, : len(self._network.tapped)]

    def settle_controls(self) -> None:
        """In each round, of the controllers that want to act, those with the least delay do."""
        ports, active = self._ports, np.arange(len(self.failed))
        regulators, rng = self._network.wiring.regulators, np.random.default_rng(0)
        tap_delay_s = np.array([each.delay_s for each in regulators])
        opened = np.zeros((len(active), len(ports.controls)), bool)
        weights, seen = rng.random(len(regulators) + 2 * len(ports.controls)), []
        for _ in range(_MAX_CONTROL_ROUNDS):
            self.solve(active)
            active = active[~self.failed[active]]
            readings = self._readings(active)
            taps = self._next_taps(self.taps[active], readings)
            on = self.on[active[:, None], ports.switched] > 0
            delay_s = np.hstack(
                [
                    np.where(taps != self.taps[active], tap_delay_s, np.inf),
                    self._switching_delay_s(on, opened[active], readings),
                ]
            )
            acts = (delay_s == delay_s.min(axis=1, keepdims=True, initial=np.inf)) & (
                delay_s < np.inf
            )
            moves, switches = np.hsplit(acts, [len(regulators)])
            self.taps[active] = np.where(moves, taps, self.taps[active])
            self.on[active[:, None], ports.switched] = on ^ switches
            opened[active] |= on & switches
            seen.append(np.hstack([self.taps, self.on[:, ports.switched], opened]) @ weights)
            active = active[acts.any(axis=1)]
            hunting = (abs(np.array(seen)[:-1, active] - seen[-1][active]) < 1e-11).any(axis=0)
            self.failed[active[hunting]] = True
            if not len(active := active[~hunting]):
                break
        self.failed[active] = True
        self._iterate(np.flatnonzero(~self.failed), _FINE)

    def settle_taps(self, effects: Floats) -> None:
        """Move to the set points by Broyden's method, from the controllers' volts per unit tap."""
        lowest, highest = (
            self._network.regulator_settings[end] for end in ("lowest_tap", "highest_tap")
        )
        active, raising = np.flatnonzero(~self.failed), np.sign(np.diag(effects))
        ridge = (_WEAKEST_EFFECT * abs(effects).max()) ** 2 * np.eye(len(effects))
        slopes = np.tile(effects, (len(active), 1, 1))
        error = self._tap_error_v(self._readings(active))
        for _ in range(_MAX_TAP_ROUNDS):
            taps = self.taps[active]
            free = np.where(error * raising > 0, highest - taps, taps - lowest) > 1e-7
            among = (slopes * free[:, :, None] * free[:, None, :]).transpose(0, 2, 1)
            step = np.linalg.solve(
                among @ among.transpose(0, 2, 1) + ridge, among @ error[..., None]
            )
            step = np.clip(taps + step[..., 0], lowest, highest) - taps
            expected = _times(slopes, step)
            going = (abs(expected).max(axis=1) > _SET_POINT_TOLERANCE_V) & ~self.failed[active]
            if not going.any():
                break
            active, slopes, step, before = active[going], slopes[going], step[going], error[going]
            self.taps[active] += step
            self.solve(active, max(_FINE, 1e-2 * abs(step).max()))
            error = self._tap_error_v(self._readings(active))
            missed = (before - error - expected[going]) / (step**2).sum(axis=1, keepdims=True)
            slopes += missed[:, :, None] * step[:, None, :]
        self._iterate(np.flatnonzero(~self.failed), _FINE)

    @property
    def tap_error_v(self) -> Floats:
        return self._tap_error_v(self._readings(np.arange(len(self.failed))))

    def solve(self, cases: Ints, tolerance: float = _ROUGH) -> None:
        """Solve these cases with the taps and the switches as they are."""
        groups, new, end = self._ends
        among = self._per_ampere[cases, :, groups:end]
        added, new = np.zeros(among.shape, complex), new - groups
        tapped, banks = new + len(self._network.tapped), self._ports.bank_admittance
        added[:, :new, :new] = self._new_admittance[cases]
        added[:, new:tapped, new:tapped] = self._network.tap_admittance(self.taps[cases])
        added[:, tapped:, tapped:] = np.einsum("cb,bij->cij", self.on[cases], banks)
        self._transfer[cases] = np.linalg.solve(np.eye(end - groups) + added @ among, added)
        self._iterate(cases, tolerance)

    def _iterate(self, cases: Ints, tolerance: float) -> None:
        """A fixed point of the groups' voltages, with one step of Anderson's mixing."""
        own = slice(None) if len(cases) == len(self.failed) else cases  # a slice copies nothing
        mean, growth, first = self.mean[own], self._growth[own], self._first_entry[own]
        per_factor, per_ampere = self._per_factor[own], self._per_ampere[own]
        transfer, open_outputs, before = self._transfer[own], self._open[own], None
        groups, new, end = self._ends
        for _ in range(_MAX_ITERATIONS):
            size = abs(mean)
            at = (size - VOLTAGE_RATIOS[0]) / (VOLTAGE_RATIOS[1] - VOLTAGE_RATIOS[0])
            below = np.fmin(np.fmax(at, 0), len(VOLTAGE_RATIOS) - 2).astype(int)
            low, high = self._curves.take(first + below), self._curves.take(first + below + 1)
            factor = (low + (high - low) * (at - below)) * mean * (growth / size**2)
            outputs = open_outputs - (factor[:, None] @ per_factor)[:, 0]
            amperes = _times(transfer, outputs[:, groups:end])
            outputs -= (amperes[:, None] @ per_ampere)[:, 0]
            found = outputs[:, :groups]
            residual = (found - mean).view(float)
            error = abs(residual).max(axis=1)
            if not (error > tolerance).any():
                break
            mean = found
            if before is not None:
                change = residual - before[1]
                weight = (change * residual).sum(axis=1) / ((change**2).sum(axis=1) + 1e-30)
                mean = found - weight[:, None] * (found - before[0])
            before = found, residual
        self.failed[own] |= ~(error <= max(tolerance, _ROUGH))
        self.mean[own], self.factor[own], self.amperes[own] = found, factor, amperes
        self.volts[own] = outputs[:, new:]

    def _readings(self, cases: Ints) -> Complexes:
        """What the meters read, by kind of meter, case, controller (regulators first) and phase."""
        readings = self.volts[cases] @ self._ports.per_volt
        readings += self.tapped_amperes[cases] @ self._ports.per_ampere
        shape = len(cases), 3, readings.shape[1] // (3 * PHASE_PLACES), PHASE_PLACES
        return readings.reshape(shape).swapaxes(0, 1)

    def _tap_error_v(self, readings: Complexes) -> Floats:
        rule = self._network.regulator_settings
        count = self.taps.shape[1]
        size = abs(readings[0, :, :count]) * (1 - 2 * rule["watches_lowest"])[:, None]
        case = np.arange(len(size))[:, None]
        volts, amperes = readings[:2, case, np.arange(count), size.argmax(axis=2)]
        seen = abs(volts / rule["pt_ratio"] + rule["compensation_ohm"] * amperes)
        error: Floats = rule["set_point_v"] - seen + rule["drop_ohm"] * abs(amperes)
        return error

    def _next_taps(self, taps: Floats, readings: Complexes) -> Floats:
        """A regulator outside its band makes 70% of the steps that it needs, and at least one."""
        rule, error = self._network.regulator_settings, self._tap_error_v(readings)
        step = rule["tap_step"]
        needed = np.round(error * rule["tap_per_v"] / step) * step
        steps = np.clip(np.trunc(0.7 * abs(needed) / step), 1, rule["most_steps"])
        change = np.sign(needed) * steps * step * (abs(error) > rule["band_v"] / 2)
        moved = np.clip(taps + change, rule["lowest_tap"], rule["highest_tap"])
        return np.where((change != 0) & (abs(moved - taps) > 1e-9), moved, taps)

    def _switching_delay_s(self, on: Bools, opened: Bools, readings: Complexes) -> Floats:
        """Per capacitor control, the time until it switches; inf if it has no cause to."""
        if not on.shape[1]:
            return np.zeros(on.shape)
        rule, own = self._ports.control_settings, readings[:, :, self.taps.shape[1] :]
        size = abs(own[:2])
        picks = np.array([size.mean(axis=3), size.max(axis=3), size.min(axis=3)])
        volts, amperes = np.choose(rule["picks"].T[:, None], picks)
        kvar = (own[2] * own[1].conj()).imag.mean(axis=2) * rule["phases"] / 1000
        seen_v = volts / rule["ptratio"]
        seen = np.choose(rule["senses"], [amperes / rule["ctratio"], seen_v, kvar])
        sign = np.where(rule["senses"] == SENSES.index("voltage"), -1, 1)
        closes = (sign * (seen - rule["onsetting"]) > 0) | (seen_v < rule["vmin"])
        opens = (sign * (seen - rule["offsetting"]) < 0) | (seen_v > rule["vmax"])
        wait_s = np.where(on, rule["delayoff"], rule["delay"] + opened * rule["deadtime"])
        return np.where(np.where(on, opens, closes), wait_s, np.inf)


def _times(matrices: Any, vectors: Any) -> Any:
    return (matrices @ vectors[..., None])[..., 0]
