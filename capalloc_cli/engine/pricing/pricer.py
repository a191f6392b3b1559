"""The one function that prices plans, for every method and report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.pricing.bank_limits import BankLimits
from capalloc_cli.engine.pricing.changes import with_changes_priced
from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.summary import PlanSummary
from capalloc_cli.engine.pricing.violations import rule_excess, total_violation
from capalloc_cli.engine.solver import Solved, Solver
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.arrays import Bools, Floats
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Evaluation
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

Observer = Callable[[Solved], None]


@dataclass(frozen=True, eq=False)
class Prices:
    """Per plan. Costs and the violation are inf where a power flow has no solution."""

    loss_cost: Floats  # with the charge for the sources' capacity, which also follows the flows
    bank_cost: Floats
    violation: Floats  # summed excess over the enforced limits, the bank count and the budget

    @property
    def total_cost(self) -> Floats:
        return self.loss_cost + self.bank_cost

    @property
    def feasible(self) -> Bools:
        return ~(self.violation > 0)


class Pricer:
    def __init__(self, study: Study, solver: Solver | None = None) -> None:
        self.study = study
        self.solver = solver or solver_for(study)
        self.bank_limits = BankLimits(study, self.solver)
        self.flow_count = 0

    def price(self, batch: PlanBatch, observe: Observer | None = None) -> Prices:
        """Price by an AC power flow at every operating point; thoroughly, if it is observed."""
        return self._price(batch, self.solver.solve(batch, thorough=bool(observe)), observe)

    def price_solved(self, batch: PlanBatch) -> tuple[Prices, Solved]:
        """For a batch of one plan: its price, and a solved case for each operating point."""
        solved = self.solver.solve_plan(batch)
        return self._price(batch, [solved]), solved

    def evaluate(self, plan: Plan) -> Evaluation:
        """The price of one plan, with its voltages and every limit that it breaks."""
        after = self.after(plan)
        evaluation = after._evaluate(replace(plan, changes=()))
        if plan.changes:
            evaluation = with_changes_priced(self.study, plan, evaluation)
        return after.bank_limits.judged(evaluation)

    def _evaluate(self, plan: Plan) -> Evaluation:
        batch = PlanBatch.of(self.study, plan)
        summary = PlanSummary(self.study, self.solver)

        def observe(solved: Solved) -> None:
            if not solved.converged.all():
                raise self._no_solution(batch, int(solved.point[np.argmin(solved.converged)]))
            summary.add(solved)

        prices = self.price(batch, observe)
        return summary.evaluation(
            plan, batch, float(prices.loss_cost[0]), float(prices.bank_cost[0])
        )

    def violation_by_point(self, plan: Plan) -> Floats:
        """Per operating point, the summed excess over the enforced network limits."""
        if plan.changes:
            return self.after(plan).violation_by_point(replace(plan, changes=()))
        violation = np.zeros(len(self.study.points))
        batch = PlanBatch.of(self.study, plan)
        for solved in self.solver.solve(batch, thorough=True):
            excess = total_violation(self.solver.limits.excess(solved))
            excess += self.bank_limits.resonance_excess(batch, solved)
            violation[solved.point] = np.where(solved.converged, excess, np.inf)
        return violation

    def violation_by_row(self, plan: Plan) -> Floats:
        """On a full profile: each row's, in its worst year."""
        assert self.study.hourly and self.study.profile is not None
        by_year = self.violation_by_point(plan).reshape(-1, len(self.study.profile.level))
        worst: Floats = by_year.max(axis=0)
        return worst

    def after(self, plan: Plan) -> "Pricer":
        """For the network that the plan's changes leave."""
        study = self.study.after(plan.changes)
        return self if study is self.study else Pricer(study)

    def _price(
        self, batch: PlanBatch, chunks: Iterable[Solved], observe: Observer | None = None
    ) -> Prices:
        study, points, limits = self.study, self.study.points, self.solver.limits
        loss_cost = np.zeros(len(batch))
        violation = rule_excess(study.banks, batch.investment, batch.bank_count, batch.site_count)
        violation += self.bank_limits.plan_excess(batch)
        for solved in chunks:
            self.flow_count += len(solved.plan)
            with np.errstate(all="ignore"):
                cost = solved.loss_kw * points.price_per_kw[solved.point]
                if study.costs.capacity_per_kva:
                    source_kva = np.abs(solved.source_kva).sum(axis=0)
                    cost += source_kva * points.price_per_kva[solved.point]
                np.add.at(loss_cost, solved.plan, np.where(solved.converged, cost, np.inf))
                if limits.any:
                    np.add.at(violation, solved.plan, total_violation(limits.excess(solved)))
            if self.bank_limits.avoids_harmonics:
                np.add.at(violation, solved.plan, self.bank_limits.resonance_excess(batch, solved))
            if observe:
                observe(solved)
        violation[np.isinf(loss_cost)] = np.inf
        return Prices(loss_cost, batch.investment * study.costs.ownership_factor, violation)

    def _no_solution(self, batch: PlanBatch, point: int) -> NoSolutionError:
        points = self.study.points
        where = f"level {self.study.levels[points.level[point]].name!r}"
        if self.study.costs.load_growth:
            where += f", year {points.year[point]}"
        cause = self.solver.why_unsolved(batch, point)
        return NoSolutionError(f"the power flow has no solution at {where}: {cause}")
