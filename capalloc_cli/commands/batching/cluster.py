"""Running studies on Dask workers. Cases are read here and sent whole: no disk is shared."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

from capalloc_cli import __version__
from capalloc_cli.commands.batching import work
from capalloc_cli.commands.batching.local import Outcomes
from capalloc_cli.commands.batching.rows import Row, Unchanged, error_row
from capalloc_cli.commands.batching.tasks import Task
from capalloc_cli.commands.streams import tell
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.extras import require_extra

CONNECT_SECONDS = 10
# Enough to keep the workers busy, without holding thousands of networks in memory.
QUEUED_PER_THREAD = 4


def connect(address: str) -> Any:
    require_extra("distributed", extra="dask", needed_for="--scheduler")
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        message = f"no Dask scheduler answers ({error}); write it like tcp://HOST:8786"
        raise InputError(Problem("--scheduler", address, message)) from None


def run_on_cluster(tasks: Sequence[Task], client: Any) -> Outcomes:
    """Each study's index and outcome, as it ends. Dask reruns the work of a worker that dies."""
    try:
        yield from _run(tasks, client)
    except (OSError, CancelledError):
        message = "the connection was lost; with --output, the same command resumes the batch"
        raise InputError(Problem("--scheduler", "", message)) from None


def _run(tasks: Sequence[Task], client: Any) -> Outcomes:
    from distributed import as_completed

    if not client.nthreads():
        tell("warning", "the scheduler has no workers yet; waiting for one")
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def collect() -> tuple[int, Row]:
        future = next(finished)
        index = running.pop(future)
        try:
            return index, future.result()
        except (OSError, CancelledError):
            raise
        except Exception as error:
            return index, error_row(tasks[index], f"the study failed on the cluster: {error}")

    for index, task in enumerate(tasks):
        case = work.read(task)
        if isinstance(case, Row | Unchanged):
            yield index, case
            continue
        future = client.submit(work.solve, task, case, __version__, pure=False, priority=-index)
        running[future] = index
        finished.add(future)
        room = QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1)
        while finished.has_ready() or len(running) >= room:
            yield collect()
    while running:
        yield collect()
