"""Text split into cells: by a separator, or by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.tables.sheets.sheet import (
    MAX_CELLS,
    Row,
    Sheet,
    check_size,
    looks_numeric,
)

_SEPARATORS = ("\t", ";", "|", ",")
_GAP, _SPACE = "  ", " "
_SAMPLE_CHARACTERS = 20_000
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


def split_text(text: str, file: str, score: Callable[[Sheet], tuple[float, ...]]) -> Sheet:
    """Split by the separator under which the start of the text scores highest."""
    check_size(file, text.count("\n"), 0)
    if declared := _DECLARED_SEPARATOR.match(text):
        return _split(text[declared.end() :], file, declared[1])
    sample = text
    if len(text) > _SAMPLE_CHARACTERS:
        sample = text[: max(text.rfind("\n", 0, _SAMPLE_CHARACTERS), 0)]
    scores = {
        separator: score(_split(sample, file, separator, strict=False))
        for separator in (*_SEPARATORS, _GAP, _SPACE)
    }
    return _split(text, file, max(scores, key=scores.__getitem__))


def rough_rows(text: str, separator: str) -> Iterator[list[str]]:
    """Split roughly and one at a time, for a look at a large text."""
    return (line.split(separator or None) for line in io.StringIO(text))


def _split(text: str, file: str, separator: str, *, strict: bool = True) -> Sheet:
    if len(text) > MAX_CELLS:
        check_size(file, 0, text.count(separator) + text.count("\n"))
    if separator in (_GAP, _SPACE):
        return Sheet(file, "", _spaced_rows(text, separator), "spaced")
    rows: list[Row] = []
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


def _spaced_rows(text: str, separator: str) -> list[Row]:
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
    rows: list[Row] = []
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
    if not bare or len(line) > _SAMPLE_CHARACTERS:
        return words
    splits = _header_splits(bare)
    if mark:
        # The mark starts a comment, or is the header of a column of row numbers.
        splits = [[mark[0].strip() + split[0], *split[1:]] for split in splits] + [
            [mark[0].strip(), *split] for split in splits
        ]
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
    splits = [
        [cell.strip() for cell in split]
        for form in (inner, text)
        for split in (
            *(mark.split(form.strip("|")) for mark in _NAME_BREAKS),
            *_header_splits(form),
        )
    ]
    return [split for split in splits if len(split) == width]


def _joined(words: list[str], goes_with_previous: Callable[[str], bool]) -> list[str]:
    cells: list[str] = []
    for word in words:
        if cells and goes_with_previous(word) and not cells[-1].startswith(("(", "[")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells
