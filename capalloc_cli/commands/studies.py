"""The commands that study one case. Each imports its work when it runs, to keep --help quick."""

from typing import TYPE_CHECKING, Any

import click

from capalloc_cli.commands import options
from capalloc_cli.commands.options import ATTACHMENTS, CASE, SCREEN, STOPPING, WRITING, case_command
from capalloc_cli.model.settings import MAX_FRONTIER_ROWS

if TYPE_CHECKING:
    from capalloc_cli.commands.study_run import StudyRun

_PLAN = click.Option(
    ["--plan"],
    required=True,
    type=options.FILE_OR_DASH,
    metavar="PLAN",
    help="Banks as text, a saved JSON result, or - for one on standard input.",
)
_MAX_SITES = click.Option(
    ["--max-sites"],
    type=click.IntRange(1, MAX_FRONTIER_ROWS),
    metavar="N",
    help="The last row. By default banks.max_sites, or as many as the cheapest plan has.",
)


def _start(**values: Any) -> "StudyRun":
    from capalloc_cli.commands.study_run import StudyRun

    return StudyRun(**values)


@case_command(CASE, options.METHOD, *STOPPING, SCREEN, *ATTACHMENTS, *WRITING)
def allocate(**values: Any) -> None:
    """Find the cheapest plan, and prove how close it is."""
    from capalloc_cli import api

    run = _start(**values)
    with run.progress() as progress:
        result = api.allocate(run.case, progress=progress, **run.settings)
    run.finish(result)


@case_command(CASE, *WRITING)
def basecase(**values: Any) -> None:
    """Losses, their cost and voltages with no new banks."""
    from capalloc_cli.methods.workflows.studies import base_case

    run = _start(**values)
    run.record_and_finish(base_case(run.case.study))


@case_command(CASE, _PLAN, *ATTACHMENTS, *WRITING)
def evaluate(plan: str, **values: Any) -> None:
    """Evaluate a plan of your own, or a saved one.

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
    from capalloc_cli.commands.study_run import read_plan
    from capalloc_cli.methods.workflows.studies import evaluate_plan
    from capalloc_cli.readers.plans import plan_to_text

    given, file = read_plan(plan, values["case"], values["reading"]["level"])
    run = _start(**values, plan_file=file, plan=plan_to_text(given))
    run.record_and_finish(evaluate_plan(run.case.study, given))


@case_command(CASE, *WRITING)
def screen(**values: Any) -> None:
    """The sensitivity index S and the candidate buses."""
    from capalloc_cli.methods.workflows.studies import screen_buses

    run = _start(**values)
    run.record_and_finish(screen_buses(run.case.study))


@case_command(CASE, *options.GENETIC, SCREEN, *ATTACHMENTS, *WRITING)
def ga(**values: Any) -> None:
    """Run the paper's reference genetic algorithm."""
    from capalloc_cli.methods.workflows.studies import genetic_study

    run = _start(**values)
    run.tell_genetic_time()
    run.search(genetic_study)


@case_command(CASE, *options.GENETIC, *STOPPING, SCREEN, *WRITING)
def compare(**values: Any) -> None:
    """The methods side by side: cost, time and solves."""
    from capalloc_cli.methods.workflows import allocation

    run = _start(**values)
    run.tell_genetic_time()
    run.search(allocation.compare)


@case_command(CASE, _MAX_SITES, *STOPPING, *ATTACHMENTS, *WRITING)
def frontier(**values: Any) -> None:
    """The best plan and its saving for at most 1, 2, 3... sites.

    The report and the exports are of the last row's plan.
    """
    from capalloc_cli.methods.workflows import frontier as workflow

    _start(**values).search(workflow.frontier)
