"""The source of a network of tables, and what columns of bus types and voltages say of it."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from capalloc_cli.model.errors import Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.advice import choice
from capalloc_cli.readers.case.rows import Row
from capalloc_cli.readers.formats.tables.columns import headers, vocabulary
from capalloc_cli.readers.formats.tables.columns.naming import Column
from capalloc_cli.readers.formats.tables.questions import Setting, asking
from capalloc_cli.readers.formats.tables.sheets.sheet import looks_numeric
from capalloc_cli.readers.formats.tables.values.cells import label_of, rough_number
from capalloc_cli.readers.formats.tables.values.quantities import Quantities
from capalloc_cli.readers.labels import misspelling_hint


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
                    findings.note(quantities.table, note)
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
    return [
        bus or "" for bus in quantities.cells.labels(quantities.table, quantities.table.used["bus"])
    ]
