"""A pandapower JSON file as plain tables, and as a whole network for an export to add banks to.

pandapower's own loader imports and calls whatever a file names, so it never sees the file. The text
is decoded by `json` alone, with no object hooks, and no name in it is ever looked up. Controllers
and other Python objects stay as text, which `pandapower.to_json` writes back unchanged.
"""

import json
import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from capalloc_cli.model.errors import InputError, Problem, missing_extra
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.rows import LARGEST
from capalloc_cli.readers.text import decode_text

SAVE_AGAIN = "save the network again with pandapower.to_json"

_NUMPY_SCALAR = re.compile(r"bool_?|u?int\d+|float\d+")
_DATA_MODULES = ("numpy", "pandas", "builtins", "shapely", "geopandas", "geojson")
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError)

ELECTRICAL_TABLES = (
    *("bus", "switch", "line", "impedance", "trafo", "trafo3w", "ext_grid", "gen", "sgen"),
    *("storage", "load", "motor", "ward", "shunt"),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
)
_SETTINGS = ("version", "format_version", "f_hz", "sn_mva", "user_pf_options")
_BUS_COLUMN = re.compile(r"((from|to|hv|lv)_)?bus(_dc)?(_plus|_minus)?")
_KILO_UNIT = re.compile(r"(?<!^pfe)_k(w|var|va)$")
_FORMER_NAMES = (
    ("^tp_", "tap_"),
    ("^tap_st_", "tap_step_"),
    ("^tap_mid$", "tap_neutral"),
    ("^vsc", "vk"),
    ("^imax_ka$", "max_i_ka"),
)

_DTYPE = re.compile(r"bool|boolean|string|u?int\d\d?|U?Int\d\d?|[fF]loat\d\d")
_OLDEST_IN_MW = (2, 0, 0)


class Refusal(Exception):
    """Why the element at hand cannot be modelled."""


@dataclass(slots=True)
class Element:
    """One row of a pandapower table. Empty cells are None."""

    table: str
    index: Any
    cells: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.table} {self.index}"

    def number(self, key: str, default: float | None = None) -> float:
        value = self.cells.get(key)
        if type(value) is float and -LARGEST < value < LARGEST:
            return value
        if value is None and default is not None:
            return default
        if not isinstance(value, int | float) or not abs(value) <= LARGEST:
            found = "empty" if value is None else shown(value)
            raise Refusal(f"{key} is {found}; give it a finite number")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise Refusal(f"{key} is {value:g}; give it a number above 0")
        return value

    def limit(self, key: str) -> float | None:
        """None where the cell sets no limit."""
        value = self.cells.get(key)
        return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None

    def flag(self, key: str, default: bool | None = False) -> bool:
        value = self.cells.get(key)
        value = default if value is None else value
        if value not in (True, False):
            raise Refusal(f"{key} is {shown(value)}; make it true or false")
        return bool(value)

    def allowed_loading(self) -> float:
        """The share of its rating that the element may carry."""
        return (self.limit("max_loading_percent") or 100) / 100 * self.number("df", 1)


@dataclass
class SavedTable:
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


def _table_of(entry: Any) -> SavedTable | None:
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


def _by_rows(content: dict[str, Any]) -> SavedTable:
    index, keys, rows = list(content["index"]), content["columns"], content["data"]
    columns = zip(*rows, strict=True) if rows else [()] * len(keys)
    if len(rows) != len(index) or len(set(index)) != len(index) or len(set(keys)) != len(keys):
        raise ValueError
    return SavedTable(
        index, {str(key): list(cells) for key, cells in zip(keys, columns, strict=True)}
    )


def _by_columns(content: dict[str, Any]) -> SavedTable:
    labels = list(next(iter(content.values()), ()))
    index = [int(label) if str(label).isdecimal() else label for label in labels]
    return SavedTable(index, {key: [cells[at] for at in labels] for key, cells in content.items()})


@dataclass(frozen=True)
class SavedNet:
    tables: dict[str, SavedTable]
    settings: dict[str, Any]
    version: tuple[int, ...]  # of the file's format; empty if it does not say

    def elements(self, name: str) -> list[Element]:
        table = self.tables.get(name) or SavedTable([], {})
        return [
            Element(name, index, dict(zip(table.columns, row, strict=True)))
            for index, *row in zip(table.index, *table.columns.values(), strict=True)
        ]


def saved_net(entries: dict[str, Any], name: str) -> SavedNet:
    settings = _settings(entries, name)
    stated = [re.findall(r"\d{1,9}", str(settings.get(key))) for key in _SETTINGS[:2]]
    version = min((tuple(map(int, parts[:3])) for parts in stated if parts), default=())
    if version >= (4,):
        message = f"is in format {version[0]}, and capalloc reads pandapower's formats 1 to 3"
        raise InputError(Problem(name, "", f"{message}; upgrade capalloc"))
    tables = {}
    for key in ELECTRICAL_TABLES:
        if entries.get(key) in (None, {}):
            continue
        with reading(name, key):
            table = _table_of(entries[key])
            if table is None:
                raise InputError(Problem(name, key, f"is not a table; {SAVE_AGAIN}"))
            table.columns = {column: plain(cells) for column, cells in table.columns.items()}
            if version < (3,):
                _modernise(key, table)
                if key in ("trafo", "trafo3w") and (
                    version or "tap_changer_type" not in table.columns
                ):
                    _name_tap_changers(table)
        tables[key] = table
    return SavedNet(tables, settings, version)


def other_elements(entries: dict[str, Any], name: str) -> dict[str, list[Any]]:
    """The indices of controllers, and of elements that no electrical table holds, in service."""
    found = {}
    for key, entry in entries.items():
        if key in ELECTRICAL_TABLES or key.startswith(("res_", "_")):
            continue
        with reading(name, key):
            table = _table_of(entry)
        if table is None or "in_service" not in table.columns:
            continue
        if key == "controller" or any(map(_BUS_COLUMN.fullmatch, table.columns)):
            rows = zip(table.index, table.columns["in_service"], strict=True)
            found[key] = [index for index, in_service in rows if in_service]
    return {key: indices for key, indices in found.items() if indices}


def _settings(entries: dict[str, Any], name: str) -> dict[str, Any]:
    """Version 1 kept them, and each power-flow option, in tables of one row or column."""
    with reading(name, "parameters"):
        older = entries.get("parameters") or {}
        older = _first_row(older.get("parameter", older))
    settings: dict[str, Any] = {"f_hz": 50.0}
    for key in _SETTINGS:
        if key in entries or key in older:
            with reading(name, key):
                settings[key] = plain(entries.get(key, older.get(key)))
    with reading(name, "user_pf_options"):
        settings["user_pf_options"] = _first_row(settings.get("user_pf_options") or {})
    return settings


def _first_row(entry: dict[str, Any]) -> dict[str, Any]:
    table = _table_of(entry)
    if table is None:
        return dict(entry.items())
    return {key: cells[0] for key, cells in table.columns.items() if cells}


def _modernise(key: str, table: SavedTable) -> None:
    """Version 1 had other names, kW for MW, and counted generation as negative load."""
    columns: dict[str, list[Any]] = {}
    for column, cells in table.columns.items():
        renamed = column
        for former, present in _FORMER_NAMES:
            renamed = re.sub(former, present, renamed)
        if _KILO_UNIT.search(column):
            is_reversed = key in ("gen", "sgen", "ext_grid") and not column.endswith("kva")
            factor = -1000 if is_reversed else 1000
            cells = [cell / factor if isinstance(cell, int | float) else cell for cell in cells]
            renamed = _KILO_UNIT.sub(r"_m\1", column)
            if is_reversed and column.startswith(("min_", "max_")):
                renamed = ("max" if column.startswith("min") else "min") + renamed[3:]
        is_users_own = renamed != column and renamed in table.columns
        columns |= {column: table.columns[column]} if is_users_own else {renamed: cells}
    if key == "impedance" and "r_pu" in columns:
        for part in "rx":
            columns[f"{part}ft_pu"] = columns[f"{part}tf_pu"] = columns[f"{part}_pu"]
    lacking = {"shunt": "step", "line": "parallel", "trafo": "parallel"}
    if key in lacking:
        columns.setdefault(lacking[key], [1] * len(table.index))
    table.columns = columns


def _name_tap_changers(table: SavedTable) -> None:
    """From the steps, as pandapower 3 does on opening an older file."""
    empty = [None] * len(table.index)
    for changer in ("tap", "tap2"):
        if f"{changer}_pos" in table.columns:
            percents = table.columns.setdefault(f"{changer}_step_percent", empty)
            degrees = table.columns.setdefault(f"{changer}_step_degree", empty)
            table.columns[f"{changer}_changer_type"] = [
                "Ratio" if percent else "Ideal" if degree else None
                for percent, degree in zip(percents, degrees, strict=True)
            ]


def parse_net(content: bytes, name: str) -> Any:
    entries = read_entries(content, name)
    saved = saved_net(entries, name)
    try:
        import pandapower
    except ImportError:
        raise missing_extra("pandapower", name) from None
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _filled(pandapower, saved, entries, name)
    except InputError:
        raise
    except Exception as error:  # it raises whatever the damage happens to cause
        message = f"pandapower cannot use it ({type(error).__name__}: {str(error)[:300]})"
        raise InputError(Problem(name, "", f"{message}; {SAVE_AGAIN}")) from None
    finally:
        logger.setLevel(level)


def _filled(pandapower: Any, saved: SavedNet, entries: dict[str, Any], name: str) -> Any:
    net = pandapower.create_empty_network()
    tables, as_saved = dict(saved.tables), {}
    is_in_kw = bool(saved.version) and saved.version < _OLDEST_IN_MW
    for key, entry in entries.items():
        if key in tables or key in saved.settings or key.startswith("_"):
            continue
        if is_in_kw and key not in ("name", "bus_geodata", "line_geodata"):
            continue  # results, costs and types, in units that pandapower no longer has
        with reading(name, key):
            table = _table_of(entry)
        if table is not None and _is_simple(entry, table):
            tables[key] = table
        elif key == "std_types":
            net.std_types.update(entry)
        else:
            as_saved[key] = entry
    for key, table in tables.items():
        if table.index:
            net[key] = _frame(table, net.get(key))
    net.update(saved.settings)
    if saved.version and (saved.version < _OLDEST_IN_MW or "format_version" not in saved.settings):
        net.version = net.format_version = ".".join(map(str, max(saved.version, _OLDEST_IN_MW)))
    pandapower.convert_format(net)
    net.update(as_saved)
    return net


def _is_simple(entry: dict[str, Any], table: SavedTable) -> bool:
    if entry.get("_class") == "GeoDataFrame" or entry.get("is_multiindex"):
        return False
    cells = (cell for column in table.columns.values() for cell in column)
    return not entry.get("is_multicolumn") and not any(isinstance(cell, dict) for cell in cells)


def _frame(table: SavedTable, default: Any) -> Any:
    import pandas

    json.dumps(table.columns, ensure_ascii=False).encode()  # pandas cannot write a lone surrogate
    frame = pandas.DataFrame(table.columns, index=table.index)
    usual = {key: str(dtype) for key, dtype in getattr(default, "dtypes", {}).items()}
    for column, dtype in (usual | table.dtypes).items():
        if column in frame and isinstance(dtype, str) and _DTYPE.fullmatch(dtype):
            if dtype.startswith(("int", "uint")) and (frame[column].fillna(0.5) % 1).any():
                continue
            with suppress(TypeError, ValueError):
                frame[column] = frame[column].astype(dtype)
    return frame
