"""Allocation: the heuristic, the best-plan search, or one after the other."""

import time
from collections.abc import Sequence
from dataclasses import replace

from capalloc_cli.engine.evaluation.evaluator import Judge
from capalloc_cli.methods.best.driver import optimise
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.search.search import Budget
from capalloc_cli.methods.workflows.assessor import Assessor
from capalloc_cli.methods.workflows.studies import timed_genetic, timed_sigmoid
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.result import AllocationMethod, Command, MethodRun, Result
from capalloc_cli.model.settings import DEFAULT_GAP
from capalloc_cli.model.study import Study

HEURISTIC_MAX_BUSES = 300
HEURISTIC_TIME_SHARE = 0.5
SECONDS_AFTER_INTERRUPT = 2.0


def allocate(
    study: Study,
    *,
    method: AllocationMethod,
    gap: float,
    time_limit_s: float | None = None,
    screen: bool = True,
    progress: Progress = no_progress,
) -> Result:
    deadline = _deadline(time_limit_s)
    assessor = Assessor(Judge(study, progress))
    if method == "sigmoid":
        result = assessor.recommend("allocate", [timed_sigmoid(assessor, screen, progress)])
        if time_limit_s is None and gap == DEFAULT_GAP:
            return result
        warning = "--method sigmoid uses neither --gap nor --time-limit"
        return replace(result, warnings=(*result.warnings, warning))
    if method == "best":
        return _with_best_plan("allocate", assessor, [], gap, deadline, progress)
    is_circuit = study.grid.is_unbalanced
    if is_circuit or study.grid.bus_count > HEURISTIC_MAX_BUSES:
        result = _with_best_plan("allocate", assessor, [], gap, deadline, progress)
        note = "the sigmoid heuristic is skipped" + (
            ": it needs a balanced network"
            if is_circuit
            else f" above {HEURISTIC_MAX_BUSES} buses; --method sigmoid runs it"
        )
        return replace(result, notes=(*result.notes, note))
    return _heuristic_then_best(assessor, gap, deadline, screen, progress)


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
    assessor = Assessor(Judge(study, progress))
    skipped = study.grid.is_unbalanced and not start_from_heuristic
    runs = [] if skipped else [timed_sigmoid(assessor, screen, progress)]
    start = runs[0].evaluation.plan if start_from_heuristic else None
    runs += [
        timed_genetic(assessor, seed, population, generations, screen, start, progress)
        for population in populations
    ]
    result = _with_best_plan("compare", assessor, runs, gap, _deadline(time_limit_s), progress)
    note = "the sigmoid heuristic is skipped: it needs a balanced network"
    return replace(result, notes=(*result.notes, note)) if skipped else result


def _heuristic_then_best(
    assessor: Assessor, gap: float, deadline: float | None, screen: bool, progress: Progress
) -> Result:
    """Whatever stops the heuristic, the search still gives a plan."""
    left = _seconds_left(deadline)
    own_deadline = None if left is None else _deadline(left * HEURISTIC_TIME_SHARE)

    def watch(stage: str, done: int, total: int | None) -> None:
        if _seconds_left(own_deadline) == 0:
            raise OutOfTime
        progress(stage, done, total)

    interrupted = False
    try:
        runs = [timed_sigmoid(assessor, screen, watch)]
    except OutOfTime:
        fate = "used up its half of the time limit"
    except KeyboardInterrupt:
        fate, interrupted = "was interrupted", True
        deadline = _deadline(min(SECONDS_AFTER_INTERRUPT, left or SECONDS_AFTER_INTERRUPT))
    except Exception as error:
        fate = f"failed ({str(error) or type(error).__name__})"
    else:
        return _with_best_plan("allocate", assessor, runs, gap, deadline, progress)
    result = _with_best_plan("allocate", assessor, [], gap, deadline, progress)
    if interrupted and result.proof and result.proof.stopped == "time_limit":
        result = replace(result, proof=replace(result.proof, stopped="interrupted"))
    warning = f"the sigmoid heuristic {fate}; the plan is the best-plan search's alone"
    return replace(result, warnings=(*result.warnings, warning))


def _with_best_plan(
    command: Command,
    assessor: Assessor,
    earlier: Sequence[MethodRun],
    gap: float,
    deadline: float | None,
    progress: Progress,
) -> Result:
    budget = Budget(_seconds_left(deadline), progress)
    result = with_best_plan(command, assessor, earlier, budget, ProofRequest(gap))
    return replace(result, notes=(*result.notes, *split_note(assessor.study, result.study)))


def split_note(given: Study, used: Study) -> list[str]:
    before, after = len(given.levels), len(used.levels)
    note = f"no plan was found on {before} levels, so they were split into {after}"
    return [note] if after > before else []


def with_best_plan(
    command: Command,
    assessor: Assessor,
    earlier: Sequence[MethodRun],
    budget: Budget,
    request: ProofRequest,
) -> Result:
    started = time.perf_counter()
    starts = [run.evaluation.plan for run in earlier]
    best = optimise(assessor.judge, budget, request, starts)
    if best.judge is not assessor.judge:
        assessor = Assessor(best.judge)
        earlier = [_priced_again(assessor, run) for run in earlier]
    run = assessor.run("best", best.plan, time.perf_counter() - started, best.flow_count)
    result = assessor.recommend(command, [*earlier, run])
    return replace(result, proof=best.proof, unrestricted=best.unrestricted)


def _priced_again(assessor: Assessor, run: MethodRun) -> MethodRun:
    """The paper's methods place fixed banks, whose plans name no level."""
    plan, details = run.evaluation.plan, (run.seconds, run.flow_count)
    return assessor.run(run.method, plan, *details, sigmoid=run.sigmoid, genetic=run.genetic)


def _deadline(seconds: float | None) -> float | None:
    return None if seconds is None else time.monotonic() + seconds


def _seconds_left(deadline: float | None) -> float | None:
    return None if deadline is None else max(deadline - time.monotonic(), 0.0)
