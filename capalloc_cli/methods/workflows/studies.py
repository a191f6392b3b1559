"""The studies that need no proof: the base case, a given plan, and the paper's methods."""

import time
from collections.abc import Sequence
from dataclasses import replace

from capalloc_cli.engine.evaluation.evaluator import Judge
from capalloc_cli.engine.plan_space import with_checked_changes
from capalloc_cli.methods.best.refine import with_levels_of
from capalloc_cli.methods.workflows.assessment import assess, method_run, recommend
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.result import MethodRun, Result
from capalloc_cli.model.study import Study

# The methods are imported where they run: evaluating a plan should not wait for the OPF to load.


def base_case(study: Study) -> Result:
    return assess(Judge(study), "basecase", Plan())


def evaluate_plan(study: Study, plan: Plan) -> Result:
    study = with_levels_of(study, plan)
    plan = with_checked_changes(study, plan)
    result = assess(Judge(study), "evaluate", plan)
    unlisted = {bank.kvar for bank in plan.banks} - {size.kvar for size in study.banks.sizes}
    warnings = tuple(
        f"{kvar:g} kvar is not among banks.sizes; it is priced at their cost per kvar."
        for kvar in sorted(unlisted)
    )
    return replace(result, warnings=warnings)


def screen_buses(study: Study) -> Result:
    from capalloc_cli.methods.paper.screening import screen

    result = assess(Judge(study), "screen", Plan())
    screening = screen(study)
    return replace(result, screening=screening, notes=screening.notes)


def genetic_study(
    study: Study,
    *,
    seed: int,
    populations: Sequence[int],
    generations: int,
    screen: bool = True,
    start_from_heuristic: bool = False,
    progress: Progress = no_progress,
) -> Result:
    """One run per population. The heuristic, if it gives the start, is shown beside them."""
    judge = Judge(study)
    heuristic = [sigmoid_run(judge, screen, progress)] if start_from_heuristic else []
    runs = genetic_runs(judge, heuristic, seed, populations, generations, screen, progress)
    return replace(recommend(judge, "ga", runs), runs=(*heuristic, *runs))


def sigmoid_run(judge: Judge, screen: bool, progress: Progress) -> MethodRun:
    from capalloc_cli.methods.paper.sigmoid import run_sigmoid

    started = time.perf_counter()
    run = run_sigmoid(judge.ranking_study, screen=screen, progress=progress)
    return replace(method_run(judge, "sigmoid", run.plan, started, run.flow_count), sigmoid=run)


def genetic_runs(
    judge: Judge,
    starts: Sequence[MethodRun],
    seed: int,
    populations: Sequence[int],
    generations: int,
    screen: bool,
    progress: Progress,
) -> list[MethodRun]:
    from capalloc_cli.methods.paper.genetic import run_genetic

    runs = []
    for population in populations:
        started = time.perf_counter()
        run = run_genetic(
            judge.ranking_study,
            seed=seed,
            population=population,
            generations=generations,
            screen=screen,
            start=starts[0].evaluation.plan if starts else None,
            progress=progress,
        )
        runs.append(
            replace(method_run(judge, "ga", run.plan, started, run.flow_count), genetic=run)
        )
    return runs
