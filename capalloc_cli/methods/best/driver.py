"""Search, add what the best plan shows to be missing from the problem, and prove."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator, Judge
from capalloc_cli.engine.solvers import why_no_equivalent
from capalloc_cli.methods.best import refine
from capalloc_cli.methods.best.bounds import Bound
from capalloc_cli.methods.best.improve import first_plans, polish
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.proof.prover import why_no_proof
from capalloc_cli.methods.search.exhaustive import search_exhaustively
from capalloc_cli.methods.search.problem import SMALL_BUS_COUNT
from capalloc_cli.methods.search.search import COST_NOISE, LEADERS, SMALLEST_GAP, Budget, Search
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.checks import Unrestricted
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.result import Proof, StopReason
from capalloc_cli.model.settings import DEFAULT_GAP
from capalloc_cli.model.study import Study

WORK_PER_SECOND = 3_000_000  # that the exhaustive search may do within a time limit
MOST_WORK_FACTOR = 5  # but no more than this many times its usual work
TRIED_BEFORE_OPENDSS = 3  # the equivalent's plans that fail in OpenDSS before it is searched itself
_BANK_LIMITS = {*refine.VOLTAGE_STEP, *refine.RESONANCE}


@dataclass(frozen=True)
class BestRun:
    plan: Plan  # the least violating one if none within the limits was found
    proof: Proof
    flow_count: int
    judge: Judge  # of the study, whose levels may have been split
    unrestricted: Unrestricted | None


def find_best_plan(
    study: Study,
    *,
    gap: float = DEFAULT_GAP,
    time_limit_s: float | None = None,
    starts: Sequence[Plan] = (),
    progress: Progress = no_progress,
) -> BestRun:
    return optimise(Judge(study), Budget(time_limit_s, progress), ProofRequest(gap), starts)


def optimise(
    judge: Judge, budget: Budget, request: ProofRequest, starts: Sequence[Plan]
) -> BestRun:
    """The best plan and its proof. Ctrl-C and the time limit return what there is.

    Where switching by level leaves no plan, the levels are split until one fits.
    """
    driver, is_too_coarse = _Driver(judge.study, judge, budget, request, starts), False
    stopped: StopReason | None = None
    try:
        driver.run()
        while refine.ties_rows_together(judge.study) and not driver.fits(plan := driver.choice()):
            is_too_coarse = True
            broken = Evaluator(judge.study.on_full_profile()).violation_by_point(plan).max(axis=0)
            if driver.lower == np.inf and _fits_no_row(judge.study, broken, budget):
                is_too_coarse = False
                break
            if not (finer := refine.with_finer_levels(judge.study, broken)):
                break
            judge = Judge(finer, judge.progress)
            driver = _Driver(finer, judge, budget, request, [at for at in starts if at.is_fixed])
            driver.run()
        while budget.has_time_limit and driver.can_prove_more:
            driver.search_and_prove()
    except OutOfTime:
        stopped = "time_limit"
    except KeyboardInterrupt:
        stopped = "interrupted"
    budget.finish()
    run = driver.result(stopped)
    is_too_coarse |= bool(stopped) and refine.ties_rows_together(run.judge.study)
    if is_too_coarse and not driver.fits(run.plan):
        reason = f"banks were switched on {len(run.judge.study.levels)} levels, and not row by row"
        return replace(run, proof=Proof(reason=reason, stopped=run.proof.stopped))
    return run


def _fits_no_row(study: Study, broken: Floats, budget: Budget) -> bool:
    """Whether no plan fits the worst rows. Any plan that fits settles that, so any gap will do."""
    rows = refine.on_rows_alone(study, broken)
    driver = _Driver(rows, Judge(rows), budget, ProofRequest(gap=1.0), ())
    driver.search_and_prove()
    return driver.lower == np.inf


class _Driver:
    """A constraint joins the problem only once the best plan breaks it. So one that does not bind
    changes nothing, and a bound from before it joined still holds."""

    def __init__(
        self,
        study: Study,
        judge: Judge,
        budget: Budget,
        request: ProofRequest,
        starts: Sequence[Plan],
        cutoff: float = np.inf,
        in_band: bool = True,
    ) -> None:
        """Only plans that cost less than the `cutoff` are sought; with `in_band`, those whose
        voltages hold wherever in their bands the regulators rest."""
        self._study, self._judge, self._budget, self._request = study, judge, budget, request
        self._starts, self._cutoff, self._in_band = list(starts), cutoff, in_band
        self._stages: list[refine.Stage] = []  # ever stricter
        self._bounds: list[Bound] = []  # of the stages whose costs are the user's own
        self._others: list[Plan] = []  # from the studies with fewer choices
        self._in_full: Search | None = None  # the exhaustive search, where no stage has those costs
        self.can_prove_more = False

    @property
    def lower(self) -> float:
        """No plan within the limits costs less. It is inf if there is no such plan."""
        searches = filter(None, [*self._stages, self._in_full])
        exhaustive = [each.lower for each in searches if refine.is_exact(each.problem.study)]
        return max([-np.inf, *exhaustive, *(bound.lower for bound in self._bounds)])

    def run(self) -> None:
        self.search_and_prove()
        last, is_first = self._stages[-1], self._cutoff == np.inf
        if last.problem.study.in_band and is_first:
            self._try_lucky_taps(last)
        is_settled = last.is_settled_by(last.lower) or last.is_settled_by(self.lower)
        if (self._in_band or is_first) and not is_settled:
            self._try_fewer_choices(last)

    def _try_lucky_taps(self, last: Search) -> None:
        """Seek a plan that fits only where the taps happen to rest, if it could gain enough."""
        plan = last.problem.plan(last.best)
        cutoff = last.ceiling * (1 - self._study.settings.tap_luck_share)
        if self._study.allowances and last.best.feasible and not self.fits(plan):
            cutoff = np.inf  # the allowances are wider within the bands, so it is no rival
        if last.least_but_for_network < cutoff or cutoff == np.inf:
            self._try(self._study, [*self._starts, plan], cutoff, in_band=False)

    def _try_fewer_choices(self, last: Search) -> None:
        """Every plan of a study with fewer choices is allowed, so the answer must be no dearer."""
        problem = last.problem
        scans_each = problem.batches_are_cheap and problem.avoids_harmonics
        if not problem.solves_are_slow or (problem.bus_count <= SMALL_BUS_COUNT and not scans_each):
            starts = [plan for plan in self._starts if plan.is_fixed and not plan.changes]
            for study in refine.with_fewer_choices(self._study, problem):
                self._try(study, starts, last.ceiling, in_band=self._in_band)
        if last.ceiling == np.inf and self._bounds:  # they may have found the first plan to bound
            for plan in self._others:
                last.offer_plan(plan)
            if last.best.feasible:
                self.search_and_prove()

    def _try(self, study: Study, starts: list[Plan], cutoff: float, *, in_band: bool) -> None:
        other = _Driver(study, self._judge, self._budget, self._request, starts, cutoff, in_band)
        try:
            other.run()
        finally:
            self._others.append(other.choice())

    def search_and_prove(self) -> None:
        if not self._stages:
            self._begin(refine.first_stage(self._study, self._judge, self._starts, self._in_band))
        while any(map(self._tighten, self._steps(self._stages[-1]))):
            pass
        last, gap = self._stages[-1], self._request.gap
        if not refine.is_exact(last.problem.study) and not self._in_full:
            whole = replace(self._study, check_rows=last.problem.study.check_rows)
            solver = None if whole.check_rows else self._judge.evaluator.solver
            self._in_full = Search(whole, self._budget, solver)
            search_exhaustively(self._in_full, self._exhaustive_work)
        self.can_prove_more &= not last.is_settled_by(self.lower, gap)

    def _steps(self, search: Search) -> Iterator[bool]:
        """Pauses after each step for the best plan to be checked. It yields whether to check it
        against the whole study, or only against the rules on banks."""
        if not search.descended:
            first_plans(search)
            yield False
        if not search.is_polished:
            for bound in self._bounds[-1:] if self._cutoff < np.inf else ():
                if bound.is_easy() and search.is_settled_by(bound.lower):
                    return
            polish(search)
            yield True
        checked = search.best
        for bound in self._bounds[-1:]:
            self.can_prove_more = bound.advance()
            if bound.search is not search:
                search.solve(bound.search.best.counts, bound.search.best.changes)
        gap = self._request.gap
        if search.problem.has_few_candidates and gap <= DEFAULT_GAP:
            gap = SMALLEST_GAP
        if not search.is_settled_by(self.lower, gap):
            search_exhaustively(search, self._exhaustive_work)
        if search.best is not checked:
            yield True

    @property
    def _exhaustive_work(self) -> float:
        work = self._study.settings.exhaustive_work
        by_time = (
            WORK_PER_SECOND * self._budget.seconds_left() if self._budget.has_time_limit else 0
        )
        return float(np.clip(by_time, work, MOST_WORK_FACTOR * work)) * self._request.work_share

    def _begin(self, stage: Study) -> None:
        search = refine.Stage(stage, self._budget, cutoff=partial(float, self._cutoff))
        plans = list(self._starts)
        if self._stages:
            plans.append(self._stages[-1].problem.plan(self._stages[-1].best))
        self._stages.append(search)
        if refine.is_exact(stage) and not search.problem.avoids_harmonics:
            self._bounds.append(Bound(search, self._request))
        search.solve(search.no_banks)
        designs = list(map(search.offer_plan, plans))
        if search.problem.avoids_harmonics:
            search.origin = designs[-1]

    def _tighten(self, in_whole: bool) -> bool:
        """Begin a stricter stage, if the best plan breaks something that this one leaves out."""
        search = self._stages[-1]
        stage, plan = search.problem.study, search.problem.plan(search.best)
        stricter = refine.with_broken_rules(stage, self._study, [plan])
        is_of_interest = search.best.feasible and search.best.cost < self._cutoff
        if in_whole and stricter is stage and is_of_interest:
            if first := next(search.finalists(), None):
                stricter = refine.with_what_is_broken(stage, self._study, self._judge, first)
                tried = islice(search.finalists(), TRIED_BEFORE_OPENDSS)
                if stricter is stage and stage.on_equivalent and not any(map(self.fits, tried)):
                    stricter = replace(stage, on_equivalent=stage.in_band, in_band=False)
            elif self._in_band or self._cutoff == np.inf:  # luck is not chased from year to year
                stricter = refine.with_broken_year(stage, plan)
        if stricter is not stage:
            self._begin(stricter)
        return stricter is not stage

    def fits(self, plan: Plan) -> bool:
        try:
            return self._judge.is_feasible(plan)
        except NoSolutionError:
            return False

    def choice(self) -> Plan:
        """The best plan that the user's own study finds within its limits, or else the nearest."""
        stages = self._stages[::-1]
        if not stages:
            return Plan()
        leaders = (plan for search in stages for plan in search.finalists())
        plans = [*islice(filter(self.fits, islice(leaders, 2 * LEADERS)), 1), *self._others]
        plans += [self._in_full.problem.plan(self._in_full.best)] if self._in_full else []
        if within := list(filter(self.fits, dict.fromkeys([*plans, Plan()]))):
            costs = [self._ranked_cost(plan) for plan in within] if within[1:] else [0.0]
            least = min(costs) + COST_NOISE * abs(min(costs))
            return next(plan for plan, cost in zip(within, costs, strict=True) if cost <= least)
        stage, nearest = stages[0].problem.study, stages[0].problem.plan(stages[0].best)
        nearest = self._others[0] if stage.in_band and self._others else nearest
        keeps_rules = refine.with_broken_rules(stage, self._study, [nearest]) is stage
        if self._cutoff == np.inf and keeps_rules:
            with suppress(NoSolutionError):
                self._judge.on_levels(nearest), self._judge.exactly(nearest)
                return nearest
        return Plan()

    def _ranked_cost(self, plan: Plan) -> float:
        cost = self._judge.ranked(plan).total_cost
        return cost + self._study.settings.tap_luck_share * abs(cost) * bool(
            self._judge.tap_luck(plan)
        )

    def result(self, stopped: StopReason | None) -> BestRun:
        plan = self.choice()
        stopped = stopped or ("effort" if self.can_prove_more else "done")
        proof, flow_count = self._proof(plan, stopped), self._budget.flow_count
        return BestRun(plan, proof, flow_count, self._judge, self._unrestricted(plan))

    def _proof(self, plan: Plan, stopped: StopReason) -> Proof:
        lower = self.lower
        reasons = [bound.reason for bound in self._bounds] or map(why_no_proof, self._stages[-1:])
        reason = next(filter(None, reasons), "")
        for stage in (search.problem.study for search in self._stages[:1]):
            if not stage.on_equivalent and (why := why_no_equivalent(stage)):
                reason += f". A reduced equivalent is faster, but {why}"
        if self.fits(plan):
            cost = self._judge.on_levels(plan).total_cost
            least = self._study.costs.least_total
            if lower > least or (lower > -np.inf and cost <= least):
                return Proof(lower_bound=max(min(lower, cost), least), stopped=stopped)
            reason = reason or "the search ended before a bound was found"
        elif lower == np.inf:
            return Proof(infeasible=True, stopped="done" if stopped == "effort" else stopped)
        elif self._stages and self._stages[-1].problem.avoids_harmonics:
            reason = reason or "the proof does not cover resonance"
        return Proof(
            reason=reason or "it was not settled whether any plan meets the limits", stopped=stopped
        )

    def _unrestricted(self, plan: Plan) -> Unrestricted | None:
        """The best plan from before a limit on resonance or on the voltage step joined."""
        limits = self._study.limits
        if not limits.enforce or not (limits.avoid_harmonics or limits.max_voltage_step_percent):
            return None
        free = [search for search in self._stages if not refine.limits_banks(search.problem.study)]
        if 0 < len(free) < len(self._stages):
            plan = free[-1].problem.plan(free[-1].best)
        try:
            evaluation = self._judge.on_levels(plan)
        except NoSolutionError:
            return None
        broken = {each.kind for each in evaluation.violations if each.enforced}
        return Unrestricted(evaluation.total_cost, broken <= _BANK_LIMITS)
