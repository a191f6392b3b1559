"""The `batch` command: many studies, a row each, in an output that a killed run can resume."""

import csv
import hashlib
import itertools
import json
import math
import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from capalloc_cli import __version__
from capalloc_cli.commands import options
from capalloc_cli.commands.options import Reading, case_command
from capalloc_cli.commands.outputs import Exit, Outputs, is_stream, tell, write_file, writing
from capalloc_cli.commands.workers import Task, piped_cases, task_runner
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.reports.blocks import csv_line

if TYPE_CHECKING:
    from capalloc_cli.api import Case
    from capalloc_cli.model.result import Result

MAX_STUDIES = 1_000_000
KEY_PART_LENGTH = 16

_VALUE_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
KEY = "study_key"

_VARY = click.Option(
    ["--vary"],
    multiple=True,
    metavar="KEY=A,B,...",
    help="Study each value of a case key. Several give every combination.",
)


@case_command(
    options.CASES,
    _VARY,
    *options.WORKERS,
    options.METHOD,
    *options.STOPPING,
    options.SCREEN,
    options.format_option("csv"),
    options.OUTPUT,
    options.QUIET,
)
def batch(
    cases: Sequence[str],
    vary: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
    reading: Reading,
    outputs: Outputs,
    **settings: Any,
) -> None:
    """Allocate for many cases, or over a grid of values.

    Each study gives a CSV row or a JSON line, in the order of the arguments. With --output, the
    same command resumes a run that was killed, and repeats only the studies that failed or whose
    inputs changed. A table is printed at the end, and does not resume.
    """
    chosen, output = outputs.format_or("csv"), outputs.output
    tasks = _tasks(cases, vary, reading, settings, "csv" if chosen == "csv" else "json")
    outputs.refuse_unwritable(map(Path, cases))
    file = output if output and not is_stream(output) else None
    # On a terminal the rows themselves show the progress.
    rows_are_shown = output is None and sys.stdout.isatty() and chosen != "table"
    show_progress = not (outputs.quiet or rows_are_shown)
    with task_runner(jobs, scheduler, "studies", show_progress=show_progress) as run:
        if chosen == "table":
            from capalloc_cli.reports.terminal import BATCH_TITLE, batch_table

            if file:
                _refuse_other_files(file, BATCH_TITLE)
            lines: list[str] = []
            tally = _write_in_order(tasks, run(tasks), lines.append)
            outputs.send_paragraphs([[batch_table(map(json.loads, lines))]])
        elif file:
            tally = _resume(tasks, run, file)
        else:
            tally = _write_in_order(tasks, run(tasks), outputs.send_data)
    counts = [f"{tally[name]:,} {name}" for name in ("ok", "infeasible", "error") if tally[name]]
    reused = f"; {tally['kept']:,} kept from an earlier run" if tally["kept"] else ""
    outputs.note(", ".join(counts) + reused, kind="studies")
    if tally["ok"] < len(tasks):
        click.get_current_context().exit(Exit.FAILED)


@dataclass(frozen=True)
class BatchRow:
    status: str  # ok, infeasible or error
    key: str  # empty unless the study need not run again
    line: str
    error: str = ""
    is_kept: bool = False  # from an earlier run


Rows = Iterator[tuple[int, BatchRow]]  # each with its task's index, as they end


@dataclass(frozen=True)
class BatchTask(Task[BatchRow]):
    varied: Mapping[str, str]  # also among the overrides of `reading`
    row_format: str
    finished: Mapping[str, BatchRow] = field(default_factory=dict)  # by earlier runs, by key

    @property
    def identity(self) -> str:
        """A hash of all that decides the row, except what the input files hold."""
        reading = sorted(self.reading.items())
        parts = (__version__, self.case, self.varied, reading, self.settings, self.row_format)
        return _short_hash(ascii(parts))

    def key(self, case: "Case") -> str:
        return f"{self.identity}-{_short_hash(ascii([case.name, case.input_hash]))}"

    def known(self, case: "Case") -> BatchRow | None:
        return self.finished.get(self.key(case))

    def solve(self, case: "Case") -> BatchRow:
        from capalloc_cli.api import allocate
        from capalloc_cli.reports.result_data import result_to_dict

        result = allocate(case, **self.settings)
        if self.row_format == "json":
            fields = result_to_dict(result)
        else:
            fields = {name: figure(result) for name, figure in FIGURES.items()}
        return self._row("ok" if result.feasible else "infeasible", self.key(case), fields)

    def failed(self, message: str) -> BatchRow:
        return self._row("error", "", {}, message.replace("\n", " | "))

    @property
    def header(self) -> str:
        if self.row_format == "json":
            return ""
        return csv_line(["case", *self.varied, "status", *FIGURES, "error", KEY])

    def _row(self, status: str, key: str, fields: Mapping[str, Any], error: str = "") -> BatchRow:
        """`fields` is the JSON result, or for CSV the FIGURES."""
        varied = {name: _typed(value) for name, value in self.varied.items()}
        if self.row_format == "json":
            own = {KEY: key or None, "case": self.case, "vary": varied, "status": status}
            line = json.dumps({**own, "error": error or None, **fields}, allow_nan=False) + "\n"
        else:
            figures = map(fields.get, FIGURES)
            line = csv_line([self.case, *self.varied.values(), status, *figures, error, key])
        return BatchRow(status, key, line, error)


def _plan_text(result: "Result") -> str:
    from capalloc_cli.readers.plans import plan_to_text

    return plan_to_text(result.plan)


def _energy_figures(prefix: str, evaluation: str) -> dict[str, Callable[["Result"], object]]:
    """`evaluation` names the result's attribute that they are taken from."""

    def power_factors(result: "Result") -> str:
        levels = getattr(result, evaluation).levels
        return " ".join(f"{state.name}={state.power_factor:.4f}" for state in levels)

    keys = ("losses_mwh", "load_mwh", "bought_mwh", "peak_kw")
    energy = {prefix + key: attrgetter(f"{evaluation}.energy.{key}") for key in keys}
    return {**energy, f"{prefix}power_factors": power_factors}


# The CSV columns between the status and the error.
FIGURES: dict[str, Callable[["Result"], object]] = {
    "method": lambda result: result.method,
    "feasible": lambda result: result.feasible,
    "total_cost": lambda result: result.evaluation.total_cost,
    "loss_cost": lambda result: result.evaluation.loss_cost,
    "bank_cost": lambda result: result.evaluation.bank_cost,
    "base_cost": lambda result: result.base.total_cost,
    "lower_bound": lambda result: result.lower_bound,
    "gap": lambda result: result.gap,
    "profile_total_cost": lambda result: result.final.total_cost if result.profile else None,
    "net_present_value": lambda result: result.economics.net_present_value,
    "payback_years": lambda result: result.economics.payback_years,
    "bank_count": lambda result: result.plan.bank_count,
    "total_kvar": lambda result: result.plan.total_kvar,
    "plan": _plan_text,
    "vmin_pu": lambda result: result.final.lowest_voltage.vmin_pu,
    "vmin_bus": lambda result: result.final.lowest_voltage.vmin_bus,
    "notes": lambda result: " | ".join(result.notes),
    "warnings": lambda result: " | ".join(result.warnings),
    "currency": lambda result: result.study.costs.currency,
    "controlled_total_cost": lambda result: result.controls and result.controls.total_cost,
    "controlled_feasible": lambda result: result.controls and result.controls.feasible,
    **_energy_figures("", "final"),
    **_energy_figures("base_", "final_base"),
}


def _finished_row(line: str, row_format: str) -> BatchRow | None:
    """The row, if the line is whole and its study need not run again."""
    try:
        if row_format == "json":
            fields = json.loads(line)
            status, key = fields["status"], fields[KEY]
        else:
            cells = next(csv.reader([line]))
            status, key = cells[-len(FIGURES) - 3], cells[-1]
    except (ValueError, LookupError, TypeError, csv.Error):
        return None
    finished = status in ("ok", "infeasible") and isinstance(key, str) and line.endswith("\n")
    return BatchRow(status, key, line, is_kept=True) if finished else None


def _typed(value: str) -> object:
    """A number, list or the like where the text is one in strict JSON; else the text."""
    try:
        return json.loads(json.dumps(json.loads(value), allow_nan=False))
    except (ValueError, RecursionError):
        return value


def _tasks(
    cases: Sequence[str],
    vary: Sequence[str],
    reading: Reading,
    settings: Mapping[str, Any],
    row_format: str,
) -> list[BatchTask]:
    """In the order of the rows: by case, and the last --vary changes fastest."""
    grid = _parse_grid(vary)
    count = len(cases) * math.prod(map(len, grid.values()))
    if count > MAX_STUDIES:
        message = f"{count:,} studies are over the limit of {MAX_STUDIES:,}; split the batch"
        raise InputError(Problem("--vary", "", message))
    piped = piped_cases(cases)
    tasks = []
    for case, *values in itertools.product(cases, *grid.values()):
        varied = dict(zip(grid, values, strict=True))
        overrides = (*reading["overrides"], *(f"{key}={value}" for key, value in varied.items()))
        own = {**reading, "overrides": overrides}
        tasks.append(BatchTask(case, own, settings, piped.get(case), varied, row_format))
    return tasks


def _parse_grid(vary: Sequence[str]) -> dict[str, list[str]]:
    grid: dict[str, list[str]] = {}
    for text in vary:
        key, _, listed = text.partition("=")
        key, values = key.strip(), _split_values(listed)
        if not key or not all(values):
            message = "write KEY=VALUE,VALUE, as in costs.energy_per_kwh=0.04,0.06"
            raise InputError(Problem("--vary", repr(text), message))
        if key in grid:
            raise InputError(Problem("--vary", key, "given twice; list all its values in one"))
        grid[key] = values
    return grid


def _split_values(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes, so that a value may be a YAML list."""
    values, depth = [""], 0
    for token in _VALUE_TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values]


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:KEY_PART_LENGTH]


def _write_in_order(
    tasks: Sequence[BatchTask], rows: Rows, write: Callable[[str], None]
) -> Counter[str]:
    """Returns how many rows have each status, and how many were "kept" from an earlier run."""
    if header := tasks[0].header:
        write(header)
    tally: Counter[str] = Counter()
    early: dict[int, BatchRow] = {}
    written = 0
    for index, ended in rows:
        early[index] = ended
        while row := early.pop(written, None):
            write(row.line)
            if row.error:
                tell("error", _failure_words(tasks[written], row))
            tally.update({row.status: 1, "kept": row.is_kept})
            written += 1
    return tally


def _failure_words(task: BatchTask, row: BatchRow) -> str:
    study = " ".join([task.case, *(f"{key}={value}" for key, value in task.varied.items())])
    return row.error if row.error.startswith(f"{study}:") else f"{study}: {row.error}"


def _resume(
    tasks: Sequence[BatchTask], run: Callable[[Sequence[BatchTask]], Rows], path: Path
) -> Counter[str]:
    """As `_write_in_order`, to a file whose finished studies are not run again.

    The output takes rows in their order, so a study that ends early must wait. Each is therefore
    appended at once to a journal beside it, which also keeps the earlier runs' rows while the
    output is written anew. The journal goes when the batch is complete.
    """
    journal_path = path.with_name(f"{path.name}.journal")

    def append(stream: BinaryIO, line: str) -> None:
        with writing(path):
            stream.write(line.encode())
            stream.flush()

    def journalled(rows: Rows) -> Rows:
        for index, row in rows:
            if row.key and not row.is_kept:
                append(journal, row.line)
            yield index, row

    with ExitStack() as stack:
        with writing(path):
            _refuse_other_files(path, KEY)
            finished: dict[str, dict[str, BatchRow]] = defaultdict(dict)  # by identity, then key
            for line in _lines(path) + _lines(journal_path):
                if row := _finished_row(line, tasks[0].row_format):
                    finished[row.key[:KEY_PART_LENGTH]][row.key] = row
            output = stack.enter_context(path.open("ab"))
            _lock(output, path)
            kept = (row.line for rows in finished.values() for row in rows.values())
            write_file(journal_path, "".join(kept))
            output.truncate(0)
            journal = stack.enter_context(journal_path.open("ab"))
        tasks = [replace(task, finished=finished[task.identity]) for task in tasks]
        tally = _write_in_order(tasks, journalled(run(tasks)), partial(append, output))
        with writing(path):
            os.fsync(output.fileno())
            journal.close()
            journal_path.unlink()
    return tally


def _lines(path: Path) -> list[str]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        return list(stream)


def _refuse_other_files(path: Path, mark: str) -> None:
    """Which tables the cases name is not known yet, so only a batch's own output is replaced."""
    with writing(path):
        first = next(iter(_lines(path)), "")
    if first.strip() and mark not in first:
        message = "this is not the output of a batch; remove it, or name another file"
        raise InputError(Problem(str(path), "", message))


def _lock(stream: BinaryIO, path: Path) -> None:
    """Two batches on one file would mix their rows. Not every system has such locks."""
    try:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        message = "another batch is writing this file; wait for it, or name another file"
        raise InputError(Problem(str(path), "", message)) from None
    except (ImportError, OSError):
        return
