"""Lagrange multipliers on the limits, from a linear programme or by steps, and plans at them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.evaluation.constraints import over_limit
from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.search.descent import best_afresh, best_on_surrogate, descend
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import Multipliers, PlacementProblem, Reference
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA

# The linear programme.
FRACTIONAL_ROUNDS = 5  # each on a surrogate at the solution of the one before
FRACTIONAL_SETTLED = 2e-3  # the relative change in the losses that ends them
ROW_ROUNDS = 6  # of adding the limits that its solution breaks
NEW_ROWS = 30  # the fewest that a round may add
BROKEN_EXCESS = 1e-7  # HiGHS's own tolerance
HOPELESS_EXCESS = 1e-4  # if even fractions of banks leave this, no multiplier cures it
ROW_SCALE = 1e3  # one bank moves an excess by about a thousandth
NEAR_BINDING = 2.0  # the scaled slack up to which a row is kept for the next programme
ELASTIC_PENALTY = 1e4  # times the losses, for breaking a limit by 1: there is always a solution
KNOTS = (1, 2, 3, 5, 8, 16, 64, 1 << 40)  # of a branch's parabola, in units from the reference
SETUP_PIVOTS = 500  # setting a programme up takes about as long as this many pivots
PIVOTS_PER_WORK = 5000  # pivots times variables that take one unit of work
# Multipliers by steps. A step is the logarithm of the factor by which one changes.
BALANCING_ROUNDS = 20  # in which they rise and fall
RAISING_ROUNDS = 30  # in which they only rise
NEW_MULTIPLIERS = 2000  # the most in a round
FIRST_SHARE = 0.05  # of the cost of losses, shared among the multipliers of the broken limits
LARGEST_STEP = math.log(2)
STEP_GROWTH = 1.2  # the factor on a step that goes the way of the last
STEP_REVERSAL = -0.5  # and on one that turns back
FIRST_GROWTH = 0.05  # the share by which a multiplier is first raised
GROWTH_STEP = 1.3  # the factor by which that share grows in a round
LEAST_ON_SITES = 1e-8  # the least multiplier on sites, as a share of a plan's cost
SITE_BISECTIONS = 12


@dataclass(frozen=True, eq=False)
class Fractional:
    counts: Floats  # in service, per bus, size and period
    rating_pu: Floats
    multipliers: Multipliers


def solve_fractional(model: Surrogate, ranges: list[KvarRanges], rows: Ints) -> Fractional | None:
    """Starts from these limit rows and adds those found broken. None if too large or unsolved."""
    problem = model.problem
    per_bus = 2 * len(KNOTS) + len(problem.space.size_kvar)
    if (
        not 0
        < per_bus * np.count_nonzero([part.high for part in ranges])
        <= problem.settings.most_variables
    ):
        return None
    rows = np.union1d(rows, model.worst_rows(0, NEW_ROWS))
    programme, solution = _Programme(model, ranges), None
    for _ in range(ROW_ROUNDS):
        solution = programme.solve(rows)
        if solution is None or not problem.limits.any:
            break
        excess = model.predicted_excess(solution.rating_pu)
        excess.flat[rows] = -np.inf
        most = NEW_ROWS + len(rows) // 2
        if not len(broken := model.worst_rows(BROKEN_EXCESS, most, excess=excess)):
            break
        rows = np.append(rows, broken)
    return solution


class _Programme:
    """Variables: fixed banks, switched banks and those in service, ratings, pieces of parabolas."""

    def __init__(self, model: Surrogate, ranges: list[KvarRanges]) -> None:
        self._model, problem = model, model.problem
        self._buses = np.flatnonzero(np.max([part.high for part in ranges], axis=0))
        self._unit_pu = problem.choices.unit_pu
        self._costs: list[Floats] = []
        self._upper: list[Floats] = []
        self._equal, self._at_most = _Rows(), _Rows()
        rules, space = problem.study.banks, problem.space
        buses, sizes, periods = len(self._buses), len(space.size_kvar), problem.period_count
        most = max(1, int(problem.choices.bank_count.max()))
        room = np.where(problem.size_fits[self._buses], float(most), 0.0)

        self._rating = self._variables(model.slope[self._buses] * self._unit_pu, np.inf)
        self._defining = self._equal.new(np.zeros((buses, periods)))
        self._equal.put(self._defining, self._rating, 1)
        size_units = space.size_kvar / BASE_KVA / self._unit_pu
        price = space.size_price + rules.site_cost / most
        prices = [price]
        if problem.switched:  # the bound charges the periods for anything above the lowest price
            price = problem.lowest_price_per_pu * space.size_kvar / BASE_KVA
            prices = [price, price + space.switch_price]
        banks = [
            self._variables(part * problem.study.costs.ownership_factor, room) for part in prices
        ]
        self._in_service = [banks[0][:, :, None]]
        if problem.switched:
            on = self._variables(np.zeros((buses, sizes, periods)), np.inf)
            installed = self._at_most.new(np.zeros(on.shape))
            self._at_most.put(installed, on, 1)
            self._at_most.put(installed, banks[1][:, :, None], -1)
            self._in_service.append(on)
        for part in self._in_service:
            self._equal.put(self._defining[:, None], part, -size_units[:, None])

        self._elastic_penalty = ELASTIC_PENALTY * max(
            abs(model.reference.loss_cost), price.max(), 1
        )
        per_bus = self._at_most.new(np.full(buses, float(most)))
        self._budget, self._count = self._rule(rules.budget), self._rule(rules.max_total)
        self._sites = self._rule(rules.max_sites)
        for part, part_price in zip(banks, prices, strict=True):
            self._at_most.put(per_bus[:, None], part, 1)
            self._at_most.put(self._budget[:, None, None], part, part_price)
            self._at_most.put(self._count[:, None, None], part, 1)
            self._at_most.put(self._sites[:, None, None], part, 1 / most)
        for period, own in enumerate(ranges):
            self._add_tree(period, own)
        self._limit_rows: dict[int, int] = {}
        kinks = model.kinks
        self._kink_rows = self._linear_rows(kinks.excess, kinks.slopes, kinks.period)
        slack = self._variables(kinks.price / ROW_SCALE, np.inf)
        self._at_most.put(self._kink_rows, slack, -1)

    def solve(self, rows: Ints) -> Fractional | None:
        from scipy.optimize import linprog  # slow to import, and most studies never need it

        search, problem = self._model.search, self._model.problem
        self._add_limits(rows[~np.isin(rows, list(self._limit_rows))])
        costs, upper = np.concatenate(self._costs), np.concatenate(self._upper)
        result = linprog(
            costs,
            *self._at_most.system(len(costs)),
            *self._equal.system(len(costs)),
            bounds=np.column_stack([np.zeros(len(costs)), upper]),
            method="highs-ds",
            options={"time_limit": search.budget.seconds_left(), "presolve": False},
        )
        search.proof_work += len(costs) * (result.nit + SETUP_PIVOTS) // PIVOTS_PER_WORK
        if result.status != 0:
            return None
        duals = np.maximum(-result.ineqlin.marginals, 0)
        placed = list(self._limit_rows.values())
        kept = result.ineqlin.residual[placed] < NEAR_BINDING
        counts, on_rating = np.zeros(problem.plan_shape), np.zeros(problem.plan_shape[::2])
        counts[self._buses] = sum(result.x[part] for part in self._in_service)
        on_rating[self._buses] = -result.eqlin.marginals[self._defining] / self._unit_pu
        multipliers = Multipliers(
            rows=np.array(list(self._limit_rows), np.int64)[kept],
            on_rows=duals[placed][kept] * ROW_SCALE,
            on_budget=float(duals[self._budget].sum()),
            on_count=float(duals[self._count].sum()),
            on_sites=float(duals[self._sites].sum()),
            on_rating=on_rating if problem.switched else None,
            paid_share=self._model.kinks.paid_share(duals[self._kink_rows] * ROW_SCALE),
        )
        return Fractional(counts, problem.space.kvar(counts) / BASE_KVA, multipliers)

    def _variables(self, cost: Floats, upper: Floats | float) -> Ints:
        cost, upper = np.broadcast_arrays(cost, upper)
        first = sum(map(len, self._costs))
        self._costs.append(cost.ravel())
        self._upper.append(upper.ravel())
        return first + np.arange(cost.size).reshape(cost.shape)

    def _rule(self, most: float | None) -> Ints:
        rows = self._at_most.new(np.array([] if most is None else [most]))
        self._soften(rows, 1 / max(most or 0, 1))
        return rows

    def _soften(self, rows: Ints, weight: float) -> None:
        slack = self._variables(np.full(len(rows), self._elastic_penalty * weight), np.inf)
        self._at_most.put(rows, slack, -1)

    def _add_tree(self, period: int, ranges: KvarRanges) -> None:
        """Units below a bus = its range's low end + its pieces = its own + its children's."""
        model, problem, buses = self._model, self._model.problem, self._buses
        centre = model.installed_below_pu[buses, period, None] / self._unit_pu
        knots = np.rint(centre) + np.sort([0, *KNOTS, *np.negative(KNOTS)])
        knots = np.clip(knots, ranges.low[buses, None], ranges.high[buses, None])
        owner, piece = np.nonzero(np.diff(knots))
        start, end = knots[owner, piece], knots[owner, piece + 1]
        curvature = model.branch_curvature[buses[owner], period] * self._unit_pu**2
        pieces = self._variables(curvature * (start + end - 2 * centre[owner, 0]), end - start)

        low = ranges.low.astype(float)
        row_of_bus = np.full(problem.bus_count, -1)
        row_of_bus[buses] = self._equal.new((problem.tree.children_sum(low) - low)[buses])
        self._equal.put(row_of_bus[buses], self._rating[:, period], -1)
        self._equal.put(row_of_bus[buses[owner]], pieces, 1)
        parent = problem.tree.parent[buses[owner]]
        self._equal.put(row_of_bus[parent[parent >= 0]], pieces[parent >= 0], -1)

    def _add_limits(self, rows: Ints) -> None:
        model = self._model
        excess = model.excess.flat[rows] if len(rows) else np.zeros(0)
        placed = self._linear_rows(excess, model.row_slopes(rows), model.row_periods(rows))
        self._soften(placed, 1 / ROW_SCALE)
        self._limit_rows.update(zip(rows.tolist(), placed.tolist(), strict=True))

    def _linear_rows(self, excess: Floats, slopes: Floats, periods: Ints) -> Ints:
        """That each excess, as its slopes predict it, be at most zero."""
        at_reference = (slopes * self._model.reference.rating_pu[:, periods].T).sum(axis=1)
        placed = self._at_most.new((at_reference - excess) * ROW_SCALE)
        slopes = slopes[:, self._buses] * self._unit_pu * ROW_SCALE
        self._at_most.put(placed[:, None], self._rating[:, periods].T, slopes)
        return placed


class _Rows:
    """Constraints of one sense, gathered as sparse entries."""

    def __init__(self) -> None:
        self._right_side: list[Floats] = []
        self._entries: list[list[Any]] = []

    def new(self, right_side: Floats) -> Ints:
        first = sum(map(len, self._right_side))
        self._right_side.append(right_side.ravel())
        return first + np.arange(right_side.size).reshape(right_side.shape)

    def put(self, rows: Ints, variables: Ints, values: Floats | float) -> None:
        self._entries.append(list(map(np.ravel, np.broadcast_arrays(rows, variables, values))))

    def system(self, variable_count: int) -> tuple[Any, Floats]:
        rows, variables, values = map(np.concatenate, zip(*self._entries, strict=True))
        right_side = np.concatenate(self._right_side)
        used = values != 0
        entries = (values[used], (rows[used], variables[used]))
        return sparse.coo_matrix(entries, (len(right_side), variable_count)), right_side


def find_multipliers(search: Search, reference: Reference) -> Multipliers:
    """Follow the fractional optimum until it settles, then turn it into real plans."""
    problem, multipliers, counts, change = search.problem, Multipliers(), search.best.counts, np.inf
    changes = reference.changes
    ranges = [problem.full_ranges()] * problem.period_count
    for _ in range(FRACTIONAL_ROUNDS):
        model = Surrogate(search, reference)
        fractional = solve_fractional(model, ranges, multipliers.rows)
        if fractional is None:
            break
        multipliers, counts = fractional.multipliers, _rounded(problem, fractional.counts)
        search.offer(counts[None], changes)
        if problem.batches_are_cheap and not search.best.feasible:
            excess = model.predicted_excess(fractional.rating_pu).flat[multipliers.rows]
            if (excess > HOPELESS_EXCESS).any():  # no plan would cure it
                return multipliers
        last, reference = reference, problem.reference(fractional.rating_pu, changes) or reference
        last_change, change = change, abs(last.loss_cost - reference.loss_cost)
        if not FRACTIONAL_SETTLED * abs(reference.loss_cost) < change < last_change / 2:
            break
    has_none = fractional is None and not len(multipliers.rows)
    if has_none and problem.limits.any:
        multipliers, counts, reference = _adjust(search, counts, reference, multipliers, fall=True)
    if problem.study.banks.max_sites is not None and problem.counted.sites is None:
        multipliers, counts = _multiplier_on_sites(Surrogate(search, reference), multipliers)
        reference = search.solve(counts, changes) or reference
    descend(search, counts, reference, multipliers)
    # A plan that fitted on the way, at multipliers too high, is no reason to stop.
    if has_none or not search.best.feasible:
        start = search.solve(counts, changes) or reference
        _adjust(search, counts, start, multipliers, fall=False)
    return multipliers


def _adjust(
    search: Search, counts: Ints, reference: Reference, multipliers: Multipliers, *, fall: bool
) -> tuple[Multipliers, Ints, Reference]:
    """Raise the multiplier of whatever is broken, until nothing is. If they may also `fall`, each
    has a step of its own that shrinks whenever it turns back, and they go on seeking a balance."""
    problem, growth, steps = search.problem, FIRST_GROWTH, dict[int, float]()
    rules = problem.study.banks
    for _ in range(BALANCING_ROUNDS if fall else RAISING_ROUNDS):
        model, batch = Surrogate(search, reference), reference.batch
        broken = model.worst_rows(EXCESS_TOLERANCE, NEW_MULTIPLIERS, peaks_only=True)
        rows = np.union1d(multipliers.rows, broken)
        used: list[Any] = [batch.investment, batch.bank_count, batch.site_count]
        mosts = rules.budget, rules.max_total, rules.max_sites
        over = np.ravel(list(map(over_limit, used, mosts))) > 0
        if not (len(rows) if fall else len(broken) or over.any()):
            break
        duals = multipliers.for_rows(rows)
        usual = abs(reference.loss_cost) + problem.bank_price_scale
        on_rules = np.array([multipliers.on_budget, multipliers.on_count, multipliers.on_sites])
        if fall:
            duals[duals == 0] = FIRST_SHARE * (usual / len(rows))
            step = np.array([steps.get(row, LARGEST_STEP) for row in rows.tolist()])
            goes_on = (model.excess.flat[rows] > EXCESS_TOLERANCE) == (step > 0)
            step *= np.where(goes_on, STEP_GROWTH, STEP_REVERSAL)
            step = np.clip(step, -LARGEST_STEP, LARGEST_STEP)
            duals, steps = duals * np.exp(step), dict(zip(rows.tolist(), step, strict=True))
        else:
            usual = float(np.median(duals[duals > 0])) if duals.any() else usual
            duals += growth * (duals + usual) * np.isin(rows, broken)
            scale = problem.bank_price_scale
            on_rules += growth * (on_rules + np.array([1, scale, on_rules[2] or scale])) * over
            growth = min(1.0, growth * GROWTH_STEP)
        multipliers = Multipliers(rows, duals, on_rules[0], on_rules[1], on_sites=on_rules[2])
        proposed = best_on_surrogate(model, counts, multipliers)
        if (moved := search.solve(proposed, batch.changes)) is None:
            break
        counts, reference = proposed, moved
    return multipliers, counts, reference


def _multiplier_on_sites(model: Surrogate, multipliers: Multipliers) -> tuple[Multipliers, Ints]:
    """The least multiplier that keeps the surrogate's plan to its sites, by bisection."""
    problem = model.problem
    most, high = problem.study.banks.max_sites or 0, model.search.cost_scale
    low, counts = LEAST_ON_SITES * high, np.zeros(problem.plan_shape, np.int64)
    for _ in range(SITE_BISECTIONS):
        middle = float(np.sqrt(low * high))
        plan = best_afresh(model, replace(multipliers, on_sites=middle))
        sites = plan.any(axis=(1, 2)).sum()
        low, high, counts = (middle, high, counts) if sites > most else (low, middle, plan)
        if sites == most:
            break
    return replace(multipliers, on_sites=high), counts


def _rounded(problem: PlacementProblem, counts: Floats) -> Ints:
    """Whole banks, with the running total rounded so that fractions spread over buses add up."""
    total = np.floor(np.cumsum(counts, axis=0) + 0.5 + 1e-9)  # a half rounds up
    whole = np.maximum(np.diff(total, axis=0, prepend=0), 0).astype(np.int64)
    whole *= problem.size_fits[:, :, None]
    whole[whole.max(axis=2).sum(axis=1) > problem.study.banks.max_per_bus] = 0
    return whole
