"""A batch from start to end: rows go out in a stable order, each as soon as it can."""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from capalloc_cli.commands.batching.journal import refuse_other_files, resumable_output
from capalloc_cli.commands.batching.local import run_locally
from capalloc_cli.commands.batching.rows import Row, Unchanged, header
from capalloc_cli.commands.batching.tasks import KEY_PART_LENGTH, Task
from capalloc_cli.commands.streams import progress_bar, send_data, send_tables, tell
from capalloc_cli.reports.files import check_outputs, is_stream


def run_batch(
    tasks: Sequence[Task],
    *,
    jobs: int | None,
    scheduler: str | None,
    output: Path | None,
    as_table: bool,
    quiet: bool,
) -> bool:
    """Whether every study gave a plan within its limits."""
    if output:
        check_outputs([output], {Path(task.case) for task in tasks})
    tally: Counter[str] = Counter()
    with ExitStack() as stack:
        run = partial(run_locally, jobs=jobs)
        if scheduler:
            from capalloc_cli.commands.batching.cluster import connect, run_on_cluster

            run = partial(run_on_cluster, client=stack.enter_context(connect(scheduler)))
        file = None
        write: Callable[[str], None] = partial(send_data, path=output)
        if as_table:
            write = stack.enter_context(_table_at_the_end(output))
        elif output and not is_stream(output):
            file = stack.enter_context(resumable_output(output, tasks[0].row_format))
            tasks, write = _with_finished_keys(tasks, file.finished), file.write
        # On a terminal the rows themselves show the progress.
        rows_are_shown = output is None and sys.stdout.isatty() and not as_table
        progress = stack.enter_context(progress_bar(wanted=not (quiet or rows_are_shown)))

        write(header(tasks[0]))
        early: dict[int, Row] = {}
        for index, outcome in stack.enter_context(closing(run(tasks))):
            if isinstance(outcome, Row):
                early[index] = outcome
                if file:
                    file.keep(outcome)
            elif file:
                early[index] = file.finished[outcome.key]
            tally["unchanged"] += isinstance(outcome, Unchanged)
            while (row := early.pop(tally["written"], None)) is not None:
                write(row.line)
                if row.error:
                    tell("error", _failure_words(tasks[tally["written"]], row))
                tally.update(["written", row.status])
            progress("studies", tally["written"] + len(early), len(tasks))
    if not quiet:
        counts = [
            f"{tally[name]:,} {name}" for name in ("ok", "infeasible", "error") if tally[name]
        ]
        reused = f"; {tally['unchanged']:,} kept from an earlier run" if tally["unchanged"] else ""
        tell("studies", ", ".join(counts) + reused)
    return tally["ok"] == len(tasks)


@contextmanager
def _table_at_the_end(output: Path | None) -> Iterator[Callable[[str], None]]:
    """Gives a function that takes the JSON lines."""
    from capalloc_cli.reports.terminal.batch import TITLE, batch_table

    if output and not is_stream(output):
        refuse_other_files(output, TITLE)
    lines: list[str] = []
    yield lines.append
    send_tables(batch_table(map(json.loads, filter(None, lines))), output)


def _with_finished_keys(tasks: Sequence[Task], keys: Iterable[str]) -> list[Task]:
    by_identity = defaultdict(set)
    for key in keys:
        by_identity[key[:KEY_PART_LENGTH]].add(key)
    return [replace(task, finished_keys=frozenset(by_identity[task.identity])) for task in tasks]


def _failure_words(task: Task, row: Row) -> str:
    study = " ".join([task.case, *(f"{key}={value}" for key, value in task.varied.items())])
    return row.error if row.error.startswith(f"{study}:") else f"{study}: {row.error}"
