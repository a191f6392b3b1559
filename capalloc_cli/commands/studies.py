"""The commands that study one case. Each imports its work when it runs, to keep --help quick."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from capalloc_cli.commands import options
from capalloc_cli.commands.options import (
    Attachments,
    Breeding,
    Reading,
    Stopping,
    Writing,
    reading_options,
)
from capalloc_cli.model.settings import MAX_FRONTIER_ROWS

if TYPE_CHECKING:
    from capalloc_cli.model.result import AllocationMethod

_case_argument = click.argument("case", type=options.CASE)


@click.command()
@_case_argument
@options.method_option
@options.stopping_options
@options.screen_option
@options.attachments_options
@options.writing_options
@reading_options
def allocate(
    case: str,
    method: "AllocationMethod",
    stopping: Stopping,
    screen: bool,
    attachments: Attachments,
    writing: Writing,
    reading: Reading,
) -> None:
    """Find the cheapest plan, and prove how close it is."""
    from capalloc_cli import api
    from capalloc_cli.commands.study_run import StudyRun

    run = StudyRun(case, reading, writing, attachments)
    with run.progress() as progress:
        result = api.allocate(
            run.case, method=method, screen=screen, progress=progress, **asdict(stopping)
        )
    run.finish(result)


@click.command()
@_case_argument
@options.writing_options
@reading_options
def basecase(case: str, writing: Writing, reading: Reading) -> None:
    """Losses, their cost and voltages with no new banks."""
    from capalloc_cli.commands.study_run import StudyRun
    from capalloc_cli.methods.workflows.studies import base_case

    run = StudyRun(case, reading, writing)
    run.record_and_finish(base_case(run.case.study))


@click.command()
@_case_argument
@click.option(
    "--plan",
    required=True,
    type=options.CASE,
    metavar="PLAN",
    help="Banks as text, a saved JSON result, or - for one on standard input.",
)
@options.attachments_options
@options.writing_options
@reading_options
def evaluate(
    case: str, plan: str, attachments: Attachments, writing: Writing, reading: Reading
) -> None:
    """Price a plan of your own, or a saved one.

    \b
    PLAN lists banks, with commas between:
      12:200               one fixed 200 kvar bank at bus 12
      61:200x2             two of them at bus 61
      61:200@medium+heavy  a switched bank, on at these levels
      "Mill Rd, 4":200     a name that holds , : or +
      move cap_18 to 30    an existing bank, with banks.existing
      remove cap_18
      retune cap_18@heavy
      none                 no banks
    """
    from capalloc_cli.commands.study_run import GivenPlan, StudyRun
    from capalloc_cli.methods.workflows.studies import evaluate_plan
    from capalloc_cli.readers.plans import plan_to_text

    given = GivenPlan.read(plan, case)
    run = StudyRun(case, reading, writing, attachments, other_inputs=given.files)
    plan_of_case = given.at_level(reading.level)
    result = evaluate_plan(run.case.study, plan_of_case)
    run.record_and_finish(result, plan=plan_to_text(plan_of_case))


@click.command()
@_case_argument
@options.writing_options
@reading_options
def screen(case: str, writing: Writing, reading: Reading) -> None:
    """The sensitivity index S and the candidate buses."""
    from capalloc_cli.commands.study_run import StudyRun
    from capalloc_cli.methods.workflows.studies import screen_buses

    run = StudyRun(case, reading, writing)
    run.record_and_finish(screen_buses(run.case.study))


@click.command()
@_case_argument
@options.breeding_options
@options.screen_option
@options.attachments_options
@options.writing_options
@reading_options
def ga(
    case: str,
    breeding: Breeding,
    screen: bool,
    attachments: Attachments,
    writing: Writing,
    reading: Reading,
) -> None:
    """Run the paper's reference genetic algorithm."""
    from capalloc_cli.commands.study_run import StudyRun
    from capalloc_cli.methods.workflows.studies import genetic_study

    run = StudyRun(case, reading, writing, attachments)
    run.tell_genetic_time(breeding)
    settings = {**asdict(breeding), "screen": screen}
    with run.progress() as progress:
        result = genetic_study(run.case.study, progress=progress, **settings)
    run.record_and_finish(result, **settings)


@click.command()
@_case_argument
@options.breeding_options
@options.stopping_options
@options.screen_option
@options.writing_options
@reading_options
def compare(
    case: str,
    breeding: Breeding,
    stopping: Stopping,
    screen: bool,
    writing: Writing,
    reading: Reading,
) -> None:
    """The methods side by side: cost, time and solves."""
    from capalloc_cli.commands.study_run import StudyRun
    from capalloc_cli.methods.workflows import allocation

    run = StudyRun(case, reading, writing)
    run.tell_genetic_time(breeding)
    settings = {**asdict(breeding), **asdict(stopping), "screen": screen}
    with run.progress() as progress:
        result = allocation.compare(run.case.study, progress=progress, **settings)
    run.record_and_finish(result, **settings)


@click.command()
@click.argument("case", type=options.CASE)
@click.option(
    "--max-sites",
    type=click.IntRange(1, MAX_FRONTIER_ROWS),
    metavar="N",
    help="The last row. By default banks.max_sites, or as many as the cheapest plan has.",
)
@options.stopping_options
@options.attachments_options
@options.writing_options
@reading_options
def frontier(
    case: str,
    max_sites: int | None,
    stopping: Stopping,
    attachments: Attachments,
    writing: Writing,
    reading: Reading,
) -> None:
    """The best plan and its saving for at most 1, 2, 3... sites.

    The report and the exports are of the last row's plan.
    """
    from capalloc_cli.commands.study_run import StudyRun
    from capalloc_cli.methods.workflows import frontier as workflow

    run = StudyRun(case, reading, writing, attachments)
    settings = {"max_sites": max_sites, **asdict(stopping)}
    with run.progress() as progress:
        result = workflow.frontier(run.case.study, progress=progress, **settings)
    run.record_and_finish(result, **settings)
