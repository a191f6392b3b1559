"""An unbalanced network, which OpenDSS parses and solves."""

from dataclasses import dataclass

from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.grid import Grid


@dataclass(frozen=True)
class Command:
    """One OpenDSS command that is safe to run and refers to no file."""

    text: str
    file: str
    line: int


@dataclass(frozen=True, eq=False)
class Circuit:
    """Plain data that refers to no file, so that it can be sent to another machine."""

    commands: tuple[Command, ...]  # they build the circuit, as its file leaves it
    grid: Grid  # the energised part
    grounded: Bools  # per bus, whether a grounded-wye bank suits it
