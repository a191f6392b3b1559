"""Running many studies at once, in processes on this machine or on a Dask cluster."""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import click

from capalloc_cli import __version__
from capalloc_cli.commands.options import Reading
from capalloc_cli.commands.outputs import progress_bar, tell
from capalloc_cli.model.errors import CapallocError, InputError, Problem, require_extra

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

    from capalloc_cli.api import Case

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Enough to keep the workers busy, without holding thousands of networks in memory.
QUEUED_PER_THREAD = 4
_CORE_PACKAGES = {"capalloc_cli": "capalloc", "yaml": "pyyaml"} | {
    name: name for name in ("click", "numpy", "pydantic", "rich", "scipy")
}

Outcome = TypeVar("Outcome")
Outcomes = Generator[tuple[int, Outcome], None, None]  # each task's index and outcome, as it ends


@dataclass(frozen=True)
class Task(Generic[Outcome]):
    """One study, in two steps: reading needs the files, solving does not."""

    case: str
    reading: Reading
    settings: Mapping[str, Any]  # of the search
    piped: bytes | None  # standard input, if this case is read from it

    def known(self, case: "Case") -> Outcome | None:
        """The outcome of an earlier run, if it still holds."""
        raise NotImplementedError

    def solve(self, case: "Case") -> Outcome:
        raise NotImplementedError

    def failed(self, message: str) -> Outcome:
        raise NotImplementedError


@contextmanager
def task_runner(
    jobs: int | None, scheduler: str | None, noun: str, *, show_progress: bool
) -> Iterator[Callable[[Sequence[Task[Any]]], Outcomes[Any]]]:
    """Gives a function that runs tasks. It connects first, so a wrong address touches no output."""
    if jobs and scheduler:
        raise click.UsageError("--jobs counts local processes; leave it out with --scheduler")
    with ExitStack() as stack:
        client = stack.enter_context(connect(scheduler)) if scheduler else None

        def run(tasks: Sequence[Task[Outcome]]) -> Outcomes[Outcome]:
            outcomes = _run_on_cluster(tasks, client) if scheduler else _run_locally(tasks, jobs)
            with closing(outcomes), progress_bar(wanted=show_progress) as show:
                show(noun, 0, len(tasks))
                for done, outcome in enumerate(outcomes, 1):
                    show(noun, done, len(tasks))
                    yield outcome

        # Closing a run stops its workers, even if its caller gave up half-way.
        yield lambda tasks: stack.enter_context(closing(run(tasks)))


def piped_cases(cases: Sequence[str]) -> dict[str, bytes]:
    """Standard input by its name, if it is among the cases. It is read once for all its studies."""
    from capalloc_cli.readers.text import read_stream

    return {"-": read_stream(sys.stdin.buffer, "standard input")} if "-" in cases else {}


def use_one_thread() -> None:
    """Call before numpy loads. Threads only slow our small arrays, and change the rounding."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def _read_then(task: Task[Outcome], solve: Callable[["Case"], Outcome | None]) -> Outcome | None:
    from capalloc_cli.api import load_case

    if task.piped is not None:
        sys.stdin = io.TextIOWrapper(io.BytesIO(task.piped))
    try:
        case = load_case(task.case, **task.reading)
    except Exception as error:
        return _failure(task, error)
    return task.known(case) or solve(case)


def _solve(task: Task[Outcome], case: "Case") -> Outcome:
    try:
        return task.solve(case)
    except Exception as error:
        return _failure(task, error)


def _failure(task: Task[Outcome], error: Exception) -> Outcome:
    """Whatever goes wrong in one study, the others still run."""
    is_meant = isinstance(error, CapallocError)
    return task.failed(str(error) if is_meant else f"internal error: {error!r}")


class _Worker:
    """The standard pools do not fit: one dead worker breaks every pending study, and their workers
    outlive a parent that was killed. This one has a pipe of its own, and ends with its parent."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self.process.start()
        far_end.close()
        self.index = 0  # of the study under way

    def begin(self, index: int, task: Task[Any]) -> None:
        self.index = index
        with suppress(OSError):  # a dead worker shows when its answer is read
            self.pipe.send(task)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _run_locally(tasks: Sequence[Task[Outcome]], jobs: int | None) -> Outcomes[Outcome]:
    from multiprocessing.connection import wait

    waiting = list(enumerate(tasks))[::-1]
    workers: list[_Worker] = []
    try:
        while waiting or workers:
            while waiting and len(workers) < (jobs or _core_count()):
                workers.append(_Worker())
                workers[-1].begin(*waiting.pop())
            ready = wait([worker.pipe for worker in workers])
            for worker in [worker for worker in workers if worker.pipe in ready]:
                index, alive = worker.index, True
                try:
                    outcome = worker.pipe.recv()
                except (EOFError, OSError):
                    message = (
                        "the process died during this study; lack of memory is the usual cause"
                    )
                    outcome, alive = tasks[index].failed(message), False
                if alive and waiting:
                    worker.begin(*waiting.pop())
                else:
                    workers.remove(worker)
                    worker.stop()
                yield index, outcome
    finally:
        for worker in workers:
            worker.stop()


def _serve(pipe: "Connection") -> None:
    # Ctrl-C is the parent's: a search that it cut short must not be recorded as finished.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    use_one_thread()
    with suppress(EOFError, OSError):
        while True:
            task = pipe.recv()
            pipe.send(_read_then(task, partial(_solve, task)))


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, and a study may run for hours."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def connect(address: str, timeout_s: float = 10) -> Any:
    require_extra("distributed", extra="dask", needed_for="--scheduler")
    from distributed import Client

    try:
        return Client(address, timeout=timeout_s, set_as_default=False)
    except (OSError, ValueError) as error:
        message = f"no Dask scheduler answers ({error}); write it like tcp://HOST:8786"
        raise InputError(Problem("--scheduler", address, message)) from None


def _run_on_cluster(tasks: Sequence[Task[Outcome]], client: Any) -> Outcomes[Outcome]:
    """Cases are read here and sent whole: no disk is shared. Dask reruns a dead worker's study."""
    from concurrent.futures import CancelledError

    from distributed import as_completed

    solve_if_able = _remote_solver()
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def submit(index: int, case: "Case") -> None:
        study = pickle.dumps((_solve, tasks[index], case))
        future = client.submit(
            solve_if_able, study, _packages(case), __version__, pure=False, priority=-index
        )
        running[future] = index
        finished.add(future)

    def collect() -> tuple[int, Outcome]:
        future = next(finished)
        index = running.pop(future)
        try:
            answer = future.result()
        except (OSError, CancelledError):
            raise
        except Exception as error:
            return index, tasks[index].failed(f"the study failed on the cluster: {error}")
        if isinstance(answer, str):
            message = f"{answer}; install capalloc {__version__} on every worker, with its extras"
            raise InputError(Problem("--scheduler", "", message))
        return index, pickle.loads(answer)

    try:
        if not client.nthreads():
            tell("warning", "the scheduler has no workers yet; waiting for one")
        for index, task in enumerate(tasks):
            if outcome := _read_then(task, partial(submit, index)):
                yield index, outcome
                continue
            room = QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1)
            while finished.has_ready() or len(running) >= room:
                yield collect()
        while running:
            yield collect()
    except (OSError, CancelledError):
        message = "the connection was lost; the same command resumes (a batch needs --output)"
        raise InputError(Problem("--scheduler", "", message)) from None


def _packages(case: "Case") -> dict[str, str]:
    """What solving needs, by module. Files are read here, so their extras are not among them."""
    if case.study.grid.is_unbalanced:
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
