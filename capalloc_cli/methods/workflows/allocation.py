"""Allocation: the heuristic, the best-plan search, or one after the other."""

import time
from collections.abc import Sequence
from dataclasses import replace

from capalloc_cli.engine.evaluation.evaluator import Judge
from capalloc_cli.methods.best.driver import optimise
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.search.search import Budget
from capalloc_cli.methods.workflows.assessment import method_run, recommend
from capalloc_cli.methods.workflows.studies import genetic_runs, sigmoid_run
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.result import AllocationMethod, Command, MethodRun, Result
from capalloc_cli.model.settings import DEFAULT_GAP
from capalloc_cli.model.study import Study

HEURISTIC_MAX_BUSES = 300
HEURISTIC_TIME_SHARE = 0.5
_SKIPPED = "the sigmoid heuristic is skipped"
_NEEDS_BALANCE = f"{_SKIPPED}: it needs a balanced network"


def allocate(
    study: Study,
    *,
    method: AllocationMethod,
    gap: float,
    time_limit_s: float | None = None,
    screen: bool = True,
    progress: Progress = no_progress,
) -> Result:
    budget, judge = Budget(time_limit_s, progress), Judge(study, progress)
    if method == "sigmoid":
        result = recommend(judge, "allocate", [sigmoid_run(judge, screen, progress)])
        has_unused = time_limit_s is not None or gap != DEFAULT_GAP
        warnings = ["--method sigmoid uses neither --gap nor --time-limit"] * has_unused
        return replace(result, warnings=(*result.warnings, *warnings))
    notes = []
    if method == "auto" and study.grid.is_unbalanced:
        notes = [_NEEDS_BALANCE]
    elif method == "auto" and study.grid.bus_count > HEURISTIC_MAX_BUSES:
        notes = [f"{_SKIPPED} above {HEURISTIC_MAX_BUSES} buses; --method sigmoid runs it"]
    if method == "best" or notes:
        result = with_best_plan("allocate", judge, budget, ProofRequest(gap))
    else:
        result = _heuristic_then_best(judge, budget, ProofRequest(gap), screen, time_limit_s)
    return with_notes(result, study, *notes)


def compare(
    study: Study,
    *,
    seed: int,
    populations: Sequence[int],
    generations: int,
    gap: float,
    time_limit_s: float | None = None,
    screen: bool = True,
    start_from_heuristic: bool = False,
    progress: Progress = no_progress,
) -> Result:
    """Every method on the same study. The time limit is the best-plan search's alone."""
    judge, skipped = Judge(study, progress), study.grid.is_unbalanced and not start_from_heuristic
    runs = [] if skipped else [sigmoid_run(judge, screen, progress)]
    starts = runs if start_from_heuristic else []
    runs += genetic_runs(judge, starts, seed, populations, generations, screen, progress)
    result = with_best_plan(
        "compare", judge, Budget(time_limit_s, progress), ProofRequest(gap), runs
    )
    return with_notes(result, study, *[_NEEDS_BALANCE] * skipped)


def _heuristic_then_best(
    judge: Judge, budget: Budget, request: ProofRequest, screen: bool, time_limit_s: float | None
) -> Result:
    """Whatever stops the heuristic, the search still gives a plan."""
    own, interrupted = budget.part(HEURISTIC_TIME_SHARE), False

    def watch(stage: str, done: int, total: int | None) -> None:
        own.seconds_left()
        own.progress(stage, done, total)

    try:
        run = sigmoid_run(judge, screen, watch)
    except OutOfTime:
        fate = "used up its half of the time limit"
    except KeyboardInterrupt:
        fate, interrupted = "was interrupted", True
        seconds = judge.study.settings.seconds_after_interrupt
        budget = Budget(min(seconds, time_limit_s or seconds), budget.progress)
    except Exception as error:
        fate = f"failed ({str(error) or type(error).__name__})"
    else:
        return with_best_plan("allocate", judge, budget, request, [run])
    result = with_best_plan("allocate", judge, budget, request)
    if interrupted and result.proof and result.proof.stopped == "time_limit":
        result = replace(result, proof=replace(result.proof, stopped="interrupted"))
    warning = f"the sigmoid heuristic {fate}; the plan is the best-plan search's alone"
    return replace(result, warnings=(*result.warnings, warning))


def with_notes(result: Result, given: Study, *notes: str) -> Result:
    """With these, after one on the levels if those of the given study had to be split."""
    before, after = len(given.levels), len(result.study.levels)
    split = [f"no plan was found on {before} levels, so they were split into {after}"]
    return replace(result, notes=(*result.notes, *split * (after > before), *notes))


def with_best_plan(
    command: Command,
    judge: Judge,
    budget: Budget,
    request: ProofRequest,
    earlier: Sequence[MethodRun] = (),
) -> Result:
    """The search starts from the plans of the earlier runs, and is shown beside them."""
    started, plans = time.perf_counter(), [run.evaluation.plan for run in earlier]
    best = optimise(judge, budget, request, plans)
    judge = best.judge  # it may have split the levels, which plans of fixed banks do not name
    last = method_run(judge, "best", best.plan, started, best.flow_count)
    runs = [
        replace(run, evaluation=judge.on_levels(plan), feasible=judge.is_feasible(plan))
        for run, plan in zip(earlier, plans, strict=True)
    ]
    result = recommend(judge, command, [*runs, last])
    return replace(result, proof=best.proof, unrestricted=best.unrestricted)
