"""How long-running work tells its caller where it stands."""

from collections.abc import Callable

# Called with the stage's name, the steps done and the steps in all, where that is known.
Progress = Callable[[str, int, int | None], None]
FINISHING = "Checking the plan"  # the stage in which a plan is chosen, and must not be lost


class OutOfTime(Exception):
    """The time allowed for some work has passed."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """Ignore progress."""
