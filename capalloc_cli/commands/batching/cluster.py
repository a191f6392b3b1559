"""Running studies on Dask workers. Cases are read here and sent whole: no disk is shared."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from capalloc_cli import __version__, api
from capalloc_cli.commands.batching import work
from capalloc_cli.commands.batching.local import Outcomes
from capalloc_cli.commands.batching.rows import Row, Unchanged, error_row
from capalloc_cli.commands.batching.tasks import Task
from capalloc_cli.commands.streams import tell
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.extras import require_extra

CONNECT_SECONDS = 10
# Enough to keep the workers busy, without holding thousands of networks in memory.
QUEUED_PER_THREAD = 4
_CORE_PACKAGES = {"capalloc_cli": "capalloc", "yaml": "pyyaml"} | {
    name: name for name in ("click", "numpy", "pydantic", "rich", "scipy")
}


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
    solve_if_able = _remote_solver()
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def collect() -> tuple[int, Row]:
        future = next(finished)
        index = running.pop(future)
        try:
            answer = future.result()
        except (OSError, CancelledError):
            raise
        except Exception as error:
            return index, error_row(tasks[index], f"the study failed on the cluster: {error}")
        if isinstance(answer, str):
            message = f"{answer}; install capalloc {__version__} on every worker, with its extras"
            raise InputError(Problem("--scheduler", "", message))
        return index, pickle.loads(answer)

    for index, task in enumerate(tasks):
        case = work.read(task)
        if isinstance(case, Row | Unchanged):
            yield index, case
            continue
        study = pickle.dumps((work.solve, task, case))
        future = client.submit(
            solve_if_able, study, _packages(case), __version__, pure=False, priority=-index
        )
        running[future] = index
        finished.add(future)
        room = QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1)
        while finished.has_ready() or len(running) >= room:
            yield collect()
    while running:
        yield collect()


def _packages(case: api.Case) -> dict[str, str]:
    """What solving needs, by module. Files are read here, so their extras are not among them."""
    if isinstance(case.study.network, Circuit):
        return _CORE_PACKAGES | {"opendssdirect": "opendssdirect.py (the opendss extra)"}
    return _CORE_PACKAGES


def _remote_solver() -> Callable[[bytes, dict[str, str], str], bytes | str]:
    """A worker dies of a task that it cannot unpickle. A nested function travels as its code, and
    the study as bytes, so any worker can at least say what it lacks."""

    def solve_if_able(study: bytes, packages: dict[str, str], version: str) -> bytes | str:
        from importlib import import_module, util

        from distributed import get_worker

        worker = f"the worker at {get_worker().address}"
        if lacking := [name for module, name in packages.items() if not util.find_spec(module)]:
            return f"{worker} lacks {', '.join(lacking)}"
        if (found := import_module("capalloc_cli").__version__) != version:
            return f"{worker} has capalloc {found}"
        solve, *arguments = pickle.loads(study)
        return pickle.dumps(solve(*arguments))

    return solve_if_able
