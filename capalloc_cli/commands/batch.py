"""The `batch` command."""

from dataclasses import asdict
from pathlib import Path

import click

from capalloc_cli.commands import options
from capalloc_cli.commands.options import Stopping
from capalloc_cli.commands.process import Exit
from capalloc_cli.commands.reading import Reading, reading_options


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
@options.format_option("csv")
@options.output_option
@options.quiet_option
@reading_options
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

    Each study gives a CSV row or a JSON line, in the order of the arguments. With --output, the
    same command resumes a run that was killed, and repeats only the studies that failed or whose
    inputs changed. A table is printed at the end, and does not resume.
    """
    from capalloc_cli.commands.batching.run import run_batch
    from capalloc_cli.commands.batching.tasks import plan_tasks

    if jobs and scheduler:
        raise click.UsageError("--jobs counts local processes; leave it out with --scheduler")
    settings = {"method": method, "screen": screen, **asdict(stopping)}
    chosen = options.format_for(format, output, "csv")
    as_table = chosen == "table"
    tasks = plan_tasks(cases, vary, reading, settings, "json" if as_table else chosen)
    if not run_batch(
        tasks, jobs=jobs, scheduler=scheduler, output=output, as_table=as_table, quiet=quiet
    ):
        click.get_current_context().exit(Exit.FAILED)
