"""An output file that a killed batch can resume.

The output takes rows in their order, so a study that ends early must wait. Each is therefore
appended at once to a journal beside it, which also keeps the earlier runs' rows while the output is
written anew. The journal goes when the batch is complete.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from capalloc_cli.commands.batching.rows import KEY, Row, finished_row
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.reports.files import write_file, writing


@dataclass(frozen=True)
class ResumableOutput:
    finished: dict[str, Row]  # by key, from earlier runs
    _path: Path
    _output: BinaryIO
    _journal: BinaryIO

    def keep(self, row: Row) -> None:
        if row.key:
            self._append(self._journal, row.line)

    def write(self, line: str) -> None:
        self._append(self._output, line)

    def _append(self, stream: BinaryIO, line: str) -> None:
        with writing(self._path):
            stream.write(line.encode())
            stream.flush()


@contextmanager
def resumable_output(path: Path, row_format: str) -> Iterator[ResumableOutput]:
    journal = path.with_name(f"{path.name}.journal")
    with ExitStack() as stack:
        with writing(path):
            refuse_other_files(path, KEY)
            rows = (finished_row(line, row_format) for line in _lines(path) + _lines(journal))
            finished = {row.key: row for row in rows if row}
            output_stream = stack.enter_context(path.open("ab"))
            _lock(output_stream, path)
            write_file(journal, "".join(row.line for row in finished.values()))
            output_stream.truncate(0)
            journal_stream = stack.enter_context(journal.open("ab"))
        yield ResumableOutput(finished, path, output_stream, journal_stream)
        with writing(path):
            os.fsync(output_stream.fileno())
            journal_stream.close()
            journal.unlink()


def _lines(path: Path) -> list[str]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        return list(stream)


def refuse_other_files(path: Path, mark: str) -> None:
    """Which tables the cases name is not known yet, so only a batch's own output is replaced."""
    with writing(path):
        first = next(iter(_lines(path)), "")
    if first.strip() and mark not in first:
        message = "this is not the output of a batch; remove it, or name another file"
        raise InputError(Problem(str(path), "", message))


def _lock(stream: BinaryIO, path: Path) -> None:
    """Two batches on one file would mix their rows. Not every system has such locks."""
    try:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        message = "another batch is writing this file; wait for it, or name another file"
        raise InputError(Problem(str(path), "", message)) from None
    except (ImportError, OSError):
        return
