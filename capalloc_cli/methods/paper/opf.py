"""The paper's optimal power flow, with a sigmoid for each bank's switch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from capalloc_cli.engine.balanced.limits import Kind, LimitRows
from capalloc_cli.engine.balanced.power_flow import Demand, Flow, losses_pu
from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.numerics.interior_point import (
    Bounds,
    InteriorPoint,
    Pattern,
    Solution,
    Start,
    gather,
)
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

ONE = -1  # the index of the constant 1, which follows the variables


@dataclass(frozen=True, eq=False)
class Terms:
    """A vector whose element k is Σ_t factor[k, t]·u[left[k, t]]·u[right[k, t]], for real u."""

    factor: Complexes
    left: Ints
    right: Ints

    @classmethod
    def constant(cls, values: ArrayLike) -> "Terms":
        factor = np.asarray(values, complex)[:, None]
        return cls(factor, np.full(factor.shape, ONE), np.full(factor.shape, ONE))

    def __getitem__(self, elements: Ints | slice) -> "Terms":
        return Terms(self.factor[elements], self.left[elements], self.right[elements])

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(
            np.hstack([self.factor, other.factor]),
            np.hstack([self.left, other.left]),
            np.hstack([self.right, other.right]),
        )

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other * -1

    def __mul__(self, scale: ArrayLike) -> "Terms":
        return Terms(self.factor * np.reshape(scale, (-1, 1)), self.left, self.right)

    def times_conjugate(self, other: "Terms") -> "Terms":
        """The product with the other's conjugate, element by element. Both must be linear."""
        own, others = np.indices((self.factor.shape[1], other.factor.shape[1])).reshape(2, -1)
        factor = self.factor[:, own] * other.factor[:, others].conj()
        return Terms(factor, self.left[:, own], other.left[:, others])

    def squared_magnitude(self) -> "Terms":
        return self.times_conjugate(self).real

    @property
    def real(self) -> "Terms":
        return Terms(self.factor.real.astype(complex), self.left, self.right)

    @property
    def imag(self) -> "Terms":
        return (self * -1j).real


class QuadraticRows:
    """Real functions Σ factor·u[left]·u[right], with their first and second derivatives."""

    def __init__(self, count: int, placed: list[tuple[Ints, Terms]]) -> None:
        """`placed` has terms, with the function to which each element's real part is added."""
        row = np.concatenate([np.repeat(rows, terms.left.shape[1]) for rows, terms in placed])
        factor = np.concatenate([terms.factor.real.ravel() for _, terms in placed])
        left = np.concatenate([terms.left.ravel() for _, terms in placed])
        right = np.concatenate([terms.right.ravel() for _, terms in placed])
        row, factor, left, right = (each[factor != 0] for each in (row, factor, left, right))
        self._count, self._terms = count, (row, factor, left, right)
        # Each term is differentiated by its left variable, then by its right one.
        row, factor = np.tile(row, 2), np.tile(factor, 2)
        by, other = np.append(left, right), np.append(right, left)
        first, second = by != ONE, (by != ONE) & (other != ONE)
        self.jacobian_pattern = Pattern(row[first], by[first])
        self._first = factor[first], other[first]
        self.hessian_pattern = Pattern(by[second], other[second])
        self._second = factor[second], row[second]

    def values(self, u: Floats) -> Floats:
        row, factor, left, right = self._terms
        u = np.append(u, 1.0)
        return gather(row, factor * u[left] * u[right], self._count)

    def jacobian(self, u: Floats) -> Floats:
        factor, other = self._first
        entries: Floats = factor * np.append(u, 1.0)[other]
        return entries

    def hessian(self, weights: Floats) -> Floats:
        """The entries of the Hessian of the weighted sum of the functions."""
        factor, row = self._second
        entries: Floats = factor * weights[row]
        return entries


class ProgrammeBuilder:
    """Collects variables with their starting values, and rows with their bounds."""

    def __init__(self) -> None:
        self.start: Floats = np.zeros(0)
        self.row_lower: Floats = np.zeros(0)
        self.row_upper: Floats = np.zeros(0)
        self.placed: list[tuple[Ints, Terms]] = []

    def variables(self, start: Floats) -> Terms:
        index = len(self.start) + np.arange(len(start))[:, None]
        self.start = np.append(self.start, start)
        return Terms(np.ones(index.shape, complex), index, np.full(index.shape, ONE))

    def complex_variables(self, start: Complexes) -> Terms:
        return self.variables(start.real) + self.variables(start.imag) * 1j

    def stand_in(self, terms: Terms) -> Terms:
        """Variables equal to real quadratic terms, so that these can be multiplied again."""
        u = np.append(self.start, 1.0)
        variables = self.variables((terms.factor.real * u[terms.left] * u[terms.right]).sum(axis=1))
        self.constrain(terms - variables)
        return variables

    def rows(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> Ints:
        rows = len(self.row_lower) + np.arange(count)
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, count))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, count))
        return rows

    def constrain(self, terms: Terms, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> Ints:
        """Bound each element's real part, in a row of its own. Returns those rows."""
        rows = self.rows(len(terms.factor), lower, upper)
        self.placed.append((rows, terms))
        return rows


# The paper's ranges of a switch's variable x.
FREE = (0.0, 20.0)
CLOSED = (11.0, 20.0)
OPEN = (0.0, 0.001)


def switch(x: Floats) -> Floats:
    """CH(x) = (eˣ − 1)/(eˣ + 1)."""
    return np.tanh(x / 2)


class SwitchedFunctions:
    """Quadratics in u, where u = rating·CH(x) for the first variables and u = x for the others.

    The objective is loss_price·losses(u) + switch_price·u. The prices and ratings may be changed
    between solves.
    """

    def __init__(
        self, builder: ProgrammeBuilder, loss_terms: list[Terms], switch_count: int
    ) -> None:
        self.row_count, self.variable_count = len(builder.row_lower), len(builder.start)
        losses = QuadraticRows(1, [(np.zeros(len(each.factor), int), each) for each in loss_terms])
        rows = QuadraticRows(self.row_count, builder.placed)
        self.loss_price = 1.0
        self.rating: Floats = np.zeros(switch_count)
        self.switch_price: Floats = np.zeros(switch_count)
        self.saturating = np.arange(switch_count)
        self._switches = slice(switch_count)
        self._losses, self._rows = losses, rows
        self.jacobian_pattern = rows.jacobian_pattern
        sides = zip(losses.hessian_pattern, rows.hessian_pattern, strict=True)
        self._inner_pattern = Pattern(*map(np.concatenate, sides))
        self.hessian_pattern = Pattern(
            *(np.append(side, self.saturating) for side in self._inner_pattern)
        )

    def losses(self, x: Floats) -> float:
        return float(self._losses.values(self._inner(x))[0])

    def values(self, x: Floats) -> tuple[float, Floats]:
        u = self._inner(x)
        cost = self.loss_price * self._losses.values(u)[0] + self.switch_price @ u[self._switches]
        return float(cost), self._rows.values(u)

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        u, slope = self._inner(x), self._slope(x)
        columns = self._losses.jacobian_pattern.columns
        gradient = self.loss_price * gather(columns, self._losses.jacobian(u), len(x))
        gradient[self._switches] += self.switch_price
        return gradient * slope, self._rows.jacobian(u) * slope[self.jacobian_pattern.columns]

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """u′·(the Hessian in u)·u′, plus (the gradient in u)·u″ on the switches' diagonal."""
        slope = self._slope(x)
        of_losses = self._losses.hessian(np.array([objective_weight * self.loss_price]))
        inner = np.append(of_losses, self._rows.hessian(multipliers))
        inner *= slope[self._inner_pattern.rows] * slope[self._inner_pattern.columns]
        rows, columns = self.jacobian_pattern
        pull = gather(columns, self._rows.jacobian(self._inner(x)) * multipliers[rows], len(x))
        pull = pull[self._switches] + objective_weight * self.switch_price
        bend = -switch(x[self._switches]) * slope[self._switches]  # CH″ = −CH·CH′
        return np.append(inner, pull * bend)

    def _inner(self, x: Floats) -> Floats:
        u = x.copy()
        u[self._switches] = self.rating * switch(x[self._switches])
        return u

    def _slope(self, x: Floats) -> Floats:
        slope = np.ones(len(x))
        slope[self._switches] = self.rating / (1 + np.cosh(x[self._switches]))
        return slope


class OpfEquations:
    """The network's equations and limits, in rectangular voltages V and link currents I:

        V_from/ratio − V_to − Z·I = 0                       along each branch
        Σ V·conj(I out) + demand(|V|) − j·bank output = 0   at each bus: the paper's (3.1) and (3.2)
        losses = Σ R·|I|² + Σ G·|V|²                        its (3.3)

    No impedance is inverted, so zero ones do no harm, and every function is quadratic. The first
    variables are the switches. The others start at `flow`, the power flow with no banks.
    """

    def __init__(
        self, study: Study, demand: Demand, flow: Flow, limits: LimitRows, switch_buses: Ints
    ) -> None:
        network = study.balanced
        self._network, self._flow = network, flow
        # Powers and currents are solved for as shares of the whole demand.
        drawn_pu = float(np.abs(demand.drawn_current(flow.voltage_pu)).sum())
        self.power_unit_pu = max(drawn_pu, 1e-3)
        builder = self.builder = ProgrammeBuilder()
        output = builder.variables(np.zeros(len(switch_buses)))
        self.voltage = builder.complex_variables(flow.voltage_pu[:, 0])
        self._current = builder.complex_variables(flow.current_pu[:, 0] / self.power_unit_pu)
        self._squared_voltage = self.voltage.squared_magnitude()

        self._active_rows = builder.rows(network.bus_count)
        self.reactive_rows = builder.rows(network.bus_count)
        self.limit_rows: Ints = np.zeros(0, np.int64)
        self._add_links()
        self._add_demand(demand)
        if study.banks.model == "impedance":
            output = output.times_conjugate(builder.stand_in(self._squared_voltage[switch_buses]))
        self._draw(switch_buses, output * -1j)
        self._hold_voltages()
        self._limit_voltages(limits)
        self._limit_terminals(limits)

    def losses(self) -> list[Terms]:
        """Terms that add up to the losses, in `power_unit_pu`."""
        network, unit = self._network, self.power_unit_pu
        series = self._current[: network.branch_count].squared_magnitude()
        return [
            series * (network.branches.impedance_pu.real * unit),
            self._squared_voltage * (network.branch_shunt_admittance_pu.real / unit),
        ]

    def _draw(self, buses: Ints, power: Terms) -> None:
        self.builder.placed.append((self._active_rows[buses], power.real))
        self.builder.placed.append((self.reactive_rows[buses], power.imag))

    def _add_links(self) -> None:
        branches, sources = self._network.branches, self._network.sources
        count = self._network.branch_count
        series, supplied = self._current[:count], self._current[count:]
        sending = self.voltage[branches.from_bus] * (1 / branches.ratio)
        receiving = self.voltage[branches.to_bus]
        for mismatch in (
            sending - receiving - series * (branches.impedance_pu * self.power_unit_pu),
            self.voltage[sources.bus] - Terms.constant(sources.voltage_pu),
        ):
            self.builder.constrain(mismatch.real)
            self.builder.constrain(mismatch.imag)
        self._draw(branches.from_bus, sending.times_conjugate(series))
        self._draw(branches.to_bus, receiving.times_conjugate(series) * -1)
        self._draw(sources.bus, self.voltage[sources.bus].times_conjugate(supplied) * -1)

    def _add_demand(self, demand: Demand) -> None:
        buses, unit = np.arange(self._network.bus_count), self.power_unit_pu
        self._draw(buses, Terms.constant(demand.power_pu[:, 0] / unit))
        if demand.impedance_pu is not None:
            self._draw(buses, self._squared_voltage * (demand.impedance_pu[:, 0] / unit))
        if demand.current_pu is not None:
            buses = np.flatnonzero(demand.current_pu[:, 0])
            magnitude = self.builder.variables(np.abs(self._flow.voltage_pu[buses, 0]))
            self.builder.constrain(magnitude.squared_magnitude() - self._squared_voltage[buses])
            self._draw(buses, magnitude * (demand.current_pu[buses, 0] / unit))

    def _hold_voltages(self) -> None:
        held = self._network.held_buses
        generated = self.builder.variables(self._flow.held_reactive_pu[:, 0] / self.power_unit_pu)
        self._draw(held, generated * -1j)
        target = self._network.buses.held_voltage_pu[held] ** 2
        self.builder.constrain(self._squared_voltage[held], target, target)

    def _limit_voltages(self, limits: LimitRows) -> None:
        """Limits are on half a square, whose excess is to first order that of the voltage."""
        low, high = limits.vmin_pu[:, 0], limits.vmax_pu[:, 0]
        limited = (low > 0) | np.isfinite(high)
        controlled = np.append(self._network.held_buses, self._network.sources.bus)
        limited[controlled] = False  # no bank moves these
        buses = np.flatnonzero(limited)
        lower = np.where(low > 0, low**2 / 2, -np.inf)
        self._limit(self._squared_voltage[buses] * 0.5, lower[buses], high[buses] ** 2 / 2)

    def _limit_terminals(self, limits: LimitRows) -> None:
        """Branch ratings, the paper's (3.4), and the sources' power factor."""
        terminals = limits.terminals
        if not len(terminals.kind):
            return
        voltage = self.voltage[terminals.bus]
        current = self._current[terminals.link] * (terminals.per_link * self.power_unit_pu)
        current += voltage * terminals.per_voltage
        power = voltage.times_conjugate(current)

        base_voltage, base_current = terminals.voltage_and_current(self._flow)
        weights = limits.power_weights(base_voltage * base_current.conj())[:, 0]
        for kind, most in ((Kind.ACTIVE, 1.0), (Kind.POWER_FACTOR, 0.0)):
            rows = np.flatnonzero(terminals.kind == kind)
            self._limit((power[rows] * weights[rows].conj()).real, -np.inf, most)

        rows = np.flatnonzero(terminals.kind == Kind.CURRENT)
        loading = current[rows] * (1 / terminals.limit[rows])
        self._limit(loading.squared_magnitude() * 0.5, -np.inf, 0.5)

        rows = np.flatnonzero(terminals.kind == Kind.APPARENT)
        loading = power[rows] * (1 / terminals.limit[rows])
        loading = self.builder.stand_in(loading.real) + self.builder.stand_in(loading.imag) * 1j
        self._limit(loading.squared_magnitude() * 0.5, -np.inf, 0.5)

    def _limit(self, terms: Terms, lower: ArrayLike, upper: ArrayLike) -> None:
        self.limit_rows = np.append(self.limit_rows, self.builder.constrain(terms, lower, upper))


# The sigmoid is flat for large x, so a switch starts where it still responds.
COLD_X = 0.1
MOST_WARM_X = 4.0
COLD_BARRIER = 1e-2
WARM_BARRIER = 1e-3
# Per unit of excess over a soft limit, in units of the cost of banks for the whole demand.
VIOLATION_PENALTY = 500.0


@dataclass(frozen=True, eq=False)
class Switches:
    """Per switch: it injects kvar·CH(x), with x in `x_range[switch]`."""

    kvar: Floats
    price_per_kvar: Floats
    x_range: Floats


@dataclass(frozen=True, eq=False)
class OpfSolution:
    solver: Solution
    closure: Floats  # CH, per switch
    loss_kw: float
    cost: float  # of losses and banks
    voltage_pu: Floats
    reactive_multiplier: Floats  # λq per bus: the rise in cost per kvar of added load


class Opf:
    """The OPF of a study of one level, in its year of highest load, built once for many solves.

    With `soft_limits` an excess over a limit has a high penalty and is allowed, so that where no
    setting of the switches meets the limits, the solution is the one that comes closest.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        switch_buses: Ints,
        *,
        soft_limits: bool = False,
        tolerance: float = 1e-8,
    ) -> None:
        study, points = evaluator.study, evaluator.study.points
        solver = evaluator.solver
        assert isinstance(solver, BalancedSolver)
        demand = Demand.at(study, [np.argmax(points.scale)])
        flow = solver.power_flow.solve(demand)
        if not flow.solved[0]:
            evaluator.evaluate(Plan())  # raises, and says at what share of the load the flow fails
        equations = OpfEquations(study, demand, flow, solver.limits, switch_buses)
        self._equations, self._unit_kva = equations, equations.power_unit_pu * BASE_KVA
        self.functions = SwitchedFunctions(equations.builder, equations.losses(), len(switch_buses))
        self._solver = InteriorPoint(self.functions, tolerance=tolerance)
        size = study.banks.sizes[0]
        bank_share = min(1.0, size.kvar / self._unit_kva)
        self._penalty = np.full(self.functions.row_count, np.inf)
        if soft_limits:
            self._penalty[equations.limit_rows] = VIOLATION_PENALTY / bank_share

        # Costs are counted in about what one bank costs or saves, whatever the network's size.
        price_per_kw = float(points.price_per_kw.sum())
        loss_cost = price_per_kw * float(losses_pu(study.balanced, flow)[0]) * BASE_KVA
        self._unit_cost = max(loss_cost * bank_share, size.kvar * size.cost_per_kvar) or 1.0
        self.functions.loss_price = price_per_kw * self._unit_kva / self._unit_cost

    def solve(self, switches: Switches, warm: OpfSolution | None = None) -> OpfSolution:
        functions, builder = self.functions, self._equations.builder
        functions.rating = switches.kvar / self._unit_kva
        functions.switch_price = switches.price_per_kvar * self._unit_kva / self._unit_cost
        lower, upper = np.outer([-np.inf, np.inf], np.ones(functions.variable_count))
        lower[functions.saturating], upper[functions.saturating] = switches.x_range.T
        bounds = Bounds(lower, upper, builder.row_lower, builder.row_upper, self._penalty)
        solution = self._solver.minimise(bounds, self._start(switches, warm))
        voltage = self._equations.voltage
        return OpfSolution(
            solver=solution,
            closure=switch(solution.x[functions.saturating]),
            loss_kw=functions.losses(solution.x) * self._unit_kva,
            cost=solution.objective * self._unit_cost,
            voltage_pu=np.abs((voltage.factor * solution.x[voltage.left]).sum(axis=1)),
            reactive_multiplier=solution.multipliers[self._equations.reactive_rows]
            * (self._unit_cost / self._unit_kva),
        )

    def _start(self, switches: Switches, warm: OpfSolution | None) -> Start:
        index, lowest = self.functions.saturating, switches.x_range[:, 0]
        x = (self._equations.builder.start if warm is None else warm.solver.x).copy()
        # Together the switches start on a small share of the demand, however many there are.
        least = COLD_X / max(1.0, float(self.functions.rating.sum()))
        x[index] = lowest + np.clip(x[index] - lowest, least, MOST_WARM_X)
        if warm is None:
            return Start(x, barrier=COLD_BARRIER)
        return Start(x, warm.solver.multipliers, WARM_BARRIER)
