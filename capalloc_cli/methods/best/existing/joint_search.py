"""Existing and new banks in one search: the model proposes, and power flows decide."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.methods.best import BestRun
from capalloc_cli.methods.best.existing.bound import bound_all, proved
from capalloc_cli.methods.best.existing.choices import Changes, Choices
from capalloc_cli.methods.best.existing.descent import Descent
from capalloc_cli.methods.best.existing.enumeration import enumerate_all
from capalloc_cli.methods.best.existing.plan_model import PlanModel
from capalloc_cli.methods.best.existing.relaxations import relaxations
from capalloc_cli.methods.best.existing.trials import Trials, seconds_of, stop_if_interrupted
from capalloc_cli.methods.best.search.end_years import on_end_years
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.progress import OutOfTime, Progress
from capalloc_cli.model.proof import Proof
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted

_CUT_SHORT = "the search ended before every way to keep, move or remove existing banks was bounded"
_ON_A_CIRCUIT = (
    "on an unbalanced circuit, the only proof is to price every plan. A linear model ranked new "
    "banks and moves, OpenDSS priced {} that keep, move or remove existing banks in {}, "
    "and this is the best of them"
)


class JointSearch:
    def __init__(
        self,
        study: Study,
        gap: float,
        time_limit_s: float | None,
        progress: Progress,
        work_share: float,
    ) -> None:
        self._study, self._gap, self._progress = study, gap, progress
        self._budget = WorkBudget(time_limit_s)
        is_circuit = isinstance(study.network, Circuit)
        self._choices = Choices(on_end_years(for_ranking(study)) if is_circuit else study)
        self._trials = Trials(self._choices, work_share)
        self._searched: set[Changes] = {()}

    def run(self, starts: Sequence[Plan]) -> BestRun:
        """The plan that keeps every bank is found first, so that none returned is dearer."""
        kept = Plan()
        self._trials.price(kept)
        try:
            for plan in starts:
                self._trials.price(plan)
            keeping = [plan for plan in starts if not plan.changes]
            study = replace(self._study, banks=replace(self._study.banks, existing=None))
            seconds = seconds_of(self._budget, tuning.KEEPING_TIME_SHARE)
            first = self._trials.search_new_banks(
                study, keeping, self._gap, seconds, 1.0, self._progress
            )
            kept = first.plan
            self._trials.price(kept)
            stop_if_interrupted(first)
            proof = self._enumerate() or self._search_and_prove(first.proof)
        except KeyboardInterrupt:
            proof = Proof(reason=_CUT_SHORT, stopped="interrupted")
        except OutOfTime:
            proof = Proof(reason=_CUT_SHORT, stopped="time_limit")
        return BestRun(self._chosen(kept), proof, self._trials.flow_count)

    def _enumerate(self) -> Proof | None:
        least = enumerate_all(self._trials, self._trials.study, self._budget)
        if least is not None and self._trials.study is not self._study:
            least = enumerate_all(self._trials, self._study, self._budget)
        return None if least is None else proved(least)

    def _search_and_prove(self, keeping: Proof) -> Proof:
        trials = self._trials
        if isinstance(self._study.network, Circuit):
            self._search(self._budget)
            plans = counted(trials.flow_count // len(trials.study.points), "plan")
            return Proof(
                reason=_ON_A_CIRCUIT.format(plans, counted(len(trials.best_by_changes()), "way"))
            )
        most = min(tuning.MOST_PROOFS, tuning.MOST_PROOF_WORK // trials.plan_work)
        parts = relaxations(self._choices, max(most, 2))
        if isinstance(parts, str):
            self._search(self._budget)
            return Proof(reason=parts)
        with suppress(OutOfTime):
            self._search(WorkBudget(seconds_of(self._budget, tuning.CHANGING_TIME_SHARE)))
        return bound_all(trials, keeping, parts, self._gap, self._budget, self._progress)

    def _search(self, budget: WorkBudget) -> None:
        """The model's rounds are cheap, so the full search waits until they find no more."""
        trials = self._trials
        count = int(np.clip(tuning.FULL_SEARCH_WORK // trials.plan_work, *tuning.FULL_SEARCHES))
        # From an empty feeder the model finds plans that no single change leads to.
        starts = [trials.best.plan, Plan(changes=tuple(map(Change, self._choices.banks)))]
        for done in range(tuning.ROUNDS):
            self._progress("Trying moves of existing banks", done, None)
            before = trials.best
            for start in starts:
                self._explore(start, budget, far=start is not starts[0])
            if not trials.best.gains_on(before) or done == tuning.ROUNDS - 1:
                ranked = list(trials.best_by_changes().values())
                # One that breaks a limit may only need its new banks mended.
                cheap = sorted(ranked, key=lambda trial: trial.cost)[: count // 2]
                for trial in [*ranked[:count], *cheap]:
                    if trial.plan.changes not in self._searched:
                        self._search_new_banks(trial.plan, budget)
            if not trials.best.gains_on(before):
                return
            starts = [trials.best.plan]

    def _explore(self, start: Plan, budget: WorkBudget, *, far: bool) -> None:
        """Far from the best plan the model is poorer, and a circuit is slower to solve."""
        count = int(np.clip(tuning.TRIAL_WORK // self._trials.plan_work, *tuning.TRIALS))
        if descent := self._descent_at(start, budget):
            for plan in descent.explore(start)[: count - far * tuning.FEWER_FAR_TRIALS]:
                self._correct(plan, budget)
        if self._study.limits.avoid_harmonics:  # of which the model knows nothing
            for name in self._choices.banks:
                budget.seconds_left()
                self._trials.price(self._choices.put(start, name, None))

    def _descent_at(self, plan: Plan, budget: WorkBudget) -> Descent | None:
        budget.seconds_left()
        local = self._trials.solve(plan)
        return Descent(PlanModel(self._choices, plan, local), budget) if local else None

    def _correct(self, plan: Plan, budget: WorkBudget) -> None:
        """The model is only exact where it was taken."""
        for _ in range(tuning.CORRECTIONS):
            if plan in self._trials.priced or not (descent := self._descent_at(plan, budget)):
                return
            plan = descent.descend(plan, hold=self._choices.banks).plan

    def _search_new_banks(self, plan: Plan, budget: WorkBudget) -> None:
        self._searched.add(plan.changes)
        study, starts = self._choices.new_banks_study(plan.changes), [Plan(plan.banks)]
        with suppress(NoSolutionError):  # the changes alone may leave the network with none
            found = self._trials.search_new_banks(
                study, starts, tuning.QUICK_GAP, seconds_of(budget), tuning.QUICK_SHARE
            )
            self._trials.price(replace(found.plan, changes=plan.changes))
            stop_if_interrupted(found)

    def _chosen(self, kept: Plan) -> Plan:
        """On a circuit, a plan must also beat `kept` with the file's own controls, in all years."""
        trials = self._trials
        if trials.study is self._study:
            return trials.best.plan
        pricer, to_beat = Pricer(self._study), trials.price(kept)
        for trial in trials.best_by_changes().values():
            if trial.rank >= to_beat.rank:
                break
            if to_beat.violation > 0:
                return trial.plan
            found = pricer.evaluate(trial.plan)
            if found.feasible and found.total_cost < pricer.evaluate(kept).total_cost:
                return trial.plan
        return kept
