"""Existing and new banks in one search: the model proposes, and power flows decide."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.methods.best import BestRun, find_best_plan
from capalloc_cli.methods.best.existing.choices import Changes, Choices
from capalloc_cli.methods.best.existing.descent import Descent
from capalloc_cli.methods.best.existing.enumeration import enumerate_all
from capalloc_cli.methods.best.existing.plan_model import PlanModel
from capalloc_cli.methods.best.existing.relaxations import Relaxation, relaxations
from capalloc_cli.methods.best.existing.trials import Trials
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.errors import InputError, NoSolutionError
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.proof import Proof, StopReason
from capalloc_cli.model.study import Study

_CUT_SHORT = "the search ended before every way to keep, move or remove existing banks was bounded"


class JointSearch:
    def __init__(
        self, study: Study, gap: float, time_limit_s: float | None, progress: Progress
    ) -> None:
        self._study, self._gap, self._progress = study, gap, progress
        self._budget = WorkBudget(time_limit_s)
        self._choices = Choices(for_ranking(study))
        self._trials = Trials(self._choices)
        self._searched: set[Changes] = {()}

    def run(self, starts: Sequence[Plan]) -> BestRun:
        """The plan that keeps every bank is found first, so that none returned is dearer."""
        kept = Plan()
        self._trials.price(kept)
        try:
            for plan in starts:
                self._trials.price(plan)
            keeping = [plan for plan in starts if not plan.changes]
            study = self._choices.new_banks_study(())
            first = self._new_banks(
                replace(study, at_set_points=self._study.at_set_points),
                keeping,
                self._gap,
                tuning.KEEPING_TIME_SHARE,
                self._progress,
            )
            kept = first.plan
            self._trials.price(kept)
            _stop_if_interrupted(first)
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
        return None if least is None else _proved(least, "done")

    def _search_and_prove(self, keeping: Proof) -> Proof:
        left = self._seconds(tuning.CHANGING_TIME_SHARE)
        most = min(tuning.MOST_PROOFS, tuning.MOST_PROOF_WORK // self._trials.plan_work)
        parts = relaxations(self._choices, max(most, 2))
        if isinstance(parts, str):
            self._search(self._budget)
            return Proof(reason=parts)
        with suppress(OutOfTime):
            self._search(WorkBudget(left))
        return self._prove(keeping, parts)

    def _search(self, budget: WorkBudget) -> None:
        trials, work = self._trials, self._trials.plan_work
        trial_count = int(np.clip(tuning.TRIAL_WORK // work, *tuning.TRIALS))
        search_count = int(np.clip(tuning.FULL_SEARCH_WORK // work, *tuning.FULL_SEARCHES))
        # From an empty feeder the model finds plans that no single change leads to.
        starts = [trials.best.plan, Plan(changes=tuple(map(Change, self._choices.banks)))]
        for done in range(tuning.ROUNDS):
            before = trials.best
            if self._study.limits.avoid_harmonics:  # of which the model knows nothing
                for name in self._choices.banks:
                    budget.seconds_left()
                    trials.price(self._choices.put(before.plan, name, None))
            for start in starts:
                self._progress("Trying moves of existing banks", done, None)
                if descent := self._descent_at(start, budget):
                    for plan in descent.explore(start)[:trial_count]:
                        self._correct(plan, budget)
            ranked = list(trials.best_by_changes().values())
            # One that breaks a limit may only need its new banks mended.
            cheap = sorted(ranked, key=lambda trial: trial.cost)[: search_count // 2]
            for trial in [*ranked[:search_count], *cheap]:
                if trial.plan.changes not in self._searched:
                    self._search_new_banks(trial.plan, budget)
            if trials.best is before:
                return
            starts = [trials.best.plan]

    def _descent_at(self, plan: Plan, budget: WorkBudget) -> Descent | None:
        budget.seconds_left()
        local = self._trials.solve(plan)
        return local and Descent(PlanModel(self._choices, plan, local), budget)

    def _correct(self, plan: Plan, budget: WorkBudget) -> None:
        """The model is only exact where it was taken."""
        for _ in range(tuning.CORRECTIONS):
            if plan in self._trials.priced or not (descent := self._descent_at(plan, budget)):
                return
            plan = descent.descend(plan, hold=self._choices.banks).plan

    def _search_new_banks(self, plan: Plan, budget: WorkBudget) -> None:
        self._searched.add(plan.changes)
        study = self._choices.new_banks_study(plan.changes)
        seconds = budget.seconds_left() if budget.has_time_limit else None
        with suppress(NoSolutionError):  # the changes alone may leave the network with none
            found = find_best_plan(
                study, gap=tuning.FULL_SEARCH_GAP, time_limit_s=seconds, starts=[Plan(plan.banks)]
            )
            self._trials.flow_count += found.flow_count
            self._trials.price(replace(found.plan, changes=plan.changes))
            _stop_if_interrupted(found)

    def _prove(self, keeping: Proof, parts: list[Relaxation]) -> Proof:
        """The least of the parts' bounds. Each is proved only as far as the whole needs it."""
        if (least := _least(keeping)) is None:
            return Proof(reason=keeping.reason, stopped=keeping.stopped)
        stopped = keeping.stopped
        for done, part in enumerate(parts):
            self._progress("Bounding the moves of existing banks", done, len(parts))
            try:
                proof = self._prove_part(part, 1 / (len(parts) - done))
            except (InputError, NoSolutionError):
                return Proof(reason="the network cannot be studied without its existing banks")
            if (bound := _least(proof)) is None:
                return Proof(reason=proof.reason, stopped=proof.stopped)
            if bound + part.offset < least:
                least, stopped = bound + part.offset, proof.stopped
        return _proved(least, stopped)

    def _prove_part(self, part: Relaxation, time_share: float) -> Proof:
        gap, starts = tuning.FULL_SEARCH_GAP, []
        while True:
            run = self._new_banks(part.study, starts, gap, time_share, no_progress)
            _stop_if_interrupted(run)
            best = self._trials.best
            wanted = best.cost * (1 - self._gap) - part.offset if best.violation == 0 else math.inf
            bound = _least(run.proof)
            if starts or bound is None or bound >= wanted:
                return run.proof
            cost = Pricer(part.study).evaluate(run.plan).total_cost
            gap = max(tuning.GAP_MARGIN * (1 - wanted / cost), self._gap)
            starts = [run.plan]

    def _new_banks(
        self, study: Study, starts: Sequence[Plan], gap: float, share: float, progress: Progress
    ) -> BestRun:
        run = find_best_plan(
            study, gap=gap, time_limit_s=self._seconds(share), starts=starts, progress=progress
        )
        self._trials.flow_count += run.flow_count
        return run

    def _seconds(self, share: float) -> float | None:
        return share * self._budget.seconds_left() if self._budget.has_time_limit else None

    def _chosen(self, kept: Plan) -> Plan:
        """On a circuit, changes must pay with the file's own controls as well as at set points."""
        if self._trials.study is self._study:
            return self._trials.best.plan
        pricer = Pricer(self._study)
        alone = pricer.evaluate(kept)
        for changes, trial in self._trials.best_by_changes().items():
            if not (changes and alone.feasible) or (
                pricer.evaluate(trial.plan).total_cost < alone.total_cost
            ):
                return trial.plan
        return kept


def _stop_if_interrupted(run: BestRun) -> None:
    if run.proof.stopped == "interrupted":
        raise KeyboardInterrupt


def _least(proof: Proof) -> float | None:
    return math.inf if proof.infeasible else proof.lower_bound


def _proved(least: float, stopped: StopReason) -> Proof:
    return Proof(infeasible=True) if least == math.inf else Proof(least, stopped=stopped)
