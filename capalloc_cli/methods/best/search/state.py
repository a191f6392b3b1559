"""What every stage of the search shares."""

from dataclasses import dataclass

from capalloc_cli.engine.solver import Solver
from capalloc_cli.methods.best.search.incumbent import Incumbent, PricedPlan
from capalloc_cli.methods.best.search.problem import PlacementProblem
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class Search:
    problem: PlacementProblem
    incumbent: Incumbent
    budget: WorkBudget
    # Whether limits or schedules tie the buses together in ways that the tree does not show.
    coupled: bool

    @classmethod
    def of(
        cls, study: Study, time_limit_s: float | None = None, solver: Solver | None = None
    ) -> "Search":
        budget, problem = WorkBudget(time_limit_s), PlacementProblem(study, solver)
        return cls(problem, Incumbent(problem), budget, coupled=problem.switched)

    @property
    def best(self) -> PricedPlan:
        return self.incumbent.best
