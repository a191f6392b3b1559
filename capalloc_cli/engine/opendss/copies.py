"""Work on a throwaway copy of a circuit, so that no solve can leave anything to the next.

OpenDSS cannot put back all that a solve alters: a controller's memory, a blown fuse, a battery's
charge. A copy is a fork of the engine's process or, failing that, the circuit built again.
"""

import os
import pickle
import signal
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from capalloc_cli.engine.opendss.process import Engine, build, engine_for
from capalloc_cli.model.errors import CapallocError
from capalloc_cli.model.network import Circuit, Command

Value = TypeVar("Value")

CAN_FORK = hasattr(os, "fork")
# A circuit of fewer commands is built again sooner than a process is forked.
FEW_COMMANDS = 150

# In the engine's process: the copies at work, and contexts that are free to build another in.
_running: dict[str, Generator[bytes, None, None]] = {}
_free_contexts: list[Any] = []


def on_copy(circuit: Circuit | Engine, function: Callable[..., Value], *args: object) -> Value:
    """`function(dss, *args)`. It is a module's own function, and its arguments can be pickled."""
    message = Engine(circuit.commands).inspect(_only, _to_rebuild(circuit), function, args)
    value: Value = _unpacked(message)
    return value


def stream_from_copy(
    circuit: Circuit, function: Callable[..., Iterator[Value]], *args: object
) -> Iterator[Value]:
    """The same for a generator, whose copy lives until it ends."""
    engine, key = engine_for(circuit), uuid.uuid4().hex
    engine.inspect(_start, key, _to_rebuild(circuit), function, args)
    while (message := engine.inspect(_take, key)) is not None:
        try:
            yield _unpacked(message)
        except BaseException:
            engine.inspect(_stop, key)
            raise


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


def built_copy(dss: Any, commands: tuple[Command, ...]) -> Any:
    """In the engine's process, another context that holds the circuit."""
    copy = _free_contexts.pop() if _free_contexts else dss.NewContext()
    build(copy, commands)
    return copy


def release_copy(copy: Any) -> None:
    _free_contexts.append(copy)


def _to_rebuild(circuit: Circuit | Engine) -> tuple[Command, ...] | None:
    forks = CAN_FORK and len(circuit.commands) >= FEW_COMMANDS
    return None if forks else circuit.commands


def _unpacked(message: bytes) -> Any:
    value = pickle.loads(message)
    if isinstance(value, CapallocError | MemoryError):
        raise value
    return value


def _only(dss: Any, commands: tuple[Command, ...] | None, function: Any, args: Any) -> bytes:
    (message,) = _copy(dss, commands, lambda copy: [function(copy, *args)])
    return message


def _start(
    dss: Any, key: str, commands: tuple[Command, ...] | None, function: Any, args: Any
) -> None:
    _running[key] = _copy(dss, commands, lambda copy: function(copy, *args))


def _take(dss: Any, key: str) -> bytes | None:
    message = next(_running[key], None)
    if message is None:
        del _running[key]
    return message


def _stop(dss: Any, key: str) -> None:
    if key in _running:
        _running.pop(key).close()


def _copy(
    dss: Any, commands: tuple[Command, ...] | None, work: Any
) -> Generator[bytes, None, None]:
    return _forked(dss, work) if commands is None else _rebuilt(dss, commands, work)


def _packed(copy: Any, work: Any) -> Iterator[bytes]:
    try:
        for value in work(copy):
            yield pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except MemoryError:
        yield pickle.dumps(MemoryError())
    except Exception as error:
        yield pickle.dumps(CapallocError(f"OpenDSS failed on this circuit: {error}"))


def _rebuilt(dss: Any, commands: tuple[Command, ...], work: Any) -> Generator[bytes, None, None]:
    copy = built_copy(dss, commands)
    try:
        yield from _packed(copy, work)
    finally:
        release_copy(copy)


def _forked(dss: Any, work: Any) -> Generator[bytes, None, None]:
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # no other thread uses the engine
        child = os.fork()
    if not child:
        try:
            os.close(reading)
            with open(writing, "wb") as pipe:
                for message in _packed(dss, work):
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
