"""The Lagrangian of the costs and the limits, and its exact expansion around a power flow."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.balanced.limits import Kind
from capalloc_cli.engine.balanced.solver import SolvedFlow
from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.proof.enclosure import Enclosure
from capalloc_cli.methods.search.problem import Multipliers, Reference
from capalloc_cli.model.arrays import Complexes, Floats, Ints


class Lagrangian:
    """F = constant + Σ on_current2·l + on_voltage2·v + Re(conj(on_power)·S), per bus and point.

    For a plan within the limits it is at most the sum of its cost terms.
    """

    def __init__(
        self,
        flow: BranchFlow,
        reference: Reference,
        known: Enclosure,
        multipliers: Multipliers,
        cost_weight: float,
    ) -> None:
        self._flow, self._known, self.state = flow, known, flow.state(reference)
        load_price, sources = flow.load_price * cost_weight, flow.tree.parent < 0
        price = flow.problem.loss_price * cost_weight - load_price
        self.on_current2, self.on_voltage2 = flow.r * price, flow.conductance * price
        self.on_power = np.zeros_like(flow.power)
        self.kva_price = cost_weight * flow.kva_price  # |S| is convex, so it lies above its tangent
        self.on_power[sources] = self.kva_price * np.sign(self.state.power[sources]) + load_price
        self.constant = float(load_price @ flow.load_offset)
        self.paid_share: Floats | None = None  # of the kvar tariff; 0 but at the sources
        if cost_weight and flow.kvar_price.any():
            self._add_tariff(multipliers.paid_share)
        row, point = np.divmod(multipliers.rows, len(price))
        terminal, values = flow.limits.terminal[row], multipliers.on_rows
        on_bus = terminal < 0
        self._add_voltage_limits(row[on_bus], point[on_bus], values[on_bus])
        if not on_bus.all():
            self._add_terminal_limits(reference, terminal[~on_bus], point[~on_bus], values[~on_bus])

    def terms(self, state: State) -> Floats:
        linear = self.on_current2 * state.current2 + self.on_voltage2 * state.voltage2
        return np.asarray(linear + (self.on_power.conj() * state.power).real)

    def _add_tariff(self, share: Floats | None) -> None:
        """The charge is on max(0, Q − free kvar), which is at least any share of the second."""
        flow, sources = self._flow, self._flow.problem.study.grid.source_bus
        slope, offset = flow.free_kvar(self._known.active.map(lambda values: values[sources]))
        if share is None:
            power = self.state.power[sources]
            share = np.asarray(power.imag > slope * power.real + offset, float)
        self.on_power[sources] += share * flow.kvar_price * (1j - slope)
        self.constant -= float((share * flow.kvar_price * offset).sum())
        self.paid_share = np.zeros_like(self.state.voltage2)
        self.paid_share[sources] = share

    def _add_voltage_limits(self, row: Ints, point: Ints, values: Floats) -> None:
        """`values` are multipliers on |V|, which the limit's slope turns into ones on v."""
        flow, allowed = self._flow, self._flow.allowed_voltage2
        upper, bus = flow.limits.kind[row] == Kind.HIGHEST_VOLTAGE, flow.limits.bus[row]
        limit2 = np.where(upper, allowed.high[bus, point], allowed.low[bus, point])
        weight = np.where(upper, values, -values) * np.sqrt(flow.ratio2[bus, 0] / limit2) / 2
        np.add.at(self.on_voltage2, (bus, point), weight)
        self.constant -= float(weight @ limit2)

    def _add_terminal_limits(
        self, reference: Reference, terminal: Ints, point: Ints, values: Floats
    ) -> None:
        """Each is Re(conj(u)·A·conj(B)) ≤ limit, with A and B linear in its branch's V and I."""
        flow, radial, limits = self._flow, self._flow.radial, self._flow.limits
        terminals = limits.terminals
        assert isinstance(reference.solved, SolvedFlow)
        voltage, current = terminals.voltage_and_current(reference.solved.flow)
        power = voltage * current.conj()
        weight = limits.power_weights(power)[terminal, point]
        kind, end, link = (
            terminals.kind[terminal],
            terminals.bus[terminal],
            terminals.link[terminal],
        )
        bus = radial.link_bus[link]

        # Coefficients on the referred V and I of the bus that the branch feeds.
        upstream = radial.hub[end] != bus
        end_voltage = np.stack([np.ones(len(bus)), upstream * flow.z[bus, 0]])
        end_voltage *= radial.voltage_ratio[end]
        end_current = terminals.per_voltage[terminal] * end_voltage
        end_current[1] += terminals.per_link[terminal] * radial.link_share[link]

        bound = np.where(kind == Kind.POWER_FACTOR, 0.0, 1.0) + EXCESS_TOLERANCE
        by_current = kind == Kind.CURRENT
        weight[by_current] = 0.5 / terminals.limit[terminal][by_current] ** 2
        bound[by_current] = bound[by_current] ** 2 / 2
        # A power factor is a linear limit only while the active power keeps its direction.
        reverse, active = power[terminal, point].real < 0, self._known.active
        may_turn = np.where(reverse, active.high[bus, point] > 0, active.low[bus, point] < 0)
        may_turn &= (kind == Kind.POWER_FACTOR) & (terminals.limit[terminal] > 0)
        values = np.where(may_turn, 0, values)

        first = np.where(by_current, end_current, end_voltage) * weight.conj() * values
        second = end_current.conj()
        np.add.at(self.on_voltage2, (bus, point), (first[0] * second[0]).real)
        np.add.at(self.on_current2, (bus, point), (first[1] * second[1]).real)
        np.add.at(self.on_power, (bus, point), (first[0] * second[1]).conj() + first[1] * second[0])
        self.constant -= float(values @ bound)


_TOLERANCE = 1e-11  # of the adjoint equations
_DIVERGED = 1e100
ADJOINT_STEPS = 400


@dataclass(frozen=True, eq=False)
class Expansion:
    """A Lagrangian at any solution, exactly, in terms of one solution (marked ⁰):

        F = F⁰ − Σ Im(λ)·(added rating)·(bank output) + Σ μ·|y|²/v − Σ κ·(√(1 + δ) − 1)²/2

    with y = S − v·S⁰/v⁰ and δ = v/v⁰ − 1. κ is zero unless the bus has a constant-current load.
    """

    power_multiplier: Complexes  # λ
    curvature: Floats  # μ


def drop_per_flow(flow: BranchFlow, state: State) -> Complexes:
    """The ζ for which δ falls along a branch by Re(conj(ζ)·y) + |z|²·|y|²/(v·v⁰ of the parent)."""
    return 2 * (flow.z + flow.z2 * state.power / state.voltage2) / state.parent_voltage2


def expand(flow: BranchFlow, lagrangian: Lagrangian) -> Expansion | None:
    """Solve the adjoint equations by sweeps. None if they do not settle, as near collapse."""
    tree, state = flow.tree, lagrangian.state
    twice_ratio = 2 * state.power / state.voltage2
    zeta = drop_per_flow(flow, state)
    drop_of_flow = (zeta.conj() * state.power).real
    demand_slope = flow.relative_demand_slope(state)
    on_relative_voltage = lagrangian.on_voltage2 * state.voltage2
    # The multipliers of each bus's power balance, and of its relative voltage.
    of_power, of_voltage = np.zeros_like(state.power), np.zeros_like(state.voltage2)
    for _ in range(ADJOINT_STEPS):
        on_current2 = lagrangian.on_current2 + (tree.at_parent(of_power).conj() * flow.z).real
        own = on_relative_voltage - on_current2 * state.current2 + of_voltage * drop_of_flow
        previous = of_power, of_voltage
        of_voltage = tree.subtree_sum(own + (of_power.conj() * demand_slope).real)
        of_power = tree.path_sum(
            lagrangian.on_power + on_current2 * twice_ratio - of_voltage * zeta
        )
        change = np.abs(of_power - previous[0]).max() + np.abs(of_voltage - previous[1]).max()
        scale = np.abs(of_power).max() + np.abs(of_voltage).max()
        if not scale < _DIVERGED:
            break
        if change <= _TOLERANCE * scale:
            return Expansion(of_power, on_current2 - of_voltage * flow.z2 / state.parent_voltage2)
    return None
