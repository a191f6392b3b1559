"""A table, the reading of its cells, and the questions about it that options can settle."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import Findings, choice
from capalloc_cli.readers.rows import LARGEST
from capalloc_cli.readers.schema import DecimalMark
from capalloc_cli.readers.tables import vocabulary
from capalloc_cli.readers.tables.headers import ENDS, OPEN, POWER_FACTOR, Meaning, plain_words
from capalloc_cli.readers.tables.naming import Column
from capalloc_cli.readers.tables.sheets import Cell, Cells, Sheet, Unreadable

PREVIEW_ROWS = 3

BUS_KEYS = ("from", "to", "bus")
TEXT_KEYS = (*BUS_KEYS, "name", "model", "open_at", "closed", "open", ENDS)


@dataclass(frozen=True, eq=False)
class Preview:
    """A table's first rows, under the names that its columns have so far."""

    sheet: Sheet
    headers: tuple[str, ...]  # the file's own; none where the names are given in order
    names: tuple[str, ...]
    rows: list[Cells]
    order: str = ""  # the text of --columns that gave the names in order


@dataclass(frozen=True)
class Naming:
    preview: Preview = field(compare=False)
    index: int
    name: str


@dataclass(frozen=True)
class Setting:
    key: str  # of TableOptions; or with a dot, a key of the case
    value: str


Answer = Naming | Setting | Preview  # a preview alone is only shown


@dataclass(frozen=True)
class Question(Problem):
    """A problem that options can settle. What only the user can know is a `choice`."""

    answers: tuple[Answer, ...] = ()


def asking(problem: Problem, *answers: Answer) -> Question:
    return Question(problem.file, problem.place, problem.message, answers)


def answers_of(problem: Problem) -> tuple[Answer, ...]:
    return problem.answers if isinstance(problem, Question) else ()


@dataclass(eq=False)
class DataTable:
    sheet: Sheet
    header_row: int
    columns: list[Column]
    titles: list[str]  # the text above the header
    remarks: dict[int, str] = field(default_factory=dict)  # the text below it, by row number
    rows: list[Cells] = field(default_factory=list)  # each at least as wide as the columns in use
    row_numbers: list[int] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)  # row numbers, by reason
    problems: list[Problem] = field(default_factory=list)
    ties_after: int | None = None  # the row of a heading such as "Tie lines"
    order: str = ""  # the text of --columns, where that names the columns in order

    def __post_init__(self) -> None:
        self.index_columns()

    def index_columns(self) -> None:
        self.used = {column.key: column for column in self.columns if column.meaning.is_quantity}

    def redefine(self, column: Column, key: str) -> None:
        self.columns[column.index] = replace(column, meaning=Meaning(key))
        self.index_columns()

    def cells(self, column: Column) -> list[Cell]:
        index = column.index
        return [row[index] if index < len(row) else "" for row in self.rows]

    def text_around(self) -> str:
        texts = [*self.titles[-20:], *islice(self.remarks.values(), 20)]
        return "\n".join(text[:200].lstrip("%#/ ") for text in texts)

    def header_problem(self, message: str, *answers: Answer) -> Question:
        return Question(self.sheet.file, self.sheet.place(self.header_row), message, answers)

    def naming(self, column: Column, name: str) -> Naming:
        """The answer that calls a column `name`."""
        width = len(self.sheet.rows[0]) if self.sheet.layout == "matrix" else None  # as typed
        headers = tuple(column.header for column in self.columns[:width])
        rows = self.rows[:PREVIEW_ROWS]
        if self.order:
            preview = Preview(self.sheet, (), headers, rows, self.order)
        else:
            preview = Preview(
                self.sheet, headers, tuple(c.meaning.name for c in self.columns), rows
            )
        return Naming(preview, column.index, name)


BLANKS = ("", "-", "–", "—", "--")

_MARKS = {"point": ".", "comma": ","}
_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9.,eE])"
_NUMBER_AND_UNIT = re.compile(r"([-+]?[0-9.,'’\s]*[0-9][.,]?(?:[eE][-+]?[0-9]+)?)\s*(.*)", re.S)
_WHOLE_WITH_MARK = re.compile(r"[0-9]{1,15}[.,]0+|[0-9]\.[0-9]{1,20}[eE]\+[0-9]{1,2}")
_PLAIN_CHARACTERS = str.maketrans("−–－０１２３４５６７８９．", "---0123456789.")
_LONGEST_NUMBER = 100
T = TypeVar("T")


def _number_pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}'’\s][0-9]{{3}})+"
    whole = rf"(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?"
    return re.compile(rf"[-+]?(?:{whole}|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_PLAIN_COLUMN = {mark: re.compile(rf"[-+0-9eE\n{mark}]*") for mark in ".,"}
_AMBIGUOUS_CELL = re.compile(rf"^{_AMBIGUOUS}", re.MULTILINE)
_DECIMAL_USE = {
    mark: re.compile(
        rf"^(?!{_AMBIGUOUS})[-+−]?[0-9{other}'’ \xa0\u202f]*+[{mark}][0-9]++(?![.,])", re.MULTILINE
    )
    for mark, other in _OTHER_MARK.items()
}


class CellError(Exception):
    """What is wrong with a cell, as the end of a sentence about it."""

    def __init__(self, message: str, *answers: Setting) -> None:
        super().__init__(message)
        self.answers = answers


class TableReader:
    """Reads a table's columns, and gathers the errors and notes for the user."""

    decimal_key = "decimal"  # the option that settles the decimal mark

    def __init__(
        self, table: DataTable, findings: Findings, mark: str | None, is_forced: bool
    ) -> None:
        """`mark` is the file's decimal mark, if known; it `is_forced` if the user gave it."""
        self.table = table
        self.findings = findings  # shared by the tables of one network
        self._mark = mark
        self._is_forced = is_forced

    def note(self, text: str) -> None:
        if (note := f"{self.table.sheet.full_title}: {text}") not in self.findings.notes:
            self.findings.notes.append(note)

    def refuse(self, message: str, *answers: Answer) -> None:
        self.findings.problems.append(self.table.header_problem(message, *answers))

    def refuse_row(self, number: int, message: str, *answers: Answer) -> None:
        self.findings.problems.append(asking(self.table.sheet.problem(number, message), *answers))

    def refuse_rows(self, are_wrong: np.typing.ArrayLike, message: str) -> None:
        for index in np.flatnonzero(are_wrong):
            self.refuse_row(self.table.row_numbers[index], message)

    def report_layout(self) -> None:
        """Tell what was assumed, left out or found wrong when the table was laid out."""
        self.findings.problems += self.table.problems
        if code_page := self.table.sheet.code_page:
            self.note(f"not UTF-8, so read as {code_page}; check the accents in names.")
        if line := self.table.sheet.context.changed_at:
            self.note(f"taken as it is typed, though line {line} changes it.")
        for reason, numbers in self.table.skipped.items():
            rows = "row" if len(numbers) == 1 else "rows"
            self.note(f"left out {rows} {listed(numbers)} ({reason}).")

    def raise_problems(self) -> None:
        """Raise each cause once: what one option settles, and what is wrong in many rows alike."""
        causes: dict[object, list[Problem]] = {}
        for problem in sorted(dict.fromkeys(self.findings.problems), key=_reading_order):
            answers = answers_of(problem)
            is_setting = answers and all(isinstance(answer, Setting) for answer in answers)
            alike = (*_reading_order(problem)[:3], problem.message)
            causes.setdefault(answers if is_setting else alike, []).append(problem)
        if causes:
            raise InputError(*map(_first_of, causes.values()))

    def numbers(self, column: Column) -> Floats:
        """A column's numbers: NaN where a cell is blank, and infinite where it is bad."""
        cells = self.table.cells(column)
        values = self._plain_numbers(cells)
        if values is None:
            read = self._each(column, lambda cell: self._number(cell, column), np.inf)
            values = np.array(read, float)
            self._note_thousands(cells)
        return values

    def labels(self, column: Column) -> list[str | None]:
        """A column's names: empty where a cell is blank, and None where it is bad."""
        cells = self.table.cells(column)
        texts = [cell for cell in cells if isinstance(cell, str)]
        if len(texts) < len(cells):
            return self._each(column, label_of, None)
        # Programs that hold buses as floats write 1.0, 2.0; 1.0 beside 1.1 is a label.
        if all(_WHOLE_WITH_MARK.fullmatch(text) for text in texts if text):
            return [text and label_of(float(text.replace(",", "."))) for text in texts]
        return [*texts]

    def closed_states(self, column: Column) -> list[bool | None]:
        cells = set(self.table.cells(column))
        # NA is "normally open" only beside NF or NC; alone it may be "not available".
        has_normal = any(str(cell).lower() in ("nf", "nc") for cell in cells)
        states: list[bool | None] = self._each(
            column, lambda c: _is_closed(c, column.key, has_normal), False
        )
        if None in states and True in states and False not in states:
            self.refuse(f"{column} marks some rows closed and none open; fill in its blank cells")
        return states

    def _each(self, column: Column, read: Callable[[Cell], T], bad: T) -> list[T]:
        values: dict[Cell, T] = {}
        errors: dict[Cell, CellError] = {}
        cells = self.table.cells(column)
        for cell in dict.fromkeys(cells):
            try:
                if isinstance(cell, Unreadable):
                    raise CellError(cell.reason)
                values[cell] = read(cell)
            except CellError as error:
                values[cell], errors[cell] = bad, error
        for number, cell in zip(self.table.row_numbers, cells, strict=True) if errors else ():
            if cell in errors:
                self.refuse_row(number, f"{column} holds {errors[cell]}", *errors[cell].answers)
        return [values[cell] for cell in cells]

    def _plain_numbers(self, cells: list[Cell]) -> Floats | None:
        """The whole column at once, if every cell is a number in its simplest form."""
        mark = self._mark or "."
        texts = [cell for cell in cells if isinstance(cell, str)]
        joined = "\n".join(texts)
        if len(texts) < len(cells) or not _PLAIN_COLUMN[mark].fullmatch(joined):
            return None
        if not self._mark and _AMBIGUOUS_CELL.search(joined):
            return None
        try:
            values = np.array([float(t or "nan") for t in joined.replace(",", ".").split("\n")])
        except ValueError:
            return None
        return values if len(values) == len(cells) and not (abs(values) > LARGEST).any() else None

    def _number(self, cell: Cell, column: Column) -> float:
        if cell in BLANKS:
            return np.nan
        value = cell if isinstance(cell, float) else self._parse(str(cell), column)
        if not abs(value) <= LARGEST:
            raise CellError(f"{cell!r}, which is not a finite number of any real size")
        return value

    def _parse(self, cell: str, column: Column) -> float:
        unit = column.meaning.unit
        text = cell.lstrip("'").translate(_PLAIN_CHARACTERS)
        match = _NUMBER_AND_UNIT.fullmatch(text) if len(text) < _LONGEST_NUMBER else None
        if not match:
            raise CellError(f"{cell[:40]!r}, which is not a number")
        digits, suffix = match.groups()
        is_share = suffix == "%" and unit in (None, "pu")
        is_lagging = column.key == POWER_FACTOR and suffix.lower().strip(".") in vocabulary.LAGGING
        if suffix and not (is_share or is_lagging) and plain_words(suffix) != [unit]:
            raise CellError(f"{cell!r}; write the number alone, and its unit in the header")
        if not self._mark and _AMBIGUOUS_CELL.match(digits):
            thousands, fraction = re.sub("[.,]", "", digits), digits.replace(",", ".")
            key = self.decimal_key
            option = f"--set {key}=" if "." in key else f"--{key} "
            raise CellError(
                f"{cell!r}, which may be {thousands} or {fraction}; "
                f"give {option}point or {option}comma",
                Setting(key, choice(*_MARKS)),
            )
        first = self._mark or "."
        for mark in (first,) if self._is_forced else (first, _OTHER_MARK[first]):
            if _NUMBER[mark].fullmatch(digits):
                plain = re.sub(rf"[{_OTHER_MARK[mark]}'’\s]", "", digits).replace(",", ".")
                return float(plain) / (100 if is_share else 1)
        rule = f" with {first!r} as its decimal mark" if self._is_forced else ""
        raise CellError(f"{cell!r}, which is not a number{rule}")

    def _note_thousands(self, cells: list[Cell]) -> None:
        mark = self._mark
        if not mark or self._is_forced:
            return
        if any(isinstance(c, str) and _AMBIGUOUS_CELL.match(c) and mark not in c for c in cells):
            self.note(
                f"other cells have {mark!r} as their decimal mark, "
                f"so {_OTHER_MARK[mark]!r} is read as marking thousands."
            )


def decimal_mark(tables: Sequence[DataTable], given: DecimalMark | None) -> str | None:
    """The mark that the user gave, or that a file's own numbers settle, if they do."""
    if given:
        return _MARKS[given]
    text = "\n".join(
        cell
        for table in tables
        for key, column in table.used.items()
        if key not in TEXT_KEYS
        for cell in table.cells(column)
        if isinstance(cell, str)
    )
    marks = [mark for mark, use in _DECIMAL_USE.items() if mark in text and use.search(text)]
    has_points = all(t.sheet.separator == "," or t.sheet.file.endswith(".m") for t in tables)
    if not marks and "," not in text and has_points:
        return "."
    return marks[0] if len(marks) == 1 else None


def rough_number(cell: Cell) -> float:
    """A cell's number, good enough to tell what a column holds; NaN for text."""
    try:
        return float(str(cell).replace(",", ".").removesuffix("%"))
    except ValueError:
        return np.nan


def label_of(cell: Cell) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _is_closed(cell: Cell, key: str, has_normal_states: bool) -> bool | None:
    if cell in BLANKS:
        return None
    terms = plain_words(re.sub(r"[.,]0+$", "", label_of(cell)[:40]))
    word = "".join(term for term in terms if term not in vocabulary.NORMALLY)
    if word in vocabulary.CLOSED_STATES or word == "inservice":
        return True
    is_normally_open = has_normal_states and word in ("na", "no")
    if word in vocabulary.OPEN_STATES or word == "outofservice" or is_normally_open:
        return False
    if word in vocabulary.TRUE | vocabulary.FALSE and re.match(r"[^\W_]", str(cell)):
        return (word in vocabulary.TRUE) != (key == OPEN)
    raise CellError(f"{label_of(cell)[:40]!r}; write closed or open")


def _first_of(problems: list[Problem]) -> Problem:
    more = len({problem.place for problem in problems}) - 1
    if not more or not problems[0].place:
        return problems[0]
    return replace(problems[0], place=f"{problems[0].place} and {more:,} more")


def _reading_order(problem: Problem) -> tuple[bool, str, str, int]:
    sheet, _, row = problem.place.rpartition("row ")
    is_row = row.isdigit()
    return not problem.place, problem.file, sheet if is_row else row, int(row) if is_row else 0
