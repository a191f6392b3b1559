"""OpenDSS in a child process, so that its crash or hang becomes an error.

Each thread has one child, which holds the circuit that it was last asked about. The child is a
plain subprocess, since a daemonic worker may not start one through `multiprocessing`.

OpenDSS cannot put back all that a solve alters: a controller's memory, a blown fuse, a battery's
charge. So solves run on a copy: a fork of the child or, failing that, the circuit built again.
"""

import gc
import os
import pickle
import queue
import re
import signal
import subprocess
import sys
import threading
import time
import traceback
import uuid
import warnings
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import IO, Any, TypeVar, cast
from weakref import WeakKeyDictionary

from capalloc_cli.model.errors import CapallocError, InputError, Problem, require_extra
from capalloc_cli.model.network import Circuit, Command

CAN_FORK = hasattr(os, "fork")
FEW_COMMANDS = 150  # a circuit of fewer is built again sooner than a process is forked
_SCRIPT_LIMIT_S = 300.0  # for all the commands of a script
_CALL_LIMIT_S = 900.0  # for a function, between two heartbeats
_MEMORY_LIMIT_BYTES = 8 * 2**30
UNSETTLED_CONTROLS = 485  # OpenDSS's warning, after which a script goes on
_PREAMBLE = re.compile(r"Error \d+ Reported From .*? Description: |Previous error .*? follows. ")
_BEAT = b"."
_REPLY = b"R"
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Engine:
    """A circuit in the child. Functions sent there are a module's own, so that they pickle."""

    commands: tuple[Command, ...]
    command_limit_s: float = 45.0

    def inspect(self, function: Callable[..., Value], *args: Any) -> Value:
        """`function(dss, *args)` on the circuit itself, which it must leave as it finds it."""
        child: _Child | None = getattr(_of_thread, "child", None)
        if child is None or not child.stop.alive:
            child = _of_thread.child = _Child()
        child.hold(self.commands, self.command_limit_s)
        value: Value = child.ask(function, args, self.commands)
        return value

    def on_copy(
        self, function: Callable[..., Value], *args: Any, setup: Sequence[str] = ()
    ) -> Value:
        """`function(dss, *args)` on a throwaway copy, after the `setup` commands."""
        (value,) = self.stream_from_copy(_alone, function, args, setup=setup)
        return cast(Value, value)

    def stream_from_copy(
        self, function: Callable[..., Iterable[Value]], *args: Any, setup: Sequence[str]
    ) -> Iterator[Value]:
        """As `on_copy`, for a generator, whose copy lives until it ends."""
        forks = CAN_FORK and len(self.commands) >= FEW_COMMANDS
        key, script = uuid.uuid4().hex, None if forks else self.commands
        message = self.inspect(_start, key, script, setup, function, args)
        while message is not None:
            try:
                value = pickle.loads(message)
                if isinstance(value, CapallocError | MemoryError):
                    raise value
                yield value
            except BaseException:
                self.inspect(_abandon, key)
                raise
            message = self.inspect(_take, key)


def engine_for(circuit: Circuit) -> Engine:
    return Engine(circuit.commands)


def once_per_circuit(function: Callable[[Circuit], Value]) -> Callable[[Circuit], Value]:
    """Keep the value while the circuit lives, for it and for its variants with other `changes`."""
    kept: WeakKeyDictionary[Circuit, Value] = WeakKeyDictionary()

    @wraps(function)
    def remembering(circuit: Circuit) -> Value:
        if circuit not in kept:
            same = [value for other, value in kept.items() if other.commands is circuit.commands]
            kept[circuit] = same[0] if same else function(circuit)
        return kept[circuit]

    return remembering


class _Child:
    def __init__(self) -> None:
        require_extra("opendssdirect", extra="opendss", needed_for="an OpenDSS circuit")
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(os.path.abspath, sys.path)],
            bufsize=0,  # a buffer's lock, held by the listening thread, would outlive a fork
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # Ctrl-C is for the parent to act on.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.commands: tuple[Command, ...] | None = None  # of the circuit that it holds
        self.beats = [0]
        self.replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        listening = (self.process.stdout, self.beats, self.replies)
        threading.Thread(target=_listen, args=listening, daemon=True).start()
        self.stop = weakref.finalize(self, _stop, self.process)
        _children.add(self)

    def hold(self, commands: tuple[Command, ...], limit_s: float) -> None:
        """Where they only add to the circuit that it holds, just the rest are run."""
        held, self.commands = self.commands, None
        if held is not commands and held != commands:
            rest = commands[len(held) :] if held and commands[: len(held)] == held else commands
            self.ask(_build, (rest, rest is commands), rest, limit_s)
        self.commands = commands

    def ask(
        self, function: Any, args: Any, commands: tuple[Command, ...], limit_s: float | None = None
    ) -> Any:
        """`limit_s` is given while it builds the `commands`, and holds for each of them."""
        request = pickle.dumps((function, args), pickle.HIGHEST_PROTOCOL)
        self.beats[0] = 0
        try:
            with suppress(OSError):  # a dead child shows in the reply
                _write(self.process.stdin, request)
            reply = self._reply(limit_s)
        except BaseException:
            self.stop()
            raise
        if isinstance(reply, str):
            self.stop()
            if limit_s and self.beats[0]:
                command = commands[self.beats[0] - 1]
                raise _fault(command, f"OpenDSS {reply} here; check this and what it refers to")
            message = f"OpenDSS {reply}; check the free memory, and that OpenDSS itself solves it"
            raise InputError(Problem(commands[-1].file if commands else "", "", message))
        value, error = pickle.loads(reply)
        if error is not None:
            raise error
        return value

    def _reply(self, limit_s: float | None) -> bytes | str:
        """The pickled reply, or else words for what became of the child."""
        quiet_s, total_s, beats = 0.0, 0.0, 0
        while quiet_s < (limit_s if limit_s and beats else _CALL_LIMIT_S):
            started = time.monotonic()
            with suppress(queue.Empty):
                return self.replies.get(timeout=0.2) or "crashed"
            waited_s = min(time.monotonic() - started, 1)  # a suspended run has not waited
            quiet_s = quiet_s + waited_s if beats == self.beats[0] else 0
            total_s, beats = total_s + waited_s, self.beats[0]
            if limit_s and total_s > _SCRIPT_LIMIT_S:
                break
        return f"was stopped after {total_s:.0f} s"


_children: weakref.WeakSet[_Child] = weakref.WeakSet()
_of_thread = threading.local()


def _stop(process: subprocess.Popen[bytes]) -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)  # with any copies that it has forked
    process.kill()
    process.wait()
    assert process.stdin
    process.stdin.close()


def _disown_children() -> None:
    """A fork must neither talk to its parent's children nor keep them alive."""
    for child in _children:
        if child.stop.detach() and child.process.stdin:
            child.process.stdin.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_children)


def _listen(stream: IO[bytes], beats: list[int], replies: queue.SimpleQueue[bytes | None]) -> None:
    with stream, suppress(MemoryError):  # which then shows as a crash
        while mark := stream.read(1):
            if mark == _BEAT:
                beats[0] += 1
            elif mark == _REPLY:
                replies.put(_read(stream))
    replies.put(None)


def _write(stream: Any, message: bytes, mark: bytes = b"") -> None:
    rest = memoryview(mark + len(message).to_bytes(8) + message)
    while rest:
        rest = rest[stream.write(rest) :]


def _read(stream: IO[bytes]) -> bytes | None:
    """None once the other end has gone."""

    def exactly(count: int) -> bytes:
        content = bytearray()
        while len(content) < count:
            if not (chunk := stream.read(min(count - len(content), 2**20))):
                raise EOFError
            content += chunk
        return bytes(content)

    with suppress(EOFError, OSError):
        return exactly(int.from_bytes(exactly(8)))
    return None


def _fault(command: Command, message: str) -> InputError:
    place = f"line {command.line}" if command.line else ""
    return InputError(Problem(command.file, place, message))


# What follows runs in the child.

memo: dict[Any, Any] = {}  # for functions to keep things in, until the circuit is built anew
_to_parent: list[IO[bytes]] = []


def heartbeat() -> None:
    """Tell the parent that a long function is still at work."""
    for stream in _to_parent:
        stream.write(_BEAT)


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a class the active one in turn, and give its name."""
    found = collection.First()
    while found:
        yield collection.Name()
        found = collection.Next()


def run(dss: Any, commands: Sequence[str]) -> None:
    for command in commands:
        dss.Text.Command(command)


def _build(dss: Any, commands: tuple[Command, ...], afresh: bool) -> None:
    memo.clear()
    _run_script(dss, commands, afresh)


def _run_script(dss: Any, commands: tuple[Command, ...], afresh: bool) -> None:
    if afresh:
        for allow in ("AllowDOScmd", "AllowEditor", "AllowForms", "AllowChangeDir"):
            getattr(dss.Basic, allow)(False)
        run(dss, ["Clear", "Set DefaultBaseFrequency=60"])  # the one setting that outlives Clear
    for command in commands:
        heartbeat()
        try:
            dss.Text.Command(command.text)
        except dss.DSSException as error:
            number, text = error.args
            if number != UNSETTLED_CONTROLS:
                raise _fault(command, f"OpenDSS says: {_gist(text)}") from None


def _gist(message: str) -> str:
    return _PREAMBLE.sub("", " ".join(message.split()))[:400]


def _serve() -> None:
    _to_parent.append(open(os.dup(1), "wb", buffering=0))  # noqa: SIM115
    os.dup2(2, 1)  # the engine prints
    gc.set_threshold(100_000)  # a survey makes many small objects and no cycles
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_take_requests, args=(requests,), daemon=True).start()
    dss = None
    while True:
        request = requests.get()
        try:
            dss = dss or _confined_engine()
            function, args = pickle.loads(request)
            reply = pickle.dumps((function(dss, *args), None), pickle.HIGHEST_PROTOCOL)
        except CapallocError as error:
            reply = pickle.dumps((None, error))
        except Exception as error:
            failure: Exception = RuntimeError(traceback.format_exc())
            if isinstance(error, MemoryError):
                failure = MemoryError()
            elif dss is None or isinstance(error, dss.DSSException):
                failure = CapallocError(f"OpenDSS failed: {_gist(str(error))}")
            reply = pickle.dumps((None, failure))
        _write(_to_parent[0], reply, _REPLY)


def _take_requests(requests: queue.SimpleQueue[bytes]) -> None:
    """On a thread of its own, so that even a hung engine ends when the parent does."""
    with open(0, "rb", buffering=0) as stream:
        while request := _read(stream):
            requests.put(request)
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def _confined_engine() -> Any:
    """The reader passes on only safe commands. These limits are a second line of defence."""
    sys.modules["pandas"] = None  # type: ignore[assignment]  # optional there, and slow to import
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    dss = OpenDSSDirect(prefer_lists=False)
    sys.dont_write_bytecode = True
    if sys.platform != "win32":
        import resource

        limits = {"FSIZE": 0, "CORE": 0, "DATA": _MEMORY_LIMIT_BYTES}
        for name, most in limits.items():
            with suppress(ValueError, OSError):  # it is lower already
                resource.setrlimit(getattr(resource, f"RLIMIT_{name}"), (most, most))
    return dss


_running: dict[str, Generator[bytes, None, None]] = {}  # the copies at work
free_contexts: list[Any] = []  # to build another copy in


def built_copy(dss: Any, script: tuple[Command, ...]) -> Any:
    """Another OpenDSS context that holds the circuit. When done, add it to `free_contexts`."""
    copy = free_contexts.pop() if free_contexts else dss.NewContext()
    _run_script(copy, script, afresh=True)
    return copy


def _alone(dss: Any, function: Any, args: Any) -> list[Any]:
    return [function(dss, *args)]


def _start(dss: Any, key: str, script: tuple[Command, ...] | None, *work: Any) -> bytes | None:
    _running[key] = _forked(dss, work) if script is None else _rebuilt(dss, script, work)
    return _take(dss, key)


def _take(dss: Any, key: str) -> bytes | None:
    message = next(_running[key], None)
    if message is None:
        del _running[key]
    return message


def _abandon(dss: Any, key: str) -> None:
    if key in _running:
        _running.pop(key).close()


def _packed(copy: Any, setup: Sequence[str], function: Any, args: Any) -> Iterator[bytes]:
    try:
        run(copy, setup)
        for value in function(copy, *args):
            yield pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except MemoryError:
        yield pickle.dumps(MemoryError())
    except Exception as error:
        yield pickle.dumps(CapallocError(f"OpenDSS failed on this circuit: {error}"))


def _rebuilt(dss: Any, script: tuple[Command, ...], work: Any) -> Generator[bytes, None, None]:
    copy = built_copy(dss, script)
    try:
        yield from _packed(copy, *work)
    finally:
        free_contexts.append(copy)


def _forked(dss: Any, work: Any) -> Generator[bytes, None, None]:
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # no other thread uses the engine
        child = os.fork()
    if not child:
        try:
            os.close(reading)
            with open(writing, "wb") as pipe:
                for message in _packed(dss, *work):
                    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
                    pipe.flush()
                pickle.dump(None, pipe)
        finally:
            os._exit(0)
    os.close(writing)
    try:
        with open(reading, "rb") as pipe:
            while (message := pickle.load(pipe)) is not None:
                yield message
    except (EOFError, pickle.UnpicklingError):
        yield pickle.dumps(
            CapallocError("OpenDSS crashed while it solved this circuit, or ran out of memory")
        )
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
