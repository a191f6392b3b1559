"""The studies that need no proof: the base case, a given plan, and the paper's methods."""

import time
from collections.abc import Sequence
from dataclasses import replace

from capalloc_cli.engine.evaluation.evaluator import Judge
from capalloc_cli.engine.plan_space import with_checked_changes
from capalloc_cli.methods.best.refine import with_levels_of
from capalloc_cli.methods.workflows.assessor import Assessor
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.result import MethodRun, Result
from capalloc_cli.model.study import Study

# The methods are imported where they run: pricing a plan should not wait for the OPF to load.


def base_case(study: Study) -> Result:
    return Assessor(Judge(study)).result("basecase", Plan())


def evaluate_plan(study: Study, plan: Plan) -> Result:
    study = with_levels_of(study, plan)
    plan = with_checked_changes(study, plan)
    result = Assessor(Judge(study)).result("evaluate", plan)
    unlisted = {bank.kvar for bank in plan.banks} - {size.kvar for size in study.banks.sizes}
    warnings = tuple(
        f"{kvar:g} kvar is not among banks.sizes; it is priced at their cost per kvar."
        for kvar in sorted(unlisted)
    )
    return replace(result, warnings=warnings)


def screen_buses(study: Study) -> Result:
    from capalloc_cli.methods.paper.screening import screen

    result = Assessor(Judge(study)).result("screen", Plan())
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
    assessor = Assessor(Judge(study))
    heuristic = timed_sigmoid(assessor, screen, progress) if start_from_heuristic else None
    start = heuristic.evaluation.plan if heuristic else None
    runs = [
        timed_genetic(assessor, seed, population, generations, screen, start, progress)
        for population in populations
    ]
    result = assessor.recommend("ga", runs)
    return replace(result, runs=(heuristic, *runs)) if heuristic else result


def timed_sigmoid(assessor: Assessor, screen: bool, progress: Progress) -> MethodRun:
    from capalloc_cli.methods.paper.sigmoid import run_sigmoid

    started = time.perf_counter()
    run = run_sigmoid(assessor.ranking_study, screen=screen, progress=progress)
    seconds = time.perf_counter() - started
    return assessor.run("sigmoid", run.plan, seconds, run.flow_count, sigmoid=run)


def timed_genetic(
    assessor: Assessor,
    seed: int,
    population: int,
    generations: int,
    screen: bool,
    start: Plan | None,
    progress: Progress,
) -> MethodRun:
    from capalloc_cli.methods.paper.genetic import run_genetic

    started = time.perf_counter()
    run = run_genetic(
        assessor.ranking_study,
        seed=seed,
        population=population,
        generations=generations,
        screen=screen,
        start=start,
        progress=progress,
    )
    seconds = time.perf_counter() - started
    return assessor.run("ga", run.plan, seconds, run.flow_count, genetic=run)
