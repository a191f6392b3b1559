"""A study's line of output, and reading such lines back."""

import csv
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from capalloc_cli.commands.batching.tasks import Task
from capalloc_cli.reports.plain_text import csv_line

KEY = "study_key"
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
)
_STATUS_COLUMN = -len(FIGURES) - 3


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


def header(task: Task) -> str:
    if task.row_format == "json":
        return ""
    return csv_line(["case", *task.varied, "status", *FIGURES, "error", KEY])


def make_row(
    task: Task, status: str, key: str = "", fields: Mapping[str, Any] = {}, error: str = ""
) -> Row:
    """`fields` is the JSON result, or for CSV the FIGURES."""
    varied = {name: _typed(value) for name, value in task.varied.items()}
    if task.row_format == "json":
        own = {KEY: key or None, "case": task.case, "vary": varied, "status": status}
        line = json.dumps({**own, "error": error or None, **fields}, allow_nan=False) + "\n"
    else:
        figures = map(fields.get, FIGURES)
        line = csv_line([task.case, *task.varied.values(), status, *figures, error, key])
    return Row(status, key, line, error)


def error_row(task: Task, message: str) -> Row:
    return make_row(task, "error", error=message.replace("\n", " | "))


def finished_row(line: str, row_format: str) -> Row | None:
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
