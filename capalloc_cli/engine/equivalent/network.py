"""The network without its loads and capacitors, and those loads in groups.

Y is the admittance matrix of the rest, at the file's taps, and Z its inverse. A group of loads
draws its currents of a reference flow, times a factor that follows the group's mean voltage r.
That mean is weighted by the same currents, which keeps the balance of power exact.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.equivalent.parts import (
    VOLTAGE_RATIOS,
    NotModelled,
    load_currents,
    read_parts,
)
from capalloc_cli.engine.opendss.cases import CircuitFlow, Outcome
from capalloc_cli.engine.opendss.commands import Loading, point_commands
from capalloc_cli.engine.opendss.linearisation import CircuitLinearisation, factorised
from capalloc_cli.engine.opendss.regulators import Regulator
from capalloc_cli.engine.opendss.solver import CompiledCircuit
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints

_SPARE_REFERENCES = 24
_SOLVES_AT_ONCE = 8  # more overflow the processor's cache
_PROBES = 16  # banks at random buses, by whose effects loads are grouped
_PROBE_VA = 600e3
_PROBE_TAP = 0.02
_PROBE_GROWTH = 0.1
_LEAKAGE_SIEMENS = 1e-12
_NEGLIGIBLE_SHARE = 1e-7  # of all the power, for a group


@dataclass(frozen=True, eq=False)
class ReferenceFlow:
    """The loads at one of OpenDSS's solutions."""

    outcome: Outcome
    growth: float
    open_volts: Complexes  # per node, with no loads, no capacitors and the file's taps
    open_mean: Complexes  # per group, r at those voltages
    drawn: Any  # per node and group
    mean: Any  # per group and node: r, which is 1 here
    power_va: Complexes  # per group
    curve: Complexes  # per group and voltage ratio, the conjugate of its power, relative to here
    grows: Bools  # per group
    coupling: Complexes  # what each group's factor takes from each r
    # By the new banks' connection: at a few plans, each with all its ratings per bus.
    linearised: dict[str | None, list[tuple[Floats, CircuitLinearisation]]] = field(
        default_factory=dict
    )

    @property
    def flow(self) -> CircuitFlow:
        return self.outcome.ranked

    def at(self, columns: Complexes) -> Complexes:
        """Per node of these columns of Z, and per group: what an ampere drawn there takes from r,
        and, since Z is symmetric, what the group's factor takes from the node's voltage."""
        return np.array([(self.mean @ columns).T, (self.drawn.T @ columns).T])


class ReducedNetwork:
    """The equivalent of a circuit that has no `changes`. Making one may raise NotModelled."""

    def __init__(self, known: CompiledCircuit) -> None:
        self.known, self.wiring = known, known.wiring
        wiring, series = self.wiring, self.wiring.series
        parts = known.engine.on_copy(read_parts, wiring.regulators, setup=known.snapshot)
        if isinstance(parts, str):
            raise NotModelled(f"it has no model of {parts}")
        self.parts = parts
        size, shunts = wiring.node_count, self.parts.shunts
        primitive = sparse.csr_matrix(
            (series.admittance, wiring.series.entries), (len(series.node),) * 2
        )
        self.amperes = (primitive @ wiring.at_node[:, :size]).tocsr()  # per volt at each node
        rows, columns = shunts.entries
        owner = shunts.spread(np.array([name.lower() for name in shunts.names], str))[rows]
        self.banks = {name: self._bank(owner == f"capacitor.{name}") for name in known.state.banks}
        self.kvar = self.kvar_of(self.banks)
        kept = ~np.char.startswith(owner, "capacitor.")
        places = shunts.node[rows[kept]], shunts.node[columns[kept]]
        self._passive = wiring.at_node[:, :size].T @ self.amperes
        self._passive += sparse.csr_matrix((shunts.admittance[kept], places), (size, size))
        sources = wiring.sources
        self._at_sources = _ones(sources.node, size)
        system = self._passive + self._at_sources @ wiring.source_admittance
        system += sparse.diags(np.where(system.diagonal() == 0, 1, _LEAKAGE_SIEMENS))
        self._factors = factorised(system.tocsc()[1:, 1:], "MMD_AT_PLUS_A", 0.01)

        # The conductors of the regulators' transformers, less those on the ground.
        self.tapped = np.flatnonzero(
            np.isin(wiring.series.owner, wiring.regulated) & (series.node > 0)
        )
        self._tapped_admittance = primitive[self.tapped][:, self.tapped].toarray()
        self._tap_of = wiring.tapped[self.tapped, size:].toarray()
        ends = np.vstack([parts.loads, parts.generators]).T
        self._across = (_ones(ends[0], size) - _ones(ends[1], size)).tocsr()
        self._generates = np.arange(ends.shape[1]) >= len(parts.loads)
        self._loaded = np.setdiff1d(ends, [0])
        if not len(self._loaded):
            raise NotModelled("the circuit has no loads")
        self._references: dict[tuple[Loading, int], ReferenceFlow] = {}
        self.of_sources = sparse.csr_matrix((sources.admittance, sources.entries)).toarray().T
        steps = [bank.steps for bank in known.state.banks.values()]
        self.bank_of_step = np.repeat(np.arange(len(steps)), np.array(steps, int))
        regulators = wiring.regulators
        self.regulator_settings = {
            key.name: np.array([getattr(each, key.name) for each in regulators])
            for key in fields(Regulator)
            if key.type in (int, float, complex, bool)
        }

    def kvar_of(self, banks: dict[str, tuple[Ints, Complexes]]) -> Floats:
        """Per bus and bank, its output at the bus's base voltage."""
        wiring, kvar = self.wiring, np.zeros((self.wiring.grid.bus_count, len(banks)))
        for bank, (nodes, admittance) in enumerate(banks.values()):
            if len(nodes) and (bus := wiring.bus[nodes].max()) >= 0:
                turned = np.exp(-2j * np.pi / 3 * wiring.phase[nodes]) * (wiring.phase[nodes] <= 3)
                siemens = (turned.conj() @ admittance @ turned).imag
                kvar[bus, bank] = siemens * wiring.grid.base_kv[bus] ** 2 * 1000 / 3
        return kvar

    def impedance(self, nodes: Ints) -> Complexes:
        """These columns of Z."""
        return np.ascontiguousarray(
            self.response(_ones(nodes, self.wiring.node_count).toarray("F"))
        )

    def response(self, amperes: Any) -> Complexes:
        """Per node and column, the volts that these injections cause."""
        volts = np.zeros(amperes.shape, complex, order="F")
        for start in range(0, volts.shape[1], _SOLVES_AT_ONCE):
            own = np.s_[1:, start : start + _SOLVES_AT_ONCE]
            volts[own] = self._factors.solve(np.asarray(amperes[own], complex))
        return volts

    def tap_admittance(self, taps: Floats) -> Complexes:
        """Per case, what its taps add among the `tapped` conductors."""
        turns = 1 + (self.parts.taps / taps - 1) @ self._tap_of.T
        added: Complexes = self._tapped_admittance * (turns[:, :, None] * turns[:, None, :] - 1)
        return added

    def shares(self, steps_on: Bools) -> Floats:
        """Per capacitor, the share of its steps that are on."""
        bank = self.bank_of_step
        return np.bincount(bank, steps_on[: len(bank)]) / np.bincount(bank)

    def references(self, loadings: list[Loading], group_count: int) -> list[ReferenceFlow]:
        """One for each loading. Those of the last few studies are remembered."""
        kept, keys = self._references, [(loading, group_count) for loading in loadings]
        for key in keys:
            kept[key] = kept.pop(key) if key in kept else self._reduced(*key)
        for oldest in list(kept)[: -len(keys) - _SPARE_REFERENCES]:
            del kept[oldest]
        return [kept[key] for key in keys]

    def _reduced(self, loading: Loading, group_count: int) -> ReferenceFlow:
        known, setup = self.known, point_commands(self.known.state, loading)
        request = known.request(bool(self.wiring.regulators), derivatives=True)
        found = known.engine.on_copy(load_currents, request, self._loaded, setup=setup)
        if failure := known.failure(found.outcome):
            raise NotModelled(f"it needs a flow without new banks, and there {failure}")
        flow, ratios, here = found.outcome.ranked, VOLTAGE_RATIOS, len(VOLTAGE_RATIOS) // 2
        switched = self._switched_amperes(flow.volts, flow.taps)
        shares = self.shares(flow.steps_on)
        for (nodes, admittance), share in zip(self.banks.values(), shares, strict=True):
            switched[nodes] += share * admittance @ flow.volts[nodes]
        drawn = -(self._passive @ flow.volts + switched + self._at_sources @ flow.source_amperes)
        # Generators are taken to hold their power, and the loads to draw all the rest.
        generated = found.generators[:, None] / ratios
        by_admittance = np.outer(drawn[self._loaded] + found.injected[here], ratios)
        of_loads = self._in_branches(by_admittance - found.injected.T - generated, ~self._generates)
        amperes = np.vstack([of_loads, self._in_branches(generated, self._generates)])
        volts = self._across.T @ flow.volts
        count, features = min(group_count, len(volts)), self._features(flow, drawn, volts)
        group = _clusters(features, np.abs(volts * amperes[:, here]), count)
        member = _ones(group, count)
        power = member @ (volts.conj()[:, None] * amperes) * ratios
        live = abs(power[:, here]) > _NEGLIGIBLE_SHARE * abs(power[:, here]).sum()
        inverse = live / np.where(live, power[:, here], 1)
        groups = (self._across @ member.multiply(amperes[:, here] * live[group]).T).tocsc()
        mean = (groups @ sparse.diags(inverse)).T.conj().tocsr()
        falls = self.response(np.column_stack([groups.toarray(), switched]))
        open_volts = flow.volts + falls.sum(axis=1)
        return ReferenceFlow(
            outcome=found.outcome,
            growth=loading.growth,
            open_volts=open_volts,
            open_mean=mean @ open_volts + ~live,
            drawn=groups,
            mean=mean,
            power_va=power[:, here].conj() * live,
            curve=power * inverse[:, None],
            grows=member @ self._generates == 0,
            coupling=mean @ falls[:, :-1],
        )

    def _bank(self, own: Bools) -> tuple[Ints, Complexes]:
        """A bank's nodes and the admittance among them, without any neutral that floats."""
        shunts = self.parts.shunts
        rows, columns = (shunts.node[each[own]] for each in shunts.entries)
        nodes, place = np.unique([rows, columns], return_inverse=True)
        whole = np.zeros((len(nodes),) * 2, complex)
        np.add.at(whole, tuple(place.reshape(2, -1)), shunts.admittance[own])
        outer = (nodes > 0) & np.isin(nodes, self.wiring.series.node)
        inner = (nodes > 0) & ~outer
        through = whole[:, inner] @ np.linalg.pinv(whole[inner][:, inner]) @ whole[inner]
        return nodes[outer], np.asarray(whole - through, complex)[outer][:, outer]

    def _switched_amperes(self, volts: Complexes, taps: Floats) -> Complexes:
        nodes, amperes = self.wiring.series.node[self.tapped], np.zeros(len(volts), complex)
        np.add.at(amperes, nodes, self.tap_admittance(taps[None])[0] @ volts[nodes])
        return amperes

    def _in_branches(self, amperes: Complexes, own: Bools) -> Complexes:
        """The least currents in these branches that add up to those at the loaded nodes."""
        if not own.any():
            return amperes[:0]
        across = self._across[self._loaded][:, own].astype(complex)
        normal = across.T @ across + 1e-9 * sparse.identity(across.shape[1])
        solved: Complexes = factorised(normal).solve(across.T @ amperes)
        return solved

    def _features(self, flow: CircuitFlow, drawn: Complexes, volts: Complexes) -> Floats:
        """Per load branch, what it is grouped by: how its voltage answers to banks, to taps and
        to growth, and whether it generates."""
        wiring, rng = self.wiring, np.random.default_rng(0)
        primary = np.flatnonzero(wiring.three_phase & (wiring.grid.base_kv > 1))
        probes = [_PROBE_GROWTH * drawn]
        for nodes in wiring.phase_nodes[rng.permutation(primary)[:_PROBES]]:
            probes.append(np.zeros_like(drawn))
            probes[-1][nodes] = 1j * _PROBE_VA / 3 / flow.volts[nodes].conj()
        for change in np.eye(len(flow.taps)) * _PROBE_TAP:
            probes.append(self._switched_amperes(flow.volts, self.parts.taps + change))
        effects = self._across.T @ self.response(np.column_stack(probes))
        effects /= np.where(volts == 0, np.inf, volts)[:, None]
        return np.column_stack([effects.real, effects.imag, self._generates])


def _clusters(features: Floats, weights: Floats, count: int) -> Ints:
    """The group of the largest weighted variance is halved along its main axis, over and over."""
    group, variance = np.zeros(len(weights), np.int64), np.zeros(count)
    weights = weights + _NEGLIGIBLE_SHARE * weights.mean() + np.finfo(float).tiny

    def centred(number: int) -> tuple[Ints, Floats]:
        own = np.flatnonzero(group == number)
        return own, features[own] - weights[own] @ features[own] / weights[own].sum()

    for new in range(1, count):
        widest = int(variance.argmax())
        own, spread = centred(widest)
        side = spread @ spread[np.argmax(weights[own] * (spread**2).sum(axis=1))]
        side = spread @ ((weights[own] * side) @ spread) > 0
        variance[widest] = 0
        if side.any() and not side.all():
            group[own[side]] = new
            for number in (widest, new):
                own, spread = centred(number)
                variance[number] = weights[own] @ (spread**2).sum(axis=1)
    return group


def _ones(rows: Ints, size: int) -> Any:
    """A column for each of these rows, with a 1 there."""
    return sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
