"""What a branch and bound sets out to show, and the work that it may spend on it."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import proof as tuning
from capalloc_cli.model.defaults import DEFAULT_GAP
from capalloc_cli.model.progress import Progress, no_progress


@dataclass(frozen=True)
class Request:
    gap: float = DEFAULT_GAP
    progress: Progress = no_progress
    work_share: float = 1.0  # of the usual amount
    of_interest_below: float = np.inf  # a bound this high will do, whatever the gap
    only_if_easy: bool = False  # give up where it would take prices on limits, or branching


class Goal:
    """That no plan within the limits is cheaper than the best by more than the gap."""

    cost_weight = 1.0

    def __init__(self, search: Search, request: Request) -> None:
        self._search, self._progress = search, request.progress
        self.gap = max(request.gap, tuning.SMALLEST_GAP)
        self._spent_before, self._work_share = search.budget.spent, request.work_share
        self.uses_diagram = False
        self.only_if_easy, self._of_interest_below = request.only_if_easy, request.of_interest_below
        self.limits_bind = search.coupled  # or a relaxation's plan has broken one
        self.proved = -np.inf  # of all plans under the ceiling
        self.elsewhere = np.inf  # the least bound of the nodes but the one in hand

    @property
    def ceiling(self) -> float:
        """Plans above it are of no interest."""
        return self._search.best.cost

    def is_met_by(self, bound: float) -> bool:
        """Where a limit binds, many plans lie within the gap and branching is the surest way to
        the cheapest. So it first tries for that, unless a looser gap than usual was asked for."""
        problem, gap = self._search.problem, self.gap
        early = tuning.CHEAPEST_PLAN_WORK * self._work_share
        if self.uses_diagram and not problem.switched:
            early *= tuning.JOINT_WORK_FACTOR
        is_early = self._spent < early and gap <= DEFAULT_GAP
        if self.limits_bind and is_early and not problem.is_large:
            gap = tuning.SMALLEST_GAP
        return bound >= min(self.ceiling * (1 - gap), self._of_interest_below)

    @property
    def is_moot(self) -> bool:
        return False

    @property
    def is_spent(self) -> bool:
        return self._spent > self._allowed and not self._search.budget.has_time_limit

    @property
    def may_go_on(self) -> bool:
        is_unfair = self._work_share >= 1 and self.proved < self.ceiling * (1 - tuning.FAIR_GAP)
        return not self.is_spent or is_unfair or self.proved <= 0 < self.ceiling

    def record(self, bound: float) -> None:
        """The bound of the node in hand."""
        self.proved = max(self.proved, min(bound, self.elsewhere))

    def count_relaxation(self) -> None:
        problem = self._search.problem
        further = len(problem.study.points) - problem.period_count
        cases = problem.period_count + tuning.WORK_PER_POINT * further
        cases += tuning.WORK_PER_FIRST_POINT * min(further, tuning.FEW_POINTS)
        self.spend(int((problem.bus_count + tuning.OVERHEAD_BUSES) * cases))

    def spend(self, work: int) -> None:
        budget = self._search.budget
        budget.spent += work
        total = None if budget.has_time_limit else self._allowed
        self._progress("Proving", min(self._spent, total or self._spent), total)
        budget.seconds_left()

    @property
    def _allowed(self) -> int:
        whole = tuning.LARGE_NETWORK_WORK if self._search.problem.is_large else tuning.WORK
        if self.uses_diagram and self.proved > self.ceiling * (1 - tuning.HOPEFUL_GAP):
            whole *= tuning.JOINT_WORK_FACTOR
        return int(whole * self._work_share)

    @property
    def _spent(self) -> int:
        return self._search.budget.spent - self._spent_before


class Infeasibility(Goal):
    """That no plan is within the limits: with no costs, their priced excess is above zero."""

    cost_weight = 0.0

    @property
    def ceiling(self) -> float:
        return 0.0

    def is_met_by(self, bound: float) -> bool:
        return bound > 0

    @property
    def is_moot(self) -> bool:
        return self._search.best.feasible
