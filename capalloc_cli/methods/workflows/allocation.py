"""Allocation: the heuristic, the best-plan search, or one after the other."""

import time
from collections.abc import Sequence
from dataclasses import replace

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods.best.clearance import find_clear_plan
from capalloc_cli.methods.best.existing import find_best_work_order
from capalloc_cli.methods.workflows.assessor import Assessor
from capalloc_cli.methods.workflows.finer_levels import (
    on_rows_alone,
    ties_rows_together,
    with_finer_levels,
)
from capalloc_cli.methods.workflows.guard_rows import with_first_guards, with_more_guards
from capalloc_cli.methods.workflows.studies import timed_genetic, timed_sigmoid
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.defaults import DEFAULT_GAP
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.proof import Proof
from capalloc_cli.model.result import AllocationMethod, Command, MethodRun, Result
from capalloc_cli.model.study import Study

HEURISTIC_MAX_BUSES = 300
HEURISTIC_TIME_SHARE = 0.5
SECONDS_AFTER_INTERRUPT = 2.0
MAX_PROFILE_ROUNDS = 4
PROFILE_ROUND_TIME_SHARE = 0.75  # the rest is kept in case the plan needs another round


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
    assessor = Assessor(study)
    if method == "sigmoid":
        result = assessor.recommend("allocate", [timed_sigmoid(assessor, screen, progress)])
        if time_limit_s is None and gap == DEFAULT_GAP:
            return result
        warning = "--method sigmoid uses neither --gap nor --time-limit"
        return replace(result, warnings=(*result.warnings, warning))
    if method == "best":
        return _with_best_plan("allocate", assessor, [], gap, deadline, progress)
    is_circuit = isinstance(study.network, Circuit)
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
    assessor = Assessor(study)
    skipped = isinstance(study.network, Circuit) and not start_from_heuristic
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
    """Where switching by level leaves no plan, split the levels until one fits."""
    level_count = len(assessor.study.levels)
    while True:
        study = assessor.study
        result = _with_guards(command, assessor, earlier, gap, deadline, progress)
        assert result.proof is not None
        if result.feasible or not ties_rows_together(study):
            break
        broken = Pricer(study.on_full_profile()).violation_by_row(result.plan)
        if result.proof.infeasible and _no_plan_fits(on_rows_alone(study, broken), deadline):
            break
        finer = with_finer_levels(study, broken)
        if finer is None or result.proof.stopped in ("time_limit", "interrupted"):
            reason = f"banks were switched on {len(study.levels)} levels, and not row by row"
            result = replace(result, proof=Proof(reason=reason, stopped=result.proof.stopped))
            break
        assessor = Assessor(finer)
        earlier = [_priced_again(assessor, run) for run in earlier]
    if len(study.levels) == level_count:
        return result
    note = f"no plan was found on {level_count} levels, so they were split into {len(study.levels)}"
    return replace(result, notes=(*result.notes, note))


def _no_plan_fits(study: Study, deadline: float | None) -> bool:
    """Any plan that fits settles it, so no gap is asked for."""
    run, _ = find_clear_plan(
        find_best_work_order,
        study,
        gap=1.0,
        time_limit_s=_seconds_left(deadline),
        starts=(),
        progress=no_progress,
    )
    return run.proof.infeasible


def _priced_again(assessor: Assessor, run: MethodRun) -> MethodRun:
    """The paper's methods place fixed banks, whose plans name no level."""
    plan, details = run.evaluation.plan, (run.seconds, run.flow_count)
    return assessor.run(run.method, plan, *details, sigmoid=run.sigmoid, genetic=run.genetic)


def _with_guards(
    command: Command,
    assessor: Assessor,
    earlier: Sequence[MethodRun],
    gap: float,
    deadline: float | None,
    progress: Progress,
) -> Result:
    """Search, and search again with more guards while only the full profile breaks a limit."""
    started, flow_count = time.perf_counter(), 0
    starts = [run.evaluation.plan for run in earlier]
    study = with_first_guards(assessor.study)
    for rounds_left in reversed(range(MAX_PROFILE_ROUNDS + 1)):
        left = _seconds_left(deadline)
        if left and rounds_left and study.profile:
            left *= PROFILE_ROUND_TIME_SHARE
        best, unrestricted = find_clear_plan(
            find_best_work_order,
            study,
            gap=gap,
            time_limit_s=left,
            starts=starts,
            progress=progress,
        )
        flow_count += best.flow_count
        stop = not rounds_left or best.proof.stopped == "interrupted"
        violation = None if stop else assessor.violation_between_levels(best.plan)
        guarded = None if violation is None else with_more_guards(study, violation)
        if guarded is None:
            break
        study = guarded
        starts.append(best.plan)
    run = assessor.run("best", best.plan, time.perf_counter() - started, flow_count)
    result = assessor.recommend(command, [*earlier, run])
    return replace(result, proof=best.proof, unrestricted=unrestricted)


def _deadline(seconds: float | None) -> float | None:
    return None if seconds is None else time.monotonic() + seconds


def _seconds_left(deadline: float | None) -> float | None:
    return None if deadline is None else max(deadline - time.monotonic(), 0.0)
