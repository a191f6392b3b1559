"""What the process promises to its caller: exit statuses, and results free of thread counts."""

import os
from enum import IntEnum

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Exit(IntEnum):
    DONE = 0
    FAILED = 1  # a check, or a member of a batch
    BAD_INPUT = 2
    NO_SOLUTION = 3  # of the power flow, or no plan within the limits
    INTERRUPTED = 130  # as shells report SIGINT and SIGPIPE
    CLOSED_PIPE = 141


def use_one_thread() -> None:
    """Call before numpy loads. Threads only slow our small arrays, and change the rounding."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
