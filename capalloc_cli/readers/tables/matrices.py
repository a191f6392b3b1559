"""The matrices of MATLAB and AMPL files as sheets, as they are typed. No statement is run."""

import re
from bisect import bisect
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.matlab import Interpreter, read_mat_file
from capalloc_cli.readers.formats.matlab_values import (
    STATEMENT_ENDS,
    FatalScriptError,
    Lexer,
    Matrix,
    ScriptError,
)
from capalloc_cli.readers.tables.headers import meaning_of
from capalloc_cli.readers.tables.naming import matpower_header
from capalloc_cli.readers.tables.sheets import (
    Cell,
    Cells,
    Context,
    Sheet,
    check_size,
    comment_as_headers,
    parts_of_complex,
)

_Matrices = dict[str, tuple[Matrix, Context]]  # by name

_WORD_START = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_WIDEST_DEVICE = 3
_OF_BUSES = ("bus", "p_kw", "q_kvar", "load", "s_kva", "capacitor_kvar", "generation_kw")

_COMMENT = re.compile(r"[%#].*+")
_COMMENT_LINE = re.compile(r"^[ \t]*+([%#].*+)", re.MULTILINE)
_LEADING_FACTOR = re.compile(r"[^\[\n;,%=]{1,60}\*[ \t]*+(?=\[)")
_ROWS_OF_NUMBERS = re.compile(r"^[\s\[]*+(?:[-+]?[0-9.]++[ \t,]++){2}[-+]?[0-9.]", re.MULTILINE)
# All that a matrix of typed numbers holds besides them: comments, and the imaginary unit.
_NO_FORMULA = re.compile(r"(?:[%#]|\.\.\.).*+|\b1?[ij] *+\.?\*|\* *+1?[ij]\b")
_FORMULA = re.compile(r"[*/^]|(?<![\w.])(?!(?:[ij]|[Ii]nf|NaN|nan)\b)[A-Za-z]")
_CELL_BREAK = re.compile(r"[\s,;\[\]]")
_KEYWORDS = ("else", "try", "otherwise")  # which a statement may follow on the same line
_MOST_COMMENTS = 20

_AMPL_COMMENT = re.compile(r"#.*+")
_BLOCK = re.compile(r"\bparam\b([^;=]{1,2000})(?<=:)=([^;]*+)")
_DEFAULT = re.compile(r"\bdefault\s++(\S++)")
_CHANGE = re.compile(r"\blet\b\s*+(?:\{[^{}]*+\}\s*+)?(\w++)")
_WORD = re.compile(r""""[^"\n]*+"|'[^'\n]*+'|[^\s,()\[\]]++""")
_INDEX_HEADERS = {1: ["bus"], 2: ["from", "to"], 3: ["no.", "from", "to"]}


def _sheets_of(file: str, matrices: _Matrices) -> list[Sheet]:
    check_size(file, 0, sum(matrix.size for matrix, _ in matrices.values()))
    tables = {name: pair for name, pair in matrices.items() if 1 not in pair[0].shape}
    joined = _joined_vectors({name: pair for name, pair in matrices.items() if name not in tables})
    # One row may be a table too, such as that of a feeder's only capacitor.
    rows = {
        name: (matrix, context)
        for name, (matrix, context) in matrices.items()
        if len(matrix) == 1 and not joined
        if context.headers or matrix.size <= _WIDEST_DEVICE or matpower_header(matrix.tolist())
    }
    return [_sheet(file, name, *pair) for name, pair in (tables | rows | joined).items()]


def spaced_name(name: str) -> str:
    """A variable's own name in words: "net.tieLines" is "tie Lines"."""
    return _WORD_START.sub(" ", name.rpartition(".")[2])


def _sheet(file: str, name: str, matrix: Matrix, context: Context) -> Sheet:
    if np.iscomplexobj(matrix):
        is_complex = np.count_nonzero(matrix.imag, axis=0) > 0
        parts = np.stack([matrix.real, matrix.imag], axis=2)
        matrix = parts[:, np.column_stack([np.ones_like(is_complex), is_complex])]
        headers = [
            [
                part
                for header, is_split in zip(names, is_complex, strict=True)
                for part in ((parts_of_complex(header) or ("", "")) if is_split else (header,))
            ]
            for names in context.headers
        ]
        context = replace(context, headers=headers)
    rows: list[Cells] = matrix.astype(float).tolist()
    return Sheet(file, name, rows, "matrix", context=context)


def _joined_vectors(vectors: _Matrices) -> _Matrices:
    """Vectors with names such as from, to, R and X are a table's columns.

    Loads with no vector of buses have one for each bus, where those are numbered 1, 2, 3...
    """
    headers = {name: name.rpartition(".")[2] for name in vectors}
    keys = {name: meaning_of(header).key for name, header in headers.items()}
    ends = [vectors[name][0].ravel() for name, key in keys.items() if key in ("from", "to")]
    if len(ends) != 2 or len(ends[0]) != len(ends[1]):
        return {}
    buses = np.unique(np.concatenate(ends))
    joined = {}
    for title, length in (("lines", len(ends[0])), ("loads", len(buses))):
        names = [
            name
            for name, (vector, _) in vectors.items()
            if vector.size == length and keys[name] not in ("unknown", "skip")
            if (title == "loads") == (length == len(buses) and keys[name] in _OF_BUSES)
        ]
        columns = {headers[name]: vectors[name][0].ravel() for name in names}
        if title == "loads" and "bus" not in map(keys.get, names):
            is_numbered = np.array_equal(buses, np.arange(1, length + 1))
            columns = {"bus": buses, **columns} if columns and is_numbered else {}
        if len(columns) > 1:
            contexts = [vectors[name][1] for name in names]
            context = Context(
                headers=[list(columns)],
                titles=[text for context in contexts for text in context.titles],
                scalars=contexts[0].scalars,
                changed_at=next(filter(None, (c.changed_at for c in contexts)), None),
                formula=max(context.formula for context in contexts),
            )
            joined[title] = (np.column_stack(list(columns.values())), context)
    return joined


def read_saved_matrices(content: bytes, file: str) -> list[Sheet]:
    arrays: dict[str, Matrix] = {}
    for name, value in read_mat_file(content, file).items():
        fields = {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {}
        arrays |= {k: v for k, v in (fields or {name: value}).items() if isinstance(v, np.ndarray)}
    context = Context(scalars={n: float(v.real.item()) for n, v in arrays.items() if v.size == 1})
    return _sheets_of(file, {name: (v, context) for name, v in arrays.items() if v.size > 1})


def read_typed_matrices(text: str, file: str) -> list[Sheet]:
    with np.errstate(all="ignore"):
        matrices = _MatlabReader(text, file).read()
    return _sheets_of(file, matrices)


def _first_formula(source: str) -> str:
    code = _NO_FORMULA.sub("", source)
    if not (found := _FORMULA.search(code)):
        return ""
    start = found.start()
    before, after = code[max(start - 20, 0) : start], code[start : start + 20]
    return _CELL_BREAK.split(before)[-1] + _CELL_BREAK.split(after)[0]


class _MatlabReader:
    def __init__(self, text: str, file: str) -> None:
        self._file = file
        self._scanner = Lexer(text)
        self._interpreter = Interpreter(self._scanner, reads_complex=True)
        self._scalars: dict[str, float] = {}
        self._latest: dict[str, Context] = {}  # of each variable's newest matrix
        self._opening: list[str] = []  # the comments before the first matrix, which may be of all
        self.matrices: _Matrices = {}

    def read(self) -> _Matrices:
        scanner = self._scanner
        try:
            while scanner.token.kind != "eof":
                if scanner.token.text in (*STATEMENT_ENDS, *_KEYWORDS):
                    scanner.take()
                    continue
                start = scanner.token.start
                with suppress(ScriptError):
                    self._statement()
                scanner.seek(start)
                scanner.skip_statement()
        except FatalScriptError as error:
            raise InputError(self._problem(error)) from None
        return self.matrices

    def _problem(self, error: ScriptError) -> Problem:
        line = self._scanner.line_of(error.offset or self._scanner.token.start)
        return Problem(self._file, f"line {line}", str(error))

    def _statement(self) -> None:
        scanner = self._scanner
        start = scanner.token.start
        path = [scanner.take_name()]
        while scanner.accept("."):
            path.append(scanner.take_name())
        name = ".".join(path)
        if scanner.token.text not in ("=", "("):
            return
        self._interpreter.variables.pop(name, None)
        if scanner.accept("="):
            factor = _LEADING_FACTOR.match(scanner.source, scanner.token.start)
            if factor:
                scanner.seek(factor.end())
            if scanner.token.text != "[":
                self._scalar(name)
            elif self._matrix(name, start, is_scaled=bool(factor)):
                return
        if name in self._latest:
            context = self._latest[name]
            context.changed_at = context.changed_at or scanner.line_of(start)

    def _scalar(self, name: str) -> None:
        with suppress(ScriptError, TypeError):  # the latter where a complex number does not fit
            value = self._interpreter.expression()
            is_whole = self._scanner.token.text in STATEMENT_ENDS
            if is_whole and isinstance(value, np.ndarray) and value.size == 1:
                self._interpreter.variables[name] = value
                self._scalars.setdefault(name, float(value.real.item()))

    def _matrix(self, name: str, start: int, *, is_scaled: bool) -> bool:
        """Whether a matrix of numbers is typed here, even one with a slip in it."""
        scanner = self._scanner
        opening = scanner.token.start
        try:
            matrix = self._interpreter.matrix()
        except (ScriptError, TypeError) as error:
            cause = error if isinstance(error, ScriptError) else ScriptError("is not understood")
            cause.offset = cause.offset or scanner.token.start
            scanner.seek(opening)
            scanner.skip_statement()
            if len(_ROWS_OF_NUMBERS.findall(scanner.source[opening : scanner.token.start])) < 2:
                return False
            self._keep(name, np.ones((2, 2)), Context(error=self._problem(cause)))
            return True
        if matrix.size < 2:
            return False
        inside = scanner.source[opening : scanner.token.start]
        formula = _first_formula(inside)
        if scanner.accept("'") or scanner.accept(".'"):
            matrix, inside = matrix.T, ""
        is_changed = is_scaled or scanner.token.text not in STATEMENT_ENDS
        context = self._context(start, opening, inside, matrix.shape[1])
        line = scanner.line_of(start) if is_changed else None
        self._keep(name, matrix, replace(context, changed_at=line, formula=formula))
        return True

    def _keep(self, name: str, matrix: Matrix, context: Context) -> None:
        """A variable that is typed again is another matrix: the file may hold several feeders."""
        entry = f"{name}#{self._scanner.line_of(self._scanner.token.start)}"
        self.matrices[entry if name in self._latest else name] = (matrix, context)
        self._latest[name] = context

    def _context(self, start: int, opening: int, inside: str, width: int) -> Context:
        source, offsets = self._scanner.source, self._interpreter.row_offsets
        above: list[str] = []
        for line in reversed(source[max(start - 4000, 0) : start].split("\n")[:-1]):
            if line.strip() and not _COMMENT.match(line.lstrip()):
                break
            above += [line.strip()] if line.strip("%# \t") else []
        comments = above[:_MOST_COMMENTS][::-1]
        remarks: dict[int, str] = {}
        for comment in _COMMENT.finditer(inside):
            row = bisect(offsets, opening + comment.start())
            if row == 0:
                comments.append(comment[0])
                continue
            # A comment at the end of a row is about that row, as one above it would be.
            is_trailing = "\n" not in source[offsets[row - 1] : opening + comment.start()]
            remarks.setdefault(row - is_trailing, comment[0][:200])
        headers = [
            header
            for comment in reversed(comments[-_MOST_COMMENTS:])
            for header in comment_as_headers(comment, width)
        ]
        if not self.matrices:
            self._opening = _COMMENT_LINE.findall(source, 0, start)[-_MOST_COMMENTS:]
        titles = list(dict.fromkeys(self._opening + comments))
        return Context(headers, titles, remarks, self._scalars)


def read_ampl(text: str, file: str) -> list[Sheet]:
    """Blocks over the same buses, or the same lines, are one sheet."""
    check_size(file, text.count("\n"), 0)
    code = _AMPL_COMMENT.sub(lambda comment: " " * len(comment[0]), text)
    scalars: dict[str, float] = {}
    changes = {change[1]: change.start() for change in _CHANGE.finditer(code)}
    sheets: dict[object, Sheet] = {}
    opening: list[str] | None = None
    end = 0
    for match in _BLOCK.finditer(code):
        comments = _AMPL_COMMENT.findall(text, end, match.end(1))[-_MOST_COMMENTS:]
        opening, end = comments if opening is None else opening, match.end()
        values = _WORD.findall(match[2])
        if len(values) == 1 and isinstance(value := _cell(values[0], ""), float):
            scalars[match[1].strip(": \t\n")] = value
        elif block := _block(match, text, file):
            sheet, width = block
            index = tuple(tuple(row[:width]) for row in sheet.rows)
            first = sheets.setdefault(sheet.context.error or index, sheet)
            context = first.context
            context.titles += dict.fromkeys(opening + comments)
            context.scalars = scalars
            if first is not sheet:
                context.headers[0] += sheet.context.headers[0][width:]
                for row, more in zip(first.rows, sheet.rows, strict=True):
                    row += more[width:]
            if offsets := [changes[name] for name in context.headers[0][width:] if name in changes]:
                context.changed_at = code.count("\n", 0, min(offsets)) + 1
    return list(sheets.values())


def _block(match: re.Match[str], text: str, file: str) -> tuple[Sheet, int] | None:
    """A `param` statement's table, and the number of columns that are its index."""
    default = _DEFAULT.search(match[1])
    head = [part.split() for part in _DEFAULT.sub("", match[1]).replace(",", " ").split(":")[:-1]]
    if not head[-1] or (head[0] and len(head) > 1):  # a grid, with an index along its top
        return None
    parameters = head[-1]
    rows: list[Cells] = []
    remarks = {}
    typed_lines = text[match.start(2) : match.end()].split("\n")
    for line, typed in zip(match[2].split("\n"), typed_lines, strict=True):
        if comment := _AMPL_COMMENT.search(typed):
            remarks[len(rows)] = comment[0][:200]
        if words := _WORD.findall(line):
            rows.append([_cell(word, default[1] if default else "") for word in words])
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if not (index := _INDEX_HEADERS.get(width - len(parameters))):
        return None
    name = head[1][0] if len(head) > 2 and head[1] else parameters[0]
    context = Context([[*index, *parameters]], remarks=remarks)
    if odd := next((number for number, row in enumerate(rows, 1) if len(row) != width), None):
        message = f"has {len(rows[odd - 1])} values, the others {width}; write one row to a line"
        context.error = Problem(file, f"param {name} row {odd}", message)
    return Sheet(file, name, rows, "matrix", context=context), len(index)


def _cell(word: str, default: str) -> Cell:
    word = default if word == "." else word
    try:
        return float(word)
    except ValueError:
        return word.strip("\"'")
