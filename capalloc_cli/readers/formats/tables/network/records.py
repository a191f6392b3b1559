"""A table's rows as rows of the case format."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.words import listed
from capalloc_cli.readers.advice import choice
from capalloc_cli.readers.case.rows import ROW_TYPES
from capalloc_cli.readers.formats.tables.columns import headers
from capalloc_cli.readers.formats.tables.columns.headers import Meaning
from capalloc_cli.readers.formats.tables.network.guessing import guess_lines, guess_loads
from capalloc_cli.readers.formats.tables.structure.table import BUS_KEYS, TEXT_KEYS, Table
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
    headers: dict[str, str]  # the column that each key of the rows was read from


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
        _refuse_missing(quantities, kind, missing)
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
    titles = {
        key: str(table.used[source])
        for key, source in sources.items()
        if table.used[source].title != key
    }
    return Records(rows, places, frozenset(keys_read), titles)


def _refuse_missing(quantities: Quantities, kind: str, missing: list[str]) -> None:
    table = quantities.table
    is_half_a_load = "q_kvar" in missing and table.used.keys() & {"p_kw", headers.APPARENT_POWER}
    unread = [
        column
        for column in table.columns
        if column.header and not column.meaning.is_quantity and column.key != headers.SKIPPED
    ]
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
    """None where a cell is blank."""
    table, column = quantities.table, quantities.table.used[key]
    if key in ("closed", headers.OPEN):
        return quantities.cells.closed_states(table, column)
    if key.startswith("max_"):  # a rating of 0 is none
        return _optional(np.where(quantities[key] == 0, np.nan, quantities[key]))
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
