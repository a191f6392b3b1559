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
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from capalloc_cli import __version__
from capalloc_cli.commands import options
from capalloc_cli.commands.options import Reading, Stopping, reading_options
from capalloc_cli.commands.process import Exit
from capalloc_cli.commands.streams import progress_bar, send_data, send_tables, tell
from capalloc_cli.commands.workers import Task, Workers, piped_case, workers_options
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.reports.files import check_outputs, is_stream, write_file, writing
from capalloc_cli.reports.plain_text import csv_line

if TYPE_CHECKING:
    from capalloc_cli.api import Case
    from capalloc_cli.model.evaluation import Evaluation
    from capalloc_cli.model.result import Result

MAX_STUDIES = 1_000_000
KEY_PART_LENGTH = 16

_VALUE_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
KEY = "study_key"
_ENERGY_KEYS = ("losses_mwh", "load_mwh", "bought_mwh", "peak_kw", "power_factors")
FIGURES = (
    "method",
    "feasible",
    "total_cost",
    "loss_cost",
    "bank_cost",
    "base_cost",
    "lower_bound",
    "gap",
    "profile_total_cost",
    "net_present_value",
    "payback_years",
    "bank_count",
    "total_kvar",
    "plan",
    "vmin_pu",
    "vmin_bus",
    "notes",
    "warnings",
    "currency",
    "controlled_total_cost",
    "controlled_feasible",
    *(f"{when}{key}" for when in ("", "base_") for key in _ENERGY_KEYS),
)
_STATUS_COLUMN = -len(FIGURES) - 3


@click.command()
@click.argument("cases", metavar="CASE...", nargs=-1, required=True, type=options.CASE)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=A,B,...",
    help="Study each value of a case key. Several give every combination.",
)
@workers_options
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
    workers: Workers,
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
    settings = {"method": method, "screen": screen, **asdict(stopping)}
    chosen = options.format_for(format, output, "csv")
    as_table = chosen == "table"
    tasks = _tasks(cases, vary, reading, settings, "json" if as_table else chosen)
    if not _run(tasks, workers, output, as_table=as_table, quiet=quiet):
        click.get_current_context().exit(Exit.FAILED)


@dataclass(frozen=True)
class Row:
    status: str  # ok, infeasible or error
    key: str  # empty unless the study need not run again
    line: str
    error: str = ""


@dataclass(frozen=True)
class Unchanged:
    """An earlier run's row with this key still holds."""

    key: str


@dataclass(frozen=True)
class BatchTask(Task[Row | Unchanged]):
    varied: Mapping[str, str]  # also among the overrides of `reading`
    settings: Mapping[str, Any]  # of `allocate`
    row_format: str
    finished_keys: frozenset[str] = frozenset()  # of this study's rows from earlier runs

    @property
    def identity(self) -> str:
        """A hash of all that decides the row, except what the input files hold."""
        parts = (__version__, self.case, self.varied, self.reading, self.settings, self.row_format)
        return _short_hash(ascii(parts))

    def key(self, case: "Case") -> str:
        return f"{self.identity}-{_short_hash(ascii([case.name, case.input_hash]))}"

    def known(self, case: "Case") -> Unchanged | None:
        return Unchanged(key) if (key := self.key(case)) in self.finished_keys else None

    def solve(self, case: "Case") -> Row:
        from capalloc_cli.api import allocate
        from capalloc_cli.reports.result_json import result_to_dict

        result = allocate(case, **self.settings)
        fields = result_to_dict(result) if self.row_format == "json" else _figures(result)
        return self._row("ok" if result.feasible else "infeasible", self.key(case), fields)

    def failed(self, message: str) -> Row:
        return self._row("error", "", {}, message.replace("\n", " | "))

    @property
    def header(self) -> str:
        if self.row_format == "json":
            return ""
        return csv_line(["case", *self.varied, "status", *FIGURES, "error", KEY])

    def _row(self, status: str, key: str, fields: Mapping[str, Any], error: str = "") -> Row:
        """`fields` is the JSON result, or for CSV the FIGURES."""
        varied = {name: _typed(value) for name, value in self.varied.items()}
        if self.row_format == "json":
            own = {KEY: key or None, "case": self.case, "vary": varied, "status": status}
            line = json.dumps({**own, "error": error or None, **fields}, allow_nan=False) + "\n"
        else:
            figures = map(fields.get, FIGURES)
            line = csv_line([self.case, *self.varied.values(), status, *figures, error, key])
        return Row(status, key, line, error)


def _figures(result: "Result") -> dict[str, Any]:
    from capalloc_cli.readers.plans import plan_to_text
    from capalloc_cli.reports.wording import lowest_voltage

    lowest = lowest_voltage(result.final)
    return {
        "method": result.method,
        "feasible": result.feasible,
        "total_cost": result.evaluation.total_cost,
        "loss_cost": result.evaluation.loss_cost,
        "bank_cost": result.evaluation.bank_cost,
        "base_cost": result.base.total_cost,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "profile_total_cost": result.final.total_cost if result.profile else None,
        "net_present_value": result.economics.net_present_value,
        "payback_years": result.economics.payback_years,
        "bank_count": result.plan.bank_count,
        "total_kvar": result.plan.total_kvar,
        "plan": plan_to_text(result.plan),
        "vmin_pu": lowest.vmin_pu,
        "vmin_bus": lowest.vmin_bus,
        "notes": " | ".join(result.notes),
        "warnings": " | ".join(result.warnings),
        "currency": result.study.costs.currency,
        "controlled_total_cost": result.controls and result.controls.total_cost,
        "controlled_feasible": result.controls and result.controls.feasible,
        **_energy("", result.final),
        **_energy("base_", result.final_base),
    }


def _energy(prefix: str, evaluation: "Evaluation") -> dict[str, Any]:
    factors = " ".join(f"{state.name}={state.power_factor:.4f}" for state in evaluation.levels)
    figures = asdict(evaluation.energy) | {"power_factors": factors}
    return {prefix + key: value for key, value in figures.items()}


def _finished_row(line: str, row_format: str) -> Row | None:
    """The row, if the line is whole and its study need not run again."""
    try:
        if row_format == "json":
            fields = json.loads(line)
            status, key = fields["status"], fields[KEY]
        else:
            cells = next(csv.reader([line]))
            status, key = cells[_STATUS_COLUMN], cells[-1]
    except (ValueError, LookupError, TypeError, csv.Error):
        return None
    finished = status in ("ok", "infeasible") and isinstance(key, str) and line.endswith("\n")
    return Row(status, key, line) if finished else None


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
    piped = piped_case(cases)
    tasks = []
    for case, *values in itertools.product(cases, *grid.values()):
        varied = dict(zip(grid, values, strict=True))
        overrides = (*reading.overrides, *(f"{key}={value}" for key, value in varied.items()))
        own, content = replace(reading, overrides=overrides), piped if case == "-" else None
        tasks.append(BatchTask(case, own, content, varied, settings, row_format))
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


def _run(
    tasks: Sequence[BatchTask],
    workers: Workers,
    output: Path | None,
    *,
    as_table: bool,
    quiet: bool,
) -> bool:
    """Whether every study gave a plan within its limits."""
    if output:
        check_outputs([output], {Path(task.case) for task in tasks})
    tally: Counter[str] = Counter()
    with ExitStack() as stack:
        run = stack.enter_context(workers.runner())
        file = None
        write: Callable[[str], None] = partial(send_data, path=output)
        if as_table:
            write = stack.enter_context(_table_at_the_end(output))
        elif output and not is_stream(output):
            file = stack.enter_context(_resumable_output(output, tasks[0].row_format))
            tasks, write = _with_finished_keys(tasks, file.finished), file.write
        # On a terminal the rows themselves show the progress.
        rows_are_shown = output is None and sys.stdout.isatty() and not as_table
        progress = stack.enter_context(progress_bar(wanted=not (quiet or rows_are_shown)))

        write(tasks[0].header)
        early: dict[int, Row] = {}
        for index, outcome in stack.enter_context(run(tasks)):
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
    from capalloc_cli.reports.terminal import BATCH_TITLE, batch_table

    if output and not is_stream(output):
        _refuse_other_files(output, BATCH_TITLE)
    lines: list[str] = []
    yield lines.append
    send_tables(batch_table(map(json.loads, filter(None, lines))), output)


def _with_finished_keys(tasks: Sequence[BatchTask], keys: Iterable[str]) -> list[BatchTask]:
    by_identity = defaultdict(set)
    for key in keys:
        by_identity[key[:KEY_PART_LENGTH]].add(key)
    return [replace(task, finished_keys=frozenset(by_identity[task.identity])) for task in tasks]


def _failure_words(task: BatchTask, row: Row) -> str:
    study = " ".join([task.case, *(f"{key}={value}" for key, value in task.varied.items())])
    return row.error if row.error.startswith(f"{study}:") else f"{study}: {row.error}"


@dataclass(frozen=True)
class ResumableOutput:
    """The output takes rows in their order, so a study that ends early must wait. Each is therefore
    appended at once to a journal beside it, which also keeps the earlier runs' rows while the
    output is written anew. The journal goes when the batch is complete."""

    finished: dict[str, Row]  # by key, from earlier runs
    _path: Path
    _output: BinaryIO
    _journal: BinaryIO

    def keep(self, row: Row) -> None:
        if row.key:
            self._append(self._journal, row.line)

    def write(self, line: str) -> None:
        self._append(self._output, line)

    def _append(self, stream: BinaryIO, line: str) -> None:
        with writing(self._path):
            stream.write(line.encode())
            stream.flush()


@contextmanager
def _resumable_output(path: Path, row_format: str) -> Iterator[ResumableOutput]:
    journal = path.with_name(f"{path.name}.journal")
    with ExitStack() as stack:
        with writing(path):
            _refuse_other_files(path, KEY)
            rows = (_finished_row(line, row_format) for line in _lines(path) + _lines(journal))
            finished = {row.key: row for row in rows if row}
            output_stream = stack.enter_context(path.open("ab"))
            _lock(output_stream, path)
            write_file(journal, "".join(row.line for row in finished.values()))
            output_stream.truncate(0)
            journal_stream = stack.enter_context(journal.open("ab"))
        yield ResumableOutput(finished, path, output_stream, journal_stream)
        with writing(path):
            os.fsync(output_stream.fileno())
            journal_stream.close()
            journal.unlink()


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
