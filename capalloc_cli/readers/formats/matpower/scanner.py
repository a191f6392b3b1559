"""MATLAB source as tokens."""

import re
from typing import NamedTuple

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


class Scanner:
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
