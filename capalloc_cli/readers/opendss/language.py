"""The OpenDSS language: its words, which of them may reach the engine, and other versions' names.

The engine never sees a script's own text, only words that were checked and joined again. A
difference between its reading and ours can therefore not smuggle anything past the checks.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from capalloc_cli.readers.findings import closest, shown

_QUOTES = {"(": ")", "[": "]", '"': '"', "'": "'", "{": "}"}
_QUOTED = "|".join(f"\\{start}[^\\{end}]*+\\{end}?" for start, end in _QUOTES.items())
_BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
_WORD = re.compile(
    rf"(?:((?>{_QUOTED}|{_BARE}))[ \t]*+=[ \t]*+(?:({_QUOTED})|({_BARE})[ \t]*+)"
    rf"|((?>{_QUOTED}|{_BARE}))[ \t]*+)[,=]?[ \t]*+"
)
_IS_BARE = re.compile(rf"(?![(\[\"'{{]){_BARE}").fullmatch
_SEPARATOR = re.compile(r"\s*+,\s*+|\s++")
_NEEDS_PARSING = re.compile(r"""["'(\[{=!]|//""").search
_VARIABLE = re.compile(r"(?<![^ \t,=|])@[^ \t,=|.^]+")
_LEADING_VARIABLE = re.compile(r"^@[^.^]+")
_MAX_VARIABLE_CHARACTERS = 10**8  # that all of them may stand for

Word = tuple[str, str]  # the name, or "" for a value given by position; the value, unquoted
# Version 8 had these models beside the ones that they then replaced.
RENAMED_CLASSES = {
    f"{kind}2": kind for kind in ("pvsystem", "storage", "invcontrol", "storagecontroller")
}


class LineError(Exception):
    """What is wrong with the line being read, and the cure."""


def split(line: str) -> tuple[list[Word], str]:
    """The words up to the first empty one, where OpenDSS stops; and any that it then ignores."""
    words: list[Word] = []
    line = line.strip(" \t")
    for match in _WORD.finditer(line):
        name, quoted, bare, alone = match.groups("")
        value = bare or _unquoted(quoted or alone)
        if not value:
            rest = re.split("!|//", line[match.end() :], maxsplit=1)[0]
            return words, rest.strip(" \t,")
        words.append((name and _unquoted(name), value))
    return words, ""


def cells(line: str) -> list[str]:
    """The values on a line of a data file, in which an empty one counts as a column."""
    if not _NEEDS_PARSING(line):
        return _SEPARATOR.split(line.strip())
    matches = takewhile(re.Match.group, _WORD.finditer(line.strip()))
    return [match[3] or _unquoted(match[2] or match[4] or "") for match in matches]


def _unquoted(text: str) -> str:
    return text[1:].removesuffix(_QUOTES[text[0]]) if text[:1] in _QUOTES else text


def quoted(value: str) -> str:
    """The value as one word. One that holds `=` could name a file for the engine to open."""
    if "=" in value:
        raise LineError(f"{value[:60]!r} cannot be passed on, as it holds '='; check its brackets")
    return value if _IS_BARE(value) else bracketed(value)


def bracketed(value: str) -> str:
    for start, end in _QUOTES.items():
        if end not in value:
            return start + value + end
    raise LineError(f"{value[:60]!r} holds every kind of closing bracket; check its brackets")


class Variables:
    """What `var @name=value` defines. As in OpenDSS, an unknown name stays as it is.

    Those inside an array or a formula are left to the engine, which looks them up as it reads it.
    """

    def __init__(self) -> None:
        self.values: dict[str, str] = {}
        self._characters = 0

    def put_in(self, text: str) -> str:
        if "@" not in text:
            return text
        text = _LEADING_VARIABLE.sub(self._look_up, text)
        return _VARIABLE.sub(self._look_up, text) if "=" in text else text  # as in (file=@name)

    def _look_up(self, match: re.Match[str]) -> str:
        value = self.values.get(match.group().lower(), match.group())
        self._characters += len(value)
        if self._characters > _MAX_VARIABLE_CHARACTERS:
            raise LineError("the script's variables grow without end; write their values in place")
        return value


class Names:
    """A name in full, or else the first one that starts so."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        self.index: dict[str, int] = {}
        for position, name in reversed(list(enumerate(self.names))):
            self.index |= {name[:length]: position for length in range(1, len(name))}
        self.index |= {name: position for position, name in enumerate(self.names)}

    def full(self, typed: str) -> str | None:
        position = self.index.get(typed.lower())
        return None if position is None else self.names[position]

    def spell_out(self, words: Iterable[Word], of: str) -> list[Word]:
        """A value with no name goes to the name after the previous value's."""
        in_full, position = [], -1
        for name, value in words:
            position = self.index.get(name.lower(), len(self.names)) if name else position + 1
            if position >= len(self.names):
                raise LineError(self._unknown(name, value, of))
            in_full.append((self.names[position], value))
        return in_full

    def _unknown(self, name: str, value: str, of: str) -> str:
        if not name:
            return f"{shown(value)} comes after the last value of {of}; name it or remove it"
        guess = closest(name, self.names)
        cure = f"did you mean {guess}?" if guess else "correct it or remove it"
        return f"this version of OpenDSS knows no {shown(name)} for {of}; {cure}"


@dataclass(frozen=True)
class Vocabulary:
    commands: Names
    options: Names
    properties: dict[str, Names]  # by class


def engine_vocabulary(dss: Any) -> Vocabulary:
    """Runs in the engine's process, whose lists are the ones that count."""
    executive, properties = dss.Executive, {}
    dss.Text.Command("New Circuit.empty")
    for kind in dss.Basic.Classes():
        with suppress(dss.DSSException):  # a control with nothing to control exists nonetheless
            dss.Text.Command(f"New {kind}.sample")
        dss.Basic.SetActiveClass(kind)
        dss.ActiveClass.Name("sample")
        properties[kind.lower()] = Names(dss.Element.AllPropertyNames())
    return Vocabulary(
        Names(executive.Command(i + 1) for i in range(executive.NumCommands())),
        Names(executive.Option(i + 1) for i in range(executive.NumOptions())),
        properties,
    )


def _set(names: str) -> frozenset[str]:
    return frozenset(names.split())


# Whatever is not listed below does not reach the engine.
# Commands, other than those that define objects, set options or solve.
PASSED_COMMANDS = _set(
    "open close enable disable calcvoltagebases setkvbase buildy init makebuslist reprocessbuses "
    "setloadandgenkv reset allocateloads reduce remove reconductor next"
)
EDITS = {"reconductor": "line", "remove": "load"}  # the class that each one's EditString is for
SOLVING_COMMANDS = _set(
    "solve solveall _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect "
    "_solvepflow"
)
NEED_METERS = _set("allocateloads estimate reduce remove reconductor")
SKIPPED_COMMANDS = _set(
    "save show plot dump help quit ? panel sample about get export fileedit voltages currents "
    "powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses formedit totals classes "
    "userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames interpolate alignfile top "
    "rotate vdiff summary distribute di_plot comparecases yearlycurves visualize closedi doscmd "
    "_showcontrolqueue addbusmarker uuids cvrtloadshapes nodediff rephase updatestorage pstcalc "
    "variable clearbusmarkers relcalc cleanup finishtimestep nodelist connect disconnect "
    "calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads "
    "exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords comhelp newactor wait "
    "abort clone"
)

PASSED_OPTIONS = _set(
    "year frequency basefrequency defaultbasefrequency tolerance loadmodel loadmult genmult "
    "%growth normvminpu normvmaxpu emergvminpu emergvmaxpu %normal allowduplicates zonelock "
    "voltagebases algorithm controlmode defaultdaily defaultyearly allocationfactors cfactors "
    "cktmodel pricesignal pricecurve earthmodel neglectloady longlinecorrection keeplist "
    "reduceoption keepload zmag hour sec time"
)
CAPPED_OPTIONS = {
    "maxiterations": 200,
    "miniterations": 20,
    "maxcontroliter": 200,
    "numallociterations": 50,
}

PASSED_CLASSES = _set(
    "circuit linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata "
    "cndata tsdata linespacing linegeometry xfmrcode line vsource isource vccs load transformer "
    "regcontrol capacitor reactor capcontrol fault dynamicexp generator gendispatcher storage "
    "storagecontroller relay recloser fuse swtcontrol pvsystem upfc upfccontrol espvlcontrol "
    "indmach012 gicsource autotrans invcontrol expcontrol gicline gictransformer vsconverter"
)
METER_CLASSES = _set("energymeter sensor")  # passed only for a command that needs them
SHAPE_CLASSES = _set("loadshape tshape priceshape")

# Properties go by pattern, so that those of a later engine are caught too.
LOADS_A_LIBRARY = re.compile("usermodel")
SKIPPED_PROPERTIES = re.compile(
    "trace|eventlog|report|memorymapping|dll|shaftmodel|shaftdata|dynadata|userdata"
)
OPENS_A_FILE = re.compile("file")
# An action goes by its first letter. In these classes the others save files.
PASSED_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "energymeter": "ar"}


def _table(pairs: str) -> dict[str, str]:
    """`theirs:ours`. A property with none of ours has no bearing on a power flow."""
    return {theirs: ours for pair in pairs.split() for theirs, _, ours in [pair.partition(":")]}


_INVERTER = "kvarlimit:kvarmax pctpminnovars:%pminnovars pctpminkvarlimit:%pminkvarmax "
_BREAKER = "ratedcurrent interruptingrating singlephtrip singlephlockout resettime:reset "
# Inverters were renamed in version 9, and protection after this engine's release.
_RENAMED = {
    "pvsystem": _table(_INVERTER + "pctpmpp:%pmpp"),
    "storage": _table(_INVERTER),
    "invcontrol": _table("vv_refreactivepower:refreactivepower"),
    "swtcontrol": _table("ratedcurrent"),
    "fuse": _table("curvemultiplier:ratedcurrent interruptingrating"),
    "recloser": _table(
        _BREAKER + "phfastcurve:phasefast phslowcurve:phasedelayed gndfastcurve:groundfast "
        "gndslowcurve:grounddelayed phfastpickup:phasetrip phslowpickup:phasetrip "
        "gndfastpickup:groundtrip gndslowpickup:groundtrip phinst:phaseinst gndinst:groundinst "
        "mechanicaldelay:delay tdgndfast:tdgrfast tdphslow:tdphdelayed tdgndslow:tdgrdelayed "
        "eventlog debugtrace"
    ),
    "relay": _table(
        _BREAKER + "phcurve:phasecurve phpickup:phasetrip phinst:phaseinst oc_gndcurve:groundcurve "
        "oc_gndpickup:groundtrip oc_gndinst:groundinst oc_tdgnd:tdground definitetimedelay:delay "
        "mechanicaldelay:breakertime generic_overtrip:overtrip generic_undertrip:undertrip"
    ),
}
_STATES = {"c": "close", "o": "open", "t": "open"}  # other versions go by the first letter
_SWITCHES = ("fuse", "recloser", "relay", "swtcontrol")
IDLE_CURVE = "new tcc_curve.none npts=2 c_array=[1e30 1e31] t_array=[1 1]"


def needs_idle_curve(kind: str, words: list[Word]) -> bool:
    """Later versions write `none` for a curve that never trips."""
    return kind in _SWITCHES and any(value.lower() == "none" for _, value in words)


def current_names(kind: str, words: list[Word], renamed: dict[str, str]) -> list[Word]:
    """The words with this engine's names. `renamed` collects those that were changed."""
    if (table := _RENAMED.get(kind)) is None:
        return words
    if any(name.lower() == "curvemultiplier" for name, _ in words):
        table = table | {"ratedcurrent": ""}  # which is then only the nameplate
    renamed |= {name.lower(): table[name.lower()] for name, _ in words if name.lower() in table}
    return [(table.get(n.lower(), n), value) for n, value in words if table.get(n.lower()) != ""]


def switch_states(kind: str, words: list[Word], renamed: dict[str, str]) -> Iterator[Word]:
    """`Save Circuit` writes `closed` for `close`, and in later versions a state for each phase."""
    for name, value in words:
        is_state = name == "action" or (name in ("normal", "state") and kind != "fuse")
        if is_state and kind in _SWITCHES:
            states = {_STATES.get(cell[0].lower()) for cell in cells(value) if cell}
            if len(states) != 1 or not (state := states.pop()):
                raise LineError(
                    f"{name}={shown(value)} is neither open nor closed; write one of those, "
                    "and open a single phase as in `Open Line.name 1 2`"
                )
            if not state.startswith(value.lower()) and (name == "action" or len(cells(value)) > 1):
                renamed[f"{name}={value.lower()}"] = state
            # A fuse's Action corrupts this engine's memory.
            name, value = ("state", f"{state} " * 3) if kind == "fuse" else (name, state)
        yield name, value
