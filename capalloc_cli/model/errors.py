"""The errors that capalloc raises on purpose."""

from dataclasses import dataclass


class CapallocError(Exception):
    """Base of every error whose message is meant for the user."""


@dataclass(frozen=True)
class Problem:
    """One error in the input. The message gives the value and the cure."""

    file: str
    place: str
    message: str

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.place, self.message) if part)


class InputError(CapallocError):
    """Bad input or usage, with every error that was found."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class NoSolutionError(CapallocError):
    """The power flow has no solution."""
