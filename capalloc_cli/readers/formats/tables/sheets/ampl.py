"""The `param` blocks of an AMPL data file, as sheets."""

import re
from collections import Counter
from dataclasses import dataclass, field

from capalloc_cli.model.errors import Problem
from capalloc_cli.readers.formats.tables.sheets.sheet import Cell, Context, Row, Sheet, check_size

_COMMENT = re.compile(r"#.*+")
_BLOCK = re.compile(r"\bparam\b([^;=]{1,2000})(?<=:)=([^;]*+)")
_DEFAULT = re.compile(r"\bdefault\s++(\S++)")
_CHANGE = re.compile(r"\blet\b\s*+(?:\{[^{}]*+\}\s*+)?(\w++)")
_WORD = re.compile(r""""[^"\n]*+"|'[^'\n]*+'|[^\s,()\[\]]++""")
_INDEX_HEADERS = {1: ["bus"], 2: ["from", "to"], 3: ["no.", "from", "to"]}


@dataclass
class _Block:
    name: str
    index_width: int
    parameters: list[str]
    rows: list[Row]
    titles: list[str] = field(default_factory=list)
    remarks: dict[int, str] = field(default_factory=dict)
    error: Problem | None = None


def read_ampl(text: str, file: str) -> list[Sheet]:
    """Blocks over the same buses, or the same lines, are one sheet."""
    check_size(file, text.count("\n"), 0)
    code = _COMMENT.sub(lambda comment: " " * len(comment[0]), text)
    scalars: dict[str, float] = {}
    blocks: dict[object, _Block] = {}
    opening: list[str] | None = None
    end = 0
    for match in _BLOCK.finditer(code):
        comments = _COMMENT.findall(text, end, match.end(1))[-20:]
        opening, end = comments if opening is None else opening, match.end()
        values = _WORD.findall(match[2])
        if len(values) == 1 and isinstance(value := _cell(values[0], ""), float):
            scalars[match[1].strip(": \t\n")] = value
        elif block := _block(match, text, file):
            block.titles = list(dict.fromkeys(opening + comments))
            index = tuple(tuple(row[: block.index_width]) for row in block.rows)
            first = blocks.setdefault(block.error or index, block)
            if first is not block:
                first.parameters += block.parameters
                first.titles += block.titles
                for row, more in zip(first.rows, block.rows, strict=True):
                    row += more[block.index_width :]
    changes = {change[1]: change.start() for change in _CHANGE.finditer(code)}
    return [_sheet(block, file, scalars, changes, code) for block in blocks.values()]


def _block(match: re.Match[str], text: str, file: str) -> _Block | None:
    default = _DEFAULT.search(match[1])
    head = [part.split() for part in _DEFAULT.sub("", match[1]).replace(",", " ").split(":")[:-1]]
    if not head[-1] or (head[0] and len(head) > 1):  # a grid, with an index along its top
        return None
    parameters = head[-1]
    start = match.start(2)
    rows: list[Row] = []
    remarks = {}
    for line, typed in zip(
        match[2].split("\n"), text[start : match.end()].split("\n"), strict=True
    ):
        if comment := _COMMENT.search(typed):
            remarks[len(rows)] = comment[0][:200]
        if words := _WORD.findall(line):
            rows.append([_cell(word, default[1] if default else "") for word in words])
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if width - len(parameters) not in _INDEX_HEADERS:
        return None
    name = head[1][0] if len(head) > 2 and head[1] else parameters[0]
    block = _Block(name, width - len(parameters), parameters, rows, remarks=remarks)
    if odd := next((number for number, row in enumerate(rows, 1) if len(row) != width), None):
        message = f"has {len(rows[odd - 1])} values, the others {width}; write one row to a line"
        block.error = Problem(file, f"param {name} row {odd}", message)
    return block


def _cell(word: str, default: str) -> Cell:
    word = default if word == "." else word
    try:
        return float(word)
    except ValueError:
        return word.strip("\"'")


def _sheet(
    block: _Block, file: str, scalars: dict[str, float], changes: dict[str, int], code: str
) -> Sheet:
    offsets = [changes[name] for name in block.parameters if name in changes]
    context = Context(
        [[*_INDEX_HEADERS[block.index_width], *block.parameters]],
        block.titles,
        block.remarks,
        scalars,
        code.count("\n", 0, min(offsets)) + 1 if offsets else None,
        block.error,
    )
    return Sheet(file, block.name, block.rows, "matrix", context=context)
