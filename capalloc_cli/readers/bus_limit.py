"""Refusing a file of too many buses before the time that it would take to read it is spent."""

from collections.abc import Iterable

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.case.schema import MAX_BUSES


def may_be_over_limit(text: str, mark: str) -> bool:
    """`mark` occurs once or more for each bus."""
    return len(text) > MAX_BUSES and text.count(mark) >= MAX_BUSES


def check_bus_count(labels: Iterable[str], file: str) -> None:
    """Stops at the first label over the limit."""
    buses = set()
    for label in labels:
        buses.add(label)
        if len(buses) > MAX_BUSES:
            message = f"has more than the limit of {MAX_BUSES:,} buses; study it feeder by feeder"
            raise InputError(Problem(file, "", message))
