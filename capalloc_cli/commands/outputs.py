"""What a command gives out: results, files that are written whole or not at all, notes and
progress on standard error, and its exit status."""

import ctypes
import io
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from capalloc_cli.model.errors import InputError, Problem, require_extra
from capalloc_cli.model.progress import FINISHING, Progress, no_progress
from capalloc_cli.model.settings import DEFAULT_TOLERANCE
from capalloc_cli.reports.blocks import Blocks, printable

if TYPE_CHECKING:
    from rich.console import Console

PIPE_WIDTH = 80
MAX_WIDTH = 100
QUIET_SECONDS = 0.3  # work that ends sooner shows no progress bar
_FORMAT_OF_SUFFIX = {".json": "json", ".jsonl": "json", ".csv": "csv"}
# /dev/stdout may lead to a plain file that the shell holds open.
_DEVICE_FOLDERS = (Path("/dev"), Path("/dev/fd"))


class Exit(IntEnum):
    DONE = 0
    FAILED = 1  # a check, or a member of a batch
    BAD_INPUT = 2
    NO_SOLUTION = 3  # of the power flow, or no plan within the limits
    INTERRUPTED = 130  # as shells report SIGINT and SIGPIPE
    CLOSED_PIPE = 141


@dataclass(frozen=True)
class Outputs:
    """The options that say what to write and where. Those that a command lacks keep the default."""

    format: str | None = None
    output: Path | None = None
    quiet: bool = False
    report: Path | None = None
    exports: tuple[Path, ...] = ()
    export_level: str | None = None
    export_controls: bool = False
    check: Path | None = None
    tolerance: float = DEFAULT_TOLERANCE

    def format_or(self, default: str) -> str:
        suffix = self.output.suffix.lower() if self.output else ""
        return self.format or _FORMAT_OF_SUFFIX.get(suffix, default)

    def refuse_unwritable(self, inputs: Iterable[Path | None]) -> None:
        """Refuse files that cannot be written, or that are an input or each other."""
        taken = dict.fromkeys(filter(None, inputs), "an input of this run")
        for path in filter(None, [self.output, self.report, *self.exports]):
            with writing(path):
                if path.is_dir():
                    raise InputError(Problem(str(path), "", "this is a folder; name a file in it"))
                if is_stream(path):
                    continue
                for other, role in taken.items():
                    if _same_file(path, other):
                        message = f"this is {role} and would be overwritten; name another file"
                        raise InputError(Problem(str(path), "", message))
                if path.exists():
                    os.close(os.open(path, os.O_WRONLY))
                tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
            taken[path] = "already an output of this run"
        if self.report:
            require_extra("matplotlib", extra="report", needed_for="--report")

    def note(self, *notes: str, kind: str = "note") -> None:
        for note in () if self.quiet else notes:
            tell(kind, note)

    def send_data(self, text: str) -> None:
        """Text for other programs: UTF-8, except on a terminal, which has its own encoding."""
        self._send(text, sys.stdout.encoding if sys.stdout.isatty() else "utf-8")

    def send_paragraphs(self, paragraphs: Iterable[Blocks]) -> None:
        """Text for people: in colour and to the terminal's width, if it goes to one."""
        from capalloc_cli.reports.terminal import draw

        if self.output is None and sys.stdout.isatty():
            _console(sys.stdout).print(draw(paragraphs))
            return
        _console(page := io.StringIO()).print(draw(paragraphs))
        text = "".join(f"{line.rstrip()}\n" for line in page.getvalue().splitlines())
        self._send(text, sys.stdout.encoding)

    def _send(self, text: str, encoding: str) -> None:
        if self.output:
            write_file(self.output, text)
            return
        try:
            with writing("standard output"):
                sys.stdout.buffer.write(text.encode(encoding, "backslashreplace"))
                sys.stdout.buffer.flush()
        except InputError:
            discard(sys.stdout)  # Python would try the same bytes again on its way out
            raise


def tell(kind: str, message: str) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def write_file(path: Path, text: str) -> None:
    data = text.encode("utf-8", "backslashreplace")
    with writing(path):
        if is_stream(path):
            with path.open("ab") as stream:
                stream.write(data)
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".capalloc-{os.urandom(6).hex()}.tmp")
        try:
            with draft.open("xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def is_stream(path: Path) -> bool:
    """A device or a named pipe, which is written to and never replaced."""
    return path.exists() and (not path.is_file() or path.parent in _DEVICE_FOLDERS)


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Tell a failure to write in the user's terms."""
    try:
        yield
    except BrokenPipeError:
        raise
    except FileNotFoundError:
        message = "cannot be written: its folder does not exist; create it first"
        raise InputError(Problem(str(path), "", message)) from None
    except OSError as error:
        raise InputError(Problem(str(path), "", f"cannot be written: {error.strerror}")) from None


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def discard(stream: IO[str]) -> None:
    """Send all that is written to the stream from now on to the null device."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def standard_output_shut() -> Iterator[None]:
    """Some versions of HiGHS print lines of their own, which would spoil the JSON."""
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


@contextmanager
def progress_bar(*, wanted: bool) -> Iterator[Progress]:
    """One bar for the stage under way, on a terminal only, and gone when the work ends.

    Once a plan is chosen, it takes a second Ctrl-C to lose it.
    """
    with _bar() if wanted and sys.stderr.isatty() else nullcontext(no_progress) as show:

        def watch(stage: str, done: int, total: int | None) -> None:
            if stage == FINISHING:
                _hold_back_interrupt()
            show(stage, done, total)

        yield watch


def _hold_back_interrupt() -> None:
    usual, command = signal.getsignal(signal.SIGINT), click.get_current_context(silent=True)
    is_main = threading.current_thread() is threading.main_thread()
    if command and is_main and usual is signal.default_int_handler:
        command.call_on_close(lambda: signal.signal(signal.SIGINT, usual))
        signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, usual))


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress as rich_progress

    bars = rich_progress.Progress(
        rich_progress.TextColumn("{task.description}", markup=False),
        rich_progress.BarColumn(bar_width=20),
        rich_progress.TextColumn("{task.fields[count]}"),
        rich_progress.TimeElapsedColumn(),
        console=_console(sys.stderr),
        transient=True,
        redirect_stdout=False,
    )

    def show(stage: str, done: int, total: int | None) -> None:
        stage = printable(stage)
        if [(task.description, task.total) for task in bars.tasks] != [(stage, total)]:
            for task_id in bars.task_ids:
                bars.remove_task(task_id)
            bars.add_task(stage, total=total, count="")
        count = f"{done:,}/{total:,}" if total else f"{done:,}" if done else ""
        bars.update(bars.task_ids[0], completed=done, count=count)

    delay = threading.Timer(QUIET_SECONDS, bars.start)
    delay.start()
    try:
        yield show
    finally:
        delay.cancel()
        delay.join()
        if bars.live.is_started:
            bars.stop()


def _console(stream: IO[str]) -> "Console":
    from rich.console import Console

    terminal = stream.isatty()
    console = Console(
        file=stream,
        force_terminal=terminal,
        color_system="auto" if terminal and not os.environ.get("NO_COLOR") else None,
        markup=False,
        emoji=False,
        highlight=False,
    )
    console.width = min(console.width, MAX_WIDTH) if terminal else PIPE_WIDTH
    return console
