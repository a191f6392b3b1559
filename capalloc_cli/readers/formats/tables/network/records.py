"""A table's rows as rows of the case format."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.words import listed
from capalloc_cli.readers.case.rows import ROW_TYPES
from capalloc_cli.readers.formats.tables.columns import headers, vocabulary
from capalloc_cli.readers.formats.tables.columns.headers import Meaning
from capalloc_cli.readers.formats.tables.columns.naming import Column
from capalloc_cli.readers.formats.tables.sheets.sheet import looks_numeric
from capalloc_cli.readers.formats.tables.structure.layout import BUS_KEYS, TEXT_KEYS, Table
from capalloc_cli.readers.formats.tables.values.cells import BLANKS
from capalloc_cli.readers.formats.tables.values.quantities import Quantities

LOAD_KEYS = ("p_kw", "q_kvar", headers.APPARENT_POWER, headers.POWER_FACTOR)
# Other keys that may fill a key of the case format, best first.
_STAND_INS: dict[str, dict[str, tuple[str, ...]]] = {
    "lines": {"closed": (headers.OPEN,)},
    "transformers": {"closed": (headers.OPEN,), "rated_kva": (headers.APPARENT_POWER,)},
    "shunts": {"kvar": (headers.CAPACITOR, "q_kvar"), "rated_kv": ("base_kv",)},
    "generators": {"p_kw": (headers.GENERATION,), "q_kvar": (headers.GENERATION_KVAR,)},
}


@dataclass(frozen=True)
class Records:
    rows: list[dict[str, Any]]
    places: list[str]
    keys_read: frozenset[str]


def required_keys(kind: str) -> list[str]:
    row_type = ROW_TYPES[kind]
    return [key for key in row_type.__annotations__ if key in row_type.__required_keys__]


def column_keys(kind: str, available: Collection[str]) -> dict[str, str]:
    """For each of the kind's keys that a table can fill, the column key that fills it."""
    found = {}
    for key in ROW_TYPES[kind].__annotations__:
        candidates = (key, *_STAND_INS.get(kind, {}).get(key, ()))
        if source := next((name for name in candidates if name in available), None):
            found[key] = source
    return found


def read_records(
    quantities: Quantities, kind: str, sources: dict[str, str], *, shared: Collection[str] = ()
) -> Records:
    """`sources` maps row keys to column keys. A row with only `shared` keys is not of this kind."""
    table = quantities.table
    columns = {key: _values(quantities, source) for key, source in sources.items()}
    keys_read = set(sources.values())
    if kind == "loads" and not {"p_kw", "q_kvar"} <= columns.keys():
        keys_read |= _derive_powers(quantities, columns)
    required = required_keys(kind)
    if missing := [key for key in required if key not in columns]:
        is_half_a_load = "q_kvar" in missing and table.used.keys() & {
            "p_kw",
            headers.APPARENT_POWER,
        }
        unread = [repr(c.header) for c in table.columns if c.header and not c.meaning.is_quantity]
        quantities.refuse(
            f"no column gives the {kind}' {' or '.join(missing)}"
            + (f" (not understood: {listed(unread)})" if unread else "")
            + ("; add it or a column of power factors" if is_half_a_load else "; add it")
            + f', or name it as in --columns "Header={missing[0]}"'
        )
    own = [key for key in columns if key not in shared]
    rows, places = [], []
    for number, values in zip(table.row_numbers, zip(*columns.values(), strict=True), strict=False):
        row = dict(zip(columns, values, strict=True))
        if None in values:
            row = {key: value for key, value in row.items() if value is not None}
            if not any(key in row for key in own):
                continue
            if empty := [key for key in required if key in columns and key not in row]:
                message = _empty_cells(quantities, empty, sources)
                quantities.findings.problems.append(table.sheet.problem(number, message))
        rows.append(row)
        places.append(table.sheet.place(number))
    if "r_ohm" in sources:
        quantities.refuse_rows(quantities["r_ohm"] < 0, f"{table.used['r_ohm']} is negative")
    if any(table.used[key].meaning.per_length for key in keys_read):
        keys_read.add(headers.LENGTH)
    return Records(rows, places, frozenset(keys_read))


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
    """None where a cell is blank."""
    table, column = quantities.table, quantities.table.used[key]
    if key in ("closed", headers.OPEN):
        return quantities.cells.closed_states(table, column)
    if key not in TEXT_KEYS:
        return _optional(quantities[key])
    labels = quantities.cells.labels(table, column)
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
    quantities.findings.note(quantities.table, "power factors are taken as lagging.")
    return {given, headers.POWER_FACTOR}


def keep_percent_impedances(table: Table) -> None:
    """A transformer's r_percent and x_percent are on its own rating, so they stay as they are."""
    for column in table.columns:
        if column.key in ("r_ohm", "x_ohm") and column.meaning.unit in ("percent", "pct"):
            table.columns[column.index] = replace(
                column, meaning=Meaning(f"{column.key[0]}_percent")
            )
    table.index_columns()


def account_for_columns(
    quantities: Quantities, keys_read: set[str], spare: Collection[str]
) -> None:
    """Note the columns read. Refuse an unread one that may matter, unless its key is `spare`."""
    table = quantities.table
    read, ignored = [], []
    for column in table.columns:
        if column.key in keys_read and table.used[column.key] is column:
            read.append(_described(column, quantities))
        elif column.key in keys_read:
            other = table.used[column.key]
            quantities.refuse(f"{column} and {other} both give {column.key}; {_skip_hint(column)}")
        elif not any(column.index < len(row) and row[column.index] != "" for row in table.rows):
            continue
        elif _may_matter(column, table, spare):
            quantities.refuse(
                f"{column} looks as if it changes the network, but cannot be used here; give it a "
                f"known name, or {_skip_hint(column)}"
            )
        else:
            ignored.append(repr(column.title) if column.title else str(column))
    unread = f"; not read: {listed(ignored)}" if ignored else ""
    quantities.findings.note(table, f"read columns {', '.join(read)}{unread}.")


def _may_matter(column: Column, table: Table, spare: Collection[str]) -> bool:
    if column.key != headers.UNKNOWN:
        return column.key not in (*spare, headers.SKIPPED)
    cells = {row[column.index] for row in table.rows if column.index < len(row)}
    if any(str(cell).casefold() in vocabulary.WEIGHTY_CELLS for cell in cells):
        return True
    # Numbers after the last header are what unquoted decimal commas leave.
    is_last = all(column.index > other.index for other in table.used.values())
    may_spill = is_last and not column.header and table.sheet.separator == ","
    return may_spill and any(map(looks_numeric, cells))


def _described(column: Column, quantities: Quantities) -> str:
    header, unit = column.title, quantities.units.get(column.key)
    if column.key in quantities.assumed:
        return f"{header} (no unit: {unit} assumed)"
    if header == column.key:
        return header
    if column.key == "closed":
        return f"{header} (1 or true is closed)"
    if column.key in BUS_KEYS:
        return header if header.lower() == column.key else f"{header} as {column.key}"
    return header if not unit or _shows(header, unit) else f"{header} in {unit}"


def _shows(header: str, unit: str) -> bool:
    return " ".join(headers.plain_words(unit)) in " ".join(headers.plain_words(header))


def _skip_hint(column: Column) -> str:
    if not column.header:
        return "delete it; decimal commas need quotes in a comma-separated file"
    return f'leave it out with --columns "{column.title}=skip"'
