"""Finding and reading the files that a script names, most often as it was written on Windows."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from capalloc_cli.model.errors import InputError
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.opendss.words import LineError
from capalloc_cli.readers.text import decode_text, read_bytes

MAX_BYTES = 2**30  # of all files together, each counted as often as it is read
_LEAST_BYTES = 2**15  # what even an empty file counts for
_MAX_PATH_PARTS = 100
_ROOT = re.compile(r"[a-zA-Z]:|/")
_SCRIPT_SUFFIXES = (".dss", ".txt")


@dataclass
class Files:
    read: dict[Path, None] = field(default_factory=dict)
    stand_ins: dict[str, str] = field(default_factory=dict)  # by the name that the script gives
    _bytes_read: int = 0
    _listings: dict[Path, dict[str, list[str]]] = field(default_factory=dict)

    def find(self, typed: str, folder: Path) -> Path:
        if found := self._find(typed, folder, want_folder=False):
            return found
        raise LineError(f"there is no file {shown(typed)} in {folder}; add it or correct the name")

    def find_folder(self, typed: str, folder: Path) -> Path:
        """A folder of another machine is taken to be the present one."""
        return self._find(typed, folder, want_folder=True) or folder

    def content(self, path: Path) -> bytes:
        # A file of the system's that reports no size may never end.
        content = read_bytes(path) if os.path.getsize(path) else b""
        self.read[path] = None
        self._bytes_read += max(len(content), _LEAST_BYTES)
        if self._bytes_read > MAX_BYTES:
            raise LineError(f"the script reads over {MAX_BYTES >> 20:,} MiB; leave some files out")
        return content

    def lines(self, path: Path) -> list[str]:
        return decoded_lines(self.content(path), str(path))

    def _find(self, typed: str, folder: Path, *, want_folder: bool) -> Path | None:
        text = typed.strip().replace("\\", "/")
        parts = [part for part in _ROOT.sub("", text, 1).split("/") if part]
        if _ROOT.match(text):
            # A path to another computer is not tried: Windows would connect to it.
            is_here = os.path.isabs(text) and not text.startswith("//")
            tries = [(Path(Path(text).anchor), parts)] if is_here else []
            for first in range(min(len(parts), _MAX_PATH_PARTS)):
                tries.append((folder, parts[first:]))
                tries += [(folder / "..", parts[first:])] * (first < len(parts) - 1)
        else:
            parts = [part for part in text.split("/") if part]
            tries = [(folder, parts)]
        if not parts or len(parts) > _MAX_PATH_PARTS:
            return None
        for name in [parts[-1]] if want_folder else _spellings(parts[-1]):
            for start, steps in tries:
                path = self._walk(start, [*steps[:-1], name])
                if path and (os.path.isdir(path) if want_folder else os.path.isfile(path)):
                    is_as_typed = len(steps) == len(parts) and name == parts[-1]
                    if not is_as_typed and not want_folder:
                        self.stand_ins[typed] = str(path)
                    return path
        return None

    def _walk(self, path: Path, steps: list[str]) -> Path | None:
        for step in steps:
            if not os.path.exists(path / step):
                matches = self._listing(path).get(step.casefold(), [])
                if len(matches) > 1:
                    raise LineError(f"{shown(step)} could be {listed(matches)}; spell it as one")
                if not matches:
                    return None
                step = matches[0]
            path /= step
        return path

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            try:
                for name in sorted(os.listdir(folder)):
                    listing.setdefault(name.casefold(), []).append(name)
            except OSError:
                pass
        return self._listings[folder]


def _spellings(name: str) -> list[str]:
    stem, suffix = os.path.splitext(name)
    if suffix.lower() in _SCRIPT_SUFFIXES:
        return [name, *(stem + other for other in _SCRIPT_SUFFIXES if other != suffix.lower())]
    return [name, *(name + other for other in _SCRIPT_SUFFIXES)]


def decoded_lines(content: bytes, name: str) -> list[str]:
    try:
        return decode_text(content, name).split("\n")
    except InputError:
        # Scripts are pasted together from several sources, each line in its own encoding, and
        # programs that write them leave null characters behind.
        lines = [_decoded(line) for line in content.replace(b"\0", b"").splitlines()]
        return decode_text("\n".join(lines).encode(), name).split("\n")


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")
