"""A whole network from bare tables, or one list of rows from the table that a case names."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import Findings, choice
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.matpower import MatpowerCase, network_of
from capalloc_cli.readers.formats.matpower_script import BRANCH, BUS, GEN
from capalloc_cli.readers.schema import TableOptions
from capalloc_cli.readers.tables import headers
from capalloc_cli.readers.tables.advice import as_table, guess_lines, guess_loads, has_a_row_per_bus
from capalloc_cli.readers.tables.document import Document, pick_sheets, restore_named_buses
from capalloc_cli.readers.tables.matrices import spaced_name
from capalloc_cli.readers.tables.naming import (
    MATPOWER_BRANCH,
    MATPOWER_BUS,
    MATPOWER_GEN,
    Column,
    ColumnNames,
    Dialect,
    dialect_of,
    parse_columns,
    split_outside_brackets,
)
from capalloc_cli.readers.tables.quantities import (
    IMPEDANCES,
    Quantities,
    likely_base_kv,
    stated_values,
)
from capalloc_cli.readers.tables.records import (
    POWER_KINDS,
    Records,
    check_bus_types,
    check_single,
    find_sources,
    is_network_header,
    keep_percent_impedances,
    kind_of,
    one_of,
    power_kinds,
    read_kind,
    required_keys,
    titled_kind,
)
from capalloc_cli.readers.tables.refusals import (
    account_for_columns,
    check_plausible,
    drop_duplicates,
)
from capalloc_cli.readers.tables.sheets import looks_numeric
from capalloc_cli.readers.tables.table import (
    BLANKS,
    Answer,
    DataTable,
    Setting,
    asking,
    decimal_mark,
    label_of,
)

_NEEDS_CASE_FILE = (
    "holds {kind}, which are not read here; name its columns with --columns, list them in a case "
    "file, or leave it out with --sheet"
)

_ROLES = ("lines", "loads")  # names for the two files, unless a table has them


def read_table_network(content: bytes, name: str, options: TableOptions) -> ImportedNetwork:
    """Read text, a workbook, MATLAB matrices or AMPL data."""
    documents = _open_network(content, name, options)
    restore_named_buses([table for document in documents for table in document.tables])
    tables = _network_tables(documents, options)
    if matrices := _matpower_tables(tables):
        imported = _read_matpower_tables(matrices, name)
    else:
        imported = _assembled(documents, tables, name)
    # Through transformers, or with generators that hold their voltage, the estimate would mislead.
    network = imported.network
    holds_voltage = any("voltage_pu" in row for row in network.get("generators", ()))
    if "transformers" not in network and not holds_voltage:
        check_plausible(network, tables)
    return imported


def _assembled(documents: list[Document], tables: list[Quantities], name: str) -> ImportedNetwork:
    findings = tables[0].findings
    base_kv = _base_kv(tables, name)
    network: dict[str, Any] = {}
    places: dict[str, list[str]] = {}
    titles: dict[str, dict[str, str]] = {}
    files = {}
    for quantities in tables:
        quantities.options = replace(quantities.options, base_kv=base_kv)
        for kind, records in _read_table(quantities, tables).items():
            network.setdefault(kind, []).extend(records.rows)
            places.setdefault(kind, []).extend(records.places)
            titles.setdefault(kind, records.headers)
            files[kind] = quantities.table.sheet.file
    answers = [] if "loads" in network else _guess_among(documents, "loads", _buses_of(documents))
    if answers or not any(rows for kind, rows in network.items() if kind != "lines"):
        findings.problems.append(_no_loads(name, tables, answers))
    sources = find_sources(network["lines"], tables)
    tables[0].raise_problems()
    network |= {"base_kv": base_kv, "sources": sources}
    places["sources"] = ["--source"] * len(sources)
    return ImportedNetwork(network, places, tuple(findings.notes), files, titles)


def _no_loads(name: str, tables: list[Quantities], answers: Sequence[Answer]) -> Problem:
    lines = next(quantities.table for quantities in tables if kind_of(quantities.table) == "lines")
    message = (
        "found no loads; name their columns with --columns, such as P (kW) and Q (kvar) for the "
        "load at each receiving bus, or give a second table with --loads"
    )
    beside = [] if lines.order else guess_lines(lines, holds_loads=True)
    answers = answers or beside or [Setting("loads", choice("FILE"))]
    return asking(Problem(name, "", message), *answers)


def _network_tables(documents: list[Document], options: TableOptions) -> list[Quantities]:
    """The tables that are read. The other sheets are named, or refused if they matter."""
    findings = Findings()
    read: list[list[DataTable]] = []
    unread = []
    for document in documents:
        unread += [(sheet, titled_kind(spaced_name(sheet.name))) for sheet in document.other_sheets]
        kinds = {table: kind_of(table) for table in document.tables}
        read.append([table for table, kind in kinds.items() if kind in ("lines", *POWER_KINDS)])
        unread += [(table.sheet, kind) for table, kind in kinds.items() if table not in read[-1]]
    everything = [table for tables in read for table in tables]
    others: dict[str, list[str]] = {}
    for sheet, kind in unread:
        place = sheet.title or "a further table"
        if kind:
            kept = [t.sheet.name for t in everything] + [s.name for s, kind in unread if not kind]
            answer = Setting("sheet", choice(",".join(dict.fromkeys(filter(None, kept)))))
            problem = Problem(sheet.file, place, _NEEDS_CASE_FILE.format(kind=kind))
            findings.problems.append(asking(problem, answer) if sheet.name else problem)
        else:
            others.setdefault(sheet.file, []).append(place)
    findings.notes += [
        f"{file}: not read, as no header names lines or loads: {listed(places)}."
        for file, places in others.items()
    ]
    found = []
    for tables in read:
        mark = decimal_mark(tables, options.decimal)
        found += [Quantities(table, findings, mark, options, everything) for table in tables]
    for quantities in found:
        drop_duplicates(quantities)
    return found


def _kinds_in(quantities: Quantities) -> list[str]:
    main_kind = str(kind_of(quantities.table))
    others = power_kinds(quantities.table) if main_kind in ("lines", "loads") else []
    return list(dict.fromkeys((main_kind, *others)))


def _is_of_ties(quantities: Quantities) -> bool:
    """Whether a table holds tie lines alone, and so may go with another table of lines."""
    table = quantities.table
    powers = [column for key, column in table.used.items() if key in headers.POWERS]
    has_power = any(cell not in (*BLANKS, "0", 0.0) for c in powers for cell in table.cells(c))
    return table.ties_after == table.header_row and not has_power


def _read_table(quantities: Quantities, everything: list[Quantities]) -> dict[str, Records]:
    kinds = _kinds_in(quantities)
    quantities.report_layout()
    rivals = [other for other in everything if not _is_of_ties(other)]
    found = {}
    for kind in kinds:
        tables = [other.table for other in rivals if kind in _kinds_in(other)]
        check_single(tables, kind, [other.table for other in everything])
        found[kind] = read_kind(quantities, kind, main_kind=kinds[0])
    keys_read = {key for records in found.values() for key in records.keys_read}
    account_for_columns(quantities, kinds[0], keys_read | {"base_kv"})
    if kinds[0] == "lines" and "loads" in kinds and "bus" not in quantities:
        quantities.note("each row's load is at its receiving bus.")
    return found


def _base_kv(tables: list[Quantities], name: str) -> float | None:
    options, findings = tables[0].options, tables[0].findings
    # A capacitor's kV is its rating.
    stating = [q for q in tables if "base_kv" in q and kind_of(q.table) != "shunts"]
    cells = {kv for quantities in stating for kv in np.unique(quantities["base_kv"]).tolist()}
    voltages = {kv for kv in cells if 0 < abs(kv) < np.inf}
    voltages |= {options.base_kv} - {None}
    if len(voltages) == 1:
        base_kv = float(voltages.pop())
        for quantities in tables:
            for used, unit in ((base_kv, "kV"), (options.base_mva, "MVA")):
                stated = stated_values(quantities.table, unit)
                if stated and used is not None and used not in stated:
                    says = f"its text says {stated[0]:g} {unit}"
                    quantities.note(f"{says}, but {used:g} {unit} is used.")
        return base_kv
    message = "a table has no base voltage; give it, line to line, as in --base-kv 13.8"
    answers: list[Answer] = [Setting("base_kv", likely_base_kv(q.table for q in tables))]
    if voltages:
        message = (
            f"several base voltages are given ({listed([f'{kv:g}' for kv in sorted(voltages)])} kV)"
            "; leave the column out with --columns, or describe a network with transformers in a "
            "case file"
        )
        answers = [q.table.naming(q.table.used["base_kv"], choice("skip")) for q in stating]
    findings.problems.append(asking(Problem(name, "", message), *answers))
    return None


def _open_network(content: bytes, name: str, options: TableOptions) -> list[Document]:
    loads = options.loads
    documents = [Document(content, name), *([Document(*loads)] if loads else [])]
    names = set().union(*(document.table_names for document in documents))
    parts = parse_columns(options.columns, names.union(_ROLES if loads else ()), name)
    pick_sheets(documents, options.sheet)
    for document, role in zip(documents, _ROLES, strict=False):
        own = [
            replace(part, table=None) if part.table == role not in names else part
            for part in parts
            if not (loads and part.names and part.table is None) or _role_of(part) == role
        ]
        document.find_tables(is_network_header, own, is_alone=not loads)
    lines = [table for table in documents[0].tables if kind_of(table) == "lines"]
    if not lines:
        raise documents[0].no_header(("from", "to", "R", "X"), _guess_among(documents, "lines", ()))
    if not any(table.rows or table.problems for table in lines):
        raise InputError(lines[0].header_problem("there are no lines under this header"))
    if loads and not any(kind_of(table) == "loads" for table in documents[1].tables):
        answers = _guess_among(documents[1:], "loads", _buses_of(documents))
        raise documents[1].no_header(("bus", "P", "Q"), answers)
    for table in (table for document in documents for table in document.tables):
        has_no_bus = not table.used.keys() & {"bus", "from", "to"}
        if has_no_bus and has_a_row_per_bus(table, _buses_of(documents)):
            table.columns.append(Column(len(table.columns), "row number", headers.Meaning("bus")))
            table.rows = [[*row, float(number)] for number, row in enumerate(table.rows, 1)]
            table.index_columns()
    return documents


def _role_of(order: ColumnNames) -> str:
    columns = order.given_columns()
    return "lines" if any(column.key == "from" for column in columns) else "loads"


def _buses_of(documents: Sequence[Document]) -> set[str]:
    return {
        label_of(cell)
        for table in documents[0].tables
        for key in table.used.keys() & {"from", "to"}
        for cell in table.cells(table.used[key])
    }


def _guess_among(documents: Sequence[Document], kind: str, buses: Collection[str]) -> list[Answer]:
    """Names for the one sheet whose values look like lines, or loads; of several, a choice."""
    sheets = [sheet for document in documents for sheet in document.other_sheets]
    understood = [table for document in documents for table in document.tables]
    unnamed = [table for sheet in sheets if (table := as_table(sheet))]
    # A header that gives no kind of rows was understood only in part.
    unnamed += [table for table in understood if kind_of(table) is None]
    not_lines = [table for table in unnamed if not guess_lines(table, holds_loads=False)]
    if kind == "lines":
        has_loads = any("loads" in power_kinds(table) for table in understood)
        has_loads |= any(guess_loads(table, ()) for table in not_lines)
        own = [table for table in unnamed if table.sheet.file == unnamed[0].sheet.file]
        guesses = [guess_lines(table, holds_loads=not has_loads) for table in own]
    else:
        guesses = [guess_loads(table, buses) for table in not_lines if kind == "loads"]
    guesses = list(filter(None, guesses))
    if len(guesses) > 1:
        rivals = [guess[0].preview.sheet for guess in guesses]
        return [*one_of(rivals, [*(table.sheet for table in understood), *sheets])]
    return [naming for guess in guesses for naming in guess]


def read_rows(
    content: bytes,
    name: str,
    kind: str,
    options: TableOptions,
    *,
    buses: Collection[str] = (),
    read_elsewhere: Collection[str] = ("loads",),
) -> Records:
    """One list of a case, whose `buses` so far are given. Kinds `read_elsewhere` are no error."""
    table = _table_of(kind, Document(content, name), options, buses)
    restore_named_buses([table], buses)
    quantities = Quantities(table, Findings(), decimal_mark([table], options.decimal), options)
    quantities.report_layout()
    if kind == "transformers":
        keep_percent_impedances(table)
    drop_duplicates(quantities)
    is_with_lines = "from" in table.used and kind in POWER_KINDS
    records = read_kind(quantities, kind, "lines" if is_with_lines else kind)
    if kind == "loads" and options.source:
        check_bus_types(quantities, options.source.split(","))
    others = set(table.used) if is_with_lines else set()
    if kind == "lines":
        others = {"bus", headers.POWER_FACTOR}.union(*(POWER_KINDS[k] for k in power_kinds(table)))
        for other in power_kinds(table):
            if other not in read_elsewhere:
                quantities.refuse(
                    f"holds {other} too, which the case does not use; name this file under "
                    f"network.{other} as well, or skip their columns with network.columns"
                )
    account_for_columns(quantities, kind, records.keys_read, others)
    quantities.raise_problems()
    return records


def _table_of(
    kind: str, file: Document, options: TableOptions, buses: Collection[str]
) -> DataTable:
    required = required_keys(kind)

    def is_header(columns: Sequence[Column]) -> bool:
        return is_network_header(columns) or [c.key for c in columns if c.header] == required

    def fits(part: ColumnNames) -> bool:
        return any(column.key == required[0] for column in part.given_columns())

    # Of the network's --columns, what names no table is for the lines.
    takes_loose = kind == "lines" and not options.columns
    texts = [
        text
        for text in split_outside_brackets(options.case_columns or "", ";")
        if text.partition(":")[0].strip().casefold() in file.table_names
        or (takes_loose and (":" not in text or "=" in text))
    ]
    parts = parse_columns(";".join([options.columns or "", *texts]), file.table_names, file.name)
    loose = [part for part in parts if part.names and part.table is None]
    chosen = (list(filter(fits, loose)) or loose)[:1]
    pick_sheets([file], options.sheet)
    parts = [part for part in parts if part not in loose or part in chosen]
    file.find_tables(is_header, parts, is_alone=False)
    tables = file.tables
    if len(tables) > 1:
        tables = [table for table in tables if kind_of(table) == kind] or [
            table for table in tables if kind in power_kinds(table)
        ]
    if not tables:
        raise file.no_header(required, _guess_among([file], kind, buses))
    check_single(tables, kind, file.tables)
    return tables[0]


# Tables under MATPOWER's headers are handed to its own reader, which knows their transformers
# and generators.
_MATPOWER_COLUMNS = {MATPOWER_BUS: BUS, MATPOWER_GEN: GEN, MATPOWER_BRANCH: BRANCH}
_MATPOWER_REQUIRED = {"BUS_I", "BUS_TYPE", "PD", "QD", "F_BUS", "T_BUS", "BR_R", "BR_X", "GEN_BUS"}
_ONES = ("VM", "VG", "BR_STATUS", "GEN_STATUS")  # where the column is missing; others are 0
_ANY_BASE_MVA = 100.0

_MatpowerTables = dict[Dialect, Quantities]


def _matpower_tables(tables: Sequence[Quantities]) -> _MatpowerTables | None:
    """The tables of buses, branches and perhaps generators, if there are these and no others."""
    found = {}
    for quantities in tables:
        table = quantities.table
        dialect = dialect_of([column.header for column in table.columns])
        if dialect is None or dialect not in _MATPOWER_COLUMNS or dialect in found:
            return None
        held = set(_positions(quantities, dialect).values())
        others = [c for c in table.used.values() if dialect.position(c.header) is None]
        if (
            others
            or table.ties_after is not None
            or (_MATPOWER_REQUIRED & _MATPOWER_COLUMNS[dialect].keys()) - held
        ):
            return None
        buses = [table.used[key] for key in ("bus", "from") if key in table.used]
        if not all(looks_numeric(cell) for column in buses for cell in table.cells(column)):
            return None
        found[dialect] = quantities
    return found if {MATPOWER_BUS, MATPOWER_BRANCH} <= found.keys() else None


def _read_matpower_tables(tables: _MatpowerTables, name: str) -> ImportedNetwork:
    branches = tables[MATPOWER_BRANCH]
    options, findings = branches.options, branches.findings
    # On 1 kV, ohms are per unit of 1 MVA, whatever the bus's own voltage.
    branches.options = replace(options, base_kv=1.0)
    bus, gen, branch = (_matrix(tables.get(dialect), dialect) for dialect in _MATPOWER_COLUMNS)
    branches.options = options
    base_mva = options.base_mva or _ANY_BASE_MVA
    kv_of = dict(zip(bus[:, 0].tolist(), bus[:, BUS["BASE_KV"] - 1].tolist(), strict=True))
    end_kv = np.array([kv_of.get(end) or options.base_kv or 1.0 for end in branch[:, 1].tolist()])
    if options.base_kv is None and not all(kv_of.values()):
        answer = Setting("base_kv", likely_base_kv(q.table for q in tables.values()))
        tables[MATPOWER_BUS].refuse("no base voltage is given; give it with --base-kv", answer)
    branches.raise_problems()
    for key, column in zip((*IMPEDANCES, "b_us"), ("BR_R", "BR_X", "BR_B"), strict=True):
        if key in branches:
            is_per_unit = branches.table.used[key].meaning.base_unit == "pu"
            base_ohm = (1.0 if is_per_unit else end_kv**2) / base_mva
            branch[:, BRANCH[column] - 1] *= 1e-6 * base_ohm if key == "b_us" else 1 / base_ohm
    imported = network_of(MatpowerCase(base_mva, bus, gen, branch), name, options.base_kv)
    return replace(imported, notes=(*findings.notes, *imported.notes))


def _positions(quantities: Quantities, dialect: Dialect) -> dict[int, str]:
    """MATPOWER's name for each column that the user has not left out."""
    names = list(_MATPOWER_COLUMNS[dialect])
    return {
        column.index: names[position]
        for column in quantities.table.columns
        if (position := dialect.position(column.header)) is not None and position < len(names)
        if not (column.is_renamed and column.key == headers.SKIPPED)
    }


def _matrix(quantities: Quantities | None, dialect: Dialect) -> Floats:
    """MATPOWER's matrix, in MW, Mvar and MVA; but R, X and B in the case format's units."""
    names = _MATPOWER_COLUMNS[dialect]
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
        if name in _MATPOWER_REQUIRED:
            quantities.refuse_rows(np.isnan(values), f"no value in {column}")
        matrix[:, names[name] - 1] = np.where(np.isnan(values), float(name in _ONES), values)
    for index, name in positions.items():
        if not table.columns[index].meaning.is_quantity:  # read here, though by no other table
            table.columns[index] = replace(table.columns[index], meaning=headers.Meaning(name))
    account_for_columns(quantities, dialect.table, {table.columns[i].key for i in positions})
    return matrix
