"""Finding the tables on a sheet: headers, rows of data, and the titles and totals around them.

A network's header is known by its words. A profile's may say anything, so it is taken to be the
row above the first of the usual shape.
"""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.schema import LEAP_YEAR_HOURS
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.headers import plain_words, stacked_headers
from capalloc_cli.readers.tables.matrices import spaced_name
from capalloc_cli.readers.tables.naming import Column, ColumnNames, matpower_header
from capalloc_cli.readers.tables.sheets import (
    MAX_COLUMNS,
    Cell,
    Cells,
    Sheet,
    is_blank,
    is_comment,
    is_number,
    looks_numeric,
    text_of,
)
from capalloc_cli.readers.tables.table import BUS_KEYS, TEXT_KEYS, DataTable, rough_number
from capalloc_cli.readers.tables.times import split_stamp

MAX_ROWS_ABOVE_HEADER = 200

_NUMBER_STARTS = frozenset("0123456789")
_FIELD_BREAKS = re.compile(r"[\s;,|]+")
_TOTAL = re.compile(
    rf"(?:(?:grand|carga|demanda)\s)?(?:{'|'.join(vocabulary.TOTALS)})(?:\s[^\W\d]+){{0,2}}\s?:?"
)

IsHeader = Callable[[Sequence[Column]], bool]


class _Finder(ABC):
    """Sorts a sheet's rows into tables. A subclass says which rows are headers, and which data."""

    # Among a network's lines, a row of text is a subheading. Among a profile's readings it is a
    # missing one, such as "n/a": to leave it out would shift all the later hours.
    is_text_a_gap: bool

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.tables: list[DataTable] = []
        self.titles: list[str] = []  # the text since the last row of data
        self.above: Cells = []  # the last row of that text, which may be the upper half of a header
        self.least_width = 0  # to which short rows are padded

    @abstractmethod
    def is_data(self, row: Cells) -> bool:
        """Whether a row surely belongs to the last table: a quick test, which nearly all pass."""

    @abstractmethod
    def takes_as_heading(self, number: int, row: Cells) -> bool:
        """Whether a row is a header or a title. It may open a table."""

    @abstractmethod
    def reason_to_skip(self, number: int, row: Cells) -> str | None:
        """Why a row under a header is not data, such as "totals" or "text"."""

    @abstractmethod
    def cure_for_width(self, row: Cells) -> str | None:
        """How to mend a row that is not as wide as the header; None if it can be read so."""

    def find(self, start: int = 1) -> list[DataTable]:
        gaps: list[int] = []  # rows of text, which are data if any follows them
        for number, row in enumerate(islice(self.sheet.rows, start - 1, None), start):
            if not self.tables and len(self.titles) > MAX_ROWS_ABOVE_HEADER:
                break
            if not (self.tables and self.is_data(row)):
                if is_blank(row) or self.takes_as_heading(number, row):
                    continue
                if reason := self.reason_to_skip(number, row):
                    is_gap = reason == "text" and self.is_text_a_gap
                    (gaps if is_gap else self._skipped(reason)).append(number)
                    continue
            for kept in (*gaps, number):
                self._add(kept)
            gaps.clear()
        if gaps:
            self._skipped("text").extend(gaps)
        return [table for table in self.tables if table.rows or table.problems] or self.tables[-1:]

    def _skipped(self, reason: str) -> list[int]:
        return self.tables[-1].skipped.setdefault(reason, [])

    def _add(self, number: int) -> None:
        table, row = self.tables[-1], self.sheet.rows[number - 1]
        if len(row) != len(table.columns):
            if cure := self.cure_for_width(row):
                counts = f"has {len(row)} cells where there are {len(table.columns)} columns"
                table.problems.append(self.sheet.problem(number, f"{counts}; {cure}"))
                return
            row = row + [""] * (self.least_width - len(row))
        table.rows.append(row)
        table.row_numbers.append(number)
        self.titles, self.above = [], []


def find_tables(sheet: Sheet, names: ColumnNames, is_header: IsHeader) -> list[DataTable]:
    """The tables of a network."""
    if sheet.layout == "matrix":
        return _matrix_table(sheet, names, is_header)
    tables = _NetworkFinder(sheet, names, names.given_columns(), is_header).find()
    if not tables and (header := matpower_header([r for r in sheet.rows[:1000] if _is_numbers(r)])):
        return _NetworkFinder(sheet, names, names.columns_under(header), is_header).find()
    return tables


def _matrix_table(sheet: Sheet, names: ColumnNames, is_header: IsHeader) -> list[DataTable]:
    context = sheet.context
    readings = [*context.headers, *filter(None, [matpower_header(sheet.rows)])]
    headed = (cs for cs in map(names.columns_under, readings) if is_header(cs) and _is_coherent(cs))
    columns = names.given_columns() or next(headed, [])
    if not columns:
        return []
    titles = [t for t in context.titles if not all(column.header in t for column in columns)]
    table = DataTable(sheet, 0, columns, [*titles, spaced_name(sheet.name)], context.remarks)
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
    is_cut = keys.count("bus") > 1 or keys.count(headers.LOAD) > 1
    return not is_cut and (has_ends or ("bus" in keys and "r_ohm" not in keys))


def fit_score(tables: Sequence[DataTable]) -> tuple[float, ...]:
    """How well a way of splitting text into cells has worked."""
    if not tables:
        return (0, 0, 0)
    table = tables[0]
    numeric = _numeric_indices(table.used.values())
    unnamed = [column.index for column in table.columns[1:] if not column.header]
    rows = table.rows[:50]
    fitting = sum(_has_number_in(row, numeric) and not _has_number_in(row, unnamed) for row in rows)
    share = fitting / max(len(rows) + min(len(table.problems), 50), 1)
    return (1 + (share >= 0.5), len(table.used), share)


class _NetworkFinder(_Finder):
    is_text_a_gap = False

    def __init__(
        self, sheet: Sheet, names: ColumnNames, given: list[Column], is_header: IsHeader
    ) -> None:
        """`given` columns replace the sheet's first header, or stand in for a missing one."""
        super().__init__(sheet)
        self._names = names
        self._given = given
        self._is_header = is_header
        self._numeric = _numeric_indices(given)

    def is_data(self, row: Cells) -> bool:
        if len(row) != len(self.tables[-1].columns) or not self._numeric:
            return False
        first, cell = row[0], row[self._numeric[0]]
        if not (isinstance(cell, float) or str(cell)[:1] in _NUMBER_STARTS) or is_comment(row):
            return False
        return isinstance(first, float) or str(first)[:1].isdigit() or not self._is_total(row)

    def takes_as_heading(self, number: int, row: Cells) -> bool:
        texts, has_numbers = _texts(row), any(map(looks_numeric, row))
        if self._given and not self.tables:
            is_data = _is_numbers(row) or _has_number_in(row, self._numeric)
            if is_comment(row) or _is_remark(texts, self.sheet) or not is_data:
                self.titles.append(" ".join(texts))
                return True
            self._open(number, self._given, self.titles)
            self.tables[-1].order = self._names.text
        elif not has_numbers and self._take_header(number, texts):
            return True
        self.above = [] if has_numbers else row
        if is_title := not self.tables or (is_comment(row) and not has_numbers):
            self._remember(number, texts)
        return is_title

    def reason_to_skip(self, number: int, row: Cells) -> str | None:
        texts = _texts(row)
        if is_comment(row):
            reason = "commented out"
        elif self._is_total(row):
            reason = "totals"
        elif self._is_legend(texts):
            reason = "a legend"
        elif self._numeric and _is_remark(texts, self.sheet):
            reason = "text"
        else:
            return None
        self._remember(number, texts)
        return reason

    def cure_for_width(self, row: Cells) -> str | None:
        table, layout = self.tables[-1], self.sheet.layout
        missing = [column.key for column in table.columns[len(row) :]]
        if table.ties_after is not None and missing == ["p_kw", "q_kvar"]:  # a tie has no load
            return None
        if layout == "spaced":
            return "give every column a value, and quote names that hold spaces"
        if layout == "separated" and len(row) < self.least_width:
            return "add the missing value, or a separator for each empty cell"
        if _has_cells_beyond(row, table) and (layout != "workbook" or self._given):
            return "name every column, and quote any cell that holds the separator"
        return None

    def _remember(self, number: int, texts: list[str]) -> None:
        text = " ".join(texts).strip()[:200]
        self.titles.append(text)
        if self.tables:
            table = self.tables[-1]
            table.remarks[number] = text
            if table.ties_after is None and _announces_ties(text):
                table.ties_after = number

    def _take_header(self, number: int, texts: list[str]) -> bool:
        """Open a table if this row is a header, alone or as the lower half of one."""
        above = _texts(self.above)
        last = self.tables[-1] if self.tables and not self.tables[-1].rows else None
        readings = stacked_headers(above, texts, is_spaced=self.sheet.layout == "spaced")
        candidates = map(self._names.columns_under, readings)
        columns = max(filter(self._is_header, candidates), key=_richness, default=None)
        if columns is None or (last and _richness(columns) < _richness(last.columns)):
            return False
        self.above = [column.header for column in columns]  # units may follow
        if not self.tables or last or not self._continues(columns, above):
            self._open(number, columns, titles=(last.titles[-20:] if last else []) + self.titles)
        return True

    def _continues(self, columns: list[Column], above: list[str]) -> bool:
        """Whether this is the table's header again, at the top of a page."""
        titles = self.titles[:-1] if any(above[1:]) else self.titles
        is_continued = any(vocabulary.CONTINUED & caption_words(title) for title in titles)
        return columns == self.tables[-1].columns and (is_continued or not titles)

    def _open(self, number: int, columns: list[Column], titles: list[str]) -> None:
        table = DataTable(self.sheet, number, columns, titles)
        if any(map(_announces_ties, (self.sheet.name, *titles[-2:]))):
            table.ties_after = number
        self.tables.append(table)
        self.titles = []
        self._numeric = _numeric_indices(columns)
        self.least_width = max((column.index + 1 for column in table.used.values()), default=0)

    def _is_legend(self, texts: list[str]) -> bool:
        """A row right under the header that explains its columns, such as "1=cable, 2=overhead"."""
        table = self.tables[-1]
        if table.rows or any(map(looks_numeric, texts)) or not any(texts[1:]):
            return False
        cells = {key: texts[c.index] for key, c in table.used.items() if c.index < len(texts)}
        if cells.get("closed") or cells.get("open"):  # it may say that 1 is open
            return False
        return "=" in "".join(texts) or not any(map(cells.get, (*BUS_KEYS, headers.ENDS)))

    def _is_total(self, row: Cells) -> bool:
        buses = [c.index for key, c in self.tables[-1].used.items() if key in BUS_KEYS]
        first = next((cell for cell in row if cell != ""), "")
        label = first.casefold() if isinstance(first, str) else ""
        if not (_TOTAL.fullmatch(label) or (not buses and label in vocabulary.STATISTICS)):
            return False
        is_misaligned = self.sheet.layout == "spaced" and len(row) != len(self.tables[-1].columns)
        return is_misaligned or all(row[i] in ("", "-", first) for i in buses if i < len(row))


def _texts(row: Cells) -> list[str]:
    return [str(cell) for cell in row[:MAX_COLUMNS]]


def _numeric_indices(columns: Iterable[Column]) -> list[int]:
    return [c.index for c in columns if c.meaning.is_quantity and c.key not in TEXT_KEYS]


def _has_number_in(row: Cells, indices: list[int]) -> bool:
    return any(looks_numeric(row[index]) for index in indices if index < len(row))


def _has_cells_beyond(row: Cells, table: DataTable) -> bool:
    return any(cell != "" for cell in row[len(table.columns) :])


def _is_numbers(row: Cells) -> bool:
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


PROFILE_LOAD_KEYS = (headers.SCALE, headers.LOAD, "p_kw", headers.APPARENT_POWER)
SAMPLE_ROWS = 400

_TIME, _VALUE, _TEXT = "time", "value", "text"


class _ProfileFinder(_Finder):
    is_text_a_gap = True

    def __init__(self, table: DataTable, header_rows: list[Cells], usual: tuple[str, ...]) -> None:
        super().__init__(table.sheet)
        self.tables, self.least_width = [table], len(table.columns)
        self._header_rows = header_rows  # which may come again at the top of each page
        self._usual = usual  # what the cells of most rows hold
        self._names_levels = False

    def is_data(self, row: Cells) -> bool:
        return bool(row) and (not isinstance(row[0], str) or row[0][:1].isdigit())

    def takes_as_heading(self, number: int, row: Cells) -> bool:
        return row in self._header_rows

    def reason_to_skip(self, number: int, row: Cells) -> str | None:
        if is_comment(row):
            return "commented out"
        filled = [str(cell) for cell in row if cell != ""]
        words = {word.strip(":") for word in filled[0].casefold().split()[:2]}
        if words & vocabulary.TOTALS or (words & vocabulary.STATISTICS and not self._is_level(row)):
            return "totals"
        return "text" if not _kinds(row) and 1 in (self.least_width, len(filled)) else None

    def _is_level(self, row: Cells) -> bool:
        """Whether a row called "peak" or "average" is a load level, and no summary of those above.

        It is if the year has room for its hours. With no hours, all are from the first that lies
        outside the range of the rows above it.
        """
        table = self.tables[-1]
        if _kinds(row) != self._usual:
            return False
        if hours := table.used.get(headers.HOURS):
            cells = [*table.cells(hours), *row[hours.index : hours.index + 1]]
            return not sum(map(rough_number, cells)) > LEAP_YEAR_HOURS
        self._names_levels = self._names_levels or any(
            _is_outside(cell, table.cells(column))
            for column, cell in zip(table.columns, row, strict=False)
        )
        return self._names_levels

    def cure_for_width(self, row: Cells) -> str | None:
        spills = self.sheet.layout == "separated" and _has_cells_beyond(row, self.tables[-1])
        return "mend the row" if spills or self.sheet.layout == "spaced" else None


def _is_outside(cell: Cell, others: Cells) -> bool:
    """Whether a number lies outside the range of the others, if there are any."""
    value, numbers = rough_number(cell), list(map(rough_number, others))
    return not numbers or value < min(numbers) or value > max(numbers)


def _kinds(row: Cells) -> tuple[str, ...]:
    """What each cell holds, up to the last time or value."""
    kinds = [
        _VALUE if is_number(cell) else _TIME if split_stamp(cell) else _TEXT
        for cell in row[:MAX_COLUMNS]
    ]
    while kinds and kinds[-1] == _TEXT:
        kinds.pop()
    return tuple(kinds)


def profile_fit_score(sheet: Sheet) -> tuple[float, ...]:
    """How well a way of splitting a profile into cells has worked."""
    table = find_profile_table(replace(sheet, rows=sheet.rows[:SAMPLE_ROWS]))
    if table is None:
        return (0,)
    rows = table.rows[:20]
    whole = sum(_VALUE in _kinds(row) for row in rows) / max(len(rows) + len(table.problems), 1)
    named = sum(bool(column.header) for column in table.columns)
    is_split = sheet.layout == "separated" and len(table.columns) > 1
    is_named = named == len(table.columns)
    return (1 + (whole > 0.5), not table.problems, is_split and named > 1, is_named, named, whole)


def find_profile_table(sheet: Sheet) -> DataTable | None:
    """A profile's table; None if the sheet has no numbers."""
    filled = ((n, row) for n, row in enumerate(sheet.rows, 1) if not is_blank(row))
    sample = [(number, row, _kinds(row)) for number, row in islice(filled, SAMPLE_ROWS)]
    data = [(n, row, kinds) for n, row, kinds in sample if _VALUE in kinds and not is_comment(row)]
    if not data:
        return None
    usual = Counter(kinds for _, _, kinds in reversed(data)).most_common(1)[0][0]
    times = [index for index, kind in enumerate(usual) if kind == _TIME]
    values = [index for index, kind in enumerate(usual) if kind == _VALUE]
    width = Counter(len(row) for _, row, kinds in data if kinds == usual).most_common(1)[0][0]
    first = sample.index(next(entry for entry in data if entry[2] == usual))
    # Rows with a value missing may come before the first whole one.
    while first and _is_partial(sample[first - 1][1], sample[first - 1][2], times, values):
        first -= 1
    if first > 1 and _VALUE in sample[first - 1][2] and _heads_levels(sample[first - 2][1]):
        first -= 1  # a named level with a bad cell is no header
    above = [row for _, row, _ in sample[max(first - 2, 0) : first]]
    texts = _profile_header(above, width, is_spaced=sheet.layout == "spaced")
    if sheet.layout == "spaced" and len(times) == 2 and len(texts) == width - 1:
        texts.insert(times[1], "")  # one name for the date and the time
    if times or not texts:
        texts += [""] * (width - len(texts))
    columns = [Column(index, text, headers.meaning_of(text)) for index, text in enumerate(texts)]
    start = sample[first][0]
    table = DataTable(sheet, sample[first - 1][0] if any(texts) else start, columns, titles=[])
    return _ProfileFinder(table, above if any(texts) else [], usual).find(start)[0]


def _heads_levels(row: Cells) -> bool:
    keys = {headers.meaning_of(text).key for text in _texts(row)}
    return headers.HOURS in keys and not keys.isdisjoint(PROFILE_LOAD_KEYS)


def _is_partial(row: Cells, kinds: tuple[str, ...], times: list[int], values: list[int]) -> bool:
    def has(kind: str, indices: list[int]) -> list[bool]:
        return [kinds[index : index + 1] == (kind,) for index in indices]

    if is_comment(row) or len(row) < 2:
        return False
    if times:
        return all(has(_TIME, times))
    return len(row) > values[-1] and (kinds[:1] == (_VALUE,) or any(has(_VALUE, values[:1])))


def _profile_header(above: list[Cells], width: int, *, is_spaced: bool) -> list[str]:
    """The row above the data, joined to the one above it if it holds only units."""
    upper, lower = ([text_of(c) for c in row[:MAX_COLUMNS]] for row in [[], [], *above][-2:])
    while len(lower) > width and not lower[-1]:
        lower.pop()
    names_load = len(lower) == 1 and headers.meaning_of(lower[0]).key in PROFILE_LOAD_KEYS
    if width > 1 and not any(lower[1:]) and not names_load:
        return []  # a title
    words = (" ".join(plain_words(text[:100])) for text in lower)
    has_units = any(word.removesuffix("h") in vocabulary.UNITS for word in words)
    is_aligned = len(upper) == len(lower) if is_spaced else len(upper) >= len(lower)
    pairs = list(zip(upper, lower, strict=False))
    if has_units and is_aligned and all(top for top, text in pairs if text):
        return [f"{top} {text}".strip() for top, text in pairs]
    return lower
