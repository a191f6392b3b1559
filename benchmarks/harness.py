"""What every benchmark shares."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    work: str
    peer: str
    ours_s: float
    peer_s: float
    target: str
    met: bool
    note: str = ""


def best_time(function: Callable[[], object], repeats: int) -> float:
    """The shortest of several runs, in seconds: the one least disturbed by other work."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def require(condition: bool, message: str) -> None:
    """A ratio means nothing unless both sides gave the same answer."""
    if not condition:
        raise SystemExit(f"answers disagree: {message}")
