"""MATLAB's expressions, evaluated as they are parsed; and the values of a level 5 MAT-file.

scipy.io.loadmat is not used: it inflates without limit, and a damaged file can crash the process.
"""

import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.matlab_values import (
    CONSTANTS,
    FUNCTIONS,
    Calculator,
    FatalScriptError,
    Index,
    Lexer,
    Matrix,
    ScriptError,
    scalar,
)
from capalloc_cli.readers.text import MAX_FILE_BYTES

MAX_NESTING = 32

_RANGE = 5
_PRECEDENCE = {
    "||": 0,
    "&&": 1,
    "|": 2,
    "&": 3,
    **dict.fromkeys(("==", "~=", "!=", "<", "<=", ">", ">="), 4),
    ":": _RANGE,
    **dict.fromkeys(("+", "-"), 6),
    **dict.fromkeys(("*", "/", ".*", "./"), 7),
}
_PREFIXES = ("+", "-", "~", "!")


@dataclass(frozen=True)
class Unknown:
    """The value of a statement that was not understood. Using it raises that error."""

    error: ScriptError


Value = Matrix | str | Unknown | dict[str, "Value"]
Struct = dict[str, Value]


class Interpreter:
    def __init__(self, lexer: Lexer, *, reads_complex: bool = False) -> None:
        self.lexer = lexer
        self.row_offsets: list[int] = []  # of the matrix that was closed last
        self._reads_complex = reads_complex
        self.calculator = Calculator(len(lexer.source))
        self.variables: Struct = {}
        self._in_brackets = [False]  # innermost last: there, a space separates elements
        self._end: int | None = None  # what `end` stands for

    def expression(self, lowest: int = 0) -> Value:
        value = self._signed()
        while (precedence := self._operator_precedence()) >= lowest:
            operator = self.lexer.take().text
            terms = [numeric(value), numeric(self.expression(precedence + 1))]
            if operator != ":":
                value = self.calculator.operate(operator, *terms)
                continue
            while self.lexer.accept(":"):
                terms.append(numeric(self.expression(_RANGE + 1)))
            value = self.calculator.range(*terms)
        return value

    def indices(self, matrix: Matrix | None) -> list[Index]:
        """The list in parentheses after a matrix, or after a function when `matrix` is None."""
        lexer = self.lexer
        lexer.expect("(")
        indices: list[Index] = []
        outer_end = self._end
        with self._nested(in_brackets=False):
            try:
                while not indices or lexer.accept(","):
                    if matrix is not None:
                        is_pair = bool(indices) or self._comma_follows()
                        self._end = matrix.shape[min(len(indices), 1)] if is_pair else matrix.size
                    is_colon = matrix is not None and lexer.accept(":")
                    indices.append(None if is_colon else numeric(self.expression()))
            finally:
                self._end = outer_end
        lexer.expect(")")
        return indices

    def _comma_follows(self) -> bool:
        token, depth = self.lexer.token, 0
        while depth >= 0 and token.kind != "eof":
            if token.text == "," and depth == 0:
                return True
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            token = self.lexer.token_at(token.end)
        return False

    @contextmanager
    def _nested(self, *, in_brackets: bool) -> Iterator[None]:
        if len(self._in_brackets) > MAX_NESTING:
            raise FatalScriptError(f"brackets nest deeper than the limit of {MAX_NESTING}")
        self._in_brackets.append(in_brackets)
        try:
            yield
        finally:
            self._in_brackets.pop()

    def _follows_closely(self, text: str) -> bool:
        token = self.lexer.token
        return token.text == text and not (token.after_space and self._in_brackets[-1])

    def _operator_precedence(self) -> int:
        """The precedence of the binary operator that comes next; -1 if none does."""
        token = self.lexer.token
        may_be_sign = token.text in ("+", "-") and not self._follows_closely(token.text)
        if may_be_sign and not self.lexer.token_at(token.end).after_space:
            return -1  # [1 -2] has two elements, [1 - 2] and [1-2] have one
        return _PRECEDENCE.get(token.text, -1)

    def _signed(self, *, is_exponent: bool = False) -> Value:
        prefixes = []
        while self.lexer.token.text in _PREFIXES:
            prefixes.append(self.lexer.take().text)
        value = self._primary() if is_exponent else self._powers()
        if is_exponent and prefixes and self.lexer.token.text in ("^", ".^"):
            raise ScriptError("a chain of powers with a sign is ambiguous; add parentheses")
        for prefix in reversed(prefixes):
            operator = prefix if prefix in "+-" else "=="
            value = self.calculator.operate(operator, scalar(0), numeric(value))
        return value

    def _powers(self) -> Value:
        value = self._primary()
        while True:
            if self._follows_closely("'") or self._follows_closely(".'"):
                self.lexer.take()
                value = numeric(value).T
            elif self.lexer.token.text in ("^", ".^"):
                operator = self.lexer.take().text
                exponent = numeric(self._signed(is_exponent=True))
                value = self.calculator.operate(operator, numeric(value), exponent)
            else:
                return value

    def _primary(self) -> Value:
        token = self.lexer.token
        if token.kind == "name":
            return self._named(self.lexer.take().text)
        if token.kind == "number":
            return scalar(float(self.lexer.take().text.lower().replace("d", "e")))
        if token.kind == "imaginary" and self._reads_complex:
            return np.array([[float(self.lexer.take().text[:-1]) * 1j]])
        if token.kind == "string":
            return self.lexer.take().text[1:-1]
        if self.lexer.accept("("):
            with self._nested(in_brackets=False):
                value = self.expression()
            self.lexer.expect(")")
            return value
        if token.text == "[":
            return self.matrix()
        if token.text == "{":
            raise ScriptError("a cell array cannot be used as numbers")
        raise ScriptError(f"expected a value but found {token}")

    def _named(self, name: str) -> Value:
        if name in self.variables:
            value = known(self.variables[name])
            while self._follows_closely("."):
                self.lexer.take()
                field = self.lexer.take_name()
                if not isinstance(value, dict) or field not in value:
                    raise ScriptError(f"{name}.{field} is not defined")
                name, value = f"{name}.{field}", known(value[field])
            if self._follows_closely("("):
                return self.calculator.select(numeric(value), self.indices(numeric(value)))
            return value
        if name == "end" and self._end is not None:
            return scalar(self._end)
        if name in ("i", "j") and self._reads_complex:
            return np.array([[1j]])
        if name in CONSTANTS and not self._follows_closely("("):
            return scalar(CONSTANTS[name])
        if name in FUNCTIONS and self._follows_closely("("):
            arguments = [argument for argument in self.indices(None) if argument is not None]
            return self.calculator.call(name, arguments)
        if name == "struct" and (not self.lexer.accept("(") or self.lexer.accept(")")):
            return {}
        raise ScriptError(
            f"{name!r} is neither a variable set above nor a function that is read; "
            "correct it, or save the case with savecase"
        )

    def matrix(self) -> Matrix:
        """The values in the square brackets that come next."""
        self.lexer.expect("[")
        with self._nested(in_brackets=True):
            return self._rows()

    def _rows(self) -> Matrix:
        lexer = self.lexer
        rows: list[tuple[int, list[float] | Matrix]] = []
        while not lexer.accept("]"):
            if plain_rows := lexer.take_plain_rows():
                rows += plain_rows
            elif not (lexer.accept(";") or lexer.accept("\n")):
                rows.append((lexer.token.start, self._row()))
        _check_widths(rows)
        self.row_offsets = [offset for offset, _ in rows]
        if rows and all(isinstance(row, list) for _, row in rows):
            return np.array([row for _, row in rows], float)
        return self.calculator.join([np.atleast_2d(row) for _, row in rows], axis=0)

    def _row(self) -> Matrix:
        lexer = self.lexer
        parts = []
        while lexer.token.text not in (";", "\n", "]"):
            if numbers := lexer.take_numbers():
                parts.append(np.array([numbers]))
                continue
            parts.append(numeric(self.expression()))
            token = lexer.token
            if not (lexer.accept(",") or token.after_space or token.text in (";", "\n", "]")):
                raise ScriptError(f"{token} is not understood here")
        return self.calculator.join(parts, axis=1)


def _check_widths(rows: list[tuple[int, list[float] | Matrix]]) -> None:
    widths = {
        offset: len(row) if isinstance(row, list) else row.shape[1]
        for offset, row in rows
        if isinstance(row, list) or row.size
    }
    counts = Counter(widths.values())
    if len(counts) > 1:
        usual = counts.most_common(1)[0][0]
        offset = next(offset for offset, width in widths.items() if width != usual)
        raise ScriptError(
            f"this row has {widths[offset]} values, the others {usual}; "
            "look for a missing value or a decimal comma",
            offset,
        )


def known(value: Value) -> Value:
    if isinstance(value, Unknown):
        raise value.error
    return value


def numeric(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise ScriptError("text or a struct cannot be used as numbers")
    return value


_HEADER_BYTES = 128
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = dict(
    zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "i1 u1 i2 u2 i4 u4 f4 f8 i8 u8".split(), strict=True)  # noqa: SIM905
)
_STRUCT_CLASS = 2
_OPAQUE_CLASS = 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800

_OTHER = Unknown(ScriptError("is not a matrix of numbers"))


def is_mat_file(content: bytes) -> bool:
    has_header = content[126:_HEADER_BYTES] in (b"IM", b"MI") and 0 in content[124:126]
    return has_header or content.startswith((b"MATLAB 5.0", b"# Created by Octave", b"Octave-1-"))


def read_mat_file(content: bytes, name: str) -> Struct:
    """The file's variables."""
    byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(content[124:_HEADER_BYTES])
    if byte_order is None:
        message = "this version of MAT-file is not read; save it again with the option -v7"
        raise InputError(Problem(name, "", message))
    try:
        return dict(_MatFile(name, byte_order).variables(memoryview(content)[_HEADER_BYTES:]))
    except (ValueError, KeyError, StopIteration, struct.error, zlib.error):
        raise InputError(Problem(name, "", "the MAT-file is damaged; save it again")) from None


class _MatFile:
    def __init__(self, name: str, byte_order: str) -> None:
        self._name = name
        self._byte_order = byte_order
        self._bytes_left = MAX_FILE_BYTES

    def variables(self, data: memoryview) -> list[tuple[str, Value]]:
        variables = []
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                inflated = zlib.decompressobj().decompress(body, self._bytes_left + 1)
                self._spend(len(inflated))
                kind, body = next(self._elements(memoryview(inflated)))
            if kind != _MATRIX:
                raise ValueError(kind)
            variables.append(self._array(body, is_field=False))
        return variables

    def _spend(self, byte_count: int) -> None:
        self._bytes_left -= byte_count
        if self._bytes_left < 0:
            message = f"unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB"
            raise InputError(Problem(self._name, "", message))

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        offset = 0
        while offset < len(data):
            self._spend(256)  # about what an element costs to hold
            kind, size = struct.unpack_from(f"{self._byte_order}II", data, offset)
            if kind >> 16:  # a small element lies within its tag
                yield kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)]
                offset += 8
                continue
            if offset + 8 + size > len(data):
                raise ValueError(size)
            yield kind, data[offset + 8 : offset + 8 + size]
            offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _array(self, data: memoryview, *, is_field: bool) -> tuple[str, Value]:
        if not data:
            return "", np.zeros((0, 0))
        parts = self._elements(data)
        (flags,) = struct.unpack_from(f"{self._byte_order}I", next(parts)[1])
        if flags & 0xFF == _OPAQUE_CLASS:
            return "", _OTHER
        shape = np.frombuffer(next(parts)[1][:64], f"{self._byte_order}u4").tolist()
        name = bytes(next(parts)[1]).decode("latin-1")
        if flags & 0xFF in _NUMERIC_CLASSES and len(shape) == 2:
            with np.errstate(invalid="ignore"):
                numbers = self._numbers(*next(parts))
                if flags & _COMPLEX_FLAG:
                    numbers = numbers + 1j * self._numbers(*next(parts))
            return name, numbers.reshape(shape, order="F")
        if flags & 0xFF == _STRUCT_CLASS and math.prod(shape) == 1 and not is_field:
            (width,) = struct.unpack_from(f"{self._byte_order}I", next(parts)[1])
            names = bytes(next(parts)[1]).decode("latin-1")
            fields: Struct = {}
            for start in range(0, len(names), width):
                field = names[start : start + width].partition("\0")[0]
                fields[field] = self._array(next(parts)[1], is_field=True)[1]
            return name, fields
        return name, _OTHER

    def _numbers(self, kind: int, body: memoryview) -> Matrix:
        numbers = np.frombuffer(body, self._byte_order + _NUMBER_TYPES[kind])
        self._spend(8 * numbers.size - numbers.nbytes)
        return numbers.astype(float)
