"""How much work and time a search has had, and may still have."""

import time

import numpy as np

from capalloc_cli.model.progress import OutOfTime


class WorkBudget:
    def __init__(self, time_limit_s: float | None = None) -> None:
        self._deadline = None if time_limit_s is None else time.monotonic() + time_limit_s
        self.spent = 0  # a repeatable measure of the work done, in buses worked through

    @property
    def has_time_limit(self) -> bool:
        return self._deadline is not None

    def seconds_left(self) -> float:
        """Raises OutOfTime when there are none."""
        left = np.inf if self._deadline is None else self._deadline - time.monotonic()
        if left <= 0:
            raise OutOfTime
        return left
