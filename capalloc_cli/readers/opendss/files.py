"""The files that a script names: found as on Windows, and read here, so the engine opens none."""

import csv
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.opendss.language import LineError, Word, cells, quoted, split
from capalloc_cli.readers.text import decode_text, read_bytes

MAX_BYTES = 2**30  # of all files together, each counted as often as it is read
_LEAST_BYTES = 2**15  # what even an empty file counts for
_MAX_PATH_PARTS = 100
_ROOT = re.compile(r"[a-zA-Z]:|/")
_SCRIPT_SUFFIXES = (".dss", ".txt")
FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_BINARY_TYPES = {"sngfile": "<f4", "dblfile": "<f8"}
# By class, the properties that a file's columns go to. Hours come first where the interval is 0.
_COLUMNS = {
    "loadshape": ["mult"],
    "tshape": ["temp"],
    "priceshape": ["price"],
    "xycurve": ["xarray", "yarray"],
    "growthshape": ["year", "mult"],
    "spectrum": ["harmonic", "%mag", "angle"],
}
_DECIMAL_COMMA = re.compile(r"\s*+-?[01](,\d++)?\s*+")  # multipliers, if every line is so

Columns = dict[str, list[str]]  # by property


@dataclass
class Files:
    read: dict[Path, None] = field(default_factory=dict)
    stand_ins: dict[str, str] = field(default_factory=dict)  # by the name that the script gives
    warnings: list[str] = field(default_factory=list)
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


def array_file(word: Word, folder: Path, files: Files, most: int | None = None) -> list[str]:
    """The entries of an array given as `(file=name, column=2, header=yes)` or the like."""
    array, value = word
    (key, name), *options = split(value)[0] or [("", "")]
    key = next((k for k in ("file", *_BINARY_TYPES) if key and k.startswith(key.lower()[:7])), "")
    if not key:
        raise LineError(f"{shown(value)} is neither a list nor (file=name); check its brackets")
    path = files.find(name, folder)
    if key in _BINARY_TYPES:
        return _binary(path, key, files)[:most]
    if array.endswith("list"):  # of names
        return [quoted(entry) for line in files.lines(path) for entry in cells(line)[:1] if entry]
    column, has_header = 1, False
    for option, setting in options:
        if option and "column".startswith(option.lower()):
            column = max(whole_number(setting), 1)
        elif option and "header".startswith(option.lower()):
            has_header = is_yes(setting)
    return _text_columns(path, files, [column - 1], int(has_header), most)[0]


def table_file(
    word: Word, kind: str, has_hours: bool, folder: Path, files: Files, most: int | None
) -> Columns:
    """What `csvfile=name` or the like sets."""
    key, name = word
    if kind not in _COLUMNS:
        raise LineError(f"{key} is not read for a {kind}; write its values in the script")
    names = ["hour"] * has_hours + _COLUMNS[kind] + ["qmult"] * (key == "pqcsvfile")
    path = files.find(name, folder)
    if key in _BINARY_TYPES:
        values = _binary(path, key, files)
        values = values[: len(values) - len(values) % len(names)]
        columns = [values[start :: len(names)][:most] for start in range(len(names))]
    else:
        columns = _text_columns(path, files, list(range(len(names))), 0, most)
    return dict(zip(names, columns, strict=True))


def _binary(path: Path, key: str, files: Files) -> list[str]:
    content, number_type = files.content(path), np.dtype(_BINARY_TYPES[key])
    values = np.frombuffer(content, number_type, len(content) // number_type.itemsize)
    if not values.size or not np.isfinite(values).all():
        raise LineError(f"{path} does not hold the binary numbers that {key} means; check it")
    return list(map(repr, values.tolist()))


def _text_columns(
    path: Path, files: Files, wanted: list[int], skipped: int, most: int | None
) -> list[list[str]]:
    lines = "\n".join(files.lines(path)).rstrip().split("\n")[skipped:][:most]
    if not any(lines):
        raise LineError(f"{path} holds no numbers; check it")
    has_decimal_commas = all(map(_DECIMAL_COMMA.fullmatch, lines)) and wanted == [0]
    columns: list[list[str]] = [[] for _ in wanted]
    for number, line in enumerate(lines, skipped + 1):
        if ";" in line or (has_decimal_commas and "," in line):
            message = f"OpenDSS would misread {shown(line)}; write numbers as 0.5, 0.75"
            raise InputError(Problem(str(path), f"line {number}", message))
        row = cells(line)
        for column, index in zip(columns, wanted, strict=True):
            cell = row[index] if index < len(row) else ""
            if finite_number(cell) is None:
                cure = "correct it" + ", or add header=yes in the script" * (number == 1)
                message = f"expected a number in column {index + 1}, not {shown(cell)}; {cure}"
                raise InputError(Problem(str(path), f"line {number}", message))
            column.append(cell)
    by_commas, last = next(csv.reader([lines[0][:1000]])), wanted[-1]
    if last < len(by_commas) and finite_number(by_commas[last]) not in (
        None,
        finite_number(columns[-1][0]),
    ):
        files.warnings.append(
            f"OpenDSS parts the cells of {path} at spaces too, so column {last + 1} starts with "
            f"{columns[-1][0]}, not {by_commas[last].strip()}. If you mean the latter, put the "
            "cells that hold a space in quotes."
        )
    return columns


def coordinates_file(path: Path, files: Files) -> tuple[dict[str, tuple[float, float]], list[int]]:
    """By bus; and the lines that give no position, other than a header."""
    found, unread = {}, []
    for number, line in enumerate(files.lines(path), 1):
        row = [value for _, value in split(line)[0]]
        x, y = map(finite_number, [*row, "", "", ""][1:3])
        if x is not None and y is not None and ";" not in line:
            found[row[0].lower()] = x, y
        elif row and number > 1:
            unread.append(number)
    return found, unread


def finite_number(text: str) -> float | None:
    with suppress(ValueError):
        if text.isascii() and "_" not in text and math.isfinite(number := float(text)):
            return number
    return None


def whole_number(text: str) -> int:
    if (number := finite_number(text)) is None:
        raise LineError(f"expected a plain number, not {shown(text)}; write it out")
    return round(number)


def is_yes(text: str) -> bool:
    return text[:1].lower() in ("y", "t")
