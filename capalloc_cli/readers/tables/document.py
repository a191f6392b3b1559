"""A file of any kind opened into its sheets and tables."""

import io
import re
from bisect import bisect
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import PurePath

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.imported import refuse_foreign
from capalloc_cli.readers.formats.matlab import is_mat_file
from capalloc_cli.readers.rows import MAX_BUSES, check_bus_count, may_be_over_limit
from capalloc_cli.readers.tables.headers import ENDS, SKIPPED, UNKNOWN, Meaning
from capalloc_cli.readers.tables.layout import IsHeader, find_tables, fit_score
from capalloc_cli.readers.tables.matrices import read_ampl, read_saved_matrices, read_typed_matrices
from capalloc_cli.readers.tables.naming import Column, ColumnNames
from capalloc_cli.readers.tables.sheets import (
    SAMPLE_CHARACTERS,
    Sheet,
    looks_numeric,
    split_complex_columns,
    split_text,
)
from capalloc_cli.readers.tables.table import BUS_KEYS, Answer, DataTable, asking
from capalloc_cli.readers.tables.workbook import read_workbook
from capalloc_cli.readers.text import CODE_PAGES, decode_text, detect_encoding, is_workbook

_AMPL = re.compile(r"^[ \t]*+param\b[^;=]{1,2000}(?<=:)=", re.MULTILINE)
_MATLAB = re.compile(r"^[ \t]*+[A-Za-z][\w.]*+[ \t]*+=[ \t]*+\[", re.MULTILINE)
_BARE_NUMBERS = re.compile(r"^[ \t]*+[-+.]?[0-9]", re.MULTILINE)
_START_CHARACTERS = 2**16
_DASH = re.compile(r"->|[-–—−→]")


class Document:
    """A file's sheets and tables. Text is split last, as that depends on the headers sought."""

    def __init__(self, content: bytes, name: str, max_buses: int = MAX_BUSES) -> None:
        refuse_foreign(content, name)
        self.name = name
        self._max_buses = max_buses
        self.text = ""  # unless it is a workbook or a program
        self.tables: list[DataTable] = []  # after `find_tables`
        self.other_sheets: list[Sheet] = []  # those that hold something, but no table
        self._code_page: str | None = None
        if is_workbook(content):
            sheets = read_workbook(content, name)
        elif is_mat_file(content):
            sheets = read_saved_matrices(content, name)
        else:
            self._code_page = CODE_PAGES.get(detect_encoding(content))
            sheets = self._text_sheets(decode_text(content, name))
        self.sheets = [sheet for sheet in sheets if any(map(any, sheet.rows))]
        path = PurePath(name.casefold())
        self._own_names = {str(path), path.name, path.stem}
        self.sheet_names = {name for sheet in sheets for name in _names_of(sheet)}
        self.table_names = self._own_names | self.sheet_names  # all that --columns may call them
        if not self.sheets and not self.text.strip():
            raise InputError(Problem(name, "", "there is nothing in it that is a table"))

    def _text_sheets(self, text: str) -> list[Sheet]:
        start = text[:_START_CHARACTERS]
        is_script = self.name.lower().endswith(".m")
        if _AMPL.search(start):
            return read_ampl(text, self.name)
        is_matlab = (is_script and "[" in text) or _MATLAB.search(start)
        if is_matlab and (sheets := read_typed_matrices(text, self.name)):
            return sheets
        self.text = text if not is_script or _BARE_NUMBERS.search(start) else ""
        return []

    def find_tables(
        self, is_header: IsHeader, parts: Sequence[ColumnNames], *, is_alone: bool
    ) -> None:
        """`parts` are those of --columns, where a file that `is_alone` needs no name."""

        def tables_on(sheet: Sheet) -> list[DataTable]:
            return find_tables(sheet, self._column_names([sheet], parts)[sheet], is_header)

        def score(sheet: Sheet) -> tuple[float, ...]:
            sheet = split_complex_columns(sheet)
            numbers = sum(looks_numeric(cell) for row in sheet.rows[:50] for cell in row)
            tables = tables_on(sheet)
            return (*fit_score(tables), 0 if tables and tables[0].rows else numbers)

        text, sheets = self.text, self.sheets
        if may_be_over_limit(text, "\n", self._max_buses):
            start = split_text(text[: text.find("\n", SAMPLE_CHARACTERS)], self.name, score)
            for table in tables_on(start)[-1:]:
                check_bus_count(_line_ends(table, text), self.name, self._max_buses)
        if errors := [sheet.context.error for sheet in sheets if sheet.context.error]:
            raise InputError(*errors)
        if text:
            sheets = [replace(split_text(text, self.name, score), code_page=self._code_page)]
        self.text = ""  # it may be large, and is not needed again
        sheets = list(map(split_complex_columns, sheets))
        if len(sheets) > 1 or not is_alone:
            is_named = len(sheets) > 1 or sheets[0].layout == "matrix"
            file_name = PurePath(self.name).name
            sheets = [replace(s, label=s.name if is_named else file_name) for s in sheets]
        for sheet, names in self._column_names(sheets, parts).items():
            tables = find_tables(sheet, names, is_header)
            self.tables += tables
            self.other_sheets += [] if tables else [sheet]
        for table in self.tables:
            _unfold(table)
            _split_ends(table)

    def _column_names(
        self, sheets: list[Sheet], parts: Sequence[ColumnNames]
    ) -> dict[Sheet, ColumnNames]:
        """A list that names no sheet goes to the first free one; a matrix must be as wide."""
        lists = [part for part in parts if part.names]
        orders = {s: part for part in lists for s in sheets if part.table in _names_of(s)}
        whole_file = {None, *self._own_names}.difference(*map(_names_of, sheets))
        for part in sorted(lists, key=lambda part: part.table is None):
            free = [sheet for sheet in sheets if sheet not in orders]
            if part.table in whole_file and free:
                width = len(part.names)
                fitting = [s for s in free if s.layout != "matrix" or len(s.rows[0]) == width]
                orders[(fitting or free)[0]] = part
        found = {}
        for sheet in sheets:
            own = [part for part in parts if part.table in whole_file | _names_of(sheet)]
            pairs = tuple(pair for part in own for pair in part.pairs)
            found[sheet] = replace(orders.get(sheet, ColumnNames()), pairs=pairs)
        return found

    def no_header(self, needed: Collection[str], answers: Sequence[Answer]) -> InputError:
        sheet = self.other_sheets[0] if self.other_sheets else self.tables[0].sheet
        message = f"found no header that names {', '.join(needed)}"
        cure = "name the columns with --columns"
        if sheet.layout == "matrix":
            held = listed([other.name for other in self.other_sheets]) or sheet.name
            message = f"{message} in the comments above {held}; {cure}"
            return InputError(asking(Problem(sheet.file, "", message), *answers))
        filled = [(number, row) for number, row in enumerate(sheet.rows[:500], 1) if any(row)]
        number, row = max(filled[:10], key=lambda pair: sum(map(bool, pair[1])), default=(1, []))
        cells = ", ".join(str(cell) for cell in row[:50] if cell != "")[:100]
        message = f"{message} (this row is {cells!r}); {cure}"
        return InputError(asking(sheet.problem(number, message), *answers))


def _names_of(sheet: Sheet) -> set[str]:
    """What options may call a sheet. A struct's field also goes by its own name."""
    name = sheet.name.strip().casefold()
    return {name, name.rpartition(".")[2] if sheet.layout == "matrix" else name} - {""}


def pick_sheets(files: Sequence[Document], names: str | None) -> None:
    """Keep the named sheets, in that order. A file that holds none of them keeps all its own."""
    if not names or not any(file.sheets for file in files):
        return
    known = {name for file in files for name in file.sheet_names}
    wanted = [names] if names.strip().casefold() in known else names.split(",")
    if unknown := [name for name in wanted if name.strip().casefold() not in known]:
        held = listed([repr(sheet.name) for file in files for sheet in file.sheets], most=30)
        message = f"no sheet {unknown[0]!r}; there are {held}"
        raise InputError(Problem(files[0].name, "--sheet", message))
    for file in files:
        picked = [s for n in wanted for s in file.sheets if n.strip().casefold() in _names_of(s)]
        file.sheets = list(dict.fromkeys(picked)) or file.sheets


def _line_ends(table: DataTable, text: str) -> Iterator[str]:
    """The buses of a table that starts the text, while its rows can be split without care."""
    if not table.rows or not table.used.keys() >= {"from", "to", "r_ohm"}:
        return
    start, end, resistance = (table.used[key].index for key in ("from", "to", "r_ohm"))
    rows = (line.split(table.sheet.separator or None) for line in io.StringIO(text))
    for row in islice(rows, table.row_numbers[0], None):
        if len(row) != len(table.columns) or not row[resistance].strip(' "')[:1].isdigit():
            return
        yield row[start].strip()
        yield row[end].strip()


def _unfold(table: DataTable) -> None:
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


def _split_ends(table: DataTable) -> None:
    """A column of cells such as 3-4 becomes two, placed after the others."""
    column = table.used.get(ENDS)
    if column is None:
        return
    if table.used.keys() & {"from", "to"}:
        table.redefine(column, SKIPPED)
        return
    width = max([len(table.columns), *map(len, table.rows)])
    table.columns += [Column(i, "", Meaning(UNKNOWN)) for i in range(len(table.columns), width)]
    table.columns += [Column(width + i, key, Meaning(key)) for i, key in enumerate(("from", "to"))]
    table.index_columns()
    for index, (number, row) in enumerate(zip(table.row_numbers, table.rows, strict=True)):
        cell = str(row[column.index])
        ends = _DASH.split(cell) if isinstance(row[column.index], str) else []
        if len(ends) != 2:
            message = f"{column} holds {shown(cell)}; write two buses and one dash, as in 3-4"
            table.problems.append(table.sheet.problem(number, message))
            ends = ["?", "?"]
        table.rows[index] = [*row, *[""] * (width - len(row)), *map(str.strip, ends)]


def restore_named_buses(tables: Sequence[DataTable], known_buses: Collection[str] = ()) -> None:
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


def _restored(table: DataTable, number: int, buses: set[str]) -> bool:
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
