"""Which rows of a network a table holds, and reading them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.formats.tables.columns import headers, vocabulary
from capalloc_cli.readers.formats.tables.columns.naming import Column, parse_column_names
from capalloc_cli.readers.formats.tables.network.records import (
    LOAD_KEYS,
    Records,
    account_for_columns,
    column_keys,
    keep_percent_impedances,
    read_records,
    required_keys,
)
from capalloc_cli.readers.formats.tables.network.ties import with_ties_open
from capalloc_cli.readers.formats.tables.options import TableOptions
from capalloc_cli.readers.formats.tables.structure.document import (
    TableFindings,
    no_header_error,
    open_document,
)
from capalloc_cli.readers.formats.tables.structure.layout import BUS_KEYS, Table, caption_words
from capalloc_cli.readers.formats.tables.structure.rearranging import restore_named_buses
from capalloc_cli.readers.formats.tables.values.cells import CellReader
from capalloc_cli.readers.formats.tables.values.quantities import Quantities

_TITLES = {
    "generators": vocabulary.GENERATION,
    "shunts": vocabulary.CAPACITOR,
    "transformers": vocabulary.TRANSFORMER,
    "sources": frozenset(("source", "sources", "fontes", "fuentes")),
}
_TITLE_FILLERS = frozenset(
    {"existing", "existentes", "distributed", "distribuida", "installed", "instalados"}
    | {"unit", "units", "unidades", "plant", "plants", "plantas", "usinas", "sizes"}
)
# What a table of lines or of loads may hold besides, by the columns that show it.
_GUESTS = {
    "loads": (*LOAD_KEYS[:3], headers.LOAD),
    "shunts": (headers.CAPACITOR,),
    "generators": (headers.GENERATION, headers.GENERATION_KVAR),
}
SPARE_KEYS = (headers.LENGTH, headers.APPARENT_POWER, headers.POWER_FACTOR, "name", headers.HOURS)


@dataclass(frozen=True)
class TableRows:
    rows: list[dict[str, object]]
    places: list[str]
    notes: tuple[str, ...]


def is_network_header(columns: Sequence[Column]) -> bool:
    keys = {column.key for column in columns if column.meaning.is_quantity}
    return len(keys) >= (2 if keys.intersection(BUS_KEYS) else 3)


def titled_kind(name: str) -> str | None:
    """The kind of rows that a sheet's name or a table's title announces."""
    terms = caption_words(name) - _TITLE_FILLERS
    return next((kind for kind, names in _TITLES.items() if terms and terms <= names), None)


def kind_of(table: Table) -> str | None:
    titles = (*table.titles[-1:], table.sheet.name)
    titled = next(filter(None, map(titled_kind, titles)), None)
    if "from" in table.used or "to" in table.used:
        return "transformers" if titled == "transformers" else "lines"
    return titled or next(iter(guest_kinds(table)), None)


def guest_kinds(table: Table) -> list[str]:
    return [kind for kind, keys in _GUESTS.items() if table.used.keys() & keys]


def read_kind(quantities: Quantities, kind: str, host: str) -> Records:
    """The rows of one kind from a table whose own kind is `host`."""
    available = set(quantities.table.used)
    if kind != host and kind in _GUESTS:
        available &= {*_GUESTS[kind], "bus", *(("model",) if kind == "loads" else ())}
    sources = column_keys(kind, available)
    if kind != host and "bus" not in sources and "to" in quantities:
        sources = {"bus": "to", **sources}
    elif kind != host and {"bus", "to"} <= quantities.table.used.keys():
        _check_bus_column(quantities, max(quantities.table.used[k].index for k in available))
    # A bus with blank powers has no load, and a row with only a name is a subheading.
    shared = ("bus", "name", "model") if kind in _GUESTS else ()
    if kind != "lines":
        return read_records(quantities, kind, sources, shared=shared)
    # In a list of buses and their parents, the source's row has only `to`.
    lines = read_records(quantities, kind, sources, shared=("to",))
    return lines if "closed" in sources else with_ties_open(lines, quantities)


def _check_bus_column(quantities: Quantities, last_index: int) -> None:
    """A bus column that the lines' columns part from its powers may only number the rows."""
    table = quantities.table
    bus, end = table.used["bus"], table.used["to"]
    if bus.index < end.index < last_index and table.cells(bus) != table.cells(end):
        quantities.refuse(
            f"the powers may be at {bus} or at {end}; move the first next to them, "
            f'or leave it out with --columns "{bus.title}=skip"'
        )


def read_rows(
    content: bytes,
    name: str,
    kind: str,
    options: TableOptions,
    *,
    buses: Collection[str] = (),
    read_elsewhere: Collection[str] = ("loads",),
) -> TableRows:
    """The table that a case file names for one of its row lists, such as "lines".

    `buses` are the case's so far. The columns of the lists in `read_elsewhere` are no fault.
    """
    required = required_keys(kind)
    names = parse_column_names(options.columns, name)

    def is_header(columns: Sequence[Column]) -> bool:
        return is_network_header(columns) or [c.key for c in columns if c.header] == required

    fitting = [cs for cs in names.lists if any(c.key == required[0] for c in cs)]
    given = (fitting or names.lists)[:1]
    document = open_document(content, name, is_header, names, given=given, sheets=options.sheet)
    tables = document.tables
    if len(tables) > 1:
        tables = [table for table in tables if kind_of(table) == kind] or [
            table for table in tables if kind in guest_kinds(table)
        ]
    if not tables:
        raise no_header_error(document, required, "add one, or give --columns")
    check_single(tables, kind)
    findings = TableFindings()
    table = tables[0]
    restore_named_buses([table], buses)
    findings.take_layout(table)
    quantities = Quantities(
        table, CellReader([table], options.decimal, findings), options, findings
    )
    if kind == "transformers":
        keep_percent_impedances(table)
    is_guest = "from" in table.used and kind in _GUESTS
    records = read_kind(quantities, kind, "lines" if is_guest else kind)
    if is_guest:
        check_loads_given_once(records, quantities)
    others = set(table.used) if is_guest else set()
    if kind == "lines":
        others = {"bus", headers.POWER_FACTOR}.union(*(_GUESTS[k] for k in guest_kinds(table)))
        for guest in guest_kinds(table):
            if guest not in read_elsewhere:
                quantities.refuse(
                    f"holds {guest} too, which the case does not use; name this file under "
                    f"network.{guest} as well, or skip their columns with network.columns"
                )
    account_for_columns(quantities, set(records.keys_read), spare={*SPARE_KEYS, *others})
    findings.raise_problems()
    return TableRows(records.rows, records.places, tuple(findings.notes))


def check_single(tables: Sequence[Table], kind: str) -> None:
    if len(tables) > 1:
        places = listed([f"{t.sheet.file} {t.sheet.place(t.header_row)}" for t in tables])
        message = f"several tables hold {kind} ({places}); keep one, or pick sheets with --sheet"
        raise InputError(Problem(tables[0].sheet.file, "", message))


def check_loads_given_once(records: Records, quantities: Quantities) -> None:
    """A row that closes a loop may repeat the receiving bus's load, or add to it."""
    if "bus" in quantities:
        return
    first_places: dict[object, str] = {}
    for row, place in zip(records.rows, records.places, strict=True):
        if "bus" in row and (row.get("p_kw") or row.get("q_kvar") or row.get("kvar")):
            first = first_places.setdefault(row["bus"], place)
            if first != place:
                message = (
                    f"bus {row['bus']} already has its power in {first}; "
                    "give all of it on one row and leave the other blank"
                )
                quantities.findings.problems.append(
                    Problem(quantities.table.sheet.file, place, message)
                )
