"""MATLAB's tokens, and its operations on matrices. Every value has two dimensions."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from capalloc_cli.model.arrays import Ints

MAX_TOKENS = 2_000_000  # plain numbers in a matrix do not count

_TOKEN = re.compile(
    r"""(?P<space>(?:[^\S\n]++|\.\.\..*+\n?|[%\#].*+)*+)(?:
        (?P<imaginary>(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?[ij](?!\w))
      | (?P<number>(?:[0-9]++(?:\.(?![*/^\\']|\.\.)[0-9]*+)?|\.[0-9]++)
                   (?:[eEdD][-+]?[0-9]++)?(?!\w))
      | (?P<name>[A-Za-z]\w*+)
      | (?P<string>(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
      | (?P<symbol>\.[*/^']|[<>=~!]=|&&|\|\||\w++|[\s\S])
      | (?P<eof>))""",
    re.VERBOSE,
)
# Whole matrix elements that are plain numbers: nearly all of a case, so they skip the parser.
_NUMBER_RUN = re.compile(
    r"""(?:[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+
           (?:[ \t]*+,[ \t]*+|[ \t]++(?=[-+]?\.?[0-9])|(?=[ \t]*+[;\]\n%])))++""",
    re.VERBOSE,
)
_ROW_END = re.compile(r"[ \t]*+(?:;[ \t]*+)?(?:%.*+)?\n[ \t]*+")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
STATEMENT_ENDS = (";", ",", "\n", "")

Matrix = NDArray[Any]  # of floats, of booleans if logical, or complex where those are read
Index = Matrix | None  # None is a bare colon

FREE_NUMBERS = 20_000_000
NUMBERS_PER_CHARACTER = 20

CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "eps": np.finfo(float).eps,
    "true": True,
    "false": False,
}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    **dict.fromkeys(("~=", "!="), np.not_equal),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    "+": np.add,
    "-": np.subtract,
    "==": np.equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_ELEMENTWISE: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("isinf", "isnan", "deg2rad", "rad2deg")},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
}
_OF_WHOLE_MATRIX: dict[str, Callable[[Matrix], Matrix]] = {
    "size": lambda x: np.array([x.shape], float),
    "numel": lambda x: scalar(x.size),
    "length": lambda x: scalar(max(x.shape) if x.size else 0),
    "isempty": lambda x: scalar(x.size == 0),
    "find": lambda x: _oriented(np.flatnonzero(x.T) + 1.0, as_row=len(x) == 1),
    "sum": lambda x: x.sum(axis=None if len(x) == 1 or x.shape == (0, 0) else 0, keepdims=True),
}
FUNCTIONS = frozenset((*_ELEMENTWISE, *_OF_WHOLE_MATRIX, "zeros", "ones"))


class ScriptError(Exception):
    """A statement that is wrong or outside the subset. `offset` places it, where known."""

    def __init__(self, message: str, offset: int | None = None) -> None:
        super().__init__(message)
        self.offset = offset


class FatalScriptError(ScriptError):
    """Nothing after this can be read: a limit was passed, or the flow of control is lost."""


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int
    after_space: bool

    def __str__(self) -> str:
        names = {"": "the end of the file", "\n": "the end of the line"}
        return names.get(self.text) or repr(self.text[:40])


class Lexer:
    def __init__(self, source: str) -> None:
        self.source = _without_block_comments(source)
        self._token_count = 0
        self.seek(0)

    def seek(self, offset: int) -> None:
        self.token = self.token_at(offset)

    def token_at(self, offset: int) -> Token:
        self._token_count += 1
        if self._token_count > MAX_TOKENS:
            raise FatalScriptError(
                f"more than the limit of {MAX_TOKENS:,} names and symbols", offset
            )
        match = _TOKEN.match(self.source, offset)
        assert match and match.lastgroup  # the pattern matches anywhere
        kind = match.lastgroup
        return Token(kind, match[kind], match.start(kind), match.end(), bool(match["space"]))

    def take(self) -> Token:
        token = self.token
        self.seek(token.end)
        return token

    def accept(self, text: str) -> bool:
        found = self.token.text == text
        if found:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise ScriptError(f"expected {text!r} but found {self.token}")

    def take_name(self) -> str:
        if self.token.kind != "name":
            raise ScriptError(f"expected a name but found {self.token}")
        return self.take().text

    def take_numbers(self) -> list[float]:
        """The plain numbers that start here in a matrix row; none if an expression starts."""
        run = _NUMBER_RUN.match(self.source, self.token.start)
        if not run:
            return []
        self.seek(run.end())
        return _numbers(run[0])

    def take_plain_rows(self) -> list[tuple[int, list[float]]]:
        """The rows from here on that are lines of plain numbers, each with its offset."""
        rows = []
        offset = self.token.start
        while (run := _NUMBER_RUN.match(self.source, offset)) and (
            end := _ROW_END.match(self.source, run.end())
        ):
            rows.append((offset, _numbers(run[0])))
            offset = end.end()
        if rows:
            self.seek(offset)
        return rows

    def skip_statement(self) -> set[str]:
        """Pass to the end of the statement, and give the names that it holds."""
        names = set()
        open_brackets: list[Token] = []
        first, follows_value = self.token, False
        while open_brackets or self.token.text not in STATEMENT_ENDS:
            spaces_separate = bool(open_brackets) and open_brackets[-1].text != "("
            if follows_value and not spaces_separate and self.token.text.startswith("'"):
                self.seek(self.token.start + 1)  # a transpose, though a space comes before it
                continue
            if open_brackets and (self.take_plain_rows() or self.take_numbers()):
                follows_value = True
                continue
            token = self.take()
            # After a statement's first word, a quote starts text: disp 'done'
            follows_value = token is not first and (
                token.kind != "symbol" or token.text in (")", "]", "}", "'", ".'")
            )
            if token.kind == "eof":
                raise FatalScriptError(
                    f"{open_brackets[0]} is never closed", open_brackets[0].start
                )
            if token.kind == "name":
                names.add(token.text)
            elif token.text in ("(", "[", "{"):
                open_brackets.append(token)
            elif token.text in (")", "]", "}") and open_brackets:
                open_brackets.pop()
        return names

    def line_of(self, offset: int) -> int:
        return self.source.count("\n", 0, offset) + 1


def _numbers(run: str) -> list[float]:
    return list(map(float, run.replace(",", " ").split()))


def _without_block_comments(source: str) -> str:
    """Blank the blocks from %{ to %}, which nest. Lines keep their numbers."""
    parts = []
    depth = start = 0
    for mark in _BLOCK_COMMENT_MARK.finditer(source):
        if mark[1] == "{":
            if depth == 0:
                parts.append(source[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                parts.append("\n" * source.count("\n", start, mark.end()))
                start = mark.end()
    return "".join(parts) + ("" if depth else source[start:])


def scalar(value: float) -> Matrix:
    return np.array([[value]], bool if isinstance(value, bool) else float)


class Calculator:
    """Counts the numbers that it computes, so that a small file cannot ask for much memory."""

    def __init__(self, source_length: int) -> None:
        self._limit = self._left = FREE_NUMBERS + NUMBERS_PER_CHARACTER * source_length

    def spend(self, *shape: float) -> None:
        # An empty matrix may still have a huge side.
        self._left -= int(min(np.prod(np.maximum(shape, 1), dtype=float), self._limit + 1))
        if self._left < 0:
            raise FatalScriptError(f"computes more than the limit of {self._limit:,} numbers")

    def operate(self, operator: str, left: Matrix, right: Matrix) -> Matrix:
        left, right = (x.astype(np.result_type(x, float), copy=False) for x in (left, right))
        if operator == "*" and left.size != 1 and right.size != 1:
            if left.shape[1] != right.shape[0]:
                raise _mismatch(operator, left.shape, right.shape)
            self.spend(*left.shape, right.shape[1])
            return left @ right
        if (operator == "/" and right.size != 1) or (
            operator in ("^", "&&", "||") and (left.size != 1 or right.size != 1)
        ):
            raise ScriptError(f"{operator!r} is read only with a scalar, not with a matrix")
        try:
            self.spend(*np.broadcast_shapes(left.shape, right.shape))
        except ValueError:
            raise _mismatch(operator, left.shape, right.shape) from None
        result = _OPERATORS[operator](left, right)
        return _real(result, operator, left, right) if "^" in operator else result

    def call(self, name: str, arguments: Sequence[Matrix]) -> Matrix:
        if name in ("zeros", "ones") and arguments:
            sides = [_whole(side) for argument in arguments for side in argument.flat[:3]]
            if len(sides) in (1, 2):
                self.spend(sides[0], sides[-1])
                return np.full((sides[0], sides[-1]), float(name == "ones"))
        elif name == "size" and len(arguments) == 2 and arguments[1].tolist() in ([[1]], [[2]]):
            return scalar(arguments[0].shape[int(arguments[1].item()) - 1])
        elif len(arguments) == 1:
            self.spend(*arguments[0].shape)
            value = arguments[0].astype(float)
            if name in _ELEMENTWISE:
                return _real(_ELEMENTWISE[name](value), name, value)
            return _OF_WHOLE_MATRIX[name](value)
        raise ScriptError(f"{name} is not understood with these arguments")

    def range(self, *terms: Matrix) -> Matrix:
        """first:last or first:step:last."""
        if len(terms) > 3 or any(term.size != 1 or not np.isfinite(term) for term in terms):
            raise ScriptError("a range takes two or three finite scalars")
        first, *middle, last = (float(term.item()) for term in terms)
        step = middle[0] if middle else 1.0
        count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
        self.spend(count)
        return first + step * np.arange(count, dtype=float)[None]

    def join(self, parts: Sequence[Matrix], axis: int) -> Matrix:
        parts = [part for part in parts if part.size] or [np.zeros((0, 0))]
        for part in parts:
            if part.shape[1 - axis] != parts[0].shape[1 - axis]:
                raise _mismatch("joining", parts[0].shape, part.shape)
        self.spend(sum(part.size for part in parts))
        return np.concatenate(parts, axis)

    def select(self, matrix: Matrix, indices: Sequence[Index]) -> Matrix:
        positions = self._positions(matrix, indices, may_grow=False)
        if len(positions) == 2:
            return matrix[np.ix_(*positions)]
        values = matrix.T.flat[positions[0]]
        index = indices[0]
        if index is None or (1 in matrix.shape and matrix.size != 1 and 1 in index.shape):
            return _oriented(values, as_row=index is not None and len(matrix) == 1)
        if index.dtype == bool:
            return _oriented(values, as_row=len(index) == 1)
        return values.reshape(index.shape, order="F")

    def assign(self, matrix: Matrix, indices: Sequence[Index], value: Matrix) -> Matrix:
        """A copy with the indexed part replaced. Rows and columns are added as needed."""
        if matrix.shape == (0, 0) and len(indices) == 2:
            # A colon then takes its length from the value.
            sides = zip(indices, value.shape, strict=True)
            matrix = np.zeros([side if index is None else 0 for index, side in sides])
        positions = self._positions(matrix, indices, may_grow=len(indices) == 2)
        shape = tuple(map(len, positions))
        fits = _squeezed(shape) == _squeezed(value.shape) or shape == (value.size,)
        if not fits and value.size != 1:
            raise _mismatch("=", shape, value.shape)
        sides_needed = [part.max(initial=-1) + 1 for part in positions]
        grown = np.maximum(matrix.shape, sides_needed if len(positions) == 2 else 0)
        self.spend(*grown)
        result = np.zeros(grown, np.result_type(matrix, value))
        result[: matrix.shape[0], : matrix.shape[1]] = matrix
        if len(positions) == 1:
            result.T.flat[positions[0]] = value.ravel(order="F")
        else:
            result[np.ix_(*positions)] = value if value.size == 1 else value.reshape(shape)
        return result

    def delete(self, matrix: Matrix, indices: Sequence[Index]) -> Matrix:
        if len(indices) != 2 or (indices[0] is None) == (indices[1] is None):
            raise ScriptError("only whole rows or whole columns can be deleted")
        axis = int(indices[0] is None)
        self.spend(*matrix.shape)
        return np.delete(matrix, self._positions(matrix, indices, may_grow=False)[axis], axis)

    def _positions(self, matrix: Matrix, indices: Sequence[Index], may_grow: bool) -> list[Ints]:
        if len(indices) not in (1, 2):
            raise ScriptError(f"a matrix takes one or two indices, not {len(indices)}")
        positions = []
        sides = matrix.shape if len(indices) == 2 else (matrix.size,)
        for index, side in zip(indices, sides, strict=True):
            self.spend(side if index is None else index.size)
            if index is None:
                index = np.arange(1.0, side + 1)
            numbers = np.flatnonzero(index.T) + 1 if index.dtype == bool else index.ravel("F")
            last = self._limit if may_grow else side
            wrong = (numbers != np.floor(numbers)) | (numbers < 1) | (numbers > last)
            if wrong.any():
                raise ScriptError(f"index {numbers[wrong][0]:g} is not one of 1 to {last}")
            positions.append(numbers.astype(np.int64) - 1)
        self.spend(*map(len, positions))
        return positions


def _oriented(vector: Matrix, *, as_row: bool) -> Matrix:
    return vector[None] if as_row else vector[:, None]


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [side for side in shape if side != 1]


def _whole(number: float) -> int:
    if not float(number).is_integer() or number < 0:
        raise ScriptError(f"{number:g} is not a size")
    return int(min(number, 1e15))


def _real(result: Matrix, operation: str, *operands: Matrix) -> Matrix:
    """NumPy gives NaN where MATLAB would go on in complex numbers."""
    if np.isnan(result).any() and not any(np.isnan(operand).any() for operand in operands):
        raise ScriptError(f"the result of {operation} is not a real number")
    return result


def _mismatch(operation: str, *shapes: Sequence[int]) -> ScriptError:
    sizes = " and ".join("x".join(map(str, shape)) for shape in shapes)
    return ScriptError(f"sizes {sizes} do not agree for {operation}")
