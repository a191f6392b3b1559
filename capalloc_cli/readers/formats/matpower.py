"""A MATPOWER case, .m or .mat, as the case file's rows, with the meaning that MATPOWER gives it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.matlab import Struct, Unknown, is_mat_file, read_mat_file
from capalloc_cli.readers.formats.matpower_script import BRANCH, BUS, BUS_TYPES, GEN, MatpowerScript
from capalloc_cli.readers.rows import LARGEST, MAX_BUSES, check_bus_count, may_be_over_limit
from capalloc_cli.readers.text import decode_text, detect_encoding

_LEAST_COLUMNS = {"bus": len(BUS), "gen": GEN["GEN_STATUS"], "branch": len(BRANCH)}
_NOT_MODELLED = {
    **dict.fromkeys(("dcline", "busdc", "convdc", "branchdc"), "DC elements"),
    **dict.fromkeys(
        ("bus3p", "buslink", "gen3p", "line3p", "load3p", "shunt3p", "xfmr3p"),
        "unbalanced three-phase elements",
    ),
}
_CASE_FIELDS = frozenset(("baseMVA", *_LEAST_COLUMNS))
_USED_FIELDS = _CASE_FIELDS.union(_NOT_MODELLED)
_NARROW = 10  # a bus matrix with fewer columns is no slip of the pen
_FIRST_BUS_ROW = re.compile(
    r"bus(?<!\wbus)[ \t]*+=[ \t]*+\[(?:\s|%.*+|\.\.\.)*+([-+0-9.,eE \t]++)[;\n%]"
)
_BUS_NUMBER = re.compile(r"[\n\[][ \t]*+([0-9]++)")
_CASE_SIGN = re.compile(r"mpc\.version|function\s*+\[\s*+baseMVA[\s,]++bus[\s,]++gen\b")
_CASE_STATEMENT = re.compile(
    r"^[ \t]*+(?:function\b[^\n:=]*+=|\w++\.(?:baseMVA|bus)[ \t]*+=)", re.MULTILINE
)

PLACEHOLDER_KV = 1.0

_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}
_FINITE_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV",
    "gen": "GEN_BUS PG QG VG GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS",
}
_NO_VOLTAGE_LIMIT_PU = 10
Row = dict[str, float]


@dataclass(frozen=True, eq=False)
class MatpowerCase:
    """As MATPOWER holds it once every statement has run: MW, and per unit on `base_mva`."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats


def looks_like_matpower(content: bytes) -> bool:
    start = content[: 2**16]
    text = start.decode(detect_encoding(start), errors="replace").replace("\r", "\n")
    return is_mat_file(content) or bool(_CASE_STATEMENT.search(text))


def is_meant_for_matpower(content: bytes, name: str) -> bool:
    """Whether a MATLAB file is a MATPOWER case, sound or not, rather than its author's matrices."""
    if is_mat_file(content):
        fields = _case_among(read_mat_file(content, name), name)
        bus = fields.get("bus")
        is_narrow = isinstance(bus, np.ndarray) and 0 < bus.shape[1] < _NARROW
        return fields.keys() >= _CASE_FIELDS and not is_narrow
    text = content.decode(detect_encoding(content), errors="replace").replace("\r", "\n")
    if (row := _FIRST_BUS_ROW.search(text)) and len(row[1].replace(",", " ").split()) < _NARROW:
        return False
    return (
        name.lower().endswith(".mat")  # for its error
        or bool(_CASE_SIGN.search(text))
        or all(re.search(rf"{field}[ \t]*+=", text) for field in _CASE_FIELDS)
    )


def read_matpower_case(content: bytes, name: str, max_buses: int = MAX_BUSES) -> MatpowerCase:
    if is_mat_file(content) or (name.lower().endswith(".mat") and not looks_like_matpower(content)):
        return _checked(_case_among(read_mat_file(content, name), name), name, lambda field: "")
    text = decode_text(content, name)
    if may_be_over_limit(text, "\n", max_buses) and (first := _FIRST_BUS_ROW.search(text)):
        rows = _BUS_NUMBER.finditer(text, first.start(), text.find("]", first.end()))
        check_bus_count((row[1] for row in rows), name, max_buses)
    script = MatpowerScript(text, name, _USED_FIELDS)
    return _checked(script.run(), name, script.place_of)


def _case_among(variables: Struct, name: str) -> Struct:
    cases = {k: v for k, v in variables.items() if isinstance(v, dict) and "baseMVA" in v}
    if len(cases) > 1 and "mpc" not in cases:
        message = f"holds several cases ({', '.join(cases)}); save one alone, or call it mpc"
        raise InputError(Problem(name, "", message))
    return cases.get("mpc") or next(iter(cases.values()), variables)


def _checked(fields: Struct, name: str, place_of: Callable[[str], str]) -> MatpowerCase:
    if not _USED_FIELDS & fields.keys():
        message = "holds no MATPOWER case: it must set mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch"
        raise InputError(Problem(name, "", message))
    problems = [
        Problem(name, place_of(field), f"mpc.{field} {error}")
        for field in ("baseMVA", *_LEAST_COLUMNS, *_NOT_MODELLED)
        if (error := _error_in(field, fields))
    ]
    if problems:
        raise InputError(*problems)
    matrices = {field: np.asarray(fields[field], float) for field in _LEAST_COLUMNS}
    for field, matrix in matrices.items():
        if not matrix.size:
            matrices[field] = np.zeros((0, _LEAST_COLUMNS[field]))
    return MatpowerCase(np.asarray(fields["baseMVA"], float).item(), **matrices)


def _error_in(field: str, fields: Struct) -> str | None:
    value = fields.get(field)
    if field in _NOT_MODELLED:
        if value is None or (isinstance(value, np.ndarray) and not value.size):
            return None
        return (
            f"holds {_NOT_MODELLED[field]}, which are not modelled; "
            "replace them with loads and generators"
        )
    if value is None:
        return "is missing"
    if not isinstance(value, np.ndarray) or np.iscomplexobj(value):
        return "is not a matrix of real numbers" + (
            f": {value.error}" if isinstance(value, Unknown) and value.error.offset else ""
        )
    if field == "baseMVA":
        is_valid = value.size == 1 and 0 < value.item() < np.inf
        return None if is_valid else f"must be one positive number, not {value.flat[:3].tolist()}"
    if field == "bus" and (not value.size or len(value) > MAX_BUSES):
        return f"must have from 1 to {MAX_BUSES:,} rows, not {len(value):,}"
    if value.size and value.shape[1] < _LEAST_COLUMNS[field]:
        return f"has {value.shape[1]} columns; it needs at least {_LEAST_COLUMNS[field]}"
    return None


def read_matpower(content: bytes, name: str, *, base_kv: float | None = None) -> ImportedNetwork:
    """Read a .m or .mat file. `base_kv` stands in where a bus's baseKV is 0."""
    return network_of(read_matpower_case(content, name), name, base_kv)


def network_of(case: MatpowerCase, name: str, base_kv: float | None) -> ImportedNetwork:
    problems = [Problem(name, place, message) for place, message in _wrong_values(case)]
    if problems:
        raise InputError(*problems)
    return _Converter(case, name, base_kv).convert()


def _wrong_values(case: MatpowerCase) -> Iterator[tuple[str, str]]:
    def check(field: str, column: str, is_valid: Any, rule: str) -> Iterator[tuple[str, str]]:
        values = getattr(case, field)[:, _COLUMNS[field][column] - 1]
        for row in np.flatnonzero(~is_valid(values)):
            yield _place(field, int(row)), f"{column} is {values[row]:g}, but must be {rule}"

    def is_first_use(numbers: Any) -> Any:
        return np.isin(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1])

    for field, columns in _FINITE_COLUMNS.items():
        for column in columns.split():
            yield from check(field, column, lambda x: abs(x) < LARGEST, "a finite number")
    for field, column in (("bus", "VMAX"), ("bus", "VMIN"), ("branch", "RATE_A")):
        yield from check(field, column, lambda x: ~np.isnan(x), "a number")
    yield from check("bus", "BUS_I", lambda x: (x >= 0) & (x == np.floor(x)), "a whole number")
    yield from check("bus", "BUS_I", is_first_use, "different in each row")
    yield from check("bus", "BUS_TYPE", lambda x: np.isin(x, (1, 2, 3, 4)), "1, 2, 3 or 4")
    yield from check("bus", "BASE_KV", lambda x: (x == 0) | (x >= 1e-3), "0, or a voltage in kV")
    yield from check("branch", "BR_STATUS", lambda x: np.isin(x, (0, 1)), "0 or 1")
    for field, column in (("gen", "GEN_BUS"), ("branch", "F_BUS"), ("branch", "T_BUS")):
        yield from check(field, column, lambda x: np.isin(x, case.bus[:, 0]), "a bus of mpc.bus")


def _place(field: str, index: int) -> str:
    return f"mpc.{field} row {index + 1}"


class _Converter:
    def __init__(self, case: MatpowerCase, name: str, base_kv: float | None) -> None:
        self._case = case
        self._name = name
        self._network: dict[str, Any] = defaultdict(list)
        self._places: dict[str, list[str]] = defaultdict(list)
        self._notes: list[str] = []
        self._buses = {
            int(bus["BUS_I"]): (place, bus)
            for place, bus in self._rows("bus")
            if bus["BUS_TYPE"] != BUS_TYPES["NONE"]
        }
        self._base_kv = self._base_voltages(base_kv)

    def convert(self) -> ImportedNetwork:
        self._add_buses()
        self._add_generators()
        for place, branch in self._rows("branch"):
            if branch["F_BUS"] in self._buses and branch["T_BUS"] in self._buses:
                self._add_branch(place, branch)
        isolated = [bus for _, bus in self._rows("bus") if bus["BUS_I"] not in self._buses]
        if isolated:
            self._notes.append(
                f"Isolated buses (type 4) are left out, with their branches, generators and "
                f"{1e3 * sum(bus['PD'] for bus in isolated):g} kW of load: "
                f"{listed([int(bus['BUS_I']) for bus in isolated])}."
            )
        return ImportedNetwork(dict(self._network), dict(self._places), tuple(self._notes))

    def _rows(self, field: str) -> Iterator[tuple[str, Row]]:
        for index, values in enumerate(getattr(self._case, field)[:, : len(BUS)].tolist()):
            yield _place(field, index), dict(zip(_COLUMNS[field], values, strict=False))

    def _add(self, kind: str, place: str, row: dict[str, Any]) -> None:
        self._network[kind].append(row)
        self._places[kind].append(place)

    def _base_voltages(self, given_kv: float | None) -> dict[int, float]:
        stated = {number: bus["BASE_KV"] for number, (_, bus) in self._buses.items()}
        counts = Counter(stated.values())
        unstated = counts.pop(0, 0)
        usual_kv = counts.most_common(1)[0][0] if counts else given_kv or PLACEHOLDER_KV
        self._network["base_kv"] = usual_kv
        if unstated:
            self._notes.append(
                f"baseKV is 0 at {unstated} of the buses: taken as {given_kv or usual_kv:g} kV "
                "(--base-kv sets it). Losses and per-unit voltages do not depend on it."
            )
        elif given_kv:
            self._notes.append("--base-kv is not used: the file gives every bus's base voltage.")
        return {number: kv or given_kv or usual_kv for number, kv in stated.items()}

    def _add_buses(self) -> None:
        for number, (place, bus) in self._buses.items():
            row: dict[str, Any] = {"bus": number}
            if self._base_kv[number] != self._network["base_kv"]:
                row["base_kv"] = self._base_kv[number]
            for key, column in (("vmin_pu", "VMIN"), ("vmax_pu", "VMAX")):
                if 0 < bus[column] < _NO_VOLTAGE_LIMIT_PU:
                    row[key] = bus[column]
            self._add("buses", place, row)
            if bus["PD"] or bus["QD"]:
                load = {"bus": number, "p_kw": 1e3 * bus["PD"], "q_kvar": 1e3 * bus["QD"]}
                self._add("loads", place, load)
            if bus["GS"] or bus["BS"]:
                shunt = {"bus": number, "kvar": 1e3 * bus["BS"], "p_kw": 1e3 * bus["GS"]}
                self._add("shunts", place, shunt)

    def _add_generators(self) -> None:
        live: dict[int, list[tuple[str, Row]]] = defaultdict(list)
        for place, gen in self._rows("gen"):
            if gen["GEN_STATUS"] > 0 and gen["GEN_BUS"] in self._buses:
                live[int(gen["GEN_BUS"])].append((place, gen))
        sources = self._source_buses(set(live))
        for number in sources:
            place, bus = self._buses[number]
            voltage_pu = self._setpoint(live.pop(number)) if number in live else bus["VM"]
            source = {"bus": number, "voltage_pu": voltage_pu, "angle_deg": bus["VA"]}
            self._add("sources", place, source)
        holding = set(self._of_type("PV")) & live.keys()
        for number, gens in live.items():
            held = {"voltage_pu": self._setpoint(gens)} if number in holding else None
            for place, gen in gens:
                row = {"bus": number, "p_kw": 1e3 * gen["PG"]}
                self._add("generators", place, row | (held or {"q_kvar": 1e3 * gen["QG"]}))
        if holding:
            self._notes.append("Generators at PV buses hold their voltage, with no reactive limit.")
        regulated = {*holding, *sources}
        if idle := [n for n in self._of_type("REF") + self._of_type("PV") if n not in regulated]:
            self._notes.append(
                f"PV or reference buses with no running generator are load buses: {listed(idle)}."
            )

    def _of_type(self, bus_type: str) -> list[int]:
        return [n for n, (_, bus) in self._buses.items() if bus["BUS_TYPE"] == BUS_TYPES[bus_type]]

    def _source_buses(self, generating: set[int]) -> list[int]:
        references = self._of_type("REF")
        if sources := [number for number in references if number in generating]:
            return sources
        if sources := [number for number in self._of_type("PV") if number in generating][:1]:
            self._notes.append(
                f"No reference bus has a generator in service: bus {sources[0]}, the first PV bus, "
                "is the source, as in MATPOWER."
            )
            return sources
        if not references:
            message = "no bus is a source; give the substation's bus type 3 and a row in mpc.gen"
            raise InputError(Problem(self._name, "mpc.bus", message))
        self._notes.append("No generator sets the source's voltage: its Vm in mpc.bus is used.")
        return references

    def _setpoint(self, gens: list[tuple[str, Row]]) -> float:
        last = gens[-1][1]
        if any(gen["VG"] != last["VG"] for _, gen in gens):
            self._notes.append(
                f"The generators at bus {int(last['GEN_BUS'])} differ in Vg: the last one's, "
                f"{last['VG']:g} pu, is used, as in MATPOWER."
            )
        return last["VG"]

    def _add_branch(self, place: str, branch: Row) -> None:
        start, end = int(branch["F_BUS"]), int(branch["T_BUS"])
        base_ohm = self._base_kv[end] ** 2 / self._case.base_mva
        row: dict[str, Any] = {"from": start, "to": end}
        row |= {"r_ohm": branch["BR_R"] * base_ohm, "x_ohm": branch["BR_X"] * base_ohm}
        if not branch["BR_STATUS"]:
            row["closed"] = False
        if 0 < branch["RATE_A"] < np.inf:
            row["max_kva"] = 1e3 * branch["RATE_A"]
        if branch["TAP"] or branch["SHIFT"] or self._base_kv[start] != self._base_kv[end]:
            kind = "transformers"
            charging_kvar = 1e3 * branch["BR_B"] * self._case.base_mva
            extras = {
                "ratio": branch["TAP"],
                "shift_deg": branch["SHIFT"],
                "no_load_kvar": -charging_kvar,
            }
        else:
            kind, extras = "lines", {"b_us": 1e6 * branch["BR_B"] / base_ohm}
        self._add(kind, place, row | {key: value for key, value in extras.items() if value})
