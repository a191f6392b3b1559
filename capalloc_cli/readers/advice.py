"""The options that would settle what a reader could not, for the user to check and to run."""

import os
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass

from capalloc_cli.model.errors import Problem

_CHOICE = re.compile(r"<([^<>]*)>")
_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:+-]+")


@dataclass(frozen=True)
class Advice(Problem):
    """Goes after the problems that it settles. The command line shows it as one whole command.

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


def advice(*options: tuple[str, str], preview: Iterable[str] = ()) -> Advice:
    return Advice("", "", "", options, tuple(preview))


def choice(*values: str) -> str:
    return f"<{'|'.join(dict.fromkeys(values))}>"


def is_choice(text: str) -> bool:
    return bool(_CHOICE.search(text))


def first_choice(text: str) -> str:
    return _CHOICE.sub(lambda match: match[1].partition("|")[0], text)


def command_line(words: Iterable[str]) -> str:
    """Quoted for this system's shell."""
    if os.name != "nt":
        return shlex.join(words)
    return " ".join(
        word if _PLAIN_ON_WINDOWS.fullmatch(word) else '"' + word.replace('"', '""') + '"'
        for word in words
    )
