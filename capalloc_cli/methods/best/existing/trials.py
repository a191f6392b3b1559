"""Plans with changes that were priced by a power flow, and the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.pricing.changes import broken_rules, change_outlay
from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.methods.best import BestRun, find_best_plan
from capalloc_cli.methods.best.existing.choices import Changes, Choices
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.study import Study


@dataclass(frozen=True)
class Trial:
    plan: Plan
    cost: float
    violation: float  # inf if it breaks a rule on banks, or has no power flow

    @property
    def rank(self) -> tuple[float, float]:
        """Of two plans that cost the same but for rounding, the one with less work comes first."""
        return self.violation, self.cost * (1 + tuning.LEAST_GAIN * len(self.plan.changes))

    def gains_on(self, other: "Trial") -> bool:
        """By enough to be worth another round."""
        share = 1 - tuning.ROUND_GAIN
        return self.violation < other.violation * share or self.cost < other.cost * share


class Trials:
    def __init__(self, choices: Choices, work_share: float) -> None:
        self._work_share = work_share
        self.choices, self.study = choices, choices.study
        self.priced: dict[Plan, Trial] = {}
        self.flow_count = 0
        self.plan_work = solver_for(self.study).case_work * len(self.study.points)

    @property
    def best(self) -> Trial:
        return min(self.priced.values(), key=lambda trial: trial.rank)

    def best_by_changes(self) -> dict[Changes, Trial]:
        """The best first."""
        found: dict[Changes, Trial] = {}
        for trial in sorted(self.priced.values(), key=lambda trial: trial.rank):
            found.setdefault(trial.plan.changes, trial)
        return found

    def price(self, plan: Plan) -> Trial:
        if plan not in self.priced:
            self.solve(plan)
        return self.priced[plan]

    def search_new_banks(
        self,
        study: Study,
        starts: Sequence[Plan],
        gap: float,
        seconds: float | None,
        work_share: float,
        progress: Progress = no_progress,
    ) -> BestRun:
        run = find_best_plan(
            study,
            gap=gap,
            time_limit_s=seconds,
            starts=starts,
            progress=progress,
            work_share=work_share * self._work_share,
        )
        self.flow_count += run.flow_count
        return run

    def solve(self, plan: Plan) -> LocalModel | None:
        """Price a plan, and give the model around it: None if it has no power flow."""
        study = self.study
        search = Search.of(study.after(plan.changes))
        batch = PlanBatch.of(study, replace(plan, changes=()))
        prices, reference = search.problem.solve(batch)
        self.flow_count += search.problem.pricer.flow_count
        investment, cost = change_outlay(study, plan)
        most = study.banks.max_total
        broken = bool(broken_rules(study, plan, float(batch.investment[0]) + investment))
        broken |= most is not None and plan.bank_count > most
        violation = np.inf if broken else float(prices.violation[0])
        violation += step_excess(search.problem.pricer, plan)
        self.priced[plan] = Trial(plan, float(prices.total_cost[0]) + cost, violation)
        return LocalModel(search, reference) if reference else None


def seconds_of(budget: WorkBudget, share: float = 1.0) -> float | None:
    """Raises OutOfTime when none are left."""
    return share * budget.seconds_left() if budget.has_time_limit else None


def stop_if_interrupted(run: BestRun) -> None:
    if run.proof.stopped == "interrupted":
        raise KeyboardInterrupt


def step_excess(after: Pricer, plan: Plan) -> float:
    """Over the limit on the voltage step, of the new and the moved banks."""
    if not after.bank_limits.limits_step:
        return 0.0
    grid, moved = after.study.grid, {change.name for change in plan.changes}
    sizes = [(grid.bus_index[bank.bus], bank.kvar) for bank in plan.banks]
    for bank in grid.existing_banks:
        if bank.name in moved:
            sizes.append((bus := grid.bus_index[bank.bus], bank.kvar_at(grid.base_kv[bus])))
    step = after.bank_limits.step_excess
    return float(sum(step(np.array([bus]), np.array([kvar]))[0] for bus, kvar in sizes))
