"""A grid of cells, whichever kind of file it came from."""

import re
from dataclasses import dataclass
from typing import Literal

from capalloc_cli.model.errors import InputError, Problem

MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000

_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?[0-9][0-9.,'’\s]*+(?:[eE][-+]?[0-9]++)?%?")


@dataclass(frozen=True)
class Unreadable:
    """A workbook cell that holds no usable value."""

    reason: str
    when: str | None = None  # a date or a time of day, in ISO form

    def __str__(self) -> str:
        return self.reason


Cell = str | float | Unreadable  # text is trimmed, and an empty cell is ""
Row = list[Cell]


@dataclass(frozen=True, eq=False)
class Sheet:
    file: str
    name: str  # empty for a text file
    rows: list[Row]  # the first is row 1
    # In "spaced" text no cell can be empty, so only a full row can be matched to the header.
    layout: Literal["workbook", "separated", "spaced"]
    separator: str = ""
    is_legacy_text: bool = False  # its code page was assumed

    def place(self, row_number: int) -> str:
        return f"sheet {self.name!r} row {row_number}" if self.name else f"row {row_number}"

    def problem(self, row_number: int, message: str) -> Problem:
        return Problem(self.file, self.place(row_number), message)


def looks_numeric(cell: Cell) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, float)


def check_size(file: str, row_count: int, cell_count: int) -> None:
    if row_count > MAX_ROWS or cell_count > MAX_CELLS:
        message = f"larger than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells"
        raise InputError(Problem(file, "", message))
