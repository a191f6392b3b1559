"""A decision diagram of the plans that are left, over all periods at once.

It is the tables of a dynamic programme, kept so that they can be costed again. Each layer makes a
table of states from an earlier table and either a second one or a bus's options. An edge is one way
to reach a state. A plan is one edge in each layer, from the last table down.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.methods.proof.enclosure import range_ends
from capalloc_cli.methods.proof.relaxation import ROUNDING, BankCosts, Relaxation
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import PlacementProblem
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA

MAX_SCHEDULES = 5000  # of one bus, before those of equal ratings are merged
MAX_BUDGET_STEPS = 1000  # for a budget to be counted in the states, and not left to a multiplier


@dataclass(frozen=True, eq=False)
class BusOptions:
    """Every set of banks that a bus may hold, with its schedule. The first is the empty set."""

    problem: PlacementProblem
    counts: Ints  # in service, per option, size and period
    units: Ints  # per option and period
    rating_pu: Floats
    investment: Floats
    bank_count: Ints
    counted: dict[str, tuple[Ints, int]]  # per rule: each option's use, and the limit on their sum
    effort: int = 1  # how many times the usual pairs and labels their diagram may have

    @classmethod
    def of(cls, problem: PlacementProblem, usual_plan: Ints) -> "BusOptions | None":
        """None if there are too many. The states count a rule if the usual plan comes near it."""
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

    def costs(self, slope: Floats, banks: BankCosts) -> tuple[Floats, float]:
        """Each bus's term for every option, and what to take off a bound for their rounding."""
        cost = slope @ self.rating_pu.T + banks.cost(self.investment, self.bank_count)
        cost[~self.problem.fitting(self.counts)] = np.inf
        size = np.abs(cost).max(axis=1, where=cost < np.inf, initial=0).sum()
        return cost, ROUNDING * float(size)


def _schedules(problem: PlacementProblem) -> Ints | None:
    """The cheapest banks for each set of ratings in service, and each number of banks and
    largest bank where those are limited."""
    rules = problem.study.banks
    counts = problem.bus_schedules(problem.period_count, MAX_SCHEDULES)
    if counts is None:
        return None
    counts = counts[np.argsort(problem.space.site_investment(counts), kind="stable")]
    limited = counts.max(axis=2).sum(axis=1) * (rules.max_total is not None)
    buses_fitted = problem.size_fits.sum(axis=0)[None, :, None]
    fitted = np.where(counts > 0, buses_fitted, problem.allowed.sum()).min(axis=(1, 2))
    kinds = np.column_stack([problem.space.kvar(counts), limited, fitted])
    return counts[np.unique(kinds, axis=0, return_index=True)[1]]


def _in_whole_steps(investment: Floats, budget: float) -> dict[str, tuple[Ints, int]]:
    """A budget can be counted if the prices have a common divisor that is coarse enough."""
    whole = np.rint(investment).astype(np.int64)
    step = int(np.gcd.reduce(whole))
    if not step or np.abs(investment - whole).max() > BUDGET_TOLERANCE / MAX_BUDGET_STEPS:
        return {}
    limit = int((budget + BUDGET_TOLERANCE) / step)
    return {"budget": (whole // step, limit)} if limit <= MAX_BUDGET_STEPS else {}


EMPTY = 0  # the table of one state, with nothing in it. Layer n makes table n + 1.


@dataclass(frozen=True, eq=False)
class Layer:
    bus: int | None  # whose options it adds; None if it joins two tables
    first_table: int
    second_table: int
    # Per edge, in the order of their states. Every state has an edge.
    first: Ints
    second: Ints  # an option, if the layer is a bus's
    state: Ints
    units: Ints  # per state and period, at and below the bus

    @cached_property
    def starts(self) -> Ints:
        return run_starts(self.state)

    def with_edges(self, first: Ints, second: Ints, state: Ints, units: Ints) -> "Layer":
        return Layer(self.bus, self.first_table, self.second_table, first, second, state, units)


@dataclass(frozen=True, eq=False)
class Diagram:
    options: BusOptions
    layers: list[Layer]

    @property
    def edge_count(self) -> int:
        return sum(len(layer.state) for layer in self.layers)

    def ranges(self) -> list[KvarRanges]:
        problem = self.options.problem
        low, high = np.zeros((2, problem.period_count, problem.bus_count), np.int64)
        for layer in self.layers:
            if layer.bus is not None:
                low[:, layer.bus], high[:, layer.bus] = (
                    layer.units.min(axis=0),
                    layer.units.max(axis=0),
                )
        return list(map(KvarRanges, low, high))


@dataclass(frozen=True, eq=False)
class CostedDiagram:
    """A diagram's plans, each at its under-estimate. Those outside the ranges cost inf."""

    diagram: Diagram
    relaxation: Relaxation

    @cached_property
    def option_costs(self) -> tuple[Floats, float]:
        """Each bus's term for every option, and the under-estimate's constant."""
        relaxation, options = self.relaxation, self.diagram.options
        banks = BankCosts.of(  # a rule that the states count needs no multiplier
            options.problem,
            relaxation.cost_weight,
            relaxation.multipliers.on_budget * ("budget" not in options.counted),
            relaxation.multipliers.on_count * ("max_total" not in options.counted),
            relaxation.multipliers.on_sites * ("max_sites" not in options.counted),
        )
        cost, rounding = options.costs(relaxation.slope, banks)
        return cost, relaxation.network_constant + banks.constant - rounding

    @cached_property
    def state_costs(self) -> dict[int, Floats]:
        """Per bus, its branch's term at each state of its table."""
        layers = [layer for layer in self.diagram.layers if layer.bus is not None]
        buses, sizes = [layer.bus or 0 for layer in layers], [len(layer.units) for layer in layers]
        units = np.concatenate([layer.units for layer in layers])
        relaxation = self.relaxation
        cost = look_up(relaxation.ranges, relaxation.branch_costs, np.repeat(buses, sizes), units)
        return dict(zip(buses, np.split(cost, np.cumsum(sizes)[:-1]), strict=True))

    @cached_property
    def _ascent(self) -> tuple[list[Floats], list[Floats]]:
        """The least cost of all that is below each state, and by way of each edge."""
        inside, by_edge = [np.zeros(1)], []
        for layer in self.diagram.layers:
            cost = inside[layer.first_table][layer.first]
            if layer.bus is None:
                cost += inside[layer.second_table][layer.second]
            else:
                cost += self.option_costs[0][layer.bus][layer.second]
                cost += self.state_costs[layer.bus][layer.state]
            by_edge.append(cost)
            inside.append(np.minimum.reduceat(cost, layer.starts))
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
        for table, layer in self._downward():
            of_edge.append(by_edge[table - 1] + _less(of_state[table], inside[table])[layer.state])
            np.minimum.at(of_state[layer.first_table], layer.first, of_edge[-1])
            if layer.bus is None:
                np.minimum.at(of_state[layer.second_table], layer.second, of_edge[-1])
        return of_state, of_edge[::-1]

    def outside(self, table: int) -> Floats:
        """Per state, the least cost of all that is not below it."""
        return _less(self.through[0][table], self.inside[table])

    def within(self, ceiling: float) -> Diagram | None:
        """Drop the edges whose every plan is above the ceiling. None if no plan is left."""
        layers, numbers = [], [np.zeros(1, np.int64)]  # per table, each state's new number or -1
        for layer, through in zip(self.diagram.layers, self.through[1], strict=True):
            first, second = numbers[layer.first_table][layer.first], layer.second
            if layer.bus is None:
                second = numbers[layer.second_table][second]
            kept = np.flatnonzero((through <= ceiling) & (first >= 0) & (second >= 0))
            if not len(kept):
                return None
            used = np.zeros(len(layer.units), bool)
            used[layer.state[kept]] = True
            numbers.append(np.where(used, np.cumsum(used) - 1, -1))
            state = numbers[-1][layer.state[kept]]
            layers.append(layer.with_edges(first[kept], second[kept], state, layer.units[used]))
        return replace(self.diagram, layers=layers)

    def cheapest(self, count: int) -> Ints:
        """That many plans of least under-estimate, as counts[plan, bus, size, period]."""
        (inside, by_edge), options = self._ascent, self.diagram.options
        top = _least_few(inside[-1], count)
        regret, trail = inside[-1][top], []
        pending = {len(inside) - 1: top}  # per table yet to be entered, each plan's state
        for table, layer in self._downward():
            state = pending.pop(table)
            plan, edge = expand_runs(layer.starts, len(layer.state), state)
            regret = regret[plan] + by_edge[table - 1][edge] - inside[table][state[plan]]
            if len(plan) > len(state):
                kept = _least_few(regret, count)
                plan, edge, regret = plan[kept], edge[kept], regret[kept]
                pending = {other: states[plan] for other, states in pending.items()}
            pending[layer.first_table] = layer.first[edge]
            if layer.bus is None:
                pending[layer.second_table] = layer.second[edge]
            trail.append((layer.bus, plan, layer.second[edge]))
        plans = np.argsort(regret, kind="stable")
        chosen = np.zeros((len(plans), options.problem.bus_count), np.int64)
        for bus, earlier, option in reversed(trail):
            if bus is not None:
                chosen[:, bus] = option[plans]
            plans = earlier[plans]
        return options.counts[chosen]

    def _downward(self) -> Iterator[tuple[int, Layer]]:
        return reversed(list(enumerate(self.diagram.layers, start=1)))


def look_up(ranges: list[KvarRanges], tables: list[Floats], bus: Ints | int, units: Ints) -> Floats:
    """Summed over the periods, the tables' values at these units; inf outside the ranges."""
    total = np.zeros(len(units))
    for part, table, own in zip(ranges, tables, units.T, strict=True):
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


MAX_PAIRS = 12_000_000  # of states joined, in building or sweeping a diagram once
EDGES_PER_PAIR = 6  # so many edges are costed, or pairs turned down, for the work of one pair
_LARGEST_CODE = 2.0**62


class TooLarge(Exception):
    """The diagram would take more work than was allowed."""


class NoPlan(Exception):
    """Every plan has been ruled out."""


@dataclass(frozen=True, eq=False)
class _States:
    number: int
    code: Ints  # the state's digits as one number, so that adding codes adds states
    surplus: Floats  # the least by which the banks below cost more than the periods were charged


class DiagramBuilder:
    """Builds the diagram of the plans that may be under the ceiling. `pairs` counts its work."""

    def __init__(self, options: BusOptions, relaxation: Relaxation, ceiling: float) -> None:
        self._options, self._relaxation = options, relaxation
        self._surplus, bound = _surplus(options, relaxation)
        self._slack = ceiling - bound
        self._high = range_ends(relaxation.ranges)[1]
        self._limits = np.array([limit for _, limit in options.counted.values()], np.int64)
        digits = np.column_stack([options.units, *(use for use, _ in options.counted.values())])
        largest = np.append(self._high.max(axis=0), self._limits)
        self._base = 2 * np.maximum(largest, digits.max(axis=0)) + 1  # so that no sum carries
        self._place = np.cumprod(self._base) // self._base
        self._option_code = digits @ self._place
        self._layers: list[Layer] = []
        self.pairs = 0

    def diagram(self) -> Diagram:
        if self._base.prod(dtype=float) > _LARGEST_CODE:
            raise TooLarge
        tree = self._options.problem.tree
        below: dict[int, list[_States]] = {}
        for bus in reversed(tree.order.tolist()):
            usable = np.flatnonzero(self._surplus[bus] <= self._slack)
            own = _States(EMPTY, self._option_code[usable], self._surplus[bus, usable])
            table = self._layer(self._join(below.pop(bus, []), bus), own, bus, usable)
            below.setdefault(int(tree.parent[bus]), []).append(table)
        self._join(below[-1], -1)
        return Diagram(self._options, self._layers)

    def _count(self, pairs: int) -> None:
        self.pairs += pairs
        if self.pairs > MAX_PAIRS * self._options.effort:
            raise TooLarge

    def _join(self, tables: list[_States], bus: int) -> _States:
        tables = sorted(tables, key=lambda table: len(table.code))
        joined = tables[0] if tables else _States(EMPTY, np.zeros(1, np.int64), np.zeros(1))
        for table in tables[1:]:
            joined = self._layer(joined, table, bus, None)
        return joined

    def _layer(self, one: _States, other: _States, bus: int, options: Ints | None) -> _States:
        """Add a layer that joins two tables, or one and the bus's `options`. Bus -1 is the top."""
        self._count(len(one.code) * len(other.code) // EDGES_PER_PAIR)
        first, second = np.nonzero(one.surplus[:, None] <= self._slack - other.surplus)
        self._count(len(first))
        code, periods = one.code[first] + other.code[second], self._high.shape[1]
        if bus < 0:  # no branch is left for the units to bear on
            code -= code % self._base[:periods].prod()
        distinct, state = np.unique(code, return_inverse=True)
        digits = distinct[:, None] // self._place % self._base
        units, ranges = digits[:, :periods], self._relaxation.ranges
        if options is None:
            regret = np.where((units <= self._high[bus]).all(axis=1) | (bus < 0), 0.0, np.inf)
        else:
            regret = look_up(ranges, self._relaxation.regrets, bus, units)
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
        self._layers.append(
            Layer(None if options is None else bus, one.number, other.number, *edges)
        )
        return _States(
            len(self._layers), distinct[used], np.minimum.reduceat(surplus[kept], starts)
        )


def _surplus(options: BusOptions, relaxation: Relaxation) -> tuple[Floats, float]:
    """Per bus and option, what it costs beyond the periods' charges, less the bus's least such
    amount; and the bound with those least amounts. A plan's under-estimate is at least that bound,
    plus its surpluses, plus the regrets of its state at any one bus."""
    problem = options.problem
    cost, rounding = options.costs(relaxation.slope, relaxation.bank_costs)
    if not problem.switched:
        return np.where(cost < np.inf, 0.0, np.inf), relaxation.bound
    choice_units = problem.choices.units
    for charges, units in zip(relaxation.option_costs, options.units.T, strict=True):
        least = np.full((int(max(choice_units.max(), units.max())) + 1, problem.bus_count), np.inf)
        np.minimum.at(least, choice_units, charges.T)
        charged = least[units].T  # inf for banks that the rules do not allow
        cost = np.where(charged < np.inf, cost - charged.clip(max=1e300), np.inf)
    lowest = cost.min(axis=1)
    bound = relaxation.bound - relaxation.constant + relaxation.network_constant
    bound += relaxation.bank_costs.constant + float(lowest.sum()) - rounding
    return cost - lowest[:, None], bound
