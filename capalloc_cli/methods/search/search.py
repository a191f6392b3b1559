"""What every step of a search shares: the problem, the best plans so far, and the clock."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from time import monotonic

import numpy as np

from capalloc_cli.engine.evaluation.constraints import NetworkLimits
from capalloc_cli.engine.evaluation.evaluator import PlanCosts
from capalloc_cli.engine.solver import Solver
from capalloc_cli.methods.search.feeders import feeder_study, separate_feeders
from capalloc_cli.methods.search.problem import Design, Multipliers, PlacementProblem, Reference
from capalloc_cli.model.arrays import Bools, Ints
from capalloc_cli.model.plan import Changes, Plan
from capalloc_cli.model.progress import FINISHING, OutOfTime, Progress, no_progress
from capalloc_cli.model.study import Study

COST_NOISE = 1e-9  # a smaller relative gain is the power flow's rounding
VIOLATION_NOISE = 1e-7  # likewise, in the excess over the limits
SMALLEST_GAP = 1e-6  # within which a study counts as settled
FAIR_GAP = 0.005  # which the root of a proof still works for once its allowance is spent
LEADERS = 8  # the cheapest plans that are kept, in case the best fails a later check
FLOWS_KEPT = 2  # the last plans solved, whose power flows are kept beside the best plan's


class Budget:
    """The time for a whole command. Without a time limit, work is counted, so results repeat."""

    def __init__(self, time_limit_s: float | None = None, progress: Progress = no_progress) -> None:
        self._deadline = None if time_limit_s is None else monotonic() + time_limit_s
        self.progress = progress
        self.plan_count = self.flow_count = 0

    @property
    def has_time_limit(self) -> bool:
        return self._deadline is not None

    def part(self, share: float, *, shown: bool = True) -> "Budget":
        """For one of several searches: a share of the time that is left."""

        def progress(stage: str, done: int, total: int | None) -> None:
            if shown and stage != FINISHING:
                self.progress(stage, done, total)

        left = self._deadline and share * (self._deadline - monotonic())
        return Budget(left, progress)

    def finish(self) -> None:
        """Say that the search is over, and that nothing should stop its result."""
        with suppress(KeyboardInterrupt, OutOfTime):
            self.progress(FINISHING, 0, None)

    def seconds_left(self) -> float:
        """Inf with no time limit. Raises OutOfTime when there are none."""
        left = np.inf if self._deadline is None else self._deadline - monotonic()
        if left <= 0:
            raise OutOfTime
        return left


@dataclass(frozen=True, eq=False)
class SolvedPlan(Design):
    cost: float
    violation: float
    earned: float = 0.0  # by its cost terms that are negative

    @property
    def feasible(self) -> bool:
        return self.violation == 0


def beats(cost: float, violation: float, rival_cost: float, rival_violation: float) -> bool:
    """Whether a plan is nearer to the limits than its rival, or cheaper and no further."""
    gains = rival_cost - cost > COST_NOISE * abs(cost)
    nearer = violation < rival_violation * (1 - VIOLATION_NOISE)
    return nearer or (gains and violation <= rival_violation)


class Search:
    """Every plan that is solved passes through here, and is judged on all of the constraints."""

    def __init__(
        self,
        study: Study,
        budget: Budget,
        solver: Solver | None = None,
        cutoff: Callable[[], float] = lambda: np.inf,
    ) -> None:
        """Plans that cost more than the `cutoff` are of no interest. It may only fall."""
        self.problem, self.budget, self.cutoff = PlacementProblem(study, solver), budget, cutoff
        self.no_banks = np.zeros(self.problem.plan_shape, np.int64)
        self.best = SolvedPlan(self.no_banks, (), np.inf, np.inf)
        self.leaders: list[SolvedPlan] = []  # the cheapest few within the limits, in order
        constraints = self.problem.evaluator.constraints
        self.on_network = np.array([isinstance(each, NetworkLimits) for each in constraints])
        self.least_but_for_network = np.inf  # the cost of a plan that may break those limits
        self.lower = -np.inf  # what the exhaustive search has proved; inf if no plan fits
        terms = self.problem.evaluator.cost_terms
        # Whether limits, schedules or a tariff tie the buses in ways that the tree does not show.
        self.coupled = self.problem.switched or any(term.only_above_zero for term in terms)
        self.multipliers = Multipliers()
        self.origin: Design | None = None  # the best plan under fewer constraints
        self.descended: Reference | None = None  # where the first descent ended
        self.is_polished = False
        self.walked_to: SolvedPlan | None = None  # the best plan when a patient walk last gave up
        self.proof_work = 0
        self._solved: dict[object, Reference | None] = {}

    @property
    def ceiling(self) -> float:
        """Plans that cost more are of no interest."""
        return min(self.best.cost if self.best.feasible else np.inf, self.cutoff())

    @property
    def cost_scale(self) -> float:
        """About what a plan costs, and above zero."""
        return abs(self.best.cost + 2 * self.best.earned) + self.problem.bank_price_scale

    def below_ceiling(self, share: float) -> float:
        """The ceiling less this share of the gross cost, in which earnings count as positive."""
        ceiling = self.ceiling
        gross = abs(ceiling + 2 * self.best.earned)
        return ceiling - share * gross if ceiling < np.inf else ceiling

    def is_settled_by(self, lower: float, gap: float = SMALLEST_GAP) -> bool:
        return lower >= self.below_ceiling(gap)

    def check_in(self) -> None:
        """Show how many plans have been solved. Raises OutOfTime when the time is up."""
        self.budget.progress("Searching", self.budget.plan_count, None)
        self.budget.seconds_left()

    def offer(self, counts: Ints, changes: Changes = ()) -> PlanCosts:
        """Solve counts[plan, bus, size, period], and keep the best plans."""
        costs = self.problem.evaluator.costs(self.problem.space.batch(counts, changes))
        self._keep(counts, changes, costs)
        return costs

    def offer_plan(self, plan: Plan) -> Design:
        design = self.problem.design(plan)
        self.solve(design.counts, design.changes)
        return design

    def solve(self, counts: Ints, changes: Changes = ()) -> Reference | None:
        """Offer one plan, keeping its flows. None if it has no power-flow solution."""
        key = Design(counts, changes).key
        if key not in self._solved:
            costs, reference = self.problem.solve(self.problem.space.batch(counts[None], changes))
            self._keep(counts[None], changes, costs)
            has_room = self.problem.solves_are_slow or not self.problem.is_large  # in memory
            kept = {self.best.key, *list(self._solved)[-FLOWS_KEPT:] * has_room}
            self._solved = {at: own for at, own in self._solved.items() if at in kept}
            self._solved[key] = reference
        return self._solved[key]

    def count(self, plan_count: int) -> None:
        self.budget.plan_count += plan_count
        self.budget.flow_count += plan_count * len(self.problem.study.points)

    @cached_property
    def feeders(self) -> list[Bools]:
        return separate_feeders(self.problem)

    @cached_property
    def parts(self) -> list["Search"]:
        """One for each of the separate feeders, starting from its share of the best plan."""
        study = self.problem.study
        parts = [Search(feeder_study(study, buses), self.budget) for buses in self.feeders]
        for part, buses in zip(parts, self.feeders, strict=True):
            part.solve(self.best.counts[buses])
        return parts

    def join_parts(self) -> None:
        counts = self.no_banks.copy()
        for part, buses in zip(self.parts, self.feeders, strict=True):
            counts[buses] += part.best.counts
        self.solve(counts)

    def _keep(self, counts: Ints, changes: Changes, costs: PlanCosts) -> None:
        """Update the best plan and the leaders. None of them ever breaks a rule on banks."""
        self.count(len(counts))
        cost, violation = costs.total_cost, costs.violation_within_rules
        others = cost[~costs.excess[~self.on_network].any(axis=0)]
        self.least_but_for_network = others.min(initial=self.least_but_for_network)
        for plan in np.lexsort((cost, violation))[:LEADERS].tolist():
            own = float(cost[plan]), float(violation[plan])
            is_best = own[1] < np.inf and beats(*own, self.best.cost, self.best.violation)
            is_full = len(self.leaders) == LEADERS
            if not is_best and (own[1] or (is_full and own[0] >= self.leaders[-1].cost)):
                return
            solved = SolvedPlan(counts[plan].copy(), changes, *own, float(costs.earned[plan]))
            self.best = solved if is_best else self.best
            if solved.feasible and all(solved.key != other.key for other in self.leaders):
                self.leaders = sorted([*self.leaders, solved], key=lambda each: each.cost)
                del self.leaders[LEADERS:]
