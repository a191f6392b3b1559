"""The branch-flow equations of a radial network. Arrays are per bus and operating point.

With S the power that reaches bus j through its impedance z, v its squared voltage, l the squared
current and i its parent, all referred to the source's side:

    S_j = demand_j(v_j) − j·banks_j + Σ over children k of (S_k + z_k·l_k)
    v_i = v_j + 2·Re(conj(z)·S_j) + |z|²·l_j
    l_j = |S_j|² / v_j
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.balanced.limits import Kind
from capalloc_cli.engine.balanced.power_flow import Demand, squared_magnitude
from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.search.problem import PlacementProblem, Reference
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA


@dataclass(frozen=True, eq=False, slots=True)
class Interval:
    low: Floats
    high: Floats

    def __add__(self, other: "Interval | Floats") -> "Interval":
        if isinstance(other, Interval):
            return Interval(self.low + other.low, self.high + other.high)
        return Interval(self.low + other, self.high + other)

    def __sub__(self, other: "Interval | Floats") -> "Interval":
        if isinstance(other, Interval):
            return Interval(self.low - other.high, self.high - other.low)
        return Interval(self.low - other, self.high - other)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: "Interval | Floats | float") -> "Interval":
        if isinstance(other, Interval):
            first, second = self * other.low, self * other.high
            return Interval(np.minimum(first.low, second.low), np.maximum(first.high, second.high))
        one_end, other_end = self.low * other, self.high * other
        return Interval(np.minimum(one_end, other_end), np.maximum(one_end, other_end))

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def at_most(self, high: Floats) -> "Interval":
        return Interval(self.low, np.minimum(self.high, high))

    def map(self, increasing: Callable[[Floats], Floats]) -> "Interval":
        return Interval(increasing(self.low), increasing(self.high))

    @property
    def width(self) -> Floats:
        return self.high - self.low

    @property
    def largest_magnitude(self) -> Floats:
        return np.maximum(self.high, -self.low)

    @property
    def least_magnitude(self) -> Floats:
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def squared(self) -> "Interval":
        return Interval(self.least_magnitude**2, self.largest_magnitude**2)


# The proof covers the solutions whose voltages all lie in this range.
OPERABLE_PU = (0.5, 1.5)


@dataclass(frozen=True, eq=False)
class State:
    """A solution of the equations."""

    power: Complexes
    voltage2: Floats
    current2: Floats
    parent_voltage2: Floats
    rating: Floats  # of the banks in service


class BranchFlow:
    """The equations' data, in per unit. A bus draws power + current·√v + impedance·v."""

    def __init__(self, problem: PlacementProblem) -> None:
        solver = problem.evaluator.solver
        assert isinstance(solver, BalancedSolver) and solver.power_flow.radial is not None
        radial, limits = solver.power_flow.radial, solver.limits
        study, points = problem.study, problem.study.points
        self.problem, self.radial, self.tree = problem, radial, radial.tree
        self.limits, self.settings = limits, study.settings
        self.z = radial.impedance_pu[:, None]
        self.r, self.x, self.z2 = self.z.real.copy(), self.z.imag.copy(), squared_magnitude(self.z)
        self.ratio2 = radial.squared_ratio[:, None]
        self.source_voltage2 = squared_magnitude(radial.source_voltage_pu)[:, None]
        self.conductance = study.balanced.branch_shunt_admittance_pu.real[:, None] * self.ratio2
        demand = Demand.at(study).times(1.0, np.sqrt(self.ratio2), self.ratio2)
        self.power = demand.power_pu
        self.current, self.impedance = demand.current_pu, demand.impedance_pu
        self.impedance_banks = study.banks.model == "impedance"
        self.smallest_bank_pu = float(problem.space.size_kvar.min()) / BASE_KVA
        # Prices of 1 pu at each point. The proof must know each cost term that can be negative.
        terms = {term.name: term for term in problem.evaluator.cost_terms}
        self.kva_price, self.load_price, self.kvar_price = (
            terms[name].price * BASE_KVA if name in terms else np.zeros(len(points))
            for name in ("capacity", "consumption", "reactive")
        )
        self.free_share = study.costs.reactive_free_share
        # The loads' rise from the base case is this, plus what the sources supply, less the losses.
        self.load_offset = study.balanced.buses.generation_pu.real.sum() * points.generation_scale
        if (term := terms.get("consumption")) and term.base:
            self.load_offset -= term.base() / BASE_KVA
        at = limits.terminals
        own = at.kind == Kind.POWER_FACTOR
        # Each has its source's bus, 1 for lagging or -1 for leading, and the most kvar for a kW.
        self.power_factor_limits = list(zip(at.bus[own], at.sign[own], at.limit[own], strict=True))
        self.kvar_tolerance = 2 * EXCESS_TOLERANCE * limits.size_pu
        lowest = np.where(points.limited, limits.vmin_pu[:, points.level] - EXCESS_TOLERANCE, 0)
        highest = np.where(points.limited, limits.vmax_pu[:, points.level], np.inf)
        highest += EXCESS_TOLERANCE
        lowest, highest = np.maximum(lowest, OPERABLE_PU[0]), np.minimum(highest, OPERABLE_PU[1])
        self.allowed_voltage2 = Interval(lowest**2 / self.ratio2, highest**2 / self.ratio2)

    def free_kvar(self, active: Interval) -> tuple[Floats, Floats]:
        """The a and b for which a source's free kvar are at most a·P + b, with P in this range.
        They are a share of max(P, 0), which lies under its chord."""
        with np.errstate(all="ignore"):
            slope = np.where(active.low >= 0, 1, np.maximum(active.high, 0) / active.width)
            slope = self.free_share * np.where(active.high <= 0, 0, slope)
            return slope, np.where(slope > 0, -slope * np.minimum(active.low, 0), 0)

    def parent_voltage2(self, voltage2: Floats) -> Floats:
        is_source = (self.tree.parent < 0)[:, None]
        return np.where(is_source, self.source_voltage2, voltage2[self.tree.parent])

    def state(self, reference: Reference) -> State:
        voltage = reference.solved.voltage_pu / self.radial.voltage_ratio[:, None]
        voltage2 = squared_magnitude(voltage)
        rating = reference.rating_pu[:, self.problem.period_of_point]
        drawn = self.power - 1j * rating * self.bank_output(voltage2)
        if self.current is not None:
            drawn += self.current * np.sqrt(voltage2)
        if self.impedance is not None:
            drawn += self.impedance * voltage2
        power = voltage * self.tree.subtree_sum(drawn / voltage)
        current2 = squared_magnitude(power) / voltage2
        return State(power, voltage2, current2, self.parent_voltage2(voltage2), rating)

    def rating(self, units: Ints) -> Interval:
        """The rating of banks that take up these units: sizes need not fit the grid exactly."""
        unit_pu, error_pu = self.problem.choices.unit_pu, self.problem.choices.unit_error_pu
        count = units.astype(float)
        return Interval(count * (unit_pu - error_pu), count * (unit_pu + error_pu))

    def bank_output(self, voltage2: Floats) -> Floats:
        """What a bank gives for each unit of its rating."""
        return self.ratio2 * voltage2 if self.impedance_banks else np.ones_like(voltage2)

    def relative_demand_slope(self, state: State) -> Complexes:
        """The change in what a bus draws for each unit of relative change in v."""
        slope = np.zeros_like(state.power)
        if self.current is not None:
            slope += self.current * np.sqrt(state.voltage2) / 2
        if self.impedance is not None:
            slope += self.impedance * state.voltage2
        if self.impedance_banks:
            slope -= 1j * state.rating * self.bank_output(state.voltage2)
        return slope
