"""Which rows of a network a table holds, and reading them as rows of the case format."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import choice, misspelling_hint
from capalloc_cli.readers.rows import ROW_TYPES, Row
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.advice import guess_lines, guess_loads
from capalloc_cli.readers.tables.layout import caption_words
from capalloc_cli.readers.tables.naming import Column
from capalloc_cli.readers.tables.quantities import LOADS, Quantities
from capalloc_cli.readers.tables.refusals import is_neutral
from capalloc_cli.readers.tables.sheets import Cell, Sheet, looks_numeric
from capalloc_cli.readers.tables.table import (
    BLANKS,
    BUS_KEYS,
    TEXT_KEYS,
    DataTable,
    Setting,
    asking,
    label_of,
    rough_number,
)

# Other keys that may fill a key of the case format, best first.
_STAND_INS: dict[str, dict[str, tuple[str, ...]]] = {
    "lines": {"closed": (headers.OPEN,)},
    "transformers": {"closed": (headers.OPEN,), "rated_kva": (headers.APPARENT_POWER,)},
    "shunts": {"kvar": (headers.CAPACITOR, "q_kvar"), "rated_kv": ("base_kv",)},
    "generators": {"p_kw": (headers.GENERATION,), "q_kvar": (headers.GENERATION_KVAR,)},
}

_CURE = "mark each line in a Status column, or list the open ones last, under a row `Tie lines`"
_CONFIRM = "if all are closed, confirm it with --set network.confirmed=true"
_TIE_WORDS = re.compile(
    rf"\b(?:{'|'.join(vocabulary.TIE_NAMES)}|normal\w+ (?:{'|'.join(vocabulary.TIES)}))\b"
)
_TIE_STARTS = re.compile("|".join(word[:6] for word in (*vocabulary.TIE_NAMES, "normal")), re.I)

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
# The kinds of rows that may share a table with lines or loads, and the columns that show each.
POWER_KINDS = {
    "loads": (*LOADS, headers.LOAD),
    "shunts": (headers.CAPACITOR,),
    "generators": (headers.GENERATION, headers.GENERATION_KVAR),
}
# A row with only these is passed over: a bus with blank powers has no load, a name alone is a
# subheading, and in a list of buses and their parents the source has no parent.
_NOT_ENOUGH = {"lines": ("to",), **dict.fromkeys(POWER_KINDS, ("bus", "name", "model"))}


@dataclass(frozen=True)
class Records:
    """Rows of the case format, of one kind, and where they were read from."""

    quantities: Quantities
    rows: list[Row]
    places: list[str]
    keys_read: set[str]  # of the table's columns
    headers: dict[str, str]  # the column that each key of the rows was read from

    @property
    def notes(self) -> list[str]:
        return self.quantities.findings.notes


def required_keys(kind: str) -> list[str]:
    row_type = ROW_TYPES[kind]
    return [key for key in row_type.__annotations__ if key in row_type.__required_keys__]


def _read_records(quantities: Quantities, kind: str, sources: dict[str, str]) -> Records:
    """`sources` maps row keys to column keys."""
    table = quantities.table
    columns = {key: _values(quantities, source) for key, source in sources.items()}
    keys_read = set(sources.values())
    if kind == "loads" and not {"p_kw", "q_kvar"} <= columns.keys():
        keys_read |= _derive_powers(quantities, columns)
    required = required_keys(kind)
    if missing := [key for key in required if key not in columns]:
        _refuse_missing(quantities, kind, missing)
    own = [key for key in columns if key not in _NOT_ENOUGH.get(kind, ())]
    rows, places = [], []
    for number, values in zip(table.row_numbers, zip(*columns.values(), strict=True), strict=False):
        row = dict(zip(columns, values, strict=True))
        if None in values:
            row = {key: value for key, value in row.items() if value is not None}
            if not any(key in row for key in own):
                continue
            if empty := [key for key in required if key in columns and key not in row]:
                message = _empty_cells(quantities, empty, sources)
                quantities.refuse_row(number, message)
        rows.append(row)
        places.append(table.sheet.place(number))
    if "r_ohm" in sources:
        quantities.refuse_rows(quantities["r_ohm"] < 0, f"{table.used['r_ohm']} is negative")
    if any(table.used[key].meaning.per_length for key in keys_read):
        keys_read.add(headers.LENGTH)
    used = {key: table.used[source] for key, source in sources.items()}
    titles = {key: str(column) for key, column in used.items() if column.title != key}
    return Records(quantities, rows, places, keys_read, titles)


def _refuse_missing(quantities: Quantities, kind: str, missing: list[str]) -> None:
    table = quantities.table
    is_half_a_load = "q_kvar" in missing and table.used.keys() & {"p_kw", headers.APPARENT_POWER}
    headed = [column for column in table.columns if column.header]
    unread = [c for c in headed if not c.meaning.is_quantity and c.key != headers.SKIPPED]
    if "from" in table.used or "to" in table.used:
        answers = guess_lines(table, holds_loads=True)
    else:
        answers = guess_loads(table, ()) if kind == "loads" else []
    quantities.refuse(
        f"no column gives the {kind}' {' or '.join(missing)}"
        + (f" (not understood: {listed([repr(c.title) for c in unread])})" if unread else "")
        + ("; add it or a column of power factors" if is_half_a_load else "; add it")
        + ", or name it with --columns",
        *(answers or [table.naming(column, choice("skip", *missing)) for column in unread]),
    )


def _empty_cells(quantities: Quantities, keys: list[str], sources: dict[str, str]) -> str:
    used = quantities.table.used
    columns = [used.get(sources.get(key, "")) for key in keys]
    names = " and ".join(str(column or key) for column, key in zip(columns, keys, strict=True))
    if any(column and column.meaning.per_length for column in columns):
        names += " or the length"
    if any(key in BUS_KEYS for key in keys):
        return f"no value in {names}; name the bus, or delete the row if it holds totals"
    return f"no value in {names}; write 0 if that is meant"


def _values(quantities: Quantities, key: str) -> list[Any]:
    """A column's values for the case's rows; None where a cell is blank."""
    column = quantities.table.used[key]
    if key in ("closed", headers.OPEN):
        return quantities.closed_states(column)
    if key.startswith("max_"):  # a rating of 0 is none
        return _optional(np.where(quantities[key] == 0, np.nan, quantities[key]))
    if key not in TEXT_KEYS:
        return _optional(quantities[key])
    labels = quantities.labels(column)
    if key in ("model", "open_at"):
        labels = [label and label.lower() for label in labels]
    return [None if label in BLANKS else label or "?" for label in labels]


def _optional(values: Floats) -> list[Any]:
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


def _derive_powers(quantities: Quantities, columns: dict[str, list[Any]]) -> set[str]:
    """Fill in P and Q from kVA or kW with a lagging power factor; give the keys used."""
    given = next((key for key in ("p_kw", headers.APPARENT_POWER) if key in quantities), None)
    if given is None or headers.POWER_FACTOR not in quantities:
        return set()
    power, factor = quantities[given], quantities[headers.POWER_FACTOR]
    is_idle = (power == 0) | np.isnan(power)
    quantities.refuse_rows(
        ~is_idle & ~np.isinf(factor) & ~((factor > 0) & (factor <= 1)),
        f"{quantities.table.used[headers.POWER_FACTOR]} must be above 0 and at most 1; "
        "give a leading load as kW and negative kvar",
    )
    factor = np.where((factor > 0) & (factor <= 1), factor, 1.0)
    with np.errstate(all="ignore"):
        apparent = power if given == headers.APPARENT_POWER else power / factor
        columns["p_kw"] = _optional(apparent * factor)
        reactive = np.where(np.isinf(power), power, apparent * np.sqrt(1 - factor**2))
    columns.setdefault("q_kvar", _optional(reactive))
    quantities.note("power factors are taken as lagging.")
    return {given, headers.POWER_FACTOR}


def keep_percent_impedances(table: DataTable) -> None:
    """A transformer's r_percent and x_percent are on its own rating, so they stay as they are."""
    for column in table.columns:
        if column.key in ("r_ohm", "x_ohm") and column.meaning.unit in ("percent", "pct"):
            table.redefine(column, f"{column.key[0]}_percent")


def _open_ties(lines: Records) -> None:
    """Open the lines under a heading such as "Tie lines", and refuse other signs of ties."""
    quantities, table = lines.quantities, lines.quantities.table
    start = table.ties_after
    ties = {table.sheet.place(n): n for n in table.row_numbers if start is not None and n > start}
    if start is None or not ties:
        if not quantities.options.confirmed:
            _refuse_signs_of_ties(lines.rows, quantities)
        return
    for number in table.skipped.get("text", ()):
        if start < number < table.row_numbers[-1]:
            message = f"the lines under {table.remarks[number][:80]!r} may not be ties; {_CURE}"
            quantities.refuse_row(number, message)
    note = f"the lines under its heading of ties are open (rows: {listed(list(ties.values()))})."
    quantities.note(note)
    for row, place in zip(lines.rows, lines.places, strict=True):
        row["closed"] = place not in ties


def _refuse_signs_of_ties(lines: list[Row], quantities: Quantities) -> None:
    table = quantities.table
    signs = {
        number: text
        for number, text in table.remarks.items()
        if table.rows and table.row_numbers[0] < number < table.row_numbers[-1]
        if vocabulary.TIES.intersection(headers.plain_words(text))
    }
    buses = {line.get(end) for line in lines for end in ("from", "to")}
    if len(lines) >= len(buses):  # there are loops
        texts = [*((table.header_row, title) for title in table.titles), *table.remarks.items()]
        # A column that the user has skipped is not looked at.
        unread = [
            column.index
            for column in table.columns
            if column.key in (headers.UNKNOWN, headers.SKIPPED, "name")
            if column.key == headers.meaning_of(column.header).key
        ]
        texts += [
            (number, str(row[index]))
            for number, row in zip(table.row_numbers, table.rows, strict=True)
            for index in unread
            if index < len(row) and not str(row[index]).isdigit()
        ]
        signs |= {number: text for number, text in texts if _names_a_tie(text)}
    for number, text in signs.items():
        quantities.refuse_row(number, f"{text[:80]!r} suggests open lines; {_CURE}; {_CONFIRM}")


def _names_a_tie(text: str) -> bool:
    # Spelling a text out is slow, and there may be one in each row.
    may_do = _TIE_STARTS.search(text)
    return bool(may_do and _TIE_WORDS.search(" ".join(headers.plain_words(text[:200]))))


def is_network_header(columns: Sequence[Column]) -> bool:
    keys = {column.key for column in columns if column.meaning.is_quantity}
    return len(keys) >= (2 if keys.intersection(BUS_KEYS) else 3)


def titled_kind(name: str) -> str | None:
    """The kind of rows that a sheet's name or a table's title announces."""
    terms = caption_words(name) - _TITLE_FILLERS
    return next((kind for kind, names in _TITLES.items() if terms and terms <= names), None)


def kind_of(table: DataTable) -> str | None:
    titles = (*table.titles[-2 if table.sheet.layout == "matrix" else -1 :], table.sheet.name)
    titled = next(filter(None, map(titled_kind, titles)), None)
    if "from" in table.used or "to" in table.used:
        return "transformers" if titled == "transformers" else "lines"
    return titled or next(iter(power_kinds(table)), None)


def power_kinds(table: DataTable) -> list[str]:
    """The kinds whose powers a table holds. MATPOWER's column of shunts may hold none."""
    keys = {
        key
        for key, column in table.used.items()
        if key != headers.CAPACITOR or not (column.meaning.dialect and is_neutral(column, table))
    }
    return [kind for kind, own in POWER_KINDS.items() if keys.intersection(own)]


def read_kind(quantities: Quantities, kind: str, main_kind: str) -> Records:
    """The rows of one kind from a table whose own kind is `main_kind`."""
    available = set(quantities.table.used)
    if kind != main_kind and kind in POWER_KINDS:
        available &= {*POWER_KINDS[kind], "bus", *(("model",) if kind == "loads" else ())}
    sources = {}
    for key in ROW_TYPES[kind].__annotations__:
        candidates = (key, *_STAND_INS.get(kind, {}).get(key, ()))
        if source := next((name for name in candidates if name in available), None):
            sources[key] = source
    if kind != main_kind and "bus" not in sources and "to" in quantities:
        sources = {"bus": "to", **sources}
    elif kind != main_kind and {"bus", "to"} <= quantities.table.used.keys():
        _check_bus_column(quantities, max(quantities.table.used[k].index for k in available))
    if kind == "shunts" and main_kind == "lines" and headers.CAPACITOR in quantities:
        _check_capacitor_column(quantities)
    records = _read_records(quantities, kind, sources)
    if kind != main_kind and "bus" not in quantities:
        _check_loads_given_once(records)
    if kind == "lines" and "closed" not in sources:
        _open_ties(records)
    return records


def _check_capacitor_column(quantities: Quantities) -> None:
    """Beside lines, "Cap" is as often their capacity."""
    table = quantities.table
    column = table.used[headers.CAPACITOR]
    if column.title.lower().strip(".") == "cap" and not column.is_renamed:
        is_on_every_line = all(rough_number(cell) > 0 for cell in table.cells(column))
        quantities.refuse(
            f"{column} may be a capacitor or the line's capacity; say which with --columns",
            table.naming(column, "skip" if is_on_every_line else choice("capacitor_kvar", "skip")),
        )


def _check_bus_column(quantities: Quantities, last_index: int) -> None:
    """A bus column that the lines' columns part from its powers may only number the rows."""
    table = quantities.table
    bus, end = table.used["bus"], table.used["to"]
    if bus.index < end.index < last_index and table.cells(bus) != table.cells(end):
        quantities.refuse(
            f"the powers may be at {bus} or at {end}; move the first next to them, "
            "or leave it out with --columns",
            table.naming(bus, choice("skip")),
        )


def check_single(tables: Sequence[DataTable], kind: str, everything: Sequence[DataTable]) -> None:
    if len(tables) > 1:
        places = listed([f"{t.sheet.file} {t.sheet.place(t.header_row)}" for t in tables])
        message = f"several tables hold {kind} ({places}); keep one, or pick sheets with --sheet"
        answers = one_of([table.sheet for table in tables], [table.sheet for table in everything])
        raise InputError(asking(Problem(tables[0].sheet.file, "", message), *answers))


def one_of(rivals: Sequence[Sheet], everything: Sequence[Sheet]) -> list[Setting]:
    """The answer that keeps one of the rivals, and all the other sheets."""
    names = [sheet.name for sheet in rivals]
    others = dict.fromkeys(sheet.name for sheet in everything if sheet.name not in ("", *names))
    is_possible = all(names) and len(set(names)) == len(names)
    return [Setting("sheet", ",".join((*others, choice(*names))))] if is_possible else []


def _check_loads_given_once(records: Records) -> None:
    """A row that closes a loop may repeat the receiving bus's load, or add to it."""
    quantities, file = records.quantities, records.quantities.table.sheet.file
    first_places: dict[object, str] = {}
    for row, place in zip(records.rows, records.places, strict=True):
        has_power = "bus" in row and (row.get("p_kw") or row.get("q_kvar") or row.get("kvar"))
        if has_power and (first := first_places.setdefault(row["bus"], place)) != place:
            message = (
                f"bus {row['bus']} already has its power in {first}; "
                "give all of it on one row and leave the other blank"
            )
            quantities.findings.problems.append(Problem(file, place, message))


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
        for column in _bus_columns(quantities, headers.BUS_VOLTAGE, "voltage_pu"):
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
    marked = [bus for q in tables for _, types in _bus_types(q) for bus in _odd_buses(types)]
    answer = Setting("source", marked[0] if len(marked) == 1 else choice(*heads[:8] or ["BUS"]))
    tables[0].findings.problems.append(problem if hint else asking(problem, answer))
    return []


def _bus_types(quantities: Quantities) -> Iterator[tuple[Column, dict[str, str]]]:
    for column in _bus_columns(quantities, headers.BUS_TYPE):
        cells = quantities.table.cells(column)
        kinds = {cell: _bus_type(cell) for cell in set(cells)}
        yield column, dict(zip(_buses(quantities), map(kinds.__getitem__, cells), strict=True))


def _bus_type(cell: Cell) -> str:
    """Words other than those for a source only describe the load."""
    if looks_numeric(cell):
        return label_of(cell)
    return "source" if vocabulary.SLACK.intersection(headers.plain_words(str(cell)[:40])) else ""


def _odd_buses(types: dict[str, str]) -> list[str]:
    usual = [kind for kind, _ in Counter(types.values()).most_common(1)]
    return [bus for bus, kind in types.items() if kind not in usual]


def _bus_columns(quantities: Quantities, *keys: str) -> list[Column]:
    return [c for c in quantities.table.columns if c.key in keys and "bus" in quantities]


def _buses(quantities: Quantities) -> list[str]:
    return [bus or "" for bus in quantities.labels(quantities.table.used["bus"])]
