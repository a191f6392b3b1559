"""The `frontier` command."""

from dataclasses import asdict

import click

from capalloc_cli.commands import options
from capalloc_cli.commands.options import Attachments, Stopping, Writing
from capalloc_cli.commands.reading import Reading, reading_options
from capalloc_cli.model.defaults import MAX_FRONTIER_ROWS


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
