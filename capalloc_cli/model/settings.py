"""The defaults that the command line and the API share, and how much work the methods may do."""

from dataclasses import dataclass

DEFAULT_GAP = 1e-3
DEFAULT_TOLERANCE = 1e-6  # of --check
MAX_FRONTIER_ROWS = 1000


@dataclass(frozen=True)
class Settings:
    """Limits on the methods' effort. They decide how good a plan or a bound is, never its truth.

    Work is counted, not timed, so that results repeat. Its unit is one bus of a balanced network's
    power flow.
    """

    # The search.
    patience: int = 45  # steps with no gain that end a tabu search

    # The proof.

    # The solvers.
