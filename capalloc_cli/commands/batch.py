"""The `batch` command."""

from dataclasses import asdict
from pathlib import Path

import click

from capalloc_cli.commands import options
from capalloc_cli.commands.options import Reading, Stopping
from capalloc_cli.commands.process import Exit


@click.command()
@click.argument("cases", metavar="CASE...", nargs=-1, required=True, type=options.CASE)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=A,B,...",
    help="Study each value of a case key. Several give every combination.",
)
@click.option("-j", "--jobs", type=click.IntRange(min=1), help="Processes; by default one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@options.method_option
@options.stopping_options
@options.screen_option
@click.option(
    "--format",
    type=click.Choice(["csv", "json"]),
    help="A CSV row or a JSON line per study. By default csv, or as the name of --output ends.",
)
@options.output_option
@options.quiet_option
@options.reading_options
def batch(
    cases: tuple[str, ...],
    vary: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    method: str,
    stopping: Stopping,
    screen: bool,
    format: str | None,
    output: Path | None,
    quiet: bool,
    reading: Reading,
) -> None:
    """Allocate for many cases, or over a grid of values.

    Rows come in the order of the arguments. With --output, the same command resumes a run that
    was killed, and repeats only the studies that failed or whose inputs changed.
    """
    from capalloc_cli.commands.batching.run import run_batch
    from capalloc_cli.commands.batching.tasks import plan_tasks

    if jobs and scheduler:
        raise click.UsageError("--jobs counts local processes; leave it out with --scheduler")
    settings = {"method": method, "screen": screen, **asdict(stopping)}
    row_format = options.format_for(format, output, "csv")
    tasks = plan_tasks(cases, vary, reading, settings, row_format)
    if not run_batch(tasks, jobs=jobs, scheduler=scheduler, output=output, quiet=quiet):
        click.get_current_context().exit(Exit.FAILED)
