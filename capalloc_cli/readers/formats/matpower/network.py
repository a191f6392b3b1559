"""A MATPOWER case in the case file's rows, with the meaning that MATPOWER's runpf gives it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.case.rows import LARGEST
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.matpower.case import MatpowerCase, read_matpower_case
from capalloc_cli.readers.formats.matpower.columns import BRANCH, BUS, BUS_TYPES, GEN

PLACEHOLDER_KV = 1.0

_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}
_FINITE_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV",
    "gen": "GEN_BUS PG QG VG GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS",
}
_NO_VOLTAGE_LIMIT_PU = 10
Row = dict[str, float]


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
