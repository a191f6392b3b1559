"""What output is made of: blocks, which the terminal and the page each draw, and lines of CSV.

In all of them the user's text stays text, and never becomes a command or a formula.
"""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

MAX_LEVEL_COLUMNS = 4
# Control characters, line separators, lone surrogates, and marks that reorder the text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")

Tone = Literal["plain", "strong", "note", "heading", "good", "caution", "bad"]


@dataclass(frozen=True)
class Text:
    words: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Bullets:
    heading: str
    items: Sequence[str]
    tone: Tone = "heading"
    most: int | None = 5  # of the items are shown


@dataclass(frozen=True)
class Table:
    """One with no rows is not drawn."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text: Collection[int] = (0,)  # the columns that are aligned left; the others hold numbers
    most: int | None = 25  # of the rows are shown
    note: str = ""
    flagged: int | None = None  # a column in which anything but "-" calls for attention


Block = Text | Bullets | Table
Blocks = Iterable[Block]


def of_columns(title: str, columns: Mapping[str, Sequence[str]], **style: Any) -> Table:
    """From each column's header and its cells."""
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)), **style)


def by_level(
    title: str, names: Sequence[str], figures: Mapping[str, Sequence[str]], note: str = ""
) -> Table:
    """A column per level, as in the paper; a row per level where they would not fit."""
    if len(names) <= MAX_LEVEL_COLUMNS:
        rows = [[label, *values] for label, values in figures.items()]
        return Table(title, ["Level", *names], rows, note=note)
    return of_columns(title, {"Level": names, **figures}, note=note)


def more(entries: Sequence[object], most: int | None, indent: str = "") -> Text:
    """What follows a list or a table of which only the `most` first entries are shown."""
    count = len(entries) - len(entries[:most])
    words = f"{indent}... and {count:,} more; --format json lists them all"
    return Text(words if count else "", "note")


def printable(text: str) -> str:
    """One line in which a terminal finds no command."""
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], text)


def csv_line(values: Iterable[object]) -> str:
    """Always a single line, with its line end."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(_cell, values))
    return line.getvalue()


def csv_table(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> str:
    """A header, and a line for each row. A key that a row lacks gives an empty cell."""
    return csv_line(columns) + "".join(csv_line(map(row.get, columns)) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        value = "+".join(value)
    return _spreadsheet_text(value) if isinstance(value, str) else value


def _spreadsheet_text(text: str) -> str:
    """A cell in which a spreadsheet finds no formula."""
    text = printable(text)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if formula else text
