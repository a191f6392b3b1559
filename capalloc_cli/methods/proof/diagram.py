"""A decision diagram of the plans that are left, over all periods at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.relaxation import ROUNDING, BankPrices, Relaxation
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import Multipliers, PlacementProblem
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA


@dataclass(frozen=True, eq=False)
class Options:
    """The first is the empty one."""

    problem: PlacementProblem
    counts: Ints  # in service, per option, size and period
    units: Ints  # per option and period
    rating_pu: Floats
    investment: Floats
    bank_count: Ints
    counted: dict[str, tuple[Ints, int]]  # per rule: each option's use, and the limit on their sum
    effort: int = 1  # how many times the usual pairs and labels their diagram may have

    @classmethod
    def of(cls, problem: PlacementProblem, usual_plan: Ints) -> "Options | None":
        """None if there are too many. A rule is counted if the usual plan comes near it."""
        counts = _schedules(problem) if problem.switched else problem.choices.counts[:, :, None]
        if counts is None:
            return None
        space, rules = problem.space, problem.study.banks
        investment, bank_count = space.site_investment(counts), counts.max(axis=2).sum(axis=1)
        size_units = np.rint(space.size_kvar / BASE_KVA / problem.choices.unit_pu).astype(np.int64)
        usual, counted = space.batch(usual_plan[None]), {}
        if rules.max_total is not None and rules.max_total <= 2 * usual.bank_count[0] + 1:
            counted["max_total"] = bank_count, rules.max_total
        if rules.max_sites is not None and rules.max_sites <= 2 * usual.site_count[0] + 1:
            counted["max_sites"] = np.sign(bank_count), rules.max_sites
        if rules.budget is not None and rules.budget <= 2 * usual.investment[0] + investment.max():
            counted.update(_in_whole_steps(investment, rules.budget + BUDGET_TOLERANCE))
        units = np.einsum("osp,s->op", counts, size_units)
        rating_pu = space.kvar(counts) / BASE_KVA
        return cls(problem, counts, units, rating_pu, investment, bank_count, counted)

    def prices(self, multipliers: Multipliers, cost_weight: float) -> BankPrices:
        """A rule that is counted needs no price."""
        return BankPrices.of(
            self.problem,
            cost_weight,
            multipliers.budget_price * ("budget" not in self.counted),
            multipliers.count_price * ("max_total" not in self.counted),
            multipliers.site_price * ("max_sites" not in self.counted),
        )

    def costs(self, slope: Floats, prices: BankPrices) -> Floats:
        """Per bus and option."""
        cost: Floats = slope @ self.rating_pu.T + prices.cost(self.investment, self.bank_count)
        cost[~self.problem.fitting(self.counts)] = np.inf
        return cost


def _schedules(problem: PlacementProblem) -> Ints | None:
    """The cheapest banks for each set of ratings in service, and each number of banks and
    largest bank where those are limited."""
    rules = problem.study.banks
    counts = problem.bus_schedules(problem.period_count, settings.MAX_SCHEDULES)
    if counts is None:
        return None
    counts = counts[np.argsort(problem.space.site_investment(counts), kind="stable")]
    limited = counts.max(axis=2).sum(axis=1) * (rules.max_total is not None)
    buses_fitted = problem.size_fits.sum(axis=0)[None, :, None]
    fitted = np.where(counts > 0, buses_fitted, problem.allowed.sum()).min(axis=(1, 2))
    kinds = np.column_stack([problem.space.kvar(counts), limited, fitted])
    cheapest: Ints = counts[np.unique(kinds, axis=0, return_index=True)[1]]
    return cheapest


def _in_whole_steps(investment: Floats, budget: float) -> dict[str, tuple[Ints, int]]:
    """A budget can be counted if the prices have a common divisor that is coarse enough."""
    whole = np.rint(investment).astype(np.int64)
    step = int(np.gcd.reduce(whole))
    if not step or np.abs(investment - whole).max() > BUDGET_TOLERANCE / settings.MAX_BUDGET_STEPS:
        return {}
    limit = int((budget + BUDGET_TOLERANCE) / step)
    return {"budget": (whole // step, limit)} if limit <= settings.MAX_BUDGET_STEPS else {}


# A set of plans as the tables of a dynamic programme, kept so that it can be costed again.
#
# Each step makes a table of states from an earlier table and either a second one or a bus's
# options. An edge is one way to reach a state. A plan is one edge in each step, from the last table
# down.


EMPTY = 0  # the table of one state, with nothing in it. Step n makes table n + 1.


@dataclass(frozen=True, eq=False)
class Step:
    bus: int | None  # whose options it adds; None if it joins two tables
    first_table: int
    second_table: int
    # Per edge, in the order of their states. Every state has an edge.
    first: Ints
    second: Ints  # an option, if the step is a bus's
    state: Ints
    units: Ints  # per state and period, at and below the bus

    @cached_property
    def starts(self) -> Ints:
        return run_starts(self.state)

    def with_edges(self, first: Ints, second: Ints, state: Ints, units: Ints) -> "Step":
        return Step(self.bus, self.first_table, self.second_table, first, second, state, units)


@dataclass(frozen=True, eq=False)
class Diagram:
    options: Options
    steps: list[Step]

    @property
    def edge_count(self) -> int:
        return sum(len(step.state) for step in self.steps)

    def windows(self) -> list[KvarRanges]:
        problem = self.options.problem
        low, high = np.zeros((2, problem.period_count, problem.bus_count), np.int64)
        for step in self.steps:
            if step.bus is not None:
                low[:, step.bus], high[:, step.bus] = step.units.min(axis=0), step.units.max(axis=0)
        return list(map(KvarRanges, low, high))


@dataclass(frozen=True, eq=False)
class Costed:
    """A diagram's plans, each at its under-estimate. Those outside the windows cost inf."""

    diagram: Diagram
    relaxation: Relaxation

    @cached_property
    def option_costs(self) -> tuple[Floats, float]:
        """Per bus and option; and the constant."""
        relaxation, options = self.relaxation, self.diagram.options
        prices = options.prices(relaxation.multipliers, relaxation.cost_weight)
        cost = options.costs(relaxation.slope, prices)
        size = float(np.abs(cost).max(axis=1, where=cost < np.inf, initial=0).sum())
        return cost, relaxation.network_constant + prices.constant - ROUNDING * size

    @cached_property
    def state_costs(self) -> dict[int, Floats]:
        """Per bus, its branch's term at each state of its table."""
        steps = [step for step in self.diagram.steps if step.bus is not None]
        buses, sizes = [step.bus or 0 for step in steps], [len(step.units) for step in steps]
        units = np.concatenate([step.units for step in steps])
        relaxation = self.relaxation
        cost = look_up(relaxation.windows, relaxation.branch_costs, np.repeat(buses, sizes), units)
        return dict(zip(buses, np.split(cost, np.cumsum(sizes)[:-1]), strict=True))

    @cached_property
    def _ascent(self) -> tuple[list[Floats], list[Floats]]:
        """The least cost of all that is below each state, and by way of each edge."""
        inside, by_edge = [np.zeros(1)], []
        for step in self.diagram.steps:
            cost = inside[step.first_table][step.first]
            if step.bus is None:
                cost += inside[step.second_table][step.second]
            else:
                cost += self.option_costs[0][step.bus][step.second]
                cost += self.state_costs[step.bus][step.state]
            by_edge.append(cost)
            inside.append(np.minimum.reduceat(cost, step.starts))
        return inside, by_edge

    @property
    def inside(self) -> list[Floats]:
        return self._ascent[0]

    @property
    def bound(self) -> float:
        return self.option_costs[1] + float(self.inside[-1].min())

    @cached_property
    def through(self) -> tuple[list[Floats], list[Floats]]:
        """The least under-estimate of a plan that passes through each state, and each edge."""
        inside, by_edge = self._ascent
        of_state = [np.full(len(table), np.inf) for table in inside]
        of_state[-1] = inside[-1] + self.option_costs[1]
        of_edge = []
        for table, step in self._downward():
            of_edge.append(by_edge[table - 1] + _less(of_state[table], inside[table])[step.state])
            np.minimum.at(of_state[step.first_table], step.first, of_edge[-1])
            if step.bus is None:
                np.minimum.at(of_state[step.second_table], step.second, of_edge[-1])
        return of_state, of_edge[::-1]

    def outside(self, table: int) -> Floats:
        """Per state, the least cost of all that is not below it."""
        return _less(self.through[0][table], self.inside[table])

    def within(self, ceiling: float) -> Diagram | None:
        """Without the edges whose every plan is above the ceiling. None if no plan is left."""
        steps, numbers = [], [np.zeros(1, np.int64)]  # per table, each state's new number or -1
        for step, through in zip(self.diagram.steps, self.through[1], strict=True):
            first, second = numbers[step.first_table][step.first], step.second
            if step.bus is None:
                second = numbers[step.second_table][second]
            kept = np.flatnonzero((through <= ceiling) & (first >= 0) & (second >= 0))
            if not len(kept):
                return None
            used = np.zeros(len(step.units), bool)
            used[step.state[kept]] = True
            numbers.append(np.where(used, np.cumsum(used) - 1, -1))
            state = numbers[-1][step.state[kept]]
            steps.append(step.with_edges(first[kept], second[kept], state, step.units[used]))
        return replace(self.diagram, steps=steps)

    def cheapest(self, count: int) -> Ints:
        """That many plans of least under-estimate, as counts[plan, bus, size, period]."""
        (inside, by_edge), options = self._ascent, self.diagram.options
        top = _least_few(inside[-1], count)
        regret, trail = inside[-1][top], []
        pending = {len(inside) - 1: top}  # per table yet to be entered, each plan's state
        for table, step in self._downward():
            state = pending.pop(table)
            plan, edge = expand_runs(step.starts, len(step.state), state)
            regret = regret[plan] + by_edge[table - 1][edge] - inside[table][state[plan]]
            if len(plan) > len(state):
                kept = _least_few(regret, count)
                plan, edge, regret = plan[kept], edge[kept], regret[kept]
                pending = {other: states[plan] for other, states in pending.items()}
            pending[step.first_table] = step.first[edge]
            if step.bus is None:
                pending[step.second_table] = step.second[edge]
            trail.append((step.bus, plan, step.second[edge]))
        plans = np.argsort(regret, kind="stable")
        chosen = np.zeros((len(plans), options.problem.bus_count), np.int64)
        for bus, earlier, option in reversed(trail):
            if bus is not None:
                chosen[:, bus] = option[plans]
            plans = earlier[plans]
        counts: Ints = options.counts[chosen]
        return counts

    def _downward(self) -> Iterator[tuple[int, Step]]:
        return reversed(list(enumerate(self.diagram.steps, start=1)))


def look_up(
    windows: list[KvarRanges], tables: list[Floats], bus: Ints | int, units: Ints
) -> Floats:
    """Summed over the periods, the tables' values at these units; inf outside the windows."""
    total = np.zeros(len(units))
    for part, table, own in zip(windows, tables, units.T, strict=True):
        place = own - part.low[bus]
        inside: Bools = (place >= 0) & (place < part.widths[bus])
        total += np.where(inside, table[part.starts[bus] + place * inside], np.inf)
    return total


def run_starts(ascending: Ints) -> Ints:
    """Where each run of equal values starts."""
    is_start = np.ones(len(ascending), bool)
    np.not_equal(ascending[1:], ascending[:-1], out=is_start[1:])
    return np.flatnonzero(is_start)


def run_lengths(starts: Ints, total: int) -> Ints:
    lengths = np.empty_like(starts)
    lengths[:-1], lengths[-1] = starts[1:], total
    return lengths - starts


def expand_runs(starts: Ints, total: int, runs: Ints) -> tuple[Ints, Ints]:
    """Every member of these runs: the run's place in `runs`, and the member's own position."""
    lengths = run_lengths(starts, total)[runs]
    which = np.repeat(np.arange(len(runs)), lengths)
    return which, np.arange(len(which)) + (starts[runs] + lengths - np.cumsum(lengths))[which]


def _less(whole: Floats, part: Floats) -> Floats:
    rest: Floats = np.subtract(whole, part, out=np.full(len(whole), np.inf), where=part < np.inf)
    return rest


def _least_few(values: Floats, count: int) -> Ints:
    least = np.argsort(values, kind="stable")[:count]
    return least[values[least] < np.inf]


_LARGEST_CODE = 2.0**62


class TooLarge(Exception):
    """The diagram would take more work than was allowed."""


class NoPlan(Exception):
    """Every plan has been ruled out."""


@dataclass(frozen=True, eq=False)
class _Table:
    number: int
    code: Ints  # the state's digits as one number, so that adding codes adds states
    surplus: Floats  # the least by which the banks below cost more than the periods were charged


class Builder:
    """`pairs` counts its work."""

    def __init__(self, options: Options, relaxation: Relaxation, ceiling: float) -> None:
        self._options, self._relaxation = options, relaxation
        self._surplus, bound = _surplus(options, relaxation)
        self._slack = ceiling - bound
        self._high = np.column_stack([part.high for part in relaxation.windows])
        self._limits = np.array([limit for _, limit in options.counted.values()], np.int64)
        digits = np.column_stack([options.units, *(use for use, _ in options.counted.values())])
        self._base = (
            2 * np.maximum(np.append(self._high.max(axis=0), self._limits), digits.max(0)) + 1
        )
        self._place = np.cumprod(self._base) // self._base
        self._option_code = digits @ self._place
        self._steps: list[Step] = []
        self.pairs = 0

    def diagram(self) -> Diagram:
        if self._base.prod(dtype=float) > _LARGEST_CODE:
            raise TooLarge
        tree = self._options.problem.tree
        below: dict[int, list[_Table]] = {}
        for bus in reversed(tree.order.tolist()):
            usable = np.flatnonzero(self._surplus[bus] <= self._slack)
            own = _Table(EMPTY, self._option_code[usable], self._surplus[bus, usable])
            table = self._step(self._join(below.pop(bus, []), bus), own, bus, usable)
            below.setdefault(int(tree.parent[bus]), []).append(table)
        self._join(below[-1], -1)
        return Diagram(self._options, self._steps)

    def _count(self, pairs: int) -> None:
        self.pairs += pairs
        if self.pairs > settings.MAX_PAIRS * self._options.effort:
            raise TooLarge

    def _join(self, tables: list[_Table], bus: int) -> _Table:
        tables = sorted(tables, key=lambda table: len(table.code))
        joined = tables[0] if tables else _Table(EMPTY, np.zeros(1, np.int64), np.zeros(1))
        for table in tables[1:]:
            joined = self._step(joined, table, bus, None)
        return joined

    def _step(self, one: _Table, other: _Table, bus: int, options: Ints | None) -> _Table:
        """With `options`, the other table is theirs. Bus -1 stands above the sources."""
        self._count(len(one.code) * len(other.code) // settings.EDGES_PER_PAIR)
        first, second = np.nonzero(one.surplus[:, None] <= self._slack - other.surplus)
        self._count(len(first))
        code, periods = one.code[first] + other.code[second], self._high.shape[1]
        if bus < 0:  # no branch is left for the units to bear on
            code -= code % self._base[:periods].prod()
        distinct, state = np.unique(code, return_inverse=True)
        digits = distinct[:, None] // self._place % self._base
        units, windows = digits[:, :periods], self._relaxation.windows
        if options is None:
            regret = np.where((units <= self._high[bus]).all(axis=1) | (bus < 0), 0.0, np.inf)
        else:
            regret = look_up(windows, self._relaxation.regrets, bus, units)
        regret[(digits[:, periods:] > self._limits).any(axis=1)] = np.inf

        surplus = one.surplus[first] + other.surplus[second]
        kept = np.flatnonzero(surplus + regret[state] <= self._slack)
        if not len(kept):
            raise NoPlan
        kept = kept[np.argsort(state[kept], kind="stable")]
        starts = run_starts(state[kept])
        used = state[kept[starts]]
        second = second[kept] if options is None else options[second[kept]]
        edges = first[kept], second, np.searchsorted(used, state[kept]), units[used]
        self._steps.append(Step(None if options is None else bus, one.number, other.number, *edges))
        return _Table(len(self._steps), distinct[used], np.minimum.reduceat(surplus[kept], starts))


def _surplus(options: Options, relaxation: Relaxation) -> tuple[Floats, float]:
    """Per bus and option, what it costs beyond the periods' charges, less the bus's least such
    amount; and the bound with those least amounts. A plan's under-estimate is at least that bound,
    plus its surpluses, plus the regrets of its state at any one bus."""
    problem = options.problem
    cost = options.costs(relaxation.slope, relaxation.prices)
    if not problem.switched:
        return np.where(cost < np.inf, 0.0, np.inf), relaxation.bound
    size = float(np.abs(cost).max(axis=1, where=cost < np.inf, initial=0).sum())
    choice_units = problem.choices.units
    for charges, units in zip(relaxation.option_costs, options.units.T, strict=True):
        least = np.full((int(max(choice_units.max(), units.max())) + 1, problem.bus_count), np.inf)
        np.minimum.at(least, choice_units, charges.T)
        charged = least[units].T  # inf for banks that the rules do not allow
        cost = np.where(charged < np.inf, cost - charged.clip(max=1e300), np.inf)
    lowest = cost.min(axis=1)
    bound = relaxation.bound - relaxation.constant + relaxation.network_constant
    bound += relaxation.prices.constant + float(lowest.sum()) - ROUNDING * size
    return cost - lowest[:, None], bound
