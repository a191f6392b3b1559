"""The options that would settle what reading asked, with names for columns from their values.

A guess is only ever advice. The files are read again with each round of answers, so the advice is
known to get further.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import Problem
from capalloc_cli.readers.findings import Advice, choice, first_choice, is_choice
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.matrices import spaced_name
from capalloc_cli.readers.tables.naming import (
    Column,
    ColumnNames,
    comparable,
    split_outside_brackets,
)
from capalloc_cli.readers.tables.quantities import FACTOR, may_be_per_unit, unit_in_text
from capalloc_cli.readers.tables.sheets import Cell, Sheet, looks_numeric
from capalloc_cli.readers.tables.table import (
    BLANKS,
    PREVIEW_ROWS,
    DataTable,
    Naming,
    Preview,
    answers_of,
    label_of,
    rough_number,
)

_MOST_ROWS = 5000
_LOAD_OVER_OHM = 5  # loads in kW are at least this many times the ohms beside them
_LEAST_MEAN_OHM = 0.05  # smaller impedances may as well be per unit
_LEAST_RATING = 20
_IN_FULL = {"r": "r_ohm", "x": "x_ohm", "p": "p_kw", "q": "q_kvar"}
# What else a column may be, where the values do not tell.
_OTHERS = {
    "r": ("r_pu", "p_kw", "skip"),
    "x": ("x_pu", "q_kvar", "skip"),
    "p": ("p_mw", "skip"),
    "q": ("q_mvar", "pf", "skip"),
}
_EXTRAS_OF_LINES = ("length_km", "max_a", "b_us")
_EXTRAS_OF_LOADS = ("capacitor_kvar", "generation_kw", "p_kw", "q_kvar")


@dataclass(frozen=True, eq=False)
class _ColumnValues:
    index: int
    cells: list[Cell]

    @cached_property
    def numbers(self) -> Floats:
        return np.array([0.0 if cell in BLANKS else rough_number(cell) for cell in self.cells])

    @cached_property
    def labels(self) -> list[str]:
        """The cells as bus names; empty unless every one could be that."""
        is_label = np.isnan(self.numbers) | (np.nan_to_num(self.numbers) % 1 == 0)
        return list(map(label_of, self.cells)) if is_label.all() and "" not in self.cells else []

    @property
    def is_numeric(self) -> bool:
        return bool(np.isfinite(self.numbers).all())

    def is_among(self, *values: float) -> bool:
        return bool(np.isin(self.numbers, values).all())


def as_table(sheet: Sheet) -> DataTable | None:
    """A sheet's rows of numbers, under the row of text above them if that is as wide."""
    rows = sheet.rows[:_MOST_ROWS]
    is_data = [
        sum(map(looks_numeric, row)) > 1 and not str(row[0]).startswith(("%", "#")) for row in rows
    ]
    data = [row for row, kept in zip(rows, is_data, strict=True) if kept]
    if not data:
        return None
    width = Counter(map(len, data)).most_common(1)[0][0]
    above = [list(map(str, row)) for row in rows[: is_data.index(True)] if any(row)]
    header = [""] * width
    if above and len(above[-1]) == width and sum(map(bool, above[-1])) > 1:
        header = above.pop()
    titles = [*sheet.context.titles, *map(" ".join, above), spaced_name(sheet.name)]
    data = [row for row in data if len(row) == width]
    return DataTable(sheet, 0, ColumnNames().columns_under(header), titles, rows=data)


def guess_lines(table: DataTable, *, holds_loads: bool) -> list[Naming]:
    """Names for the columns, if two of the first join up buses as a feeder's lines do."""
    columns = _columns(table)
    ends = next(filter(_are_ends, reversed(list(pairwise(columns[:4])))), None)
    if ends is None:
        return []
    is_reversed = len(set(ends[0].labels)) == len(ends[0].labels) > len(set(ends[1].labels))
    start, end = reversed(ends) if is_reversed else ends
    names = {start.index: "from", end.index: "to"}
    rest = [column for column in columns[ends[1].index + 1 :] if _may_be_quantity(column, table)]
    for column in rest[2:]:
        if column.is_among(0, 1):
            is_tree = column.numbers.sum() == len({*ends[0].labels, *ends[1].labels}) - 1
            names[column.index] = "closed" if is_tree else choice("closed", "open", "skip")
    rest = [column for column in rest if column.index not in names]
    if len(rest) < 2:
        return []
    if len(rest) == (5 if holds_loads else 3) and _is_rating(rest[-1], rest[0]):
        rest.pop()
    order, is_sure = ["r", "x"], len(rest) == 2
    if holds_loads and len(rest) >= 4:
        first, second = (sum(abs(c.numbers).sum() for c in pair) for pair in (rest[:2], rest[2:4]))
        is_sure = len(rest) == 4 and max(first, second) > _LOAD_OVER_OHM * min(first, second)
        are_loads_first = is_sure and first > second
        if known := table.used.get("r_ohm") or table.used.get("x_ohm"):
            are_loads_first, is_sure = known.index > rest[1].index, len(rest) == 4
        order = ["p", "q", "r", "x"] if are_loads_first else ["r", "x", "p", "q"]
    names |= _named(rest, order, _EXTRAS_OF_LINES, is_sure=is_sure)
    impedances = [c for c in rest if names[c.index] in ("r", "x")]
    is_small = all(abs(column.numbers).mean() < _LEAST_MEAN_OHM for column in impedances)
    if (is_small or may_be_per_unit(table)) and not unit_in_text(table, "ohm"):
        for index in (column.index for column in impedances):
            names[index] = choice(f"{names[index]}_ohm", f"{names[index]}_pu")
    return _namings(table, names)


def guess_loads(table: DataTable, buses: Collection[str]) -> list[Naming]:
    """Names for the columns, if one of the first lists buses, each once."""
    columns = _columns(table)
    if len(columns) == 2 and has_a_row_per_bus(table, buses):
        is_sure = not columns[0].numbers[0] and not columns[1].numbers[0]  # none at the source
        return _namings(table, _named(columns, ["p", "q"], (), is_sure=is_sure))
    fitting = [
        column
        for column in columns[: min(2, len(columns) - 2)]
        if column.labels and len(set(column.labels)) == len(column.labels)
        if not buses or set(column.labels) <= set(buses)
    ]
    terms = set(headers.plain_words(table.text_around()))
    if not fitting or vocabulary.HARMLESS.intersection(headers.plain_words(table.sheet.name)):
        return []
    bus = fitting[-1] if buses else fitting[0]
    names = {bus.index: "bus"}
    rest = [column for column in columns[bus.index + 1 :] if _may_be_quantity(column, table)]
    for column in rest:
        if len(rest) > 2 and column.is_among(0, 1, 2, 3) and column is rest[0]:
            names[column.index] = headers.BUS_TYPE
        elif len(rest) > 2 and (abs(column.numbers - 1) <= 0.1).all() and column.numbers.max() >= 1:
            names[column.index] = headers.BUS_VOLTAGE
    rest = [column for column in rest if column.index not in names]
    if len(rest) < 2:
        return []
    is_whole = len(bus.labels) >= len(buses) - 1 or not terms.isdisjoint(vocabulary.LOAD)
    may_be_factor = rest[1].numbers.max() <= 1 and rest[0].numbers.max() > _LEAST_RATING
    is_sure = len(rest) == 2 and (is_whole or not table.sheet.name) and not may_be_factor
    return _namings(table, names | _named(rest, ["p", "q"], _EXTRAS_OF_LOADS, is_sure=is_sure))


def has_a_row_per_bus(table: DataTable, buses: Collection[str]) -> bool:
    """Whether a matrix may be indexed by bus, as a program would do."""
    is_as_long = table.sheet.layout == "matrix" and len(table.rows) == len(buses)
    return is_as_long and set(buses) == {str(number + 1) for number in range(len(buses))}


def _columns(table: DataTable) -> list[_ColumnValues]:
    return [
        _ColumnValues(column.index, table.cells(column)[:_MOST_ROWS]) for column in table.columns
    ]


def _are_ends(pair: tuple[_ColumnValues, _ColumnValues]) -> bool:
    lines = list(zip(pair[0].labels, pair[1].labels, strict=False))
    if not lines or any(start == end for start, end in lines):
        return False
    # Nearly every line brings one new bus; a column of bus types would make a few hubs.
    count = len({bus for line in lines for bus in line})
    has_hubs = len(set(pair[1].labels)) <= min(3, len(lines) // 2)
    return 0.6 * len(lines) < count <= 1.05 * len(lines) + 1 and not has_hubs


def _may_be_quantity(values: _ColumnValues, table: DataTable) -> bool:
    """Whether a column could be an impedance or a load."""
    column = table.columns[values.index]
    is_other = column.key == headers.SKIPPED or column.meaning.is_quantity
    if is_other and not table.order and column.key not in (*_IN_FULL.values(), headers.LOAD):
        return False
    return values.is_numeric and not values.is_among(0) and not values.is_among(1)


def _is_rating(column: _ColumnValues, resistance: _ColumnValues) -> bool:
    """Beside a few resistances, which would be per km, round numbers may be lengths."""
    if len(set(resistance.cells)) <= len(resistance.cells) // 2:
        return False
    is_round = bool(column.labels) and column.numbers.min() >= _LEAST_RATING
    return is_round and len(set(column.labels)) <= max(len(column.labels) // 4, 2)


def _named(
    columns: list[_ColumnValues], order: list[str], extras: Sequence[str], *, is_sure: bool
) -> dict[int, str]:
    names = [*order, *["skip"] * len(columns)]
    if not is_sure:
        names = [choice(_IN_FULL.get(name, name), *_OTHERS.get(name, extras)) for name in names]
    return {column.index: name for column, name in zip(columns, names, strict=False)}


def _namings(table: DataTable, names: dict[int, str]) -> list[Naming]:
    """A bare `r` or `p` leaves the unit to the checks that any header without one gets."""
    is_headed = any(column.header for column in table.columns)
    if not is_headed or table.order:
        listed = tuple(names.get(column.index, "skip") for column in table.columns)
        preview = Preview(table.sheet, (), listed, table.rows[:PREVIEW_ROWS], table.order)
        return [Naming(preview, index, name) for index, name in enumerate(listed)]
    return [
        table.naming(column, _under_header(column, name))
        for column in table.columns
        if (name := names.get(column.index)) and not column.is_renamed
        if not column.meaning.is_quantity or column.key == headers.LOAD
        if not any(headers.meaning_of(name).key == key for key in table.used)
    ]


def _under_header(column: Column, name: str) -> str:
    """`name` in the header's unit; a choice if its first letter or a factor says otherwise."""
    terms = headers.plain_words(column.title)
    if name not in _IN_FULL or not terms:
        return name
    if terms[0][0] in _IN_FULL and terms[0][0] != name and len(terms[0]) < 4:
        return choice(_IN_FULL[terms[0][0]], _IN_FULL[name])
    if FACTOR.search(column.title) or any(term.startswith("10") for term in terms):
        return choice(_IN_FULL[name], *_OTHERS[name])
    units = [term for term in terms[1:] if term in vocabulary.UNITS or term in vocabulary.PER]
    stated = "_".join((name, *units))
    if headers.meaning_of(stated).key == _IN_FULL[name]:
        return stated
    # "Q (kW)" is a common slip.
    return "q_kvar" if stated == "q_kw" and terms[0][0] == "q" else choice(_IN_FULL[name], "skip")


_MOST_ROUNDS = 8
_STAND_INS = {"base_kv": "13.8", "base_mva": "100"}  # on trial, to find the further questions
_PLAIN_HEADER = re.compile(r"(?:[^\[\]()<>\"=;:!]|\([^\[\]()<>\"!]*+\)|\[[^\[\]()<>\"!]*+\])++")
_WIDEST_CELL = 24
_MOST_COLUMNS_SHOWN = 24

Reader = Callable[[dict[str, str]], Sequence[Problem]]


def advised(problems: Sequence[Problem], columns: str | None, read: Reader | None) -> list[Problem]:
    """The problems, those that lie behind them, and the advice.

    `read` gives the problems that are left with other values of the network's keys.
    """
    draft = _DraftOptions([part for part in split_outside_brackets(columns or "", ";") if part])
    found = list(problems)
    left = problems
    for _ in range(_MOST_ROUNDS):
        if not draft.take(left) or read is None or "loads" in draft.settings:
            break
        left = read(draft.trial())
        if any(problem.place in ("--columns", "--sheet") for problem in left):
            return list(problems)
        found += [problem for problem in left if problem not in found and answers_of(problem)]
    if not draft.options():
        return list(problems)
    return [*found, Advice("", "", "", tuple(draft.options()), tuple(draft.preview()))]


@dataclass
class _RenamedTable:
    preview: Preview
    names: dict[int, str] = field(default_factory=dict)

    def all_names(self, *, in_full: bool) -> list[str]:
        names = [self.names.get(index, name) for index, name in enumerate(self.preview.names)]
        return [_IN_FULL.get(name, name) for name in names] if in_full else names

    def text(self, *, in_full: bool) -> str:
        """The value for --columns. A bare `p` in a pair stays, so that its unit is checked."""
        preview = self.preview
        if preview.headers:
            items = [f"{self._header(index)}={name}" for index, name in sorted(self.names.items())]
        else:
            items = self.all_names(in_full=in_full)
        return (f"{preview.sheet.label}:" if preview.sheet.label else "") + ",".join(items)

    def _header(self, index: int) -> str:
        header = " ".join(self.preview.headers[index].lstrip("%#/ ").split())
        forms = list(map(comparable, self.preview.headers))
        is_unique = forms[index] and forms.count(forms[index]) == 1
        is_plain = len(header) < 80 and header.isprintable() and _PLAIN_HEADER.fullmatch(header)
        return header if is_unique and is_plain else f"column {index + 1}"

    def lines(self) -> list[str]:
        full_names = self.all_names(in_full=True)
        names = [first_choice(name) + "?" * is_choice(name) for name in full_names]
        rows = [*filter(None, [self.preview.headers]), names, *self.preview.rows]
        cells = [[_shown(cell) for cell in row[:_MOST_COLUMNS_SHOWN]] for row in rows]
        widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(len(cells[0]))]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in cells]
        return [f"{self.preview.sheet.full_title} would be read as:", *lines, ""]


def _shown(cell: object) -> str:
    text = label_of(float(f"{cell:.6g}")) if isinstance(cell, float) else str(cell)
    return " ".join(text.split())[:_WIDEST_CELL]


@dataclass
class _DraftOptions:
    own_parts: list[str]  # the user's --columns
    tables: dict[object, _RenamedTable] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    shown: list[_RenamedTable] = field(default_factory=list)

    def take(self, problems: Sequence[Problem]) -> bool:
        """Add the problems' answers, and say if any is new. A choice stays the user's."""
        before = self.trial()
        for answer in (a for p in problems for a in answers_of(p)):
            if isinstance(answer, Preview):
                self.shown = [_RenamedTable(answer)]
            elif isinstance(answer, Naming):
                preview = answer.preview
                key = (preview.sheet.file, preview.sheet.name, preview.headers)
                table = self.tables.setdefault(key, _RenamedTable(preview))
                self.own_parts = [part for part in self.own_parts if part != preview.order]
                earlier = table.names.get(answer.index, "")
                if not is_choice(earlier) and (earlier != "skip" or not preview.headers):
                    table.names[answer.index] = answer.name
            elif not is_choice(earlier := self.settings.get(answer.key, "")):
                self.settings[answer.key] = answer.value
            elif answer.key == "sheet":  # keep the earlier choice open beside the new one
                chosen = {first_choice(name): name for name in earlier.split(",")}
                names = [chosen.get(name, name) for name in answer.value.split(",")]
                self.settings["sheet"] = ",".join(names)
        return self.trial() != before

    def trial(self) -> dict[str, str]:
        parts = self._parts(in_full=False)
        values = self.settings | ({"columns": ";".join(parts)} if parts else {})
        is_open = any(map(is_choice, values.values()))
        return {"confirmed": str(is_open)} | {
            key: _STAND_INS.get(key, first_choice(value)) if is_choice(value) else value
            for key, value in values.items()
        }

    def options(self) -> list[tuple[str, str]]:
        flags = [
            ("--set", f"{key}={value}") if "." in key else ("--" + key.replace("_", "-"), value)
            for key, value in self.settings.items()
        ]
        parts = self._parts(in_full=True) if self.tables else []
        return [*flags, *(("--columns", part) for part in parts)]

    def preview(self) -> list[str]:
        return [line for table in (*self.shown, *self.tables.values()) for line in table.lines()]

    def _parts(self, *, in_full: bool) -> list[str]:
        return [*self.own_parts, *(table.text(in_full=in_full) for table in self.tables.values())]
