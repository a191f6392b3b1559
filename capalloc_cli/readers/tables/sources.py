"""What columns of bus types and voltages say: the source, or that the tables are MATPOWER's."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import choice, misspelling_hint
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.matpower import MatpowerCase, network_of
from capalloc_cli.readers.formats.matpower_script import BRANCH, BUS, GEN
from capalloc_cli.readers.rows import Row
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.naming import (
    MATPOWER_BRANCH,
    MATPOWER_BUS,
    MATPOWER_GEN,
    Column,
    Dialect,
    dialect_of,
)
from capalloc_cli.readers.tables.quantities import IMPEDANCES, Quantities, likely_base_kv
from capalloc_cli.readers.tables.refusals import account_for_columns
from capalloc_cli.readers.tables.sheets import looks_numeric
from capalloc_cli.readers.tables.table import Setting, asking, label_of, rough_number

_COLUMNS = {MATPOWER_BUS: BUS, MATPOWER_BRANCH: BRANCH, MATPOWER_GEN: GEN}
_REQUIRED = {"BUS_I", "BUS_TYPE", "PD", "QD", "F_BUS", "T_BUS", "BR_R", "BR_X", "GEN_BUS"}
_ONES = ("VM", "VG", "BR_STATUS", "GEN_STATUS")  # where the column is missing; others are 0
_ANY_BASE_MVA = 100.0

CaseTables = dict[Dialect, Quantities]


def find_sources(lines: list[Row], tables: Sequence[Quantities]) -> list[Row]:
    findings, named = tables[0].findings, tables[0].options.source
    if named is not None:
        buses = [bus.strip() for bus in named.split(",")]
    elif any(problem.place for problem in findings.problems):
        return []  # rows that could not be read would mislead
    else:
        buses = _only_head(lines, tables)
    sources: dict[str, Row] = {bus: {"bus": bus} for bus in buses}
    for quantities in tables if sources else ():
        check_bus_types(quantities, buses)
        for column in _columns(quantities, headers.BUS_VOLTAGE, "voltage_pu"):
            for bus, cell in zip(_buses(quantities), quantities.table.cells(column), strict=True):
                if bus in sources and 0.5 <= (voltage_pu := rough_number(cell)) != 1:
                    sources[bus]["voltage_pu"] = voltage_pu
                    note = f"{column} sets the source, bus {bus}, at {voltage_pu:g} pu."
                    quantities.note(note)
    if named is None and buses:
        findings.notes.append(
            f"Bus {buses[0]} is taken as the source, at {sources[buses[0]].get('voltage_pu', 1):g} "
            "pu: it alone is never a receiving end (--source names another)."
        )
    return list(sources.values())


def check_bus_types(quantities: Quantities, sources: Collection[str]) -> None:
    """Numbers for types differ from file to file, so only "the source, and the rest" is known."""
    for column, types in _bus_types(quantities):
        if odd := _odd_buses({bus: kind for bus, kind in types.items() if bus not in sources}):
            quantities.refuse(
                f"{column} sets some buses apart ({listed(odd)}), and may mark a generator, a load "
                "model or a source; name a source with --source, or leave it out with --columns",
                quantities.table.naming(column, choice("skip")),
            )


def _only_head(lines: list[Row], tables: Sequence[Quantities]) -> list[str]:
    closed = [line for line in lines if line.get("closed", True)]
    receiving = dict.fromkeys(line["to"] for line in closed)
    heads = list(dict.fromkeys(line["from"] for line in closed if line["from"] not in receiving))
    if len(heads) == 1:
        return heads
    reason = f"buses {listed(heads)} are never" if heads else "every bus is"
    hint = misspelling_hint(heads, [*receiving, *heads])
    cure = hint or "name it with --source BUS, or several with --source BUS,BUS"
    message = f"cannot tell which bus is the source, as {reason} a receiving end; {cure}"
    problem = Problem(tables[0].table.sheet.file, "", message)
    marked = [
        bus for table in tables for _, types in _bus_types(table) for bus in _odd_buses(types)
    ]
    answer = Setting("source", marked[0] if len(marked) == 1 else choice(*heads[:8] or ["BUS"]))
    tables[0].findings.problems.append(problem if hint else asking(problem, answer))
    return []


def _bus_types(quantities: Quantities) -> Iterator[tuple[Column, dict[str, str]]]:
    """Words other than those for a source only describe the load."""
    for column in _columns(quantities, headers.BUS_TYPE):
        cells = quantities.table.cells(column)
        kinds = {
            cell: label_of(cell)
            if looks_numeric(cell)
            else "source" * bool(vocabulary.SLACK.intersection(headers.plain_words(str(cell)[:40])))
            for cell in set(cells)
        }
        yield column, dict(zip(_buses(quantities), map(kinds.__getitem__, cells), strict=True))


def _odd_buses(types: dict[str, str]) -> list[str]:
    usual = [kind for kind, _ in Counter(types.values()).most_common(1)]
    return [bus for bus, kind in types.items() if kind not in usual]


def _columns(quantities: Quantities, *keys: str) -> list[Column]:
    return [c for c in quantities.table.columns if c.key in keys and "bus" in quantities]


def _buses(quantities: Quantities) -> list[str]:
    return [bus or "" for bus in quantities.labels(quantities.table.used["bus"])]


def case_tables(tables: Sequence[Quantities]) -> CaseTables | None:
    """The tables of buses, branches and perhaps generators, if there are these and no others."""
    found = {}
    for quantities in tables:
        table = quantities.table
        dialect = dialect_of([column.header for column in table.columns])
        if dialect is None or dialect not in _COLUMNS or dialect in found:
            return None
        held = set(_positions(quantities, dialect).values())
        others = [c for c in table.used.values() if dialect.position(c.header) is None]
        if others or table.ties_after is not None or (_REQUIRED & _COLUMNS[dialect].keys()) - held:
            return None
        if not all(
            looks_numeric(c)
            for key in ("bus", "from")
            if key in table.used
            for c in table.cells(table.used[key])
        ):
            return None
        found[dialect] = quantities
    return found if {MATPOWER_BUS, MATPOWER_BRANCH} <= found.keys() else None


def read_case_tables(tables: CaseTables, name: str) -> ImportedNetwork:
    branches = tables[MATPOWER_BRANCH]
    options, findings = branches.options, branches.findings
    # On 1 kV, ohms are per unit of 1 MVA, whatever the bus's own voltage.
    branches.options = replace(options, base_kv=1.0)
    bus, gen, branch = (
        _matrix(tables.get(d), d) for d in (MATPOWER_BUS, MATPOWER_GEN, MATPOWER_BRANCH)
    )
    branches.options = options
    base_mva = options.base_mva or _ANY_BASE_MVA
    kv_of = dict(zip(bus[:, 0].tolist(), bus[:, BUS["BASE_KV"] - 1].tolist(), strict=True))
    end_kv = np.array(
        [kv_of.get(end) or options.base_kv or np.nan for end in branch[:, 1].tolist()]
    )
    if options.base_kv is None and not all(kv_of.values()):
        answer = Setting("base_kv", likely_base_kv(q.table for q in tables.values()))
        tables[MATPOWER_BUS].refuse("no base voltage is given; give it with --base-kv", answer)
    branches.raise_problems()
    for key, column in zip((*IMPEDANCES, "b_us"), ("BR_R", "BR_X", "BR_B"), strict=True):
        if key in branches:
            is_per_unit = branches.table.used[key].meaning.base_unit == "pu"
            base_ohm = (1.0 if is_per_unit else np.nan_to_num(end_kv, nan=1.0) ** 2) / base_mva
            branch[:, BRANCH[column] - 1] *= 1e-6 * base_ohm if key == "b_us" else 1 / base_ohm
    imported = network_of(MatpowerCase(base_mva, bus, gen, branch), name, options.base_kv)
    return replace(imported, notes=(*findings.notes, *imported.notes))


def _positions(quantities: Quantities, dialect: Dialect) -> dict[int, str]:
    """MATPOWER's name for each column that the user has not left out."""
    names = list(_COLUMNS[dialect])
    return {
        column.index: names[position]
        for column in quantities.table.columns
        if (position := dialect.position(column.header)) is not None and position < len(names)
        if not (column.is_renamed and column.key == headers.SKIPPED)
    }


def _matrix(quantities: Quantities | None, dialect: Dialect) -> Floats:
    """In MW, Mvar and MVA; a branch's R, X and B in the case format's units."""
    names = _COLUMNS[dialect]
    if quantities is None:
        return np.zeros((0, len(names)))
    table = quantities.table
    quantities.report_layout()
    matrix = np.tile([float(name in _ONES) for name in names], (len(table.rows), 1))
    positions = _positions(quantities, dialect)
    for index, name in positions.items():
        column = table.columns[index]
        if column.key in ("closed", headers.OPEN):
            values = np.array([s is not False for s in quantities.closed_states(column)], float)
        elif table.used.get(column.key) is column:
            is_power = column.key in headers.POWERS or column.key == "max_kva"
            values = quantities[column.key] / (1e3 if is_power else 1)
        else:
            values = quantities.numbers(column)
        if name in _REQUIRED:
            quantities.refuse_rows(np.isnan(values), f"no value in {column}")
        matrix[:, names[name] - 1] = np.where(np.isnan(values), float(name in _ONES), values)
    for index, name in positions.items():
        if not table.columns[index].meaning.is_quantity:  # read here, though by no other table
            table.columns[index] = replace(table.columns[index], meaning=headers.Meaning(name))
    account_for_columns(quantities, dialect.table, {table.columns[i].key for i in positions})
    return matrix
