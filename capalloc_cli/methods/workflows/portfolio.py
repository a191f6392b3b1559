"""One budget over many feeders: each one's best plans, and a multiple-choice knapsack over them."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.engine.evaluation.evaluator import Judge
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.search.search import Budget
from capalloc_cli.methods.workflows.allocation import with_best_plan
from capalloc_cli.methods.workflows.assessment import method_run
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.portfolio import (
    NOTHING,
    Allotment,
    Feeder,
    FeederOptions,
    Option,
    Portfolio,
    Spending,
)
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import listed

FINE_STEP = 1e-5  # the share by which a search's budget is below the last plan's investment
CURVE_STEPS = 25  # the most between the least budget and the full one
CURVE_TOLERANCE = 1e-4  # of the saving at the curve's other budgets
BOUND_TOLERANCE = 1e-5  # by which the bound may lie above the least that the feeders' own allow
MAX_NODES = 2000  # of HiGHS's branch and bound; a count, so that results repeat
_BISECTIONS = 50


def searches_by_budget(
    study: Study, gap: float, time_limit_s: float | None
) -> Iterator[tuple[Result, float]]:
    """Results at falling budgets. Each comes with the least that a plan can invest if it is within
    this budget and not the next, so together they cover every plan but the empty one."""
    rules, budget = study.banks, study.banks.budget
    banks = [size.kvar * size.cost_per_kvar for size in rules.sizes]
    may_change = rules.existing if study.grid.existing_banks else None
    changes = [price for price in astuple(may_change) if price is not None] if may_change else []
    cheapest_work = min([rules.site_cost + min(banks), *changes])
    prices = [*banks, *changes, rules.site_cost, rules.switched_extra_cost or 0.0]
    dearer: list[Plan] = []
    for count in itertools.count(1):
        judge = Judge(replace(study, banks=replace(rules, budget=budget)))
        # From a start that breaks the budget, the search knows that the budget binds.
        starts = [method_run(judge, "best", plan, 0.0, 0) for plan in dearer]
        result = with_best_plan("allocate", judge, Budget(time_limit_s), ProofRequest(gap), starts)
        dearer = [result.plan] if result.study.levels == study.levels else []
        investment = result.economics.investment
        step = FINE_STEP if count < study.settings.fine_searches else study.settings.coarse_step
        budget = investment - max(investment * step, 10 * BUDGET_TOLERANCE)
        if unit := _common_divisor([*prices, investment]):  # every investment is a multiple of it
            budget = math.floor(budget / unit) * unit
        if not result.feasible or budget < cheapest_work - BUDGET_TOLERANCE:
            yield result, cheapest_work
            return
        yield result, budget + unit


def _common_divisor(prices: Sequence[float]) -> float:
    """The greatest; 0 unless all are whole cents."""
    cents = [round(100 * price) for price in prices]
    is_whole = np.allclose(cents, 100 * np.array(prices), rtol=0, atol=1e-7)
    return math.gcd(*cents) / 100 if is_whole else 0.0


def feeder_options(
    study: Study,
    *,
    gap: float,
    time_limit_s: float | None,
    describe: Callable[[Result], Mapping[str, Any]],
    explain: Callable[[Result], tuple[str, str]],
) -> FeederOptions:
    """`describe` gives a result's work order. `explain` gives the base case's worst violation, if
    there is one, and what the result proves."""
    found: list[Option] = []
    bounds: list[tuple[float, float]] = []
    at_most, why_no_bound = math.inf, ""
    for result, least in searches_by_budget(study, gap, time_limit_s):
        assert result.proof is not None
        violation, why_no_plan = explain(result)
        if not (result.feasible or bounds) and violation:
            return FeederOptions(violation=violation, why_no_plan=why_no_plan)
        if result.feasible and not result.plan.is_empty:
            money = result.economics
            found.append(Option(money.investment, money.net_present_value, describe(result)))
        # A bound under a higher budget also holds under this one.
        if result.lower_bound is not None:
            at_most = min(at_most, result.base.total_cost - result.lower_bound)
        elif at_most == math.inf:
            why_no_bound = why_no_bound or result.proof.reason or "no bound was proved"
        if not result.proof.infeasible:
            bounds.append((least, at_most))
    if study.profile:
        why_no_bound = "its saving is that on a full profile, and the proof covers only levels"
    if not violation:
        found.append(NOTHING)
        bounds.append((0.0, 0.0))
    plans: list[Option] = []
    for option in sorted(found, key=lambda option: (option.investment, -option.saving)):
        if not plans or option.saving > plans[-1].saving:
            plans.append(option)
    proved = () if why_no_bound else tuple(sorted(bounds))
    return FeederOptions(tuple(plans), proved, why_no_bound, violation)


def choose(feeders: Sequence[Feeder], budget: float) -> Portfolio:
    """One plan a feeder. A feeder with a violation has no empty plan, so its cure comes first."""
    offers = [feeder.options.plans for feeder in feeders if feeder.options.plans]
    knapsack = Knapsack([[(plan.investment, plan.saving) for plan in plans] for plans in offers])
    least, full = (math.fsum(plans[end].investment for plans in offers) for end in (0, -1))

    def spent(budget: float, chosen: Sequence[Option]) -> Spending:
        investment = math.fsum(option.investment for option in chosen)
        return Spending(budget, investment, math.fsum(option.saving for option in chosen))

    def best_use(budget: float, tolerance: float = 0.0) -> tuple[list[Option], float]:
        picks, at_most = knapsack.solve(budget, tolerance)
        return [plans[pick] for plans, pick in zip(offers, picks, strict=True)], at_most

    is_funded = budget >= least - BUDGET_TOLERANCE
    chosen, at_most = best_use(budget) if is_funded else ([], 0.0)
    spending = spent(budget, chosen)
    curve: list[Spending] = []
    for each in sorted(_curve_budgets(least, full) | {max(budget, least)}):
        point = spending if each == budget else spent(each, best_use(each, CURVE_TOLERANCE)[0])
        is_lower = curve and point.saving < curve[-1].saving
        curve.append(replace(curve[-1], budget=each) if is_lower else point)
    in_order = iter(chosen)
    allotments = [
        Allotment(feeder, next(in_order, None if feeder.options.violation else NOTHING))
        if feeder.options.plans
        else Allotment(feeder, None)
        for feeder in feeders
    ]
    why_no_bound = _why_no_bound(feeders) if is_funded else "the budget does not cover the cures"
    bound = None
    if not why_no_bound:
        over_all_plans = Knapsack([feeder.options.bounds for feeder in feeders])
        bound = max(over_all_plans.solve(budget, BOUND_TOLERANCE)[1], spending.saving)
    return Portfolio(
        spending=spending,
        allotments=tuple(sorted(allotments, key=_rank)),
        curve=tuple(curve),
        least_budget=least,
        full_budget=full,
        saving_at_most=bound,
        why_no_bound=why_no_bound,
        is_exact=math.isclose(at_most, spending.saving, rel_tol=1e-9, abs_tol=1e-4),
        is_funded=is_funded,
    )


def _rank(allotment: Allotment) -> tuple[int, float]:
    chosen = allotment.chosen
    if chosen is None or not chosen.work_order:
        return (2 if chosen is None else 1), 0.0
    return 0, -chosen.saving / max(chosen.investment, BUDGET_TOLERANCE)


def _curve_budgets(least: float, full: float) -> set[float]:
    """Both ends, and round figures between them."""
    if full <= least:
        return {least}
    rough = (full - least) / CURVE_STEPS
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    between = range(math.floor(least / step) + 1, math.ceil(full / step))
    return {least, full, *(step * count for count in between)}


def _why_no_bound(feeders: Sequence[Feeder]) -> str:
    lacking = [feeder for feeder in feeders if not feeder.options.bounds]
    if not lacking:
        return ""
    first = lacking[0]
    reason = first.options.why_no_bound or ("it failed" if first.error else "it has no plan")
    names = listed([feeder.name for feeder in lacking], 3)
    return f"there is none for {names} ({first.name + ': ' if lacking[1:] else ''}{reason})"


class Knapsack:
    """Picks one (weight, value) pair from each group, for the most value within a capacity."""

    def __init__(self, groups: Sequence[Sequence[tuple[float, float]]]) -> None:
        """Each group is in order of weight."""
        shape = len(groups), max(map(len, groups), default=1)
        self._weight, self._value = np.zeros(shape), np.full(shape, -np.inf)
        for row, pairs in enumerate(groups):
            self._weight[row, : len(pairs)], self._value[row, : len(pairs)] = np.transpose(pairs)
        self._rows = np.arange(len(groups))
        self._unit = _common_divisor(np.unique(self._weight).tolist())

    def solve(self, capacity: float, tolerance: float = 0.0) -> tuple[Ints, float]:
        """The picks, and a value that none exceed. That is within the relative tolerance of their
        own, unless HiGHS ran out of nodes.

        The capacity must hold the lightest of every group.
        """
        if self._unit:  # a remainder that nothing can use would only weaken the relaxation
            capacity = math.floor((capacity + BUDGET_TOLERANCE) / self._unit) * self._unit
        capacity += BUDGET_TOLERANCE
        picks = self._value.argmax(axis=1)
        if self._sum(self._weight, picks) <= capacity:
            return picks, self._sum(self._value, picks)
        # Reduced-cost fixing: a pair that loses more against the Lagrangian bound than a known
        # choice does is in no better one. Of a thousand groups, that leaves HiGHS a few dozen.
        multiplier, picks = self._relax(capacity)
        picks = self._filled(picks, capacity)
        net = self._value - multiplier * self._weight
        best_net = net.max(axis=1, keepdims=True)
        bound = multiplier * capacity + float(best_net.sum())
        slack = bound - self._sum(self._value, picks)
        if slack <= tolerance * abs(bound):
            return picks, bound
        kept = best_net - net <= slack + 1e-9 * (abs(bound) + multiplier * capacity)
        kept[self._rows, picks] = True
        better, at_most = self._branch_and_bound(kept, picks, capacity)
        picks = max(picks, better, key=lambda each: self._sum(self._value, each))
        return picks, max(min(at_most, bound), self._sum(self._value, picks))

    def _sum(self, table: Floats, picks: Ints) -> float:
        return math.fsum(table[self._rows, picks].tolist())

    def _relax(self, capacity: float) -> tuple[float, Ints]:
        """The least multiplier on weight at which each group's own best pick fits; those picks."""

        def picks_at(multiplier: float) -> Ints:
            picks: Ints = (self._value - multiplier * self._weight).argmax(axis=1)
            return picks

        def fits(multiplier: float) -> bool:
            return self._sum(self._weight, picks_at(multiplier)) <= capacity

        low, high = 0.0, 1.0
        while not fits(high):
            low, high = high, 2 * high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)
        return high, picks_at(high)

    def _filled(self, picks: Ints, capacity: float) -> Ints:
        """With what capacity is left spent greedily."""
        while True:
            weight = self._weight - self._weight[self._rows, picks][:, None]
            gain = self._value - self._value[self._rows, picks][:, None]
            fits = weight <= capacity - self._sum(self._weight, picks)
            rate = np.where(fits, gain, 0) / np.maximum(weight, BUDGET_TOLERANCE)
            row, pick = np.unravel_index(rate.argmax(), rate.shape)
            if rate[row, pick] <= 0:
                return picks
            picks[row] = pick

    def _branch_and_bound(self, kept: Bools, start: Ints, capacity: float) -> tuple[Ints, float]:
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_matrix

        rows, columns = np.nonzero(kept & (kept.sum(axis=1, keepdims=True) > 1))
        base = self._sum(self._value, start)
        if not len(rows):
            return start, base
        # As changes from the start, so that HiGHS's tolerances apply to small numbers.
        weight = self._weight[rows, columns] - self._weight[rows, start[rows]]
        gain = self._value[rows, columns] - self._value[rows, start[rows]]
        group = np.unique(rows, return_inverse=True)[1]
        constraints = [
            LinearConstraint(csr_matrix((np.ones(len(rows)), (group, np.arange(len(rows))))), 1, 1),
            LinearConstraint(weight, ub=capacity - self._sum(self._weight, start)),
        ]
        while True:
            found = milp(
                -gain,
                integrality=1,
                bounds=Bounds(0, 1),
                constraints=constraints,
                options={"mip_rel_gap": 0, "node_limit": MAX_NODES, "presolve": False},
            )
            if found.x is None:
                return start, math.inf
            taken, picks = found.x > 0.5, start.copy()
            picks[rows[taken]] = columns[taken]
            if self._sum(self._weight, picks) <= capacity:
                return picks, base - found.mip_dual_bound
            # It fitted only by HiGHS's tolerance on whole numbers.
            constraints.append(LinearConstraint(taken.astype(float), ub=taken.sum() - 1))
