"""What a search for the best plan returns, and how several share a time limit."""

import time
from dataclasses import dataclass

from capalloc_cli.model.plan import Plan
from capalloc_cli.model.proof import Proof


@dataclass(frozen=True)
class BestRun:
    plan: Plan  # the least violating one if none within the limits was found
    proof: Proof
    flow_count: int


class Clock:
    def __init__(self, time_limit_s: float | None) -> None:
        self._deadline = None if time_limit_s is None else time.monotonic() + time_limit_s

    def share(self, share: float) -> float | None:
        """Of the seconds that are left."""
        return None if self._deadline is None else share * max(self._deadline - time.monotonic(), 0)
