"""Output files: checked before the work starts, and written whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from capalloc_cli.model.errors import InputError, Problem

# /dev/stdout may lead to a plain file that the shell holds open.
_DEVICE_FOLDERS = (Path("/dev"), Path("/dev/fd"))


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse outputs that cannot be written, or that are an input or each other."""
    taken = dict.fromkeys(inputs, "an input of this run")
    for path in outputs:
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


def write_file(path: Path, content: str | bytes) -> None:
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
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
def writing(path: Path) -> Iterator[None]:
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
