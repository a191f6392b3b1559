"""A grid of cells, whichever kind of file it came from; and text split into one."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.tables import vocabulary as words
from capalloc_cli.readers.tables.headers import plain_words

MAX_ROWS = 2_000_000
MAX_COLUMNS = 1000  # that are looked at for a header
MAX_CELLS = 20_000_000

_ONE_NUMBER = re.compile(
    r"[-+−]?(?:\d*|\d{1,3}(?:[.,'’\s]\d{3})+)(?:[.,]\d*)?(?:[eE][-+]?\d+)?\s?%?"
)
_COMMENT_STARTS = ("#", "%", "//")
_RULE = re.compile(r"[-=_+|:*\s]*")
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?[0-9][0-9.,'’\s]*+(?:[eE][-+]?[0-9]++)?%?")

_SEPARATORS = ("\t", ";", "|", ",")
_GAP, _SPACE = "  ", " "
SAMPLE_CHARACTERS = 20_000
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)
_GAPS = re.compile(r"\s{2,}|\t")
_WORD = re.compile(r'"([^"]*+)"|(\S++)')
_ROW_TAIL = re.compile(r"(?<=[0-9])(?:\s*+;)?(?:\s++(?:[%#]|//).*)?\s*+$")
_COMMENT_MARK = re.compile(r"\s*+(?:[%#]++|//)")
# Header words that go with the word before them: "R (ohm)", "From Bus".
_UNIT_IN_BRACKETS = re.compile(r"[(\[]|[^(\[]*[)\]]$")
_HEADER_LEAD = re.compile(r"^[^:=：(（]*+[:=：]")
_NAME_BREAKS = (re.compile(r"\|"), re.compile(r"[,;，、；](?![^()]*+\))"))
_SECOND_WORDS = ("bus", "node", "end", "no.", "load", "factor")

_NUMBER = r"[0-9]++(?:[.,][0-9]++)?+(?:[eE][-+]?[0-9]++)?+"
_COMPLEX = re.compile(rf"(-?{_NUMBER}) ?([-+]) ?(?:[ij] ?({_NUMBER})|({_NUMBER}) ?[ij])")
_COMPLEX_IMPEDANCE = re.compile(r"r(?:ij)? [ij] ?x(?:ij)?|z(?:ij)?|impedance|impedancia")
_COMPLEX_POWER = re.compile(r"p[ld]? [ij] ?q[ld]?|s[ld]?|load|demand|power|carga|demanda")
_ROWS_LOOKED_AT = 50


@dataclass(frozen=True)
class Unreadable:
    """A workbook cell that holds no usable value."""

    reason: str
    when: str | None = None  # a date or a time of day, in ISO form

    def __str__(self) -> str:
        return self.reason


Cell = str | float | Unreadable  # text is trimmed, and an empty cell is ""
Cells = list[Cell]  # one row


@dataclass(eq=False)
class Context:
    """What a program's text says around one of its matrices."""

    headers: list[list[str]] = field(default_factory=list)  # possible ones, the likeliest first
    titles: list[str] = field(default_factory=list)
    remarks: dict[int, str] = field(default_factory=dict)  # by the number of the row above each
    scalars: Mapping[str, float] = field(default_factory=dict)  # the whole file's
    changed_at: int | None = None  # the line of a later statement that changes the matrix
    error: Problem | None = None  # why its rows could not be read
    formula: str = ""  # the first cell that is computed, such as 900*a


@dataclass(frozen=True, eq=False)
class Sheet:
    file: str
    name: str  # empty for a text file
    rows: list[Cells]  # the first is row 1
    # In "spaced" text no cell can be empty, so only a full row can be matched to the header.
    layout: Literal["workbook", "separated", "spaced", "matrix"]
    separator: str = ""
    code_page: str | None = None  # where it was assumed
    context: Context = field(default_factory=Context)
    label: str = ""  # what --columns calls it, where there are others

    @property
    def title(self) -> str:
        kind = "matrix" if self.layout == "matrix" else "sheet"
        return f"{kind} {self.name!r}" if self.name else ""

    @property
    def full_title(self) -> str:
        return ", ".join(filter(None, (self.file, self.title)))

    def place(self, row_number: int) -> str:
        """A row's place, for a message. Row 0 is a matrix's header."""
        return f"{self.title} row {row_number}".lstrip() if row_number else self.title

    def problem(self, row_number: int, message: str) -> Problem:
        return Problem(self.file, self.place(row_number), message)


def looks_numeric(cell: Cell) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, float)


def is_number(cell: Cell) -> bool:
    """Stricter than `looks_numeric`, which a date such as 1.2.2024 passes."""
    return looks_numeric(cell) and (not isinstance(cell, str) or bool(_ONE_NUMBER.fullmatch(cell)))


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return (cell.when or cell.reason) if isinstance(cell, Unreadable) else cell


def is_blank(row: Cells) -> bool:
    """Whether a row is empty, or a line drawn across the table."""
    return all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in row if cell != "")


def is_comment(row: Cells) -> bool:
    return isinstance(row[0], str) and row[0].startswith(_COMMENT_STARTS)


def check_size(file: str, row_count: int, cell_count: int) -> None:
    if row_count > MAX_ROWS or cell_count > MAX_CELLS:
        message = f"larger than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells"
        raise InputError(Problem(file, "", message))


def split_text(text: str, file: str, score: Callable[[Sheet], tuple[float, ...]]) -> Sheet:
    """Split by the separator under which the start of the text scores highest."""
    check_size(file, text.count("\n"), 0)
    if declared := _DECLARED_SEPARATOR.match(text):
        return _split(text[declared.end() :], file, declared[1])
    sample = text
    if len(text) > SAMPLE_CHARACTERS:
        sample = text[: max(text.rfind("\n", 0, SAMPLE_CHARACTERS), 0)]
    scores = {
        separator: score(_split(sample, file, separator, strict=False))
        for separator in (*_SEPARATORS, _GAP, _SPACE)
    }
    return _split(text, file, max(scores, key=scores.__getitem__))


def _split(text: str, file: str, separator: str, *, strict: bool = True) -> Sheet:
    if len(text) > MAX_CELLS:
        check_size(file, 0, text.count(separator) + text.count("\n"))
    if separator in (_GAP, _SPACE):
        return Sheet(file, "", _spaced_rows(text, separator), "spaced")
    rows: list[Cells] = []
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            rows.append(list(map(str.strip, cells)))
            if reader.line_num > len(rows) and strict:
                _check_quotes(cells, file, len(rows))
                rows += [[]] * (reader.line_num - len(rows))  # so that rows are numbered as lines
    except csv.Error:
        message = "a cell is too long to be read; look for a quote that is never closed"
        raise InputError(Problem(file, f"row {len(rows) + 1}", message)) from None
    return Sheet(file, "", rows, "separated", separator)


def _check_quotes(cells: list[str], file: str, row_number: int) -> None:
    """A cell may hold line breaks, but one that holds rows of numbers has swallowed them."""
    later_lines = [line for cell in cells for line in cell.split("\n")[1:]]
    if any(sum(map(looks_numeric, re.split(r"[\t;|,]", line))) > 1 for line in later_lines):
        message = "a quote opens here and takes in the rows below; close or remove it"
        raise InputError(Problem(file, f"row {row_number}", message))


def _spaced_rows(text: str, separator: str) -> list[Cells]:
    lines = text.split("\n")
    if any(mark in text for mark in ("%", "#", "//", ";")):
        lines = [_ROW_TAIL.sub("", line, count=1) for line in lines]
    if separator == _GAP:
        words = [_GAPS.split(line.strip()) for line in lines]
    elif '"' in text:
        words = [[quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines]
    else:
        words = [line.split() for line in lines]
    is_data = [any(map(looks_numeric, reversed(row))) for row in words]
    widths = Counter(len(row) for row, data in zip(words, is_data, strict=True) if data)
    rows: list[Cells] = []
    width = 0
    for index in reversed(range(len(lines))):
        if is_data[index] and not _COMMENT_MARK.match(lines[index]):
            width = len(words[index])
            rows.append([*words[index]])
        else:
            rows.append([*_header_cells(lines[index], words[index], width, widths)])
    return rows[::-1]


def _header_cells(line: str, words: list[str], width: int, widths: Counter[int]) -> list[str]:
    """Headers hold spaces, so take the split that is as wide as the rows below."""
    mark = _COMMENT_MARK.match(line)
    bare = line[mark.end() if mark else 0 :].strip()
    if not bare or len(line) > SAMPLE_CHARACTERS:
        return words
    splits = _header_splits(bare)
    if mark:
        # The mark starts a comment, or is the header of a column of row numbers.
        marked = [[mark[0].strip() + split[0], *split[1:]] for split in splits]
        splits = marked + [[mark[0].strip(), *split] for split in splits]
    fitting = (s for wanted in (width, *widths) for s in splits if len(s) == wanted)
    return words if len(words) == width and '"' in line else next(fitting, splits[1])


def _header_splits(text: str) -> list[list[str]]:
    with_units = _joined(text.split(), lambda word: bool(_UNIT_IN_BRACKETS.match(word)))
    two_words = _joined(with_units, lambda word: word.split()[0].lower() in _SECOND_WORDS)
    return [_GAPS.split(text), with_units, two_words, text.split()]


def comment_as_headers(comment: str, width: int) -> list[list[str]]:
    """The ways in which a comment names `width` columns, as in "Columns: [from, to, R (ohm)]"."""
    text = comment.strip("%# \t")[:2000]
    inner = _HEADER_LEAD.sub("", text, count=1).strip(" .;")
    if inner.startswith("[") and inner.endswith("]"):
        inner = inner[1:-1].strip()
    splits = []
    for form in (inner, text):
        splits += [mark.split(form.strip("|")) for mark in _NAME_BREAKS] + _header_splits(form)
    return [[cell.strip() for cell in split] for split in splits if len(split) == width]


def _joined(words: list[str], goes_with_previous: Callable[[str], bool]) -> list[str]:
    cells: list[str] = []
    for word in words:
        if cells and goes_with_previous(word) and not cells[-1].startswith(("(", "[")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def split_complex_columns(sheet: Sheet) -> Sheet:
    """A column of cells such as 3+j4 becomes two, from the top of the sheet to its end."""
    indices = {
        index
        for row in sheet.rows[:_ROWS_LOOKED_AT]
        for index, cell in enumerate(row)
        if isinstance(cell, str) and _COMPLEX.fullmatch(cell)
    }
    if not indices:
        return sheet
    rows: list[Cells] = [
        [part for i, cell in enumerate(row) for part in (_parts(cell) if i in indices else [cell])]
        for row in sheet.rows
    ]
    return replace(sheet, rows=rows)


def _parts(cell: Cell) -> tuple[Cell, Cell]:
    if looks_numeric(cell):
        return cell, "0"
    if match := _COMPLEX.fullmatch(str(cell)):
        return match[1], match[2] + (match[3] or match[4])
    return parts_of_complex(str(cell)) or (cell, "")


def parts_of_complex(header: str) -> tuple[str, str] | None:
    """The headers of the real and the imaginary part: "Z (ohm)" is "R (ohm)" and "X (ohm)"."""
    places = words.BRANCH | words.BUS | {"to"}
    terms = [term for term in plain_words(header[:200]) if term not in places]
    units = [term for term in terms if term in words.UNITS or term in words.PER]
    symbol = " ".join(term for term in terms if term not in units)
    unit = f" ({' '.join(units)})" if units else ""
    if _COMPLEX_IMPEDANCE.fullmatch(symbol):
        return f"R{unit}", f"X{unit}"
    if _COMPLEX_POWER.fullmatch(symbol.removeprefix("load ")):
        real = re.sub(r"\b([km]?)(?:va|w)\b", r"\1w", re.sub(r" [km]?var\b", "", unit))
        reactive = re.sub(r"\b([km]?)w\b", r"\1var", real)
        return f"P{_cased(real)}", f"Q{_cased(reactive)}"
    return None


def _cased(text: str) -> str:
    return re.sub(r"\w+", lambda word: words.SYMBOLS.get(word[0], word[0]), text)
