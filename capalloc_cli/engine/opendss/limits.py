"""A circuit's limits, held on the solution that OpenDSS gives with the file's own controls."""

from typing import Protocol, cast

import numpy as np

from capalloc_cli.engine.opendss.cases import CircuitFlow
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.engine.solver import LimitReading, Solved
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.evaluation import ViolationKind
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import POWER_FACTOR_KINDS, Study


class _Flows(Solved, Protocol):
    """Solved cases of a circuit, as the file's own controls leave them."""

    @property
    def controlled(self) -> list[CircuitFlow]: ...
    @property
    def controlled_source_kva(self) -> Complexes: ...


class CircuitLimits:
    """The LimitTable of a circuit. Its rows are the lowest and the highest voltage of each node
    in scope, the current in each rated phase, and each source's lagging and leading power factor.

    With `enforced`, only the limits that constrain a plan are kept.
    """

    def __init__(self, study: Study, wiring: Wiring, scope: Ints, *, enforced: bool) -> None:
        self._study, self._wiring = study, wiring
        grid, limits = study.grid, study.limits
        own = limits.enforce or not enforced
        vmin_pu, vmax_pu = map(np.array, study.voltage_limits_pu)
        low = scope if own and vmin_pu.any() else scope[:0]
        high = scope if own and vmax_pu.min() < np.inf else scope[:0]
        self.grid_node = np.append(low, high)
        self.voltage_sign = np.repeat([-1, 1], [len(low), len(high)])
        self._limit_pu = np.repeat([vmin_pu, vmax_pu], [len(low), len(high)], axis=0)  # per level

        self.conductor, self._far_end = self._rated_conductors()
        if enforced and not (limits.enforce and limits.enforce_network):
            self.conductor, self._far_end = self.conductor[:0], self._far_end[:0]
        rating_a = wiring.series.rating_a[wiring.series.owner[self.conductor]]
        self.limit_a = rating_a * limits.max_loading_percent / 100

        if enforced and study.allowances:
            self._give_way()

        factors = study.least_power_factors(enforced=enforced)
        side, self.source = np.nonzero(factors)
        self.reactive_sign, self._least_factor = 1 - 2 * side, factors[side, self.source]
        self.reactive_share = np.sqrt(1 / self._least_factor**2 - 1)
        self.size_kva = max(float(np.abs(grid.load_kva).sum()), BASE_KVA)

        conductor_bus = wiring.bus[wiring.series.node[self.conductor]]
        parts = grid.node_bus[self.grid_node], conductor_bus, grid.source_bus[self.source]
        self.bus = np.concatenate(parts)
        self.any, self.upstream = bool(len(self.bus)), self._upstream()

    def _give_way(self) -> None:
        """Widen each limit that the base case breaks, by the study's allowance for it."""
        study, wiring, grid = self._study, self._wiring, self._study.grid
        labels = [grid.bus_labels[bus] for bus in grid.node_bus[self.grid_node]]
        nodes = labels, grid.node_phase[self.grid_node]
        below, above = study.allowance("vmin_pu", *nodes), study.allowance("vmax_pu", *nodes)
        self._limit_pu += np.where(self.voltage_sign < 0, -below, above)[:, None]
        names = [wiring.series.names[element] for element in wiring.series.owner[self.conductor]]
        phases = wiring.phase[wiring.series.node[self.conductor]]
        self.limit_a *= 1 + study.allowance("max_a", names, phases)

    def _upstream(self) -> Ints:
        grid = self._study.grid
        bus, phase = grid.node_bus[self.grid_node], grid.node_phase[self.grid_node]
        side = (self.voltage_sign > 0).astype(int)
        row_at = np.full((grid.bus_count + 1, 4, 2), -1)  # the last is above the sources
        row_at[bus, phase, side] = np.arange(len(bus))
        nearer = row_at[self._wiring.tree.parent[bus], phase, side]
        return np.append(nearer, np.full(len(self.bus) - len(bus), -1))

    def excess(self, solved: Solved) -> Floats:
        cases, points = cast(_Flows, solved), self._study.points
        level = points.level[solved.point]
        voltage = self._voltage_pu(cases)
        power = cases.controlled_source_kva[self.source]
        allowed_kvar = self.reactive_share[:, None] * np.abs(power.real)
        excess = np.vstack(
            [
                self.voltage_sign[:, None] * (voltage - self._limit_pu[:, level]),
                self._current_a(cases) / self.limit_a[:, None] - 1,
                (self.reactive_sign[:, None] * power.imag - allowed_kvar) / self.size_kva,
            ]
        )
        excess[:, ~points.limited[solved.point]] = -np.inf
        return excess

    def readings(self, solved: Solved, rows: Ints, cases: Ints) -> list[LimitReading]:
        flows, study, wiring = cast(_Flows, solved), self._study, self._wiring
        voltage, current, found = self._voltage_pu(flows), self._current_a(flows), []
        for row, case in zip(rows.tolist(), cases.tolist(), strict=True):
            bus, rated = study.grid.bus_labels[self.bus[row]], row - len(voltage)
            if rated < 0:
                level, value = study.points.level[solved.point[case]], voltage[row, case]
                phase = int(study.grid.node_phase[self.grid_node[row]])
                kind: ViolationKind = "vmin_pu" if self.voltage_sign[row] < 0 else "vmax_pu"
                found.append(LimitReading(kind, bus, value, self._limit_pu[row, level], phase))
            elif rated < len(current):
                conductor = self.conductor[rated]
                name = wiring.series.names[wiring.series.owner[conductor]]
                phase = int(wiring.phase[wiring.series.node[conductor]])
                found.append(
                    LimitReading("max_a", name, current[rated, case], self.limit_a[rated], phase)
                )
            else:
                at = rated - len(current)
                power = flows.controlled_source_kva[self.source[at], case]
                kind, least = (
                    POWER_FACTOR_KINDS[int(self.reactive_sign[at] < 0)],
                    self._least_factor[at],
                )
                found.append(LimitReading(kind, bus, abs(power.real) / abs(power), least))
        return found

    def _voltage_pu(self, cases: _Flows) -> Floats:
        voltage: Floats = np.abs(cases.voltage_pu[self.grid_node])
        regulators = self._wiring.regulators
        if not (self._study.in_band and regulators):
            return voltage
        # Each voltage goes with its regulator's to the worse edge of the band, or to an end stop.
        settings = [(at.set_point_v, at.band_v, at.lowest_tap, at.highest_tap) for at in regulators]
        set_point_v, band_v, *stops = np.array(settings).T[:, :, None]
        seen_v = set_point_v - np.column_stack([flow.tap_error_v for flow in cases.controlled])
        edges = (set_point_v + np.multiply.outer([-0.5, 0.5], band_v)) / seen_v
        down, up = np.clip(edges, *(np.array(stops) / cases.taps))
        ratio = np.array([np.minimum(down, 1), np.maximum(up, 1)])
        above = self._wiring.regulator_above[self.grid_node]
        return voltage * np.where(above[:, None] < 0, 1, ratio[(self.voltage_sign + 1) // 2, above])

    def _current_a(self, cases: _Flows) -> Floats:
        ends = self._wiring.series.reported[[self.conductor, self._far_end]]
        return np.column_stack(
            [np.abs(flow.amperes[ends]).max(axis=0) for flow in cases.controlled]
        )

    def _rated_conductors(self) -> tuple[Ints, Ints]:
        """The phases of each first terminal. A line's rating holds at its other end too."""
        wiring, series = self._wiring, self._wiring.series
        element = series.owner
        place = np.arange(len(element)) - series.first_conductor[element]
        chosen = (place < series.phase_count[element]) & np.isfinite(series.rating_a[element])
        near = np.flatnonzero(chosen & (wiring.bus[series.node] >= 0))
        return near, near + (series.terminal_size * series.is_line)[element[near]]
