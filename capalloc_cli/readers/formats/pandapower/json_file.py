"""A pandapower JSON file as plain tables.

pandapower's own loader imports and calls whatever a file names, so it never sees the file. The text
is decoded by `json` alone, with no object hooks, and no name in it is ever looked up.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.text import decode_text

SAVE_AGAIN = "save the network again with pandapower.to_json"

_NUMPY_SCALAR = re.compile(r"bool_?|u?int\d+|float\d+")
_DATA_MODULES = ("numpy", "pandas", "builtins", "shapely", "geopandas", "geojson")
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError)


@dataclass
class Table:
    index: list[Any]
    columns: dict[str, list[Any]]  # empty cells are None
    dtypes: dict[str, Any] = field(default_factory=dict)


def read_entries(content: bytes, name: str) -> dict[str, Any]:
    """The network's tables and settings by name, each still as the file has it."""
    try:
        entries = json.loads(decode_text(content, name))
        while isinstance(entries, dict) and "_object" in entries:
            entries = _inner(entries)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(
            Problem(name, place, f"not valid JSON: {error.msg}; {SAVE_AGAIN}")
        ) from None
    except (ValueError, RecursionError):
        raise InputError(Problem(name, "", f"nested too deeply or damaged; {SAVE_AGAIN}")) from None
    if not isinstance(entries, dict) or "bus" not in entries:
        raise InputError(Problem(name, "", f"holds no pandapower bus table; {SAVE_AGAIN}"))
    return entries


@contextmanager
def reading(name: str, key: str) -> Iterator[None]:
    """Reports an entry that is not shaped as pandapower writes it."""
    try:
        yield
    except _ForeignObject as found:
        message = f"names the Python object {shown(str(found))}, which is not loaded; remove it"
        raise InputError(Problem(name, key[:60], message)) from None
    except _MALFORMED:
        raise InputError(Problem(name, key[:60], f"is damaged; {SAVE_AGAIN}")) from None


def table_of(entry: Any) -> Table | None:
    """None for an entry of another kind. Objects in cells stay as the file has them."""
    if not isinstance(entry, dict):
        return None
    if entry.get("_class") == "GeoDataFrame":
        rows = {row["id"]: row["properties"] for row in _inner(entry)["features"]}
        keys = next(iter(rows.values()), ())
        return _by_columns({key: {at: row[key] for at, row in rows.items()} for key in keys})
    if entry.get("_class") == "DataFrame":
        content = _inner(entry)
        table = _by_rows(content) if entry.get("orient") == "split" else _by_columns(content)
        table.dtypes = entry["dtype"] if isinstance(entry.get("dtype"), dict) else {}
        return table
    # The oldest files have bare columns.
    is_bare = all(isinstance(c, dict) and all(map(str.isdecimal, c)) for c in entry.values())
    return _by_columns(entry) if entry and is_bare else None


def plain(value: Any) -> Any:
    """A value with numpy's scalars unwrapped, and NaN as None."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    if not isinstance(value, dict):
        return None if value != value else value
    if "_class" not in value and "_module" not in value:
        return {key: plain(item) for key, item in value.items()}
    module, kind = str(value.get("_module", "")), str(value.get("_class", ""))
    if module.partition(".")[0] not in _DATA_MODULES:
        raise _ForeignObject(f"{module}:{kind}")
    if not _NUMPY_SCALAR.fullmatch(kind):
        return value
    number = value["_object"]
    if kind.startswith("bool"):
        return number in (True, "true", "True")
    return plain(float(number)) if kind.startswith("float") else int(number)


class _ForeignObject(Exception):
    """A Python object stands where data should."""


def _inner(entry: dict[str, Any]) -> Any:
    content = entry["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _by_rows(content: dict[str, Any]) -> Table:
    index, keys, rows = list(content["index"]), content["columns"], content["data"]
    columns = zip(*rows, strict=True) if rows else [()] * len(keys)
    if len(rows) != len(index) or len(set(index)) != len(index) or len(set(keys)) != len(keys):
        raise ValueError
    return Table(index, {str(key): list(cells) for key, cells in zip(keys, columns, strict=True)})


def _by_columns(content: dict[str, Any]) -> Table:
    labels = list(next(iter(content.values()), ()))
    index = [int(label) if str(label).isdecimal() else label for label in labels]
    return Table(index, {key: [cells[at] for at in labels] for key, cells in content.items()})
