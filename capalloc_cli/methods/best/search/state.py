"""What every stage of the search shares."""

from dataclasses import dataclass

from capalloc_cli.engine.solver import Solver
from capalloc_cli.methods.best.search.incumbent import Incumbent, PricedPlan
from capalloc_cli.methods.best.search.problem import PlacementProblem
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class Search:
    problem: PlacementProblem
    incumbent: Incumbent
    budget: WorkBudget
    # Whether limits or schedules tie the buses together in ways that the tree does not show.
    coupled: bool
    progress: Progress = no_progress

    @classmethod
    def of(
        cls,
        study: Study,
        time_limit_s: float | None = None,
        solver: Solver | None = None,
        progress: Progress = no_progress,
    ) -> "Search":
        budget, problem = WorkBudget(time_limit_s), PlacementProblem(study, solver)
        return cls(problem, Incumbent(problem), budget, problem.switched, progress)

    @property
    def best(self) -> PricedPlan:
        return self.incumbent.best

    def check_in(self) -> None:
        """Show how many plans have been priced. Raises OutOfTime when the time is up."""
        problem = self.problem
        self.progress("Searching", problem.pricer.flow_count // len(problem.study.points), None)
        self.budget.seconds_left()
