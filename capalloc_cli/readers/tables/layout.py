"""Finding the tables on a sheet: headers, rows of data, and the titles and totals around them."""

import re
from bisect import bisect
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.tables import vocabulary
from capalloc_cli.readers.tables.headers import (
    ENDS,
    LOAD,
    SKIPPED,
    UNKNOWN,
    Meaning,
    plain_words,
    stacked_headers,
)
from capalloc_cli.readers.tables.matrices import spaced_name
from capalloc_cli.readers.tables.naming import Column, ColumnNames, matpower_header
from capalloc_cli.readers.tables.sheets import (
    MAX_COLUMNS,
    Row,
    Sheet,
    is_blank,
    is_comment,
    looks_numeric,
)
from capalloc_cli.readers.tables.table import BUS_KEYS, TEXT_KEYS, Table

MAX_ROWS_ABOVE_HEADER = 200

_NUMBER_STARTS = frozenset("0123456789")
_FIELD_BREAKS = re.compile(r"[\s;,|]+")
_TOTAL = re.compile(
    rf"(?:(?:grand|carga|demanda)\s)?(?:{'|'.join(vocabulary.TOTALS)})(?:\s[^\W\d]+){{0,2}}\s?:?"
)

IsHeader = Callable[[Sequence[Column]], bool]

_DASH = re.compile(r"->|[-–—−→]")


def find_tables(sheet: Sheet, names: ColumnNames, is_header: IsHeader) -> list[Table]:
    if sheet.layout == "matrix":
        return _matrix_table(sheet, names, is_header)
    tables = _tables_under(sheet, names, names.given_columns(), is_header)
    if not tables and (header := matpower_header([r for r in sheet.rows[:1000] if _is_numbers(r)])):
        return _tables_under(sheet, names, names.columns_under(header), is_header)
    return tables


def _matrix_table(sheet: Sheet, names: ColumnNames, is_header: IsHeader) -> list[Table]:
    context = sheet.context
    readings = [*context.headers, *filter(None, [matpower_header(sheet.rows)])]
    headed = (cs for cs in map(names.columns_under, readings) if is_header(cs) and _is_coherent(cs))
    columns = names.given_columns() or next(headed, [])
    if not columns:
        return []
    titles = [t for t in context.titles if not all(column.header in t for column in columns)]
    table = Table(sheet, 0, columns, [*titles, spaced_name(sheet.name)], context.remarks)
    table.order = names.text
    if len(columns) != len(sheet.rows[0]):
        message = f"has {len(sheet.rows[0])} columns, and --columns names {len(columns)}"
        raise InputError(table.header_problem(f"{message}; name each, or `skip` it"))
    table.rows, table.row_numbers = list(sheet.rows), list(range(1, len(sheet.rows) + 1))
    headings = [*((0, title) for title in table.titles[-2:]), *context.remarks.items()]
    table.ties_after = next((row for row, text in headings if _announces_ties(text)), None)
    return [table]


def _is_coherent(columns: Sequence[Column]) -> bool:
    """A comment may have a word for each column by chance, or be half of a header."""
    keys = [column.key for column in columns]
    has_ends = "from" in keys or "to" in keys
    is_cut = keys.count("bus") > 1 or keys.count(LOAD) > 1
    return not is_cut and (has_ends or ("bus" in keys and "r_ohm" not in keys))


def _tables_under(
    sheet: Sheet, names: ColumnNames, given: list[Column], is_header: IsHeader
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
        self, sheet: Sheet, names: ColumnNames, given: list[Column], is_header: IsHeader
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
        if is_blank(row):
            return
        if self._given and not self.tables:
            numeric = [c for c in self._given if c.meaning.is_quantity and c.key not in TEXT_KEYS]
            is_data = any(looks_numeric(row[c.index]) for c in numeric if c.index < len(row))
            if (
                is_comment(row)
                or _is_remark(texts, self._sheet)
                or not (is_data or _is_numbers(row))
            ):
                self.titles.append(" ".join(texts))
                return
            self._open(number, self._given, self.titles)
            self.tables[-1].order = self._names.text
        elif not has_numbers and self._take_header(number, texts):
            return
        self._previous = [] if has_numbers else row
        if not self.tables or (is_comment(row) and not has_numbers):
            self._remember(number, texts)
        elif reason := self._reason_to_skip(row, texts):
            self.tables[-1].skipped.setdefault(reason, []).append(number)
            self._remember(number, texts)
        elif not self._is_tie_without_powers(row) and (error := self._width_error(row)):
            self.tables[-1].problems.append(self._sheet.problem(number, error))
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
        if not is_number or is_comment(row):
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

    def _reason_to_skip(self, row: Row, texts: list[str]) -> str | None:
        if is_comment(row):
            return "commented out"
        if self._is_total(row):
            return "totals"
        if self._is_legend(texts):
            return "a legend"
        return "text" if self._numeric and _is_remark(texts, self._sheet) else None

    def _is_legend(self, texts: list[str]) -> bool:
        """A row right under the header that explains its columns, such as "1=cable, 2=overhead"."""
        table = self.tables[-1]
        if table.rows or any(map(looks_numeric, texts)) or not any(texts[1:]):
            return False
        cells = {key: texts[c.index] for key, c in table.used.items() if c.index < len(texts)}
        if cells.get("closed") or cells.get("open"):  # it may say that 1 is open
            return False
        return "=" in "".join(texts) or not any(map(cells.get, (*BUS_KEYS, ENDS)))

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

    def _width_error(self, row: Row) -> str | None:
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


def unfold(table: Table) -> None:
    """A long table is often printed as blocks side by side: put them one under the other."""
    headed = [column for column in table.columns if column.header]
    starts = [column.index for column in headed if column.header == headed[0].header]
    if len(starts) < 2 or table.ties_after is not None:
        return
    width = headed[len(headed) // len(starts) - 1].index + 1 - starts[0]
    headers = [column.header for column in table.columns]
    inside = {start + offset for start in starts for offset in range(width)}
    if len({tuple(headers[start : start + width]) for start in starts}) > 1 or any(
        cell != "" for row in table.rows for index, cell in enumerate(row) if index not in inside
    ):
        return
    columns = table.columns[: starts[0] + width]
    rows = [
        (number, [""] * starts[0] + (row[start:] + [""] * width)[:width])
        for start in starts
        for number, row in zip(table.row_numbers, table.rows, strict=True)
        if any(cell != "" for cell in row[start : start + width])
    ]
    buses = [column.index for column in columns if column.key in (*BUS_KEYS, ENDS)]
    # Blocks that name the same buses are alternatives, such as summer and winter.
    if len({tuple(row[index] for index in buses) for _, row in rows}) == len(rows):
        table.columns = columns
        table.row_numbers, table.rows = [number for number, _ in rows], [row for _, row in rows]
        table.index_columns()


def split_ends(table: Table) -> None:
    """A column of cells such as 3-4 becomes two, placed after the others."""
    column = table.used.get(ENDS)
    if column is None:
        return
    table.columns[column.index] = replace(column, meaning=Meaning(SKIPPED))
    if not table.used.keys() & {"from", "to"}:
        width = max([len(table.columns), *map(len, table.rows)])
        table.columns += [Column(i, "", Meaning(UNKNOWN)) for i in range(len(table.columns), width)]
        table.columns += [
            Column(width + i, key, Meaning(key)) for i, key in enumerate(("from", "to"))
        ]
        for index, (number, row) in enumerate(zip(table.row_numbers, table.rows, strict=True)):
            cell = str(row[column.index])
            ends = _DASH.split(cell) if isinstance(row[column.index], str) else []
            if len(ends) != 2:
                message = f"{column} holds {shown(cell)}; write two buses and one dash, as in 3-4"
                table.problems.append(table.sheet.problem(number, message))
                ends = ["?", "?"]
            table.rows[index] = [*row, *[""] * (width - len(row)), *map(str.strip, ends)]
    table.index_columns()


def restore_named_buses(tables: Sequence[Table], known_buses: Collection[str] = ()) -> None:
    """A row that starts with "Total" or "#5" is data if a line ends at a bus of that name."""
    if not any(table.skipped for table in tables):
        return
    buses = set(known_buses)
    for table in tables:
        ends = [table.used[key].index for key in ("from", "to") if key in table.used]
        buses |= {str(row[index]) for row in table.rows for index in ends}
    # Lines go first, as those restored may name further such buses.
    for table in sorted(tables, key=lambda table: "from" not in table.used):
        for reason in ("commented out", "totals"):
            numbers = table.skipped.pop(reason, [])
            if left := [number for number in numbers if not _restored(table, number, buses)]:
                table.skipped[reason] = left


def _restored(table: Table, number: int, buses: set[str]) -> bool:
    row = table.sheet.rows[number - 1]
    row = row + [""] * (len(table.columns) - len(row))
    labels = [str(row[table.used[key].index]) for key in BUS_KEYS if key in table.used]
    first = next(cell for cell in row if cell != "")
    if first not in labels or first not in buses or "" in labels:
        return False
    if len(labels) == 1 and any(other[row.index(first)] == first for other in table.rows):
        message = f"{first!r} is on an earlier row, so this one may hold totals; keep one row"
        table.problems.append(table.sheet.problem(number, message))
    position = bisect(table.row_numbers, number)
    table.rows.insert(position, row)
    table.row_numbers.insert(position, number)
    del table.remarks[number]
    buses.update(labels)
    return True
