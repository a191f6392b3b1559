"""Keeping the user's text as text, in a terminal and in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable

# Control characters, line separators, lone surrogates, and marks that reorder the text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")


def printable(text: str) -> str:
    """One line in which a terminal finds no command."""
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], text)


def csv_line(values: Iterable[object]) -> str:
    """Always a single line, with its line end."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(_cell, values))
    return line.getvalue()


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
