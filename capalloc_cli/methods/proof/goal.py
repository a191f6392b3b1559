"""What a branch and bound sets out to show, and the work that it may spend on it."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.settings import FAIR_GAP, SMALLEST_GAP
from capalloc_cli.model.settings import DEFAULT_GAP


@dataclass(frozen=True)
class Request:
    gap: float = DEFAULT_GAP
    work_share: float = 1.0  # of the usual amount
    only_if_easy: bool = False  # give up where it would take branching, or a diagram


class Goal:
    """That no plan within the limits is cheaper than the best by more than the gap."""

    cost_weight = 1.0

    def __init__(self, search: Search, request: Request) -> None:
        self._search, self._work_share = search, request.work_share
        self._settings = search.problem.study.settings
        self.gap = max(request.gap, SMALLEST_GAP)
        self._began_at = self._renewed_at = search.proof_work
        self._enough = np.inf  # a bound this high will do, whatever the gap
        self.effort = 1  # the diagram's, on the work until the gap is fair
        self.uses_diagram, self.only_if_easy = False, request.only_if_easy
        self.limits_bind = search.coupled  # or a relaxation's plan has broken one
        self.proved = -np.inf  # of all plans under the ceiling
        self.elsewhere = np.inf  # the least bound of the nodes but the one in hand

    def renew(self, enough: float) -> None:
        """Begin another allowance of work."""
        self._renewed_at, self._enough = self._search.proof_work, enough

    @property
    def ceiling(self) -> float:
        """Plans above it are of no interest."""
        return self._search.ceiling

    def is_met_by(self, bound: float) -> bool:
        """Where a limit binds, many plans lie within the gap and branching is the surest way to
        the cheapest. So it first tries for that, unless a looser gap than usual was asked for."""
        problem, gap = self._search.problem, self.gap
        early = self._settings.cheapest_plan_work * self._work_share
        if self.uses_diagram and not problem.switched:
            early *= self._settings.diagram_work_factor
        is_early = self._search.proof_work - self._began_at < early and gap <= DEFAULT_GAP
        if self.limits_bind and is_early and not problem.is_large:
            gap = SMALLEST_GAP
        return bound >= self._enough or self._search.is_settled_by(bound, gap)

    @property
    def is_overtaken(self) -> bool:
        return False

    @property
    def is_spent(self) -> bool:
        return self._spent > self._allowed

    @property
    def may_go_on(self) -> bool:
        return not self.is_spent or self._is_unfair or self.proved <= 0 < self.ceiling

    def record(self, bound: float) -> None:
        """The bound of the node in hand."""
        self.proved = max(self.proved, min(bound, self.elsewhere))

    def count_relaxation(self) -> None:
        problem = self._search.problem
        further = len(problem.study.points) - problem.period_count
        cases = problem.period_count + settings.WORK_PER_POINT * further
        cases += settings.WORK_PER_FIRST_POINT * min(further, settings.FEW_POINTS)
        self.spend(int((problem.bus_count + settings.OVERHEAD_BUSES) * cases))

    def spend(self, work: int) -> None:
        budget = self._search.budget
        self._search.proof_work += work
        total = None if budget.has_time_limit else self._allowed
        budget.progress("Proving", min(self._spent, total or self._spent), total)
        budget.seconds_left()

    @property
    def _allowed(self) -> int:
        is_large = self._search.problem.is_large
        whole = settings.LARGE_NETWORK_WORK if is_large else self._settings.proof_work
        hopeful = self._search.below_ceiling(settings.HOPEFUL_GAP) if self.cost_weight else 0.0
        if self.uses_diagram and self.proved > hopeful:
            whole *= self._settings.diagram_work_factor * (self.effort if self._is_unfair else 1)
        return int(whole * self._work_share)

    @property
    def _is_unfair(self) -> bool:
        return self._work_share >= 1 and not self._search.is_settled_by(self.proved, FAIR_GAP)

    @property
    def _spent(self) -> int:
        return self._search.proof_work - self._renewed_at


class Infeasibility(Goal):
    """That no plan is within the limits: with no costs, their priced excess is above zero."""

    cost_weight = 0.0

    @property
    def ceiling(self) -> float:
        return 0.0

    def is_met_by(self, bound: float) -> bool:
        return bound > 0

    @property
    def is_overtaken(self) -> bool:
        return self._search.ceiling < np.inf
