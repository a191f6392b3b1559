"""The Lagrangian of the costs and the limits, and its exact expansion around a power flow."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.balanced.limits import Kind
from capalloc_cli.engine.balanced.solver import SolvedFlow
from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.proof.enclosure import Enclosure
from capalloc_cli.methods.search.problem import Multipliers, Reference
from capalloc_cli.model.arrays import Complexes, Floats, Ints


@dataclass(eq=False)
class Lagrangian:
    """constant + Σ on_current2·l + on_voltage2·v + Re(conj(on_power)·S).

    For a plan within the limits it is at most the sum of its cost terms.
    """

    on_current2: Floats
    on_voltage2: Floats
    on_power: Complexes
    constant: float = 0.0
    paid_share: Floats | None = None  # per bus and point, of the kvar tariff; 0 but at the sources

    def terms(self, state: State) -> Floats:
        linear = self.on_current2 * state.current2 + self.on_voltage2 * state.voltage2
        return linear + (self.on_power.conj() * state.power).real


def lagrangian(
    flow: BranchFlow,
    reference: Reference,
    state: State,
    known: Enclosure,
    multipliers: Multipliers,
    cost_weight: float,
) -> Lagrangian:
    problem = flow.problem
    load_price, sources = flow.load_price * cost_weight, flow.tree.parent < 0
    price = problem.loss_price * cost_weight - load_price
    result = Lagrangian(flow.r * price, flow.conductance * price, np.zeros_like(flow.power))
    if flow.kva_price.any():  # |S| is convex, so it lies above its tangent
        result.on_power[sources] = cost_weight * flow.kva_price * np.sign(state.power[sources])
    result.on_power[sources] += load_price
    result.constant += float(load_price @ flow.load_offset)
    if cost_weight and flow.kvar_price.any():
        _add_tariff(result, flow, state, known, multipliers.paid_share)
    row, point = np.divmod(multipliers.rows, len(price))
    on_bus = flow.limits.terminal[row] < 0
    prices = multipliers.row_prices
    _add_voltage_limits(result, flow, row[on_bus], point[on_bus], prices[on_bus])
    if not on_bus.all():
        terminal = flow.limits.terminal[row[~on_bus]]
        _add_terminal_limits(
            result, flow, reference, known, terminal, point[~on_bus], prices[~on_bus]
        )
    return result


def _add_tariff(
    result: Lagrangian, flow: BranchFlow, state: State, known: Enclosure, share: Floats | None
) -> None:
    """The charge is on max(0, Q − free kvar), which is at least any share of the second."""
    sources = flow.problem.study.grid.source_bus
    slope, offset = flow.free_kvar(known.active.map(lambda values: values[sources]))
    if share is None:
        power = state.power[sources]
        share = np.asarray(power.imag > slope * power.real + offset, float)
    result.on_power[sources] += share * flow.kvar_price * (1j - slope)
    result.constant -= float((share * flow.kvar_price * offset).sum())
    result.paid_share = np.zeros_like(state.voltage2)
    result.paid_share[sources] = share


def _add_voltage_limits(
    result: Lagrangian, flow: BranchFlow, row: Ints, point: Ints, prices: Floats
) -> None:
    upper, bus = flow.limits.kind[row] == Kind.HIGHEST_VOLTAGE, flow.limits.bus[row]
    allowed = flow.allowed_voltage2
    limit2 = np.where(upper, allowed.high[bus, point], allowed.low[bus, point])
    weight = np.where(upper, prices, -prices) * np.sqrt(flow.ratio2[bus, 0] / limit2) / 2
    np.add.at(result.on_voltage2, (bus, point), weight)
    result.constant -= float(weight @ limit2)


def _add_terminal_limits(
    result: Lagrangian,
    flow: BranchFlow,
    reference: Reference,
    known: Enclosure,
    terminal: Ints,
    point: Ints,
    prices: Floats,
) -> None:
    """Each is Re(conj(u)·A·conj(B)) ≤ limit, with A and B linear in its branch's V and I."""
    radial, limits = flow.radial, flow.limits
    terminals = limits.terminals
    assert isinstance(reference.solved, SolvedFlow)
    voltage, current = terminals.voltage_and_current(reference.solved.flow)
    power = voltage * current.conj()
    weight = limits.power_weights(power)[terminal, point]
    kind, end, link = terminals.kind[terminal], terminals.bus[terminal], terminals.link[terminal]
    bus = radial.link_bus[link]

    # Coefficients on the referred V and I of the bus that the branch feeds.
    upstream = radial.hub[end] != bus
    end_voltage = radial.voltage_ratio[end] * np.stack(
        [np.ones(len(bus)), upstream * flow.z[bus, 0]]
    )
    end_current = terminals.per_voltage[terminal] * end_voltage
    end_current[1] += terminals.per_link[terminal] * radial.link_share[link]

    bound = np.where(kind == Kind.POWER_FACTOR, 0.0, 1.0) + EXCESS_TOLERANCE
    by_current = kind == Kind.CURRENT
    weight[by_current] = 0.5 / terminals.limit[terminal][by_current] ** 2
    bound[by_current] = bound[by_current] ** 2 / 2
    # A power factor is a linear limit only while the active power keeps its direction.
    reverse = power[terminal, point].real < 0
    may_turn = np.where(
        reverse, known.active.high[bus, point] > 0, known.active.low[bus, point] < 0
    )
    may_turn &= (kind == Kind.POWER_FACTOR) & (terminals.limit[terminal] > 0)
    prices = np.where(may_turn, 0, prices)

    first = np.where(by_current, end_current, end_voltage) * weight.conj() * prices
    second = end_current.conj()
    np.add.at(result.on_voltage2, (bus, point), (first[0] * second[0]).real)
    np.add.at(result.on_current2, (bus, point), (first[1] * second[1]).real)
    np.add.at(result.on_power, (bus, point), (first[0] * second[1]).conj() + first[1] * second[0])
    result.constant -= float(prices @ bound)


# The exact expansion of a Lagrangian around a solved power flow.
#
# For any other solution, with y = S − v·S⁰/v⁰ on each branch and δ = v/v⁰ − 1 on each bus,
#
#     F = F⁰ − Σ Im(λ)·(added rating)·(bank output) + Σ μ·|y|²/v − Σ κ·(√(1 + δ) − 1)²/2
#
# where κ is zero unless the bus has a constant-current load.


_TOLERANCE = 1e-11
_DIVERGED = 1e100


@dataclass(frozen=True, eq=False)
class Expansion:
    demand_price: Complexes  # λ
    curvature: Floats  # μ


def drop_per_flow(flow: BranchFlow, state: State) -> Complexes:
    """The ζ for which δ falls along a branch by Re(conj(ζ)·y) + |z|²·|y|²/(v·v⁰ of the parent)."""
    return 2 * (flow.z + flow.z2 * state.power / state.voltage2) / state.parent_voltage2


def expand(flow: BranchFlow, state: State, lagrangian: Lagrangian) -> Expansion | None:
    """Solve the adjoint equations by sweeps. None if they do not settle, as near collapse."""
    tree = flow.tree
    twice_ratio = 2 * state.power / state.voltage2
    zeta = drop_per_flow(flow, state)
    drop_of_flow = (zeta.conj() * state.power).real
    demand_slope = flow.relative_demand_slope(state)
    on_relative_voltage = lagrangian.on_voltage2 * state.voltage2
    price = np.zeros_like(state.power)
    voltage_price = np.zeros_like(state.voltage2)
    for _ in range(settings.ADJOINT_STEPS):
        on_current2 = lagrangian.on_current2 + (tree.at_parent(price).conj() * flow.z).real
        own = on_relative_voltage - on_current2 * state.current2 + voltage_price * drop_of_flow
        previous = price, voltage_price
        voltage_price = tree.subtree_sum(own + (price.conj() * demand_slope).real)
        price = tree.path_sum(
            lagrangian.on_power + on_current2 * twice_ratio - voltage_price * zeta
        )
        change = np.abs(price - previous[0]).max() + np.abs(voltage_price - previous[1]).max()
        scale = np.abs(price).max() + np.abs(voltage_price).max()
        if not scale < _DIVERGED:
            break
        if change <= _TOLERANCE * scale:
            return Expansion(price, on_current2 - voltage_price * flow.z2 / state.parent_voltage2)
    return None
