"""The network limits of a study, as rows that a power flow either meets or exceeds."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse

from capalloc_cli.engine.balanced.power_flow import Flow
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.solver import LimitReading, Solved
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.evaluation import ViolationKind
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.study import POWER_FACTOR_KINDS, Study

_VOLTAGES: tuple[ViolationKind, ...] = ("vmin_pu", "vmax_pu")
_RATINGS: tuple[ViolationKind, ...] = ("max_kw", "max_kva", "max_a")


class Kind(IntEnum):
    ACTIVE = 0
    APPARENT = 1
    CURRENT = 2
    POWER_FACTOR = 3
    LOWEST_VOLTAGE = 4
    HIGHEST_VOLTAGE = 5


@dataclass(frozen=True, eq=False)
class Terminals:
    """Limits on what passes a branch's end or leaves a source, one a row.

    The current there is per_link·I[link] + per_voltage·V[bus]. Active power and power factor
    take two rows each, told apart by `sign`.
    """

    kind: Ints
    bus: Ints
    link: Ints
    per_link: Complexes
    per_voltage: Complexes
    limit: Floats  # in per unit; for a power factor, the largest |Q/P|
    sign: Floats

    def voltage_and_current(self, flow: Flow) -> tuple[Complexes, Complexes]:
        voltage = flow.voltage_pu[self.bus]
        current = self.per_link[:, None] * flow.current_pu[self.link]
        return voltage, current + self.per_voltage[:, None] * voltage


class _BalancedCases(Solved, Protocol):
    @property
    def flow(self) -> Flow: ...


class LimitRows:
    """The LimitTable of a balanced network. `kind`, `bus` and `terminal` tell what each row is.

    A row's excess is in per unit for a voltage, a share of the rating for a branch, and reactive
    power as a share of the network's size, at least 1 pu, for a power factor. With `enforced`,
    only the limits that constrain a plan are kept; without, all that are reported.
    """

    def __init__(self, study: Study, tree: Tree, *, enforced: bool = True) -> None:
        network, limits = study.balanced, study.limits
        own = limits.enforce or not enforced
        of_network = (limits.enforce and limits.enforce_network) or not enforced
        level_vmin, level_vmax = study.voltage_limits_pu
        shape = (network.bus_count, len(study.levels))
        self.vmin_pu = np.broadcast_to(level_vmin if own else 0.0, shape)  # per bus and level
        self.vmax_pu = np.broadcast_to(level_vmax if own else np.inf, shape)
        if of_network:
            self.vmin_pu = np.maximum(self.vmin_pu, network.buses.vmin_pu[:, None])
            self.vmax_pu = np.minimum(self.vmax_pu, network.buses.vmax_pu[:, None])
        loading = np.full(network.branch_count, limits.max_loading_percent / 100)
        loadings = np.tile(loading if of_network else loading * np.inf, (len(_RATINGS), 1))
        if enforced and study.allowances:
            below, above = (study.allowance(kind, network.buses.labels) for kind in _VOLTAGES)
            self.vmin_pu = np.maximum(self.vmin_pu - below[:, None], 0)
            self.vmax_pu = self.vmax_pu + above[:, None]
            loadings *= [1 + study.allowance(kind, network.branches.labels) for kind in _RATINGS]
        self._power_factors = study.least_power_factors(enforced=enforced)
        self.terminals = _terminals(network, loadings, self._power_factors)
        self.bus_count = network.bus_count
        self._first_terminal = 2 * network.bus_count
        self.count = self._first_terminal + len(self.terminals.kind)
        self.any = bool(
            self.count > self._first_terminal or self.vmin_pu.any() or self.vmax_pu.min() < np.inf
        )
        self._study, self._points = study, study.points
        buses = network.buses
        parts = [network.load_pu, buses.generation_pu, network.total_shunt_admittance_pu]
        self.size_pu = max(float(np.abs(parts).sum()), 1.0)

        voltages = np.repeat([Kind.LOWEST_VOLTAGE, Kind.HIGHEST_VOLTAGE], self.bus_count)
        self.kind = np.append(voltages, self.terminals.kind)
        self.bus = np.append(np.tile(np.arange(self.bus_count), 2), self.terminals.bus)
        self.terminal = np.arange(self.count) - self._first_terminal  # negative for a voltage
        highest = np.where(tree.parent < 0, -1, tree.parent + self.bus_count)
        self.upstream = np.concatenate(
            [tree.parent, highest, np.full(len(self.terminals.kind), -1)]
        )

    def excess(self, solved: Solved) -> Floats:
        return self.flow_excess(cast(_BalancedCases, solved).flow, solved.point)

    def readings(self, solved: Solved, rows: Ints, cases: Ints) -> list[LimitReading]:
        voltage, current = self.terminals.voltage_and_current(cast(_BalancedCases, solved).flow)
        labels, found = self._study.grid.bus_labels, []
        for row, case in zip(rows.tolist(), cases.tolist(), strict=True):
            bus, terminal = self.bus[row], self.terminal[row]
            if terminal >= 0:
                at_end = voltage[terminal, case], current[terminal, case]
                found.append(self._at_terminal(terminal, *at_end))
                continue
            level, value = self._points.level[solved.point[case]], abs(solved.voltage_pu[bus, case])
            if self.kind[row] == Kind.LOWEST_VOLTAGE:
                found.append(LimitReading("vmin_pu", labels[bus], value, self.vmin_pu[bus, level]))
            else:
                found.append(LimitReading("vmax_pu", labels[bus], value, self.vmax_pu[bus, level]))
        return found

    def _at_terminal(self, terminal: int, voltage: complex, current: complex) -> LimitReading:
        network, terminals = self._study.balanced, self.terminals
        kind, bus = terminals.kind[terminal], terminals.bus[terminal]
        limit, power = terminals.limit[terminal], voltage * current.conjugate()
        if kind == Kind.POWER_FACTOR:
            side, label = int(terminals.sign[terminal] < 0), network.buses.labels[bus]
            least = self._power_factors[side, terminals.link[terminal] - network.branch_count]
            return LimitReading(
                POWER_FACTOR_KINDS[side], label, abs(power.real) / abs(power), least
            )
        branch = network.branches.labels[terminals.link[terminal]]
        if kind == Kind.ACTIVE:
            return LimitReading("max_kw", branch, abs(power.real) * BASE_KVA, limit * BASE_KVA)
        if kind == Kind.APPARENT:
            return LimitReading("max_kva", branch, abs(power) * BASE_KVA, limit * BASE_KVA)
        base_a = BASE_KVA / (np.sqrt(3) * network.buses.base_kv[bus])
        return LimitReading("max_a", branch, abs(current) * base_a, limit * base_a)

    def flow_excess(self, flow: Flow, point: Ints) -> Floats:
        """Per row and case, positive where the limit is broken. `point` is each case's."""
        magnitude, level = np.abs(flow.voltage_pu), self._points.level[point]
        parts = [self.vmin_pu[:, level] - magnitude, magnitude - self.vmax_pu[:, level]]
        terminals = self.terminals
        if len(terminals.kind):
            voltage, current = terminals.voltage_and_current(flow)
            power = voltage * current.conj()
            used = (self.power_weights(power).conj() * power).real
            by_current = terminals.kind == Kind.CURRENT
            used[by_current] = np.abs(current[by_current]) / terminals.limit[by_current, None]
            parts.append(used - (terminals.kind != Kind.POWER_FACTOR)[:, None])
        excess = np.vstack(parts)
        excess[:, ~self._points.limited[point]] = -np.inf
        return excess

    def power_weights(self, power: Complexes) -> Complexes:
        """Per terminal and case, the u for which the excess is Re(conj(u)·S) less a constant."""
        terminals = self.terminals
        kind, limit, sign = terminals.kind, terminals.limit[:, None], terminals.sign[:, None]
        weights = np.zeros_like(power)
        rows = kind == Kind.ACTIVE
        weights[rows] = sign[rows] / limit[rows]
        rows = kind == Kind.APPARENT
        weights[rows] = np.sign(power[rows]) / limit[rows]
        rows = kind == Kind.POWER_FACTOR
        direction = np.where(power[rows].real < 0, -1, 1)
        weights[rows] = (1j * sign[rows] - limit[rows] * direction) / self.size_pu
        return weights

    def gradient(self, flow: Flow) -> Any:
        """At one case, the sparse G for which the excesses change by Re(conj(G)·[dV; dI])."""
        terminals, buses = self.terminals, self.bus_count
        outward = np.sign(flow.voltage_pu[:, 0])
        voltage, current = terminals.voltage_and_current(flow)
        weights = self.power_weights(voltage * current.conj())[:, 0]
        on_current = np.where(
            terminals.kind == Kind.CURRENT,
            np.sign(current[:, 0]) / np.maximum(terminals.limit, np.finfo(float).tiny),
            weights.conj() * voltage[:, 0],
        )
        on_voltage = weights * current[:, 0] + on_current * terminals.per_voltage.conj()
        values = [-outward, outward, on_voltage, on_current * terminals.per_link.conj()]
        rows = [np.arange(self.count), np.arange(self._first_terminal, self.count)]
        columns = [self.bus, buses + terminals.link]
        shape = (self.count, buses + len(flow.current_pu))
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_matrix(entries, shape)


def _terminals(network: Network, loadings: Floats, power_factors: Floats) -> Terminals:
    """`loadings` are the shares allowed of each kind of rating, per branch."""
    branches, sources = network.branches, network.sources
    count, source_count = network.branch_count, len(sources.bus)
    # Places where a limit can sit: the from ends, the to ends, the sources.
    bus = np.concatenate([branches.from_bus, branches.to_bus, sources.bus])
    link = np.concatenate([np.arange(count), np.arange(count + source_count)])
    per_link = np.concatenate([1 / branches.ratio.conj(), -np.ones(count), np.ones(source_count)])
    from_admittance = branches.from_admittance_pu / np.abs(branches.ratio) ** 2
    per_voltage = np.concatenate(
        [from_admittance, branches.to_admittance_pu, np.zeros(source_count)]
    )

    active = np.tile(branches.max_active_pu * loadings[0], 2)
    apparent = np.tile(branches.max_apparent_pu * loadings[1], 2)
    current = np.append(branches.max_from_current_pu, branches.max_to_current_pu)
    current *= np.tile(loadings[2], 2)
    lagging, leading = reactive_share = np.full((2, len(bus)), np.inf)
    with np.errstate(divide="ignore"):
        reactive_share[:, 2 * count :] = np.sqrt(1 / power_factors**2 - 1)
    groups = [
        (Kind.ACTIVE, 1.0, active),
        (Kind.ACTIVE, -1.0, active),
        (Kind.APPARENT, 1.0, apparent),
        (Kind.CURRENT, 1.0, current),
        (Kind.POWER_FACTOR, 1.0, lagging),
        (Kind.POWER_FACTOR, -1.0, leading),
    ]
    kinds, signs, limits = zip(*groups, strict=True)
    places = [np.flatnonzero(np.isfinite(limit)) for limit in limits]
    sizes, place = [len(part) for part in places], np.concatenate(places)
    return Terminals(
        kind=np.repeat(kinds, sizes),
        bus=bus[place],
        link=link[place],
        per_link=per_link[place].astype(complex),
        per_voltage=per_voltage[place].astype(complex),
        limit=np.concatenate([limit[part] for limit, part in zip(limits, places, strict=True)]),
        sign=np.repeat(signs, sizes),
    )
