"""What the process promises to its caller: exit statuses, and results free of thread counts."""

import gc
import io
import os
import sys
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


def prepare_standard_streams() -> None:
    """Neither a stream that the caller closed nor a letter that the console lacks is fatal."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def use_one_thread() -> None:
    """Call before numpy loads. Threads only slow our small arrays, and change the rounding."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def collect_garbage_seldom() -> None:
    """Imports and large networks make many objects and few cycles; looking for those is slow."""
    gc.set_threshold(200_000)
