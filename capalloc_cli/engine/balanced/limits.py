"""The network limits of a study, as rows that a power flow either meets or exceeds."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.balanced.flow import Flow
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import Network
from capalloc_cli.model.study import Study

# A row counts as met up to this excess, which lies above the power flow's own error.
EXCESS_TOLERANCE = 1e-8


class Kind(IntEnum):
    ACTIVE = 0
    APPARENT = 1
    CURRENT = 2
    POWER_FACTOR = 3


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


class LimitRows:
    """Rows: each bus's lowest voltage, each bus's highest, then the terminals.

    A row's excess is in per unit for a voltage, a share of the rating for a branch, and reactive
    power as a share of the network's size, at least 1 pu, for a power factor. With `enforced`,
    only the limits that constrain a plan are kept; without, all that are reported.
    """

    def __init__(self, study: Study, *, enforced: bool = True) -> None:
        network, limits = study.network, study.limits
        own = limits.enforce or not enforced
        of_network = (limits.enforce and limits.enforce_network) or not enforced
        level_vmin = [_first(level.vmin_pu, limits.vmin_pu, 0.0) for level in study.levels]
        level_vmax = [_first(level.vmax_pu, limits.vmax_pu, np.inf) for level in study.levels]
        shape = (network.bus_count, len(study.levels))
        self.vmin_pu = np.broadcast_to(level_vmin if own else 0.0, shape)  # per bus and level
        self.vmax_pu = np.broadcast_to(level_vmax if own else np.inf, shape)
        if of_network:
            self.vmin_pu = np.maximum(self.vmin_pu, network.buses.vmin_pu[:, None])
            self.vmax_pu = np.minimum(self.vmax_pu, network.buses.vmax_pu[:, None])
        self.terminals = _terminals(
            network,
            loading=limits.max_loading_percent / 100 if of_network else np.inf,
            power_factor=limits.min_power_factor if own else None,
        )
        self.bus_count = network.bus_count
        self.first_terminal = 2 * network.bus_count
        self.count = self.first_terminal + len(self.terminals.kind)
        self.any = bool(
            self.count > self.first_terminal or self.vmin_pu.any() or self.vmax_pu.min() < np.inf
        )
        self._points = study.points
        buses = network.buses
        parts = [network.load_pu, buses.generation_pu, network.total_shunt_admittance_pu]
        self._size_pu = max(float(np.abs(parts).sum()), 1.0)

    def row_buses(self) -> Ints:
        """The bus at which each row is measured."""
        buses = np.arange(self.bus_count)
        return np.concatenate([buses, buses, self.terminals.bus])

    def excess(self, flow: Flow, point: Ints) -> Floats:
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
        weights[rows] = (1j * sign[rows] - limit[rows] * direction) / self._size_pu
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
        rows = [np.arange(self.count), np.arange(self.first_terminal, self.count)]
        columns = [self.row_buses(), buses + terminals.link]
        shape = (self.count, buses + len(flow.current_pu))
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_matrix(entries, shape)


def total_violation(excess: Floats) -> Floats:
    """Per case, the sum of the excesses that count."""
    total: Floats = excess.sum(axis=0, where=excess > EXCESS_TOLERANCE)
    return total


def _first(*values: float | None) -> float:
    return next(value for value in values if value is not None)


def _terminals(network: Network, *, loading: float, power_factor: float | None) -> Terminals:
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

    active = np.tile(branches.max_active_pu, 2) * loading
    apparent = np.tile(branches.max_apparent_pu, 2) * loading
    current = np.append(branches.max_from_current_pu, branches.max_to_current_pu) * loading
    reactive_share = np.full(len(bus), np.inf)
    if power_factor:
        reactive_share[2 * count :] = np.sqrt(1 / power_factor**2 - 1)
    groups = [
        (Kind.ACTIVE, 1.0, active),
        (Kind.ACTIVE, -1.0, active),
        (Kind.APPARENT, 1.0, apparent),
        (Kind.CURRENT, 1.0, current),
        (Kind.POWER_FACTOR, 1.0, reactive_share),
        (Kind.POWER_FACTOR, -1.0, reactive_share),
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
