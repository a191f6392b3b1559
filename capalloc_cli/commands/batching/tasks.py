"""The studies of a batch: every case at every combination of the varied values."""

import hashlib
import itertools
import math
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from capalloc_cli import __version__
from capalloc_cli.commands.reading import Reading
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.text import read_stream

MAX_STUDIES = 1_000_000
KEY_PART_LENGTH = 16

_VALUE_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class Task:
    case: str
    varied: Mapping[str, str]
    reading: Reading  # with the varied values among its overrides
    settings: Mapping[str, Any]  # of `allocate`
    row_format: str
    content: bytes | None = None  # the case, if it came from standard input
    finished_keys: frozenset[str] = frozenset()  # of this study's rows from earlier runs

    @property
    def identity(self) -> str:
        """A hash of all that decides the row, except what the input files hold."""
        parts = (__version__, self.case, self.varied, self.reading, self.settings, self.row_format)
        return _short_hash(ascii(parts))

    def key(self, case_name: str, input_hash: str) -> str:
        return f"{self.identity}-{_short_hash(ascii([case_name, input_hash]))}"


def plan_tasks(
    cases: Sequence[str],
    vary: Sequence[str],
    reading: Reading,
    settings: Mapping[str, Any],
    row_format: str,
) -> list[Task]:
    """In the order of the rows: by case, and the last --vary changes fastest."""
    grid = _parse_grid(vary)
    count = len(cases) * math.prod(map(len, grid.values()))
    if count > MAX_STUDIES:
        message = f"{count:,} studies are over the limit of {MAX_STUDIES:,}; split the batch"
        raise InputError(Problem("--vary", "", message))
    piped = read_stream(sys.stdin.buffer, "standard input") if "-" in cases else None
    tasks = []
    for case, *values in itertools.product(cases, *grid.values()):
        varied = dict(zip(grid, values, strict=True))
        overrides = (*reading.overrides, *(f"{key}={value}" for key, value in varied.items()))
        content = piped if case == "-" else None
        tasks.append(
            Task(case, varied, replace(reading, overrides=overrides), settings, row_format, content)
        )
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
