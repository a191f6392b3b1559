"""A whole network from bare tables: its lines, its loads, its source and its base voltage."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.tables.columns.headers import POWERS
from capalloc_cli.readers.formats.tables.columns.naming import EXAMPLE, parse_column_names
from capalloc_cli.readers.formats.tables.network.kinds import (
    SPARE_KEYS,
    check_loads_given_once,
    check_single,
    guest_kinds,
    is_network_header,
    kind_of,
    read_kind,
    titled_kind,
)
from capalloc_cli.readers.formats.tables.network.records import Records, account_for_columns
from capalloc_cli.readers.formats.tables.network.ties import loop_count
from capalloc_cli.readers.formats.tables.options import TableOptions
from capalloc_cli.readers.formats.tables.structure.document import (
    Document,
    TableFindings,
    no_header_error,
    open_document,
)
from capalloc_cli.readers.formats.tables.structure.layout import Table
from capalloc_cli.readers.formats.tables.structure.rearranging import restore_named_buses
from capalloc_cli.readers.formats.tables.values.cells import BLANKS, CellReader
from capalloc_cli.readers.formats.tables.values.quantities import Quantities

_STATED = r"([0-9]+(?:[.,][0-9]+)?)\s*{unit}\b"
_NEEDS_CASE_FILE = (
    "holds {kind}, which are not read here; list them in a case file, "
    "or leave the sheet out with --sheet"
)


def read_table_network(
    content: bytes, name: str, options: TableOptions, *, loads: tuple[bytes, str] | None = None
) -> ImportedNetwork:
    """Read text, xlsx or xls. `loads` is the content and name of a second file."""
    findings = TableFindings()
    documents = _open(content, name, options, loads)
    restore_named_buses([table for document in documents for table in document.tables])
    tables = [t for document in documents for t in _network_tables(document, options, findings)]
    base_kv = _base_kv(tables, name, options, findings)
    found: dict[str, Records] = {}
    files = {}
    for quantities in tables:
        quantities.options = replace(options, base_kv=base_kv)
        for kind, records in _read_table(quantities, tables).items():
            found[kind] = _joined(found[kind], records) if kind in found else records
            files[kind] = quantities.table.sheet.file
    if not any(records.rows for kind, records in found.items() if kind != "lines"):
        message = (
            "found no loads; add columns such as P (kW) and Q (kvar) for the load at each "
            "receiving bus, or give a second table with --loads"
        )
        findings.problems.append(Problem(name, "", message))
    network: dict[str, Any] = {kind: records.rows for kind, records in found.items()}
    sources = _sources(network["lines"], name, options, findings)
    findings.raise_problems()
    _note_loops(network["lines"], len(sources), findings)
    network |= {"base_kv": base_kv, "sources": [{"bus": bus} for bus in sources]}
    places = {kind: records.places for kind, records in found.items()}
    places["sources"] = ["--source"] * len(sources)
    return ImportedNetwork(network, places, tuple(findings.notes), files)


def _joined(first: Records, second: Records) -> Records:
    return replace(first, rows=first.rows + second.rows, places=first.places + second.places)


def _open(
    content: bytes, name: str, options: TableOptions, loads: tuple[bytes, str] | None
) -> list[Document]:
    names = parse_column_names(options.columns, name)
    of_lines = [columns for columns in names.lists if any(c.key == "from" for c in columns)]
    of_loads = [columns for columns in names.lists if columns not in of_lines]
    given = of_lines if loads else names.lists
    main = open_document(content, name, is_network_header, names, given=given, sheets=options.sheet)
    if not any(kind_of(table) == "lines" for table in main.tables):
        cure = f"name the columns in their order with --columns, such as --columns {EXAMPLE}"
        raise no_header_error(main, ("from", "to", "R", "X"), cure)
    if not any(table.rows or table.problems for table in main.tables if kind_of(table) == "lines"):
        raise InputError(main.tables[0].header_problem("there are no lines under this header"))
    if loads is None:
        return [main]
    second = open_document(*loads, is_network_header, names, given=of_loads)
    if not any(kind_of(table) == "loads" for table in second.tables):
        cure = "name its columns with --columns, such as 'from,to,r_ohm,x_ohm;bus,p_kw,q_kvar'"
        raise no_header_error(second, ("bus", "P", "Q"), cure)
    return [main, second]


def _network_tables(
    document: Document, options: TableOptions, findings: TableFindings
) -> list[Quantities]:
    """The tables that are read. The other sheets are named, or refused if they matter."""
    tables = []
    unread = [(sheet, titled_kind(sheet.name)) for sheet in document.other_sheets]
    for table in document.tables:
        kind = kind_of(table)
        if kind in (None, "transformers", "sources"):
            unread.append((table.sheet, kind))
        else:
            tables.append(table)
    for sheet, kind in unread:
        place = f"sheet {sheet.name!r}" if sheet.name else "a further table"
        if kind:
            findings.problems.append(Problem(sheet.file, place, _NEEDS_CASE_FILE.format(kind=kind)))
        else:
            findings.notes.append(f"{sheet.file}: {place} has no lines or loads, and is not read.")
    cells = CellReader(tables, options.decimal, findings)
    return [Quantities(table, cells, options, findings) for table in tables]


def _kinds_in(quantities: Quantities) -> list[str]:
    host = str(kind_of(quantities.table))
    guests = guest_kinds(quantities.table) if host in ("lines", "loads") else []
    return list(dict.fromkeys((host, *guests)))


def _is_of_ties(quantities: Quantities) -> bool:
    """Such a table goes with another of lines, provided that it holds nothing else."""
    table = quantities.table
    powers = [column for key, column in table.used.items() if key in POWERS]
    has_power = any(cell not in (*BLANKS, "0", 0.0) for c in powers for cell in table.cells(c))
    return table.ties_after == table.header_row and not has_power


def _read_table(quantities: Quantities, everything: list[Quantities]) -> dict[str, Records]:
    kinds = _kinds_in(quantities)
    quantities.findings.take_layout(quantities.table)
    rivals = [other for other in everything if not _is_of_ties(other)]
    found = {}
    for kind in kinds:
        check_single([other.table for other in rivals if kind in _kinds_in(other)], kind)
        found[kind] = read_kind(quantities, kind, host=kinds[0])
        if kind != kinds[0]:
            check_loads_given_once(found[kind], quantities)
    keys_read = {key for records in found.values() for key in records.keys_read}
    account_for_columns(quantities, keys_read | {"base_kv"}, SPARE_KEYS)
    if kinds[0] == "lines" and "loads" in kinds and "bus" not in quantities:
        quantities.findings.note(quantities.table, "each row's load is at its receiving bus.")
    return found


def _base_kv(
    tables: list[Quantities], name: str, options: TableOptions, findings: TableFindings
) -> float | None:
    columns = [table["base_kv"] for table in tables if "base_kv" in table and _has_base_kv(table)]
    voltages = {kv for column in columns for kv in np.unique(column[np.isfinite(column)]).tolist()}
    voltages |= {options.base_kv} - {None}
    if len(voltages) == 1:
        base_kv = float(voltages.pop())
        for table in (quantities.table for quantities in tables):
            _note_other_base(table, base_kv, "kV", findings)
            if options.base_mva is not None:
                _note_other_base(table, options.base_mva, "MVA", findings)
        return base_kv
    message = "a table has no base voltage; give it, line to line, as in --base-kv 13.8"
    if voltages:
        message = (
            f"several base voltages are given ({listed([f'{kv:g}' for kv in sorted(voltages)])} kV)"
            '; leave the column out with --columns "Header=skip", or describe a network with '
            "transformers in a case file"
        )
    findings.problems.append(Problem(name, "", message))
    return None


def _note_other_base(table: Table, used: float, unit: str, findings: TableFindings) -> None:
    stated = re.findall(_STATED.format(unit=unit), table.text_around(), re.IGNORECASE)
    if stated and used not in (float(value.replace(",", ".")) for value in stated):
        findings.note(table, f"its text says {stated[0]} {unit}, but {used:g} {unit} is used.")


def _has_base_kv(quantities: Quantities) -> bool:
    """Whether a kV column is the network's, and not a capacitor's rating."""
    return kind_of(quantities.table) != "shunts"


def _note_loops(lines: list[dict[str, Any]], source_count: int, findings: TableFindings) -> None:
    if not any("closed" in line for line in lines) and (count := loop_count(lines, source_count)):
        findings.notes.append(
            f"Every line is taken as closed, and some form loops ({count:,}). If some are ties, "
            "mark them in a Status column, or list them last under a row `Tie lines`."
        )


def _sources(
    lines: list[dict[str, Any]], name: str, options: TableOptions, findings: TableFindings
) -> list[str]:
    if options.source is not None:
        return [bus.strip() for bus in options.source.split(",")]
    if any(problem.place for problem in findings.problems):
        return []  # rows that could not be read would mislead
    closed = [line for line in lines if line.get("closed", True)]
    receiving = {line["to"] for line in closed}
    heads = list(dict.fromkeys(line["from"] for line in closed if line["from"] not in receiving))
    if len(heads) == 1:
        findings.notes.append(
            f"Bus {heads[0]} is taken as the source, at 1 pu: it alone is never a receiving end "
            "(--source names another)."
        )
        return heads
    reason = f"buses {listed(heads)} are never" if heads else "every bus is"
    message = (
        f"cannot tell which bus is the source, as {reason} a receiving end; "
        "name it with --source BUS, or several with --source BUS,BUS"
    )
    findings.problems.append(Problem(name, "", message))
    return []
