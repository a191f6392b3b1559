"""The best plan for at most 1, 2, 3... sites, and how few give nearly all of the saving."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator, Judge
from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.methods.best.driver import optimise
from capalloc_cli.methods.best.sites import plans_with_fewer_sites, sweep_sites
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.search.problem import FEW_CANDIDATES
from capalloc_cli.methods.search.search import Budget, Search
from capalloc_cli.methods.workflows.allocation import with_best_plan, with_notes
from capalloc_cli.methods.workflows.assessment import method_run, recommend
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.result import Frontier, FrontierPlan, FrontierRow, Proof, Result, StopReason
from capalloc_cli.model.settings import MAX_FRONTIER_ROWS
from capalloc_cli.model.study import Study

DEFAULT_ROWS = 20  # beyond these, only the best plan of all gets a row unless more are asked for
UNLIMITED_TIME_SHARE = 0.5
ROW_GAP_FACTOR = 3  # a row proved within this many times the gap gets no search of its own
MANY_SITES = 6  # from which `allocate` also shows a plan with fewer
NEARLY_ALL = 0.95  # the share of the saving that such a plan must keep
MOST_TRIED = 3  # of such plans
MAX_CANDIDATES = 300  # with more, they use only the buses of the best plan
_CUT_SHORT = "The search was cut short, so plans with few sites may be far from the best."


def frontier(
    study: Study,
    *,
    max_sites: int | None = None,
    gap: float,
    time_limit_s: float | None = None,
    progress: Progress = no_progress,
) -> Result:
    """The result's own plan is the last row's. `max_sites` replaces the study's own limit.

    All rows are on the same levels. So if one needs them split, the table begins again.
    """
    budget, finer = Budget(time_limit_s, progress), study
    most = study.banks.max_sites if max_sites is None else max_sites
    while True:
        try:
            return with_notes(_frontier(finer, most, gap, budget), study)
        except _NeedsFinerLevels as need:
            finer = need.args[0]


class _NeedsFinerLevels(Exception):
    """With the study on which a row found its plan."""


def _frontier(study: Study, most: int | None, gap: float, budget: Budget) -> Result:
    started, judge = time.perf_counter(), Judge(_within(study, None))
    unlimited = with_best_plan(
        "frontier", judge, budget.part(UNLIMITED_TIME_SHARE), ProofRequest(gap)
    )
    judge = judge if unlimited.study is judge.study else Judge(unlimited.study)
    used = len(unlimited.plan.sites)
    if most is None:
        numbers = sorted({*range(1, min(used, DEFAULT_ROWS) + 1), max(used, 1)})
    else:
        numbers = list(range(min(most, 1), min(most, MAX_FRONTIER_ROWS) + 1))
    table = _Table(unlimited, judge, gap, budget)
    # If nothing fits with any number of sites, only the last row needs its least violating plan.
    table.fill([sites for sites in numbers[0 if unlimited.feasible else -1 :] if sites < used])
    budget.finish()
    rows = tuple(map(table.row, numbers))

    result, last = unlimited, rows[-1]
    if used > last.most_sites or (last.best and last.best.plan != unlimited.plan):
        judge = Judge(_within(unlimited.study, most))
        plan = last.best.plan if last.best else table.nearest.get(last.most_sites, Plan())
        run = method_run(judge, "best", plan, started, table.flow_count)
        result = replace(recommend(judge, "frontier", [run]), proof=table.proof(last))
    cut_short = table.stopped in ("interrupted", "time_limit")
    return replace(
        result,
        study=_within(result.study, most),
        frontier=Frontier(rows, table.row(max(used, 1)).best),
        warnings=(*result.warnings, *[_CUT_SHORT] * cut_short),
    )


def _within(study: Study, most_sites: int | None) -> Study:
    return replace(study, banks=replace(study.banks, max_sites=most_sites))


class _Table:
    """A plan serves every limit that it is within, and a proof every limit below its own."""

    def __init__(self, unlimited: Result, judge: Judge, gap: float, budget: Budget) -> None:
        assert unlimited.proof is not None
        self._unlimited, self._study = unlimited, unlimited.study
        self._judge, self._gap, self._budget, self._progress = judge, gap, budget, budget.progress
        self._costs: dict[Plan, float] = {}  # of the plans within the limits
        self._proofs: dict[float, Proof] = {math.inf: unlimited.proof}
        self.nearest: dict[int, Plan] = {}  # what each search ended with, within the limits or not
        self.flow_count = unlimited.runs[-1].flow_count
        was_interrupted = unlimited.proof.stopped == "interrupted"
        self.stopped: StopReason = "interrupted" if was_interrupted else "done"
        self._offer(Plan())
        self._offer(unlimited.plan)

    def fill(self, numbers: list[int]) -> None:
        try:
            if numbers and self.stopped == "done":
                left = sorted(set(numbers) - self._sweep(numbers[-1]))
                self._search_each(left, work_share=1 / len(numbers))
        except OutOfTime:
            self.stopped = "time_limit"
        except KeyboardInterrupt:
            self.stopped = "interrupted"

    def row(self, most_sites: int) -> FrontierRow:
        proofs = [proof for sites, proof in self._proofs.items() if sites >= most_sites]
        plans = [plan for plan in self._costs if len(plan.sites) <= most_sites]
        if not plans:
            return FrontierRow(most_sites, None, None, any(proof.infeasible for proof in proofs))
        plan, base = min(plans, key=self._costs.__getitem__), self._unlimited.base.total_cost
        cost, most_saved = self._costs[plan], base - min(self._costs.values())
        share = (base - cost) / most_saved if most_saved > 0 and Plan() in self._costs else None
        bounds = [min(each.lower_bound, cost) for each in proofs if each.lower_bound is not None]
        best = FrontierPlan(plan, cost, base - cost, share, self._judge.on_levels(plan).gross_cost)
        return FrontierRow(most_sites, best, max(bounds, default=None))

    def proof(self, row: FrontierRow) -> Proof:
        nearest = self._proofs[min(sites for sites in self._proofs if sites >= row.most_sites)]
        return replace(
            nearest,
            lower_bound=row.lower_bound,
            infeasible=row.proved_infeasible,
            stopped=nearest.stopped if self.stopped == "done" else self.stopped,
        )

    def _sweep(self, most: int) -> set[int]:
        """The numbers of sites that need no search of their own: those where no limit binds,
        and the sweep's own bound, if it has one, is close."""
        study, best, settled = self._study, self._unlimited, dict[int, bool]()
        is_small = len(study.banks.candidates) <= FEW_CANDIDATES  # each row may then be settled
        if is_small or study.banks.existing or best.lower_bound is None:
            return set()
        solver = self._judge.evaluator.solver
        for swept in sweep_sites(study, solver, best.plan, most, self._budget):
            self._progress("Frontier", most - swept.most_sites, most)
            self._proofs[swept.most_sites] = Proof(lower_bound=swept.lower_bound)
            if self._offer(swept.plan):
                settled[swept.most_sites] = swept.lower_bound is None
        return {
            sites
            for sites, has_no_bound in settled.items()
            if has_no_bound or (self.row(sites).gap or 0) <= ROW_GAP_FACTOR * self._gap
        }

    def _search_each(self, numbers: list[int], work_share: float) -> None:
        """From the most sites down, for as long as a plan may exist."""
        for done, sites in enumerate(reversed(numbers)):
            self._progress("Frontier", done, len(numbers))
            if done and self.row(sites).proved_infeasible:
                return
            self._budget.seconds_left()
            budget = self._budget.part(1 / (len(numbers) - done), shown=False)
            plan, proof = self._search(sites, budget, ProofRequest(self._gap, work_share))
            swept = self._proofs.get(sites, Proof()).lower_bound
            is_weaker = swept is not None and (
                proof.lower_bound is None or proof.lower_bound < swept
            )
            if is_weaker and not proof.infeasible:
                proof = replace(proof, lower_bound=swept)
            self.nearest[sites], self._proofs[sites] = plan, proof
            self._offer(plan)
            if proof.stopped == "interrupted":
                raise KeyboardInterrupt

    def _search(self, most_sites: int, budget: Budget, request: ProofRequest) -> tuple[Plan, Proof]:
        """It starts from the best plans so far with more sites, and with no more."""
        judge, best = Judge(_within(self._study, most_sites)), self.row(most_sites).best
        more = [plan for plan in self._costs if len(plan.sites) > most_sites]
        starts = sorted(more, key=lambda plan: len(plan.sites))[:1] + ([best.plan] if best else [])
        run = optimise(judge, budget, request, starts)
        self.flow_count += budget.flow_count
        if run.judge is judge:
            return run.plan, run.proof
        if run.proof.stopped in ("done", "effort") and run.judge.is_feasible(run.plan):
            raise _NeedsFinerLevels(run.judge.study)
        return Plan(), replace(run.proof, lower_bound=None)

    def _offer(self, plan: Plan) -> bool:
        """Whether it is within the limits, on the full profile too."""
        with suppress(NoSolutionError):
            if self._judge.is_feasible(plan):
                self._costs[plan] = self._judge.on_levels(plan).total_cost
        return plan in self._costs


def with_few_sites(result: Result) -> Result:
    """With a plan that keeps nearly all of the saving at fewer sites, if one is found."""
    saving = result.base.total_cost - result.evaluation.total_cost
    stopped = result.proof.stopped if result.proof else None
    has_gained = result.feasible and saving > 0
    if len(result.plan.sites) < MANY_SITES or not has_gained or stopped not in ("done", "effort"):
        return result
    try:
        return replace(result, few_sites=_few_sites(result, saving))
    except (KeyboardInterrupt, NoSolutionError):  # the plan must not be lost to an aside
        return result


def _few_sites(result: Result, saving: float) -> FrontierPlan | None:
    study, plan = result.study, result.plan
    after = for_ranking(study.after(plan.changes))
    candidates = after.banks.candidates
    if len(candidates) > MAX_CANDIDATES:
        candidates = np.unique([study.grid.bus_index[bank.bus] for bank in plan.banks]).astype(int)
    rules = replace(after.banks, candidates=candidates, max_sites=None, existing=None)
    search = Search(replace(after, banks=rules), Budget())
    evaluator = Evaluator(study, search.problem.evaluator.solver if after is study else None)
    for fewer in islice(plans_with_fewer_sites(search, plan, saving, NEARLY_ALL), MOST_TRIED):
        own = evaluator.evaluate(fewer)
        kept = result.base.total_cost - own.total_cost
        if own.feasible and kept >= NEARLY_ALL * saving and len(fewer.sites) < len(plan.sites):
            return FrontierPlan(fewer, own.total_cost, kept, kept / saving, own.gross_cost)
    return None
