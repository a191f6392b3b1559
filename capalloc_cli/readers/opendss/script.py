"""Following a script through its files, to a list of statements that leave nothing implicit.

Files are found as on Windows, and read here, so that the engine opens none.
"""

import csv
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import closest, shown
from capalloc_cli.readers.opendss.language import (
    RENAMED_CLASSES,
    LineError,
    Variables,
    Vocabulary,
    Word,
    cells,
    quoted,
    split,
)
from capalloc_cli.readers.text import decode_text, read_bytes

MAX_LINES = 2_000_000
MAX_DEPTH = 50
_CONTINUATIONS = ("more", "m", "~")
_ON_AN_OBJECT = ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable")
_WATCHERS = ("monitor", "energymeter", "sensor")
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
    """Each bus's x and y; and the lines, other than a header, that give no position."""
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


@dataclass(slots=True)
class Statement:
    verb: str  # in full, in lower case
    words: list[Word]  # after the object; their names are still as typed
    file: str
    line: int
    folder: Path  # where the files that it names are
    kind: str = ""  # the object's class
    name: str = ""

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"


@contextmanager
def blaming(file: str, line: int) -> Iterator[None]:
    try:
        yield
    except LineError as error:
        raise InputError(Problem(file, f"line {line}", str(error))) from None


@dataclass
class DssScript:
    vocabulary: Vocabulary
    folder: Path
    files: Files = field(default_factory=Files)
    statements: list[Statement] = field(default_factory=list)  # since the last Clear
    circuit_count: int = 0
    cut_short: list[Statement] = field(default_factory=list)  # OpenDSS ignores the end of these
    renamed: dict[str, str] = field(default_factory=dict)  # names of other versions, and ours
    _variables: Variables = field(default_factory=Variables)
    _active: tuple[str, str] = ("", "")  # the class and name that `~` goes on with
    _open_files: list[Path] = field(default_factory=list)
    _line_count: int = 0

    def follow(self, lines: list[str], file: str) -> None:
        self._line_count += len(lines)
        in_comment, number = False, 0
        try:
            if self._line_count > MAX_LINES:
                raise LineError(f"the script has over {MAX_LINES:,} lines; leave some files out")
            for number, line in enumerate(lines, 1):
                if in_comment or line.lstrip().startswith("/*"):
                    in_comment = "*/" not in line
                    continue
                words, ignored = split(line)
                if words:
                    statement = Statement("", words, file, number, self.folder)
                    self._take(statement)
                    if ignored and statement.kind:
                        self.cut_short.append(statement)
        except LineError as error:
            raise InputError(
                Problem(file, f"line {number}" if number else "", str(error))
            ) from None

    def _take(self, statement: Statement) -> None:
        verb = statement.verb = self._verb(statement)
        put_in = self._variables.put_in
        if verb == "var":
            for name, value in statement.words:
                self._variables.values[name.lower()] = put_in(value)
            return self.statements.append(statement)
        words = statement.words = [(name, put_in(value)) for name, value in statement.words]
        if verb in ("redirect", "compile"):
            return self._redirect(words, comes_back=verb == "redirect")
        if verb in ("clear", "clearall"):
            return self._clear()
        if verb == "cd" and words:
            self.folder = self.files.find_folder(words[0][1], self.folder)
        elif verb in ("set", "solve"):
            self._set(statement)
        elif verb in _CONTINUATIONS:
            statement.verb = "more"
            statement.kind, statement.name = self._active
            if not statement.name:
                raise LineError("this goes on with no one object; start it with Edit Class.name")
        elif verb in _ON_AN_OBJECT:
            self._name_object(statement)
        elif verb == "?":  # it moves OpenDSS on to another object
            self._active = "", ""
        self.statements.append(statement)

    def _verb(self, statement: Statement) -> str:
        """The verb, taken off the words. `Line.a.r1=2` is short for `Edit Line.a r1=2`."""
        name, value = statement.words[0]
        if name and name.lower() != "command":
            target, _, key = self._variables.put_in(name).rpartition(".")
            statement.words[:1] = [*([("", target)] if target else []), (key, value)]
            return "edit" if target else "more"
        del statement.words[0]
        if verb := self.vocabulary.commands.full(self._variables.put_in(value)):
            return verb
        guess = closest(value, self.vocabulary.commands.names)
        cure = f"did you mean {guess}?" if guess else "start a comment with !"
        raise LineError(f"{shown(value)} is not a command of OpenDSS; {cure}")

    def _name_object(self, statement: Statement) -> None:
        key, target = statement.words.pop(0) if statement.words else ("", "")
        if not target or not ("object".startswith(key.lower()) or key.lower() == "element"):
            raise LineError(f"{statement.verb} needs an object first, as in Line.name")
        statement.kind, statement.name = self._object(target)
        self._active = statement.kind, statement.name
        if statement.kind == "circuit":
            self.circuit_count += statement.verb == "new"
            self._active = "vsource", "source"
        elif statement.verb == "batchedit" or statement.name == "*":
            self._active = statement.kind, ""

    def _object(self, target: str) -> tuple[str, str]:
        kind, dot, name = target.partition(".")
        kind, name = kind.lower(), self._variables.put_in(name)
        if dot and kind in RENAMED_CLASSES:
            self.renamed[kind] = RENAMED_CLASSES[kind]
            kind = RENAMED_CLASSES[kind]
        if kind in _WATCHERS:
            return kind, name or "unnamed"
        if not dot and kind not in self.vocabulary.properties:
            kind, name = self._active[0], target
        if kind != "circuit" and kind not in self.vocabulary.properties:
            guess = closest(kind, self.vocabulary.properties)
            cure = f"did you mean {guess}?" if guess else "write Class.name, as in Line.name"
            raise LineError(f"{shown(target)} is of no class that this OpenDSS has; {cure}")
        if not name:
            raise LineError(f"{shown(target)} has no name; write Class.name, as in Line.name")
        return kind, name

    def _set(self, statement: Statement) -> None:
        statement.words = self.vocabulary.options.spell_out(statement.words, "Set")
        for option, value in statement.words:
            if option == "datapath":
                self.folder = self.files.find_folder(value, self.folder)
            elif option in ("element", "object"):
                self._active = self._object(value)
            elif option in ("type", "class"):
                self._active = value.lower(), ""

    def _clear(self) -> None:
        """The base frequency is the one setting that outlives `Clear`."""
        frequencies = [
            Statement("set", [word], old.file, old.line, old.folder)
            for old in self.statements
            if old.verb == "set"
            for word in old.words
            if word[0] == "defaultbasefrequency"
        ]
        self.statements, self.cut_short, self._active = frequencies[-1:], [], ("", "")

    def _redirect(self, words: list[Word], *, comes_back: bool) -> None:
        if not words:
            return
        try:
            path = self.files.find(words[0][1], self.folder)
        except LineError:
            if len(words) == 1:
                raise
            path = self.files.find(" ".join(value for _, value in words), self.folder)
        if path.resolve() in self._open_files:
            raise LineError(f"{path} leads back to itself, which would never end; remove this line")
        if len(self._open_files) >= MAX_DEPTH:
            raise LineError(f"files are nested over {MAX_DEPTH} deep; redirect to them in turn")
        folder_before, self.folder = self.folder, path.parent
        self._open_files.append(path.resolve())
        self.follow(self.files.lines(path), str(path))
        self._open_files.pop()
        self.folder = folder_before if comes_back else path.parent
