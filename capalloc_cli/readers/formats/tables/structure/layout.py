"""Finding the tables on a sheet: headers, rows of data, and the titles and totals around them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from capalloc_cli.model.errors import Problem
from capalloc_cli.readers.formats.tables.columns import vocabulary
from capalloc_cli.readers.formats.tables.columns.headers import ENDS, plain_words
from capalloc_cli.readers.formats.tables.columns.naming import Column, ColumnNames
from capalloc_cli.readers.formats.tables.columns.stacked_headers import stacked_headers
from capalloc_cli.readers.formats.tables.sheets.sheet import Cell, Row, Sheet, looks_numeric

MAX_COLUMNS = 1000
MAX_ROWS_ABOVE_HEADER = 200
BUS_KEYS = ("from", "to", "bus")
TEXT_KEYS = (*BUS_KEYS, "name", "model", "open_at", "closed", "open", ENDS)

_COMMENT_MARKS = ("#", "%", "//")
_RULE = re.compile(r"[-=_+|:*\s]*")
_NUMBER_STARTS = frozenset("0123456789")
_FIELD_BREAKS = re.compile(r"[\s;,|]+")
_TOTAL = re.compile(
    rf"(?:(?:grand|carga|demanda)\s)?(?:{'|'.join(vocabulary.TOTALS)})(?:\s[^\W\d]+){{0,2}}\s?:?"
)

IsHeader = Callable[[Sequence[Column]], bool]


@dataclass(eq=False)
class Table:
    sheet: Sheet
    header_row: int
    columns: list[Column]
    titles: list[str]  # the text above the header
    remarks: dict[int, str] = field(default_factory=dict)  # the text below it, by row number
    rows: list[Row] = field(default_factory=list)  # each at least as wide as the columns in use
    row_numbers: list[int] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)  # row numbers, by reason
    problems: list[Problem] = field(default_factory=list)
    ties_after: int | None = None  # the row of a heading such as "Tie lines"

    def __post_init__(self) -> None:
        self.index_columns()

    def index_columns(self) -> None:
        self.used = {column.key: column for column in self.columns if column.meaning.is_quantity}

    def cells(self, column: Column) -> list[Cell]:
        return [row[column.index] for row in self.rows]

    def text_around(self) -> str:
        texts = [*self.titles[-20:], *islice(self.remarks.values(), 20)]
        return "\n".join(text[:200].lstrip("%#/ ") for text in texts)

    def header_problem(self, message: str) -> Problem:
        return self.sheet.problem(self.header_row, message)


def find_tables(
    sheet: Sheet, names: ColumnNames, given: list[Column] | None, is_header: IsHeader
) -> list[Table]:
    """`given` columns replace the sheet's first header, or stand in for a missing one."""
    finder = _Finder(sheet, names, given, is_header)
    for number, row in enumerate(sheet.rows, 1):
        if any(row) or 0.0 in row:
            finder.take(number, row)
        if not finder.tables and len(finder.titles) > MAX_ROWS_ABOVE_HEADER:
            break
    return [table for table in finder.tables if table.rows or table.problems] or finder.tables[-1:]


def fit_score(tables: Sequence[Table]) -> tuple[float, ...]:
    """How well a way of splitting text into cells has worked."""
    if not tables:
        return (0, 0, 0)
    table = tables[0]
    numeric = [c.index for c in table.used.values() if c.key not in TEXT_KEYS]
    unnamed = [c.index for c in table.columns[1:] if not c.header]
    rows = table.rows[:50]
    fitting = sum(
        any(looks_numeric(row[index]) for index in numeric)
        and not any(index < len(row) and looks_numeric(row[index]) for index in unnamed)
        for row in rows
    )
    share = fitting / max(len(rows) + min(len(table.problems), 50), 1)
    return (1 + (share >= 0.5), len(table.used), share)


class _Finder:
    def __init__(
        self, sheet: Sheet, names: ColumnNames, given: list[Column] | None, is_header: IsHeader
    ) -> None:
        self._sheet = sheet
        self._names = names
        self._given = given
        self._is_header = is_header
        self.tables: list[Table] = []
        self.titles: list[str] = []
        self._previous: Row = []  # the row above, if it holds no numbers
        self._numeric: list[int] = []
        self._least_width = self._named_width = 0

    def take(self, number: int, row: Row) -> None:
        if self.tables and self._is_plain(row):
            self._add(number, row)
            return
        texts = [str(cell) for cell in row[:MAX_COLUMNS]]
        has_numbers = any(map(looks_numeric, row))
        is_comment = texts[0].startswith(_COMMENT_MARKS)
        if not has_numbers and _RULE.fullmatch("".join(texts)):
            return
        if self._given and not self.tables:
            numeric = [c for c in self._given if c.meaning.is_quantity and c.key not in TEXT_KEYS]
            is_data = any(looks_numeric(row[c.index]) for c in numeric if c.index < len(row))
            if is_comment or _is_remark(texts, self._sheet) or not (is_data or _is_numbers(row)):
                self.titles.append(" ".join(texts))
                return
            self._open(number, self._given, titles=[])
        elif not has_numbers and self._take_header(number, texts):
            return
        self._previous = [] if has_numbers else row
        if not self.tables or (is_comment and not has_numbers):
            self._remember(number, texts)
        elif reason := self._reason_to_skip(row, texts, is_comment):
            self.tables[-1].skipped.setdefault(reason, []).append(number)
            self._remember(number, texts)
        elif not self._is_tie_without_powers(row) and (fault := self._width_fault(row)):
            self.tables[-1].problems.append(self._sheet.problem(number, fault))
        else:
            self._add(number, row + [""] * (self._least_width - len(row)))

    def _remember(self, number: int, texts: list[str]) -> None:
        text = " ".join(texts).strip()[:200]
        self.titles.append(text)
        if self.tables:
            table = self.tables[-1]
            table.remarks[number] = text
            if table.ties_after is None and _announces_ties(text):
                table.ties_after = number

    def _is_plain(self, row: Row) -> bool:
        """Whether this is surely a row of data: the quick test, which nearly all rows pass."""
        if len(row) != self._named_width or not self._numeric:
            return False
        first, cell = row[0], row[self._numeric[0]]
        is_number = isinstance(cell, float) or (
            isinstance(cell, str) and cell[:1] in _NUMBER_STARTS
        )
        if not is_number or (isinstance(first, str) and first.startswith(_COMMENT_MARKS)):
            return False
        return isinstance(first, float) or str(first)[:1].isdigit() or not self._is_total(row)

    def _add(self, number: int, row: Row) -> None:
        self.tables[-1].rows.append(row)
        self.tables[-1].row_numbers.append(number)
        if self.titles or self._previous:
            self.titles, self._previous = [], []

    def _take_header(self, number: int, texts: list[str]) -> bool:
        """Open a table if this row is a header, alone or as the lower half of one."""
        above = [str(cell) for cell in self._previous[:MAX_COLUMNS]]
        last = self.tables[-1] if self.tables and not self.tables[-1].rows else None
        readings = stacked_headers(above, texts, is_spaced=self._sheet.layout == "spaced")
        candidates = map(self._names.columns_under, readings)
        columns = max(filter(self._is_header, candidates), key=_richness, default=None)
        if columns is None:
            return False
        if last and _richness(columns) < _richness(last.columns):
            return False
        self._previous = [column.header for column in columns]  # units may follow
        if self.tables and not last and self._continues(columns, above):
            return True
        self._open(number, columns, titles=(last.titles[-20:] if last else []) + self.titles)
        return True

    def _continues(self, columns: list[Column], above: list[str]) -> bool:
        """Whether this is the table's header again, at the top of a page."""
        titles = self.titles[:-1] if any(above[1:]) else self.titles
        is_continued = any(vocabulary.CONTINUED & caption_words(title) for title in titles)
        return columns == self.tables[-1].columns and (is_continued or not titles)

    def _open(self, number: int, columns: list[Column], titles: list[str]) -> None:
        table = Table(self._sheet, number, columns, titles)
        if any(map(_announces_ties, (self._sheet.name, *titles[-2:]))):
            table.ties_after = number
        self.tables.append(table)
        self.titles = []
        used = [column for column in columns if column.meaning.is_quantity]
        self._numeric = [column.index for column in used if column.key not in TEXT_KEYS]
        self._least_width = max((column.index + 1 for column in used), default=0)
        self._named_width = len(columns)

    def _reason_to_skip(self, row: Row, texts: list[str], is_comment: bool) -> str | None:
        if is_comment:
            return "commented out"
        if self._is_total(row):
            return "totals"
        return "text" if self._numeric and _is_remark(texts, self._sheet) else None

    def _is_total(self, row: Row) -> bool:
        buses = [c.index for key, c in self.tables[-1].used.items() if key in BUS_KEYS]
        first = next((cell for cell in row if cell != ""), "")
        label = first.casefold() if isinstance(first, str) else ""
        if not (_TOTAL.fullmatch(label) or (not buses and label in vocabulary.STATISTICS)):
            return False
        is_misaligned = self._sheet.layout == "spaced" and len(row) != self._named_width
        return is_misaligned or all(row[i] in ("", "-", first) for i in buses if i < len(row))

    def _is_tie_without_powers(self, row: Row) -> bool:
        table = self.tables[-1]
        missing = [column.key for column in table.columns[len(row) :]]
        return table.ties_after is not None and missing == ["p_kw", "q_kvar"]

    def _width_fault(self, row: Row) -> str | None:
        width, layout = self._named_width, self._sheet.layout
        counts = f"has {len(row)} cells where there are {width} columns"
        if layout == "spaced" and len(row) != width:
            return f"{counts}; give every column a value, and quote names that hold spaces"
        if layout == "separated" and len(row) < self._least_width:
            return f"{counts}; add the missing value, or a separator for each empty cell"
        if any(cell != "" for cell in row[width:]) and (layout != "workbook" or self._given):
            return f"{counts}; name every column, and quote any cell that holds the separator"
        return None


def _is_numbers(row: Row) -> bool:
    return sum(map(looks_numeric, row)) * 2 > sum(cell != "" for cell in row)


def _is_remark(texts: list[str], sheet: Sheet) -> bool:
    """Whether a row is a title or a footnote, and so cannot be a mistyped row of data."""
    filled = [text for text in texts if text]
    if len(filled) > 1 and sheet.layout != "spaced":
        return False
    fields = _FIELD_BREAKS.split(" ".join(filled))
    number_count = sum(map(looks_numeric, fields))
    is_prose = number_count <= 1 and (len(filled) == 1 or len(fields) > 3 or not number_count)
    return not fields[0][:1].isdigit() and (is_prose or len(fields) >= 2 * number_count + 4)


def _announces_ties(text: str) -> bool:
    """Whether a title says "Tie lines", and nothing that could qualify it."""
    terms = caption_words(text)
    rest = terms - vocabulary.BRANCHES - vocabulary.SWITCHES - vocabulary.NORMALLY
    return bool(rest) and rest <= vocabulary.TIES


def caption_words(text: str) -> set[str]:
    """What a title says, without the likes of "Table A.3"."""
    terms = plain_words(text.lstrip("%#/ ")[:100])
    return {t for t in terms if t.isalpha() and len(t) > 1 and t not in vocabulary.CAPTION}


def _richness(columns: Sequence[Column]) -> tuple[int, int]:
    meanings = {column.key: column.meaning for column in columns if column.meaning.is_quantity}
    return len(meanings), sum(meaning.unit is not None for meaning in meanings.values())
