"""Errors found in a case's data, their way back to its files, and the options that settle them."""

import difflib
import os
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from capalloc_cli.model.errors import InputError, Problem

_CHOICE = re.compile(r"<([^<>]*)>")
_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:+-]+")

KeyPath = tuple[str | int, ...]
LineFinder = Callable[[Collection[KeyPath]], Mapping[KeyPath, int]]

MAX_PROBLEMS = 100
_MAX_SHOWN_CHARACTERS = 60

_SPACING = re.compile(r"[\s_]+")


@dataclass(frozen=True)
class Advice(Problem):
    """Options that settle the problems before it. The command line shows a whole command.

    What only the user can know is written by `choice`, so that the command cannot run as it is.
    """

    options: tuple[tuple[str, str], ...] = ()  # each replaces the user's own, except --set
    preview: tuple[str, ...] = ()  # lines that show how the options read the file

    @property
    def is_open(self) -> bool:
        return any(is_choice(value) for _, value in self.options)

    def __str__(self) -> str:
        words = [word for option in self.options for word in option]
        return "\n".join((*self.preview, f"try the options {command_line(words)}"))


def choice(*values: str) -> str:
    return f"<{'|'.join(dict.fromkeys(values))}>"


def is_choice(text: str) -> bool:
    return bool(_CHOICE.search(text))


def first_choice(text: str) -> str:
    return _CHOICE.sub(lambda match: match[1].partition("|")[0], text)


def command_line(words: Iterable[str]) -> str:
    """The words as one line, quoted for this system's shell."""
    if os.name != "nt":
        return shlex.join(words)
    return " ".join(
        word if _PLAIN_ON_WINDOWS.fullmatch(word) else '"' + word.replace('"', '""') + '"'
        for word in words
    )


@dataclass(frozen=True)
class BadKey:
    path: KeyPath
    message: str


@dataclass
class Findings:
    """What reading has to tell the user."""

    problems: list[Problem] = field(default_factory=list)
    bad_keys: list[BadKey] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)  # every one that was read

    def add(self, path: KeyPath, message: str) -> None:
        self.bad_keys.append(BadKey(path, message))

    @property
    def failed(self) -> bool:
        return bool(self.problems or self.bad_keys)


@dataclass(frozen=True)
class RowOrigin:
    """The leading rows of a list, which came from another file."""

    file: str
    places: Sequence[str]
    headers: Mapping[str, str] = field(default_factory=dict)  # the file's own name for each key


@dataclass
class Origins:
    """Where each part of a case came from."""

    file: str
    find_lines: LineFinder | None = None
    rows: dict[KeyPath, RowOrigin] = field(default_factory=dict)
    options: dict[KeyPath, str] = field(default_factory=dict)  # the option that set each key

    def error(self, findings: Findings) -> InputError:
        bad_keys = findings.bad_keys[:MAX_PROBLEMS]
        lines = self.find_lines({f.path for f in bad_keys}) if self.find_lines and bad_keys else {}
        bad_keys.sort(key=lambda bad_key: lines.get(bad_key.path, 0))
        advice = [problem for problem in findings.problems if isinstance(problem, Advice)]
        problems = [problem for problem in findings.problems if not isinstance(problem, Advice)]
        count = len(problems) + len(findings.bad_keys)
        problems = [*problems, *(self._problem(key, lines) for key in bad_keys)][:MAX_PROBLEMS]
        if more := count - len(problems):
            problems.append(Problem(self.file, "", f"and {more:,} more errors"))
        return InputError(*problems, *advice)

    def _problem(self, bad_key: BadKey, lines: Mapping[KeyPath, int]) -> Problem:
        path = bad_key.path
        for start, option in reversed(self.options.items()):
            if path[: len(start)] == start:
                return Problem(option, dotted(path), bad_key.message)
        if origin := self.rows.get(path[:2]):
            row = path[2] if len(path) > 2 else None
            if not isinstance(row, int):
                return Problem(origin.file, str(path[1]), bad_key.message)
            if row < len(origin.places):
                keys = (origin.headers.get(str(key), str(key)) for key in path[3:])
                place = ", ".join((origin.places[row], *keys))
                return Problem(origin.file, place, bad_key.message)
        line = lines.get(path)
        place = ", ".join(filter(None, (f"line {line}" if line else "", dotted(path))))
        return Problem(self.file, place, bad_key.message)


def dotted(path: KeyPath) -> str:
    """The path as --set spells it."""
    return ".".join(str(key)[:_MAX_SHOWN_CHARACTERS] for key in path)


def shown(value: object) -> str:
    """A value, short enough for a message."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    text = "null" if value is None else repr(value)
    return text if len(text) <= _MAX_SHOWN_CHARACTERS else text[:_MAX_SHOWN_CHARACTERS] + "..."


def closest(word: str, choices: Iterable[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    word = word.lower()[:_MAX_SHOWN_CHARACTERS]
    longer = [choice for choice in by_lower_case if choice.startswith(word + "_")]
    matches = longer if len(longer) == 1 else difflib.get_close_matches(word, by_lower_case, 1)
    return by_lower_case[matches[0]] if matches else None


def misspelling_hint(suspects: Iterable[str], labels: Iterable[str]) -> str | None:
    """Names a suspect that differs from one of `labels` only in letter case or spacing."""
    by_form = {_form(suspect): suspect for suspect in suspects}
    for label in labels:
        if (suspect := by_form.get(_form(label), label)) != label:
            return (
                f"{shown(suspect)} and {shown(label)} differ only in letter case or spacing, "
                "and count as two buses; spell them alike"
            )
    return None


def _form(label: str) -> str:
    return _SPACING.sub("", label).casefold()
