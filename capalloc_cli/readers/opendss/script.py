"""Following a script through its files, to a list of statements that leave nothing implicit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.findings import closest, shown
from capalloc_cli.readers.opendss.files import Files
from capalloc_cli.readers.opendss.language import (
    RENAMED_CLASSES,
    LineError,
    Variables,
    Vocabulary,
    Word,
    split,
)

MAX_LINES = 2_000_000
MAX_DEPTH = 50
_CONTINUATIONS = ("more", "m", "~")
_ON_AN_OBJECT = ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable")
_WATCHERS = ("monitor", "energymeter", "sensor")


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
        """Takes it off the words. `Line.a.r1=2` is short for `Edit Line.a r1=2`."""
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
        """The base frequency is the one setting that outlives it."""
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
