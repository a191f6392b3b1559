"""The user's whole network as a pandapowerNet, for an export to add banks to.

It is filled from plain tables. Controllers and other Python objects stay as the text that the file
has for them, which `pandapower.to_json` writes back unchanged.
"""

import json
import logging
import re
import warnings
from contextlib import suppress
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.extras import missing_extra
from capalloc_cli.readers.formats.pandapower.json_file import (
    SAVE_AGAIN,
    Table,
    read_entries,
    reading,
    table_of,
)
from capalloc_cli.readers.formats.pandapower.saved_net import SavedNet, saved_net

_DTYPE = re.compile(r"bool|boolean|string|u?int\d\d?|U?Int\d\d?|[fF]loat\d\d")
_OLDEST_IN_MW = (2, 0, 0)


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
            table = table_of(entry)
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


def _is_simple(entry: dict[str, Any], table: Table) -> bool:
    if entry.get("_class") == "GeoDataFrame" or entry.get("is_multiindex"):
        return False
    cells = (cell for column in table.columns.values() for cell in column)
    return not entry.get("is_multicolumn") and not any(isinstance(cell, dict) for cell in cells)


def _frame(table: Table, default: Any) -> Any:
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
