"""From a script's statements to the commands that the engine may run."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal

from capalloc_cli.model.errors import InputError
from capalloc_cli.model.network import Command
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.opendss import language
from capalloc_cli.readers.opendss.language import LineError, Names, Word, bracketed, quoted, split
from capalloc_cli.readers.opendss.script import (
    FILE_PROPERTIES,
    Columns,
    DssScript,
    Statement,
    array_file,
    blaming,
    coordinates_file,
    finite_number,
    is_yes,
    table_file,
    whole_number,
)

_CLOCK_OPTIONS = ("mode", "stepsize", "h", "number")
# OpenDSS goes by the first letters, in this order.
_MODES = {
    "s": "snapshot",
    "y": "yearly",
    "du": "dutycycle",
    "di": "direct",
    "dy": "dynamic",
    "d": "daily",
    "t": "time",
    "h": "harmonic",
    "f": "faultstudy",
    "m": "Monte Carlo",
    "l": "load duration",
    "p": "peakday",
    "a": "autoadd",
}
_HOURS_PER_UNIT = {"h": 1.0, "m": 1 / 60, "s": 1 / 3600}
_COUNTS = ("npts", "numharm")
_Key = tuple[str, str]  # class and name
MAX_SOLVES = 100
_MAX_NOTES = 5  # on single lines of the script
_DEFINING = ("new", "edit", "more", "batchedit")
# By mode, the properties whose shapes play no part. Daily shapes stand in for yearly ones.
_IDLE_SHAPES: dict[str | None, tuple[str, ...]] = {"yearly": ("duty", "tduty")}
_IDLE_SHAPES["daily"] = (*_IDLE_SHAPES["yearly"], "yearly", "tyearly")
_IDLE_SHAPES[None] = (*_IDLE_SHAPES["daily"], "daily", "tdaily")
_SWITCHING = {"open": "disable", "close": "enable"}
_POSITION = Names(["bus", "x", "y"])
_SILENT = (
    "select",
    "cd",
    "datapath",
    "element",
    "object",
    "type",
    "class",
)  # done on reading


@dataclass
class Clock:
    """The solution mode that a script sets, and its run of time."""

    mode: str = "snapshot"
    step_hours: float = 1.0
    step_count: int | None = None  # None: the mode's own

    @property
    def shapes_mode(self) -> Literal["daily", "yearly"] | None:
        return "daily" if self.mode == "daily" else "yearly" if self.mode == "yearly" else None

    def set(self, option: str, value: str) -> None:
        if option == "mode":
            mode = next((m for start, m in _MODES.items() if value.lower().startswith(start)), None)
            if mode is None:
                raise LineError(f"{shown(value)} is not a mode; write snapshot, daily or yearly")
            self.mode, self.step_hours, self.step_count = mode, 1.0, None
        elif self.shapes_mode is None:
            return
        elif option == "number":
            self.step_count = whole_number(value)
        elif option in _CLOCK_OPTIONS:
            unit = value[-1].lower()
            step = finite_number(value[:-1] if unit in _HOURS_PER_UNIT else value)
            if step is None or step <= 0:
                raise LineError(f"{shown(value)} is not a time step; write one like 1h or 15m")
            self.step_hours = step * _HOURS_PER_UNIT.get(unit, _HOURS_PER_UNIT["s"])


@dataclass
class Objects:
    """Screens the statements that define or edit an object."""

    script: DssScript
    skipped: Counter[str]
    needed_shapes: set[str]  # the others become stubs, so their files need not be there
    keeps_meters: bool
    allows_duplicates: bool = False
    redefined: list[Statement] = field(default_factory=list)
    unknown: list[Statement] = field(default_factory=list)  # edits of what was never defined
    bad_power_factors: list[str] = field(default_factory=list)
    _defined: set[_Key] = field(default_factory=lambda: {("vsource", "source")})
    _point_count: dict[_Key, int] = field(default_factory=dict)
    _has_hours: dict[_Key, bool] = field(default_factory=dict)
    _given: dict[str, set[str]] = field(default_factory=dict)  # by capacitor, its properties
    _just_defined: _Key | None = None

    def passes(self, kind: str) -> bool:
        return kind in language.PASSED_CLASSES or (
            self.keeps_meters and kind in language.METER_CLASSES
        )

    def command(self, statement: Statement, follows_object: bool) -> str | None:
        """None if nothing is left to run. `follows_object`: the last command came from here."""
        kind, verb = statement.kind, statement.verb
        key = kind, statement.name.lower()
        if not self.passes(kind):
            if kind != "monitor" and kind not in language.METER_CLASSES:
                raise LineError(f"a {kind} is not known to be safe to run; remove it")
            self.skipped[kind] += verb == "new"
            return None
        if kind == "circuit" and verb != "new":
            return None  # nor does OpenDSS act on it
        if verb == "new" and kind != "circuit":
            if key in self._defined and not self.allows_duplicates:
                verb = "edit"
                self.redefined.append(statement)
            self._defined.add(key)
        elif verb == "edit" and key not in self._defined:
            self.unknown.append(statement)
        target = quoted(f"{kind}.{statement.name}")
        if kind in language.SHAPE_CLASSES:
            is_needed = self.needed_shapes if verb == "batchedit" else key[1] in self.needed_shapes
            if not is_needed:
                return f"new {target} 1 1 [1]" if verb == "new" else None
        settings = self.settings(statement)
        settings += ["eventlog=yes"] * (kind == "relay" and verb == "new")  # which shows a trip
        goes_on = verb == "more" and follows_object and self._just_defined == key
        self._just_defined = key if verb == "new" or goes_on else None
        if verb != "new" and not settings:
            return None
        # Where names may repeat, only `more` is sure to reach the object that was just defined.
        start = "more" if goes_on else f"{'edit' if verb == 'more' else verb} {target}"
        return " ".join([start, *settings])

    def settings(self, statement: Statement) -> list[str]:
        """The statement's properties that may pass, each as `name=value` with the name in full."""
        kind, renamed = statement.kind, self.script.renamed
        names = self.script.vocabulary.properties["vsource" if kind == "circuit" else kind]
        words = names.spell_out(language.current_names(kind, statement.words, renamed), f"a {kind}")
        if kind == "capacitor":
            given = self._given.setdefault(statement.name.lower(), set())
            given |= {name for name, value in words if value.strip("0., ")}
            if "cmatrix" in given and not given.isdisjoint(("r", "xl", "harm")):
                raise LineError(
                    f"OpenDSS builds a false admittance for Capacitor.{statement.name} from "
                    "cmatrix with r, xl or harm; give kvar or cuf in place of cmatrix"
                )
        settings: list[Word] = []
        for name, value in language.switch_states(kind, words, renamed):
            if _is_special(name) or "=" in value:
                settings += self._screened((name, value), statement, (kind, statement.name.lower()))
            else:
                settings.append((name, value))
        return [f"{name}={quoted(value)}" for name, value in settings]

    def _screened(self, word: Word, statement: Statement, key: _Key) -> list[Word]:
        (name, value), kind = word, statement.kind
        files, most = self.script.files, self._point_count.get(key)
        if language.LOADS_A_LIBRARY.search(name):
            if value.strip().lower() in ("", "none"):
                return []
            raise LineError(
                f"{name}={shown(value)} would load a library, which a circuit may not; "
                "use one of OpenDSS's own models"
            )
        if name == "action" and kind in language.PASSED_ACTIONS:
            letter = value[0].lower()
            if letter in language.PASSED_ACTIONS[kind]:
                return [(name, letter)]
            self.skipped[f"{kind} action"] += 1
            return []
        if language.SKIPPED_PROPERTIES.search(name):
            self.skipped[name] += is_yes(value) or "dll" in name or "model" in name
            return []
        if name in FILE_PROPERTIES:
            has_hours = self._has_hours.get(key, False)
            return self._inline(
                table_file(word, kind, has_hours, statement.folder, files, most), key
            )
        if language.OPENS_A_FILE.search(name):
            raise LineError(f"{name} names a file that is not read; write its values in the script")
        if "=" in value:
            return self._inline({name: array_file(word, statement.folder, files, most)}, key)
        if name == "pf" and abs(finite_number(value) or 0) > 1:
            self.bad_power_factors.append(f"{kind}.{statement.name} pf={value} ({statement.place})")
        elif name in _COUNTS and (count := finite_number(value)):
            self._point_count[key] = round(count)
        elif name.endswith("interval"):
            self._has_hours[key] = finite_number(value) == 0
        return [word]

    def _inline(self, columns: Columns, key: _Key) -> list[Word]:
        """As in OpenDSS, a file that ends early shortens the curve."""
        settings = [(name, " ".join(values)) for name, values in columns.items()]
        count = len(next(iter(columns.values())))
        properties = self.script.vocabulary.properties.get(key[0])
        if properties and properties.names[0] in _COUNTS:
            if count != self._point_count.get(key):
                settings.insert(0, (properties.names[0], str(count)))
            self._point_count[key] = count
        return settings


@cache
def _is_special(name: str) -> bool:
    patterns = language.LOADS_A_LIBRARY, language.SKIPPED_PROPERTIES, language.OPENS_A_FILE
    is_tracked = name in ("action", "pf", *_COUNTS) or name.endswith("interval")
    return is_tracked or any(pattern.search(name) for pattern in patterns)


class Screener:
    """The commands that a script comes to, and what to tell of it. Raises InputError."""

    def __init__(self, script: DssScript, shapes: str | None) -> None:
        """`shapes` is daily or yearly, if the case asks for them whatever the script's mode."""
        self.script = script
        self.commands: list[Command] = []
        self.clock = Clock()
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.bad_values = ""  # that OpenDSS takes, though they may leave it with no solution
        self.skipped: Counter[str] = Counter()
        self.skipped_solves: Counter[str] = Counter()
        self.solve_count = 0
        self.follows_object = False
        self.lacks_idle_curve = True
        self.needs_variables = any(
            "@" in value for s in script.statements if s.verb != "var" for _, value in s.words
        )
        self.objects = Objects(
            script,
            self.skipped,
            needed_shapes=_needed_shapes(script, shapes),
            keeps_meters=any(map(_needs_meters, script.statements)),
        )
        for statement in script.statements:
            with blaming(statement.file, statement.line):
                self._take(statement)
        self._sum_up()

    def _take(self, statement: Statement) -> None:
        verb = statement.verb
        if verb in _DEFINING:
            if language.needs_idle_curve(statement.kind, statement.words) and self.lacks_idle_curve:
                self.lacks_idle_curve = False
                self._add(language.IDLE_CURVE, statement)
            if text := self.objects.command(statement, self.follows_object):
                self._add(text, statement)
                self.follows_object = True
        elif verb in ("set", "solve"):
            for option, value in statement.words:
                self._set(option, value, statement)
        elif verb in ("buscoords", "latlongcoords", "setbusxy"):
            self._locate(statement)
        elif verb == "var":
            self._define(statement)
        elif verb == "estimate":  # which also exports
            self._add("allocateloads", statement)
        elif verb in language.PASSED_COMMANDS:
            self._pass(statement)
        elif verb in language.SKIPPED_COMMANDS:
            self.skipped[verb] += 1
        elif verb not in language.SOLVING_COMMANDS and verb not in _SILENT:
            raise LineError(
                f"{verb} is not run, and the circuit would differ without it; remove it"
            )
        if verb in language.SOLVING_COMMANDS:
            self._solve(statement)

    def _add(self, text: str, statement: Statement) -> None:
        self.commands.append(Command(text, statement.file, statement.line))
        self.follows_object = False

    def _define(self, statement: Statement) -> None:
        for name, value in statement.words if self.needs_variables else ():
            if name:  # a value with `=` could name a file for the engine to open
                self._add(f"var {quoted(name)}={quoted('?' if '=' in value else value)}", statement)

    def _pass(self, statement: Statement) -> None:
        words = [statement.verb]
        if statement.verb == "next" and not statement.words:
            return
        if statement.kind == "load" and statement.verb in _SWITCHING:
            # OpenDSS takes the current of an open load from memory that it never set.
            if any(whole_number(value) for _, value in statement.words[1:]):
                raise LineError("OpenDSS misreads a load with one conductor open; edit its phases")
            words, statement = [_SWITCHING[statement.verb]], replace(statement, words=[])
        if statement.kind:
            if not self.objects.passes(statement.kind):
                return
            words.append(quoted(f"{statement.kind}.{statement.name}"))
        for name, value in statement.words:
            if "=" in value and statement.verb in language.EDITS:
                edit = replace(
                    statement, kind=language.EDITS[statement.verb], words=split(value)[0]
                )
                text = bracketed(" ".join(self.objects.settings(edit)))
            else:
                text = quoted(value)
            words.append(f"{quoted(name)}={text}" if name else text)
        self._add(" ".join(words), statement)

    def _set(self, option: str, value: str, statement: Statement) -> None:
        if option in _CLOCK_OPTIONS:
            self.clock.set(option, value)
            if option == "mode":  # any change of mode resets the controls
                self._add("set mode=snapshot", statement)
        elif option in language.CAPPED_OPTIONS:
            most = language.CAPPED_OPTIONS[option]
            self._add(f"set {option}={min(whole_number(value), most)}", statement)
        elif option in language.PASSED_OPTIONS:
            if "=" in value:
                value = " ".join(array_file((option, value), statement.folder, self.script.files))
            self._add(f"set {option}={quoted(value)}", statement)
            if option == "allowduplicates":
                self.objects.allows_duplicates = is_yes(value)
        elif option not in _SILENT:
            self.skipped[f"set {option}"] += 1

    def _solve(self, statement: Statement) -> None:
        """A solution leaves taps and capacitors where their controls put them."""
        mode = self.clock.mode
        if mode != "snapshot":
            self.skipped_solves[mode] += 1
            return
        self.solve_count += 1
        if self.solve_count > MAX_SOLVES:
            raise LineError(f"the script solves over {MAX_SOLVES} times; keep only the circuit")
        self._add(statement.verb.removesuffix("all"), statement)

    def _locate(self, statement: Statement) -> None:
        """Coordinates serve only the drawing, which can do without."""
        files, coordinates = self.script.files, self.coordinates
        try:
            if statement.verb == "setbusxy":
                given = dict(_POSITION.spell_out(statement.words, "SetBusXY"))
                x, y = (finite_number(given.get(axis, "0")) for axis in "xy")
                if x is not None and y is not None:
                    coordinates[given.get("bus", "").lower()] = x, y
            elif statement.words:
                path = files.find(statement.words[0][1], statement.folder)
                found, unread = coordinates_file(path, files)
                if unread:
                    self.notes.append(
                        f"{path} has {counted(len(unread), 'line')} other than `bus, x, y`, "
                        f"left out of the drawing: {listed(unread, 3)}."
                    )
                is_swapped = statement.verb == "latlongcoords"
                coordinates |= {b: (y, x) if is_swapped else (x, y) for b, (x, y) in found.items()}
        except (LineError, InputError) as error:
            self.notes.append(f"Skipped the coordinates of {statement.place}: {error}.")

    def _sum_up(self) -> None:
        script, objects = self.script, self.objects
        self.notes = list(dict.fromkeys(self.notes))[:_MAX_NOTES]
        notes, warnings = self.notes, self.warnings
        warnings += list(dict.fromkeys(script.files.warnings))[:_MAX_NOTES]
        if script.circuit_count > 1:
            notes.append(f"The script builds {script.circuit_count} circuits; this is the last.")
        if stand_ins := [f"{path} for {typed}" for typed, path in script.files.stand_ins.items()]:
            notes.append(f"Read {listed(stand_ins, 4)}.")
        if renamed := [f"{old} as {new or 'nothing'}" for old, new in script.renamed.items()]:
            notes.append(f"Read the words of another version of OpenDSS: {listed(renamed)}.")
        if objects.bad_power_factors:
            self.bad_values = (
                f"a power factor is outside -1 to 1: {listed(objects.bad_power_factors, 3)}; "
                "write 0.95 for 95%"
            )
        if skipped := _tally(self.skipped):
            notes.append(f"Skipped what cannot change the power flow: {listed(skipped, 12)}.")
        if solves := _tally(self.skipped_solves):
            notes.append(
                f"Skipped the script's solutions in other modes than snapshot: {listed(solves)}. "
                "Taps, capacitors and storage start as they were before."
            )
        for statements, flaw, cure in (
            (
                filter(self._is_element, objects.redefined),
                "Defined twice, so that the second definition changes the first and adds nothing",
                "Rename them if they are meant to be two",
            ),
            (
                filter(self._is_element, objects.unknown),
                "Edited without effect, since not defined",
                "Check the names",
            ),
            (
                (s for s in script.cut_short if objects.passes(s.kind)),
                "OpenDSS ignores all that follows an empty value or a stray comma",
                "Remove it if the rest of the line is meant to count",
            ),
        ):
            if named := [f"{s.kind}.{s.name} ({s.place})" for s in statements]:
                warnings.append(f"{flaw}: {listed(named, 3)}. {cure}.")

    def _is_element(self, statement: Statement) -> bool:
        """Libraries often repeat their line codes and curves, to no harm."""
        return "enabled" in self.script.vocabulary.properties[statement.kind].names


def _tally(counts: Counter[str]) -> list[str]:
    return [name + f" ({count:,})" * (count > 1) for name, count in counts.most_common() if count]


def _needs_meters(statement: Statement) -> bool:
    if statement.kind == "energymeter":
        return any(
            name and "action".startswith(name.lower()) and value[0].lower() in "ar"
            for name, value in statement.words
        )
    return statement.verb in language.NEED_METERS


def _needed_shapes(script: DssScript, shapes: str | None) -> set[str]:
    """The shapes that the study may follow, and those that give kW in place of a multiplier."""
    final, defined, needed = Clock(), {"default"}, set()
    for statement in script.statements:
        with blaming(statement.file, statement.line):
            if statement.verb in ("set", "solve"):
                for option, value in statement.words:
                    final.set(option, value)
            elif statement.kind in language.SHAPE_CLASSES and statement.verb in _DEFINING:
                defined.add(statement.name.lower())
                names = script.vocabulary.properties[statement.kind]
                for name, value in names.spell_out(statement.words, f"a {statement.kind}"):
                    if name == "useactual" and is_yes(value):
                        needed |= (
                            defined if statement.verb == "batchedit" else {statement.name.lower()}
                        )
    idle = _IDLE_SHAPES[shapes or final.shapes_mode]
    named = {
        value.lower()
        for statement in script.statements
        for name, value in statement.words
        if name.lower() not in idle
    }
    return needed | (named & defined)
