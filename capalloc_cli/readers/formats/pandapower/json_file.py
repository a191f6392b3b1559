"""Opening a pandapower JSON file without letting it choose what Python runs.

pandapower imports any module that a file names, and reads any absolute path given as a table. So
only files that name nothing but data types and pandapower's own classes are handed to it.
"""

import json
import logging
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.extras import missing_extra
from capalloc_cli.readers.faults import shown
from capalloc_cli.readers.text import decode_text

_ALLOWED_CLASSES = re.compile(
    r"""pandapower\.auxiliary:pandapowerNet
    | pandapower\.(control|timeseries|protection)(\.[a-zA-Z]\w*)*:([A-Z]\w*|function|method)
    | pandas(\.core\.(frame|series|indexes\.[a-z]+))?:(DataFrame|Series|\w*Index)
    | numpy:(array|bool_?|u?int(8|16|32|64)|float(16|32|64)|complex(64|128))
    | builtins:(tuple|set|frozenset|complex)
    | networkx:MultiGraph
    | geopandas\.geodataframe:GeoDataFrame
    | shapely:[A-Z]\w*""",
    re.VERBOSE,
)
_SETTINGS = ("version", "format_version", "f_hz", "sn_mva", "sn_kva", "user_pf_options")
_BUS_COLUMN = re.compile(r"((from|to|hv|lv)_)?bus(_dc)?(_plus|_minus)?")
# Decoding these takes pandapower longer than all the numbers do.
_DESCRIPTIVE_COLUMNS = frozenset(
    ("name", "geo", "type", "zone", "std_type", "subnet", "substation", "profile", "phys_type")
)
SAVE_AGAIN = "save the network again with pandapower.to_json"
_MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError)


@dataclass(frozen=True)
class ElectricalNet:
    net: Any  # a pandapowerNet of the tables asked for
    other_elements: dict[str, list[Any]]  # by table, the indices of those in service


def parse_net(content: bytes, name: str) -> Any:
    """The whole pandapowerNet."""
    return _decoded(_document(content, name), name, whole=True)


def parse_electrical_net(content: bytes, name: str, tables: Collection[str]) -> ElectricalNet:
    """Only the given tables: profiles, results and controllers are never decoded."""
    document = _document(content, name)
    entries = document.get("_object", document)
    try:
        version = entries.get("format_version")
        is_current = isinstance(version, str) and not version.startswith(("0.", "1.", "2."))
        kept = {key: entries[key] for key in (*_SETTINGS, *tables) if key in entries}
        if is_current:  # converting an older format needs every column
            for key in kept.keys() & tables:
                if (entry := _trimmed(kept.pop(key))) is not None:
                    kept[key] = entry
        others = {
            key: indices
            for key, entry in entries.items()
            if key not in kept and not key.startswith(("res_", "_"))
            if (indices := _elements_in_service(key, entry))
        }
    except _MALFORMED:
        raise InputError(Problem(name, "", f"a table is damaged; {SAVE_AGAIN}")) from None
    net = _decoded(
        document | {"_object": kept} if "_object" in document else kept, name, whole=False
    )
    return ElectricalNet(net, others)


def _document(content: bytes, name: str) -> dict[str, Any]:
    try:
        document = json.loads(decode_text(content, name))
        if isinstance(document, dict) and isinstance(document.get("_object"), str):
            document["_object"] = json.loads(document["_object"])
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(
            Problem(name, place, f"not valid JSON: {error.msg}; {SAVE_AGAIN}")
        ) from None
    except (ValueError, RecursionError):
        raise InputError(Problem(name, "", f"nested too deeply or damaged; {SAVE_AGAIN}")) from None
    entries = document.get("_object", document) if isinstance(document, dict) else None
    if not isinstance(entries, dict) or "bus" not in entries:
        raise InputError(Problem(name, "", f"holds no pandapower bus table; {SAVE_AGAIN}"))
    return dict(document)


def _split_table(entry: Any) -> dict[str, Any] | None:
    if not isinstance(entry, dict):
        return None
    if entry.get("_class") == "DataFrame":
        table = json.loads(entry["_object"])
        if entry.get("orient") == "split":
            return dict(table)
    elif isinstance(entry.get("in_service"), dict):  # the oldest files have bare columns
        table = entry
    else:
        return None
    index = list(next(iter(table.values()), ()))
    data = [[column[row] for column in table.values()] for row in index]
    return {"columns": list(table), "index": index, "data": data}


def _trimmed(entry: Any) -> Any:
    """The table without what the power flow does not need; None if it has no rows."""
    table = _split_table(entry)
    if table is None or entry.get("orient") != "split":
        return entry
    if not table["data"]:
        return None
    columns = table["columns"]
    if "et" in columns and "closed" in columns:  # a closed switch on a line changes nothing
        kind, closed = columns.index("et"), columns.index("closed")
        matters = [row[kind] != "l" or row[closed] is not True for row in table["data"]]
        table |= {key: list(compress(table[key], matters)) for key in ("index", "data")}
    is_kept = [column not in _DESCRIPTIVE_COLUMNS for column in columns]
    table["columns"] = list(compress(columns, is_kept))
    table["data"] = [list(compress(row, is_kept)) for row in table["data"]]
    return entry | {"_object": json.dumps(table)}


def _elements_in_service(key: str, entry: Any) -> list[Any]:
    table = _split_table(entry)
    if table is None:
        return []
    columns = table["columns"]
    if key != "controller" and not any(_BUS_COLUMN.fullmatch(str(name)) for name in columns):
        return []
    if "in_service" not in columns:
        return []
    position = columns.index("in_service")
    rows = zip(table["index"], table["data"], strict=True)
    return [index for index, row in rows if row[position]]


def _check_classes(document: Any, name: str) -> None:
    pending = [document]
    while pending:
        item = pending.pop()
        if isinstance(item, list):
            pending += [value for value in item if isinstance(value, list | dict)]
        elif isinstance(item, dict):
            pending += item.values()
            if "_module" in item and "_class" in item:
                pending.append(_checked_content(item, name))


def _checked_content(item: dict[str, Any], name: str) -> Any:
    """The JSON inside a serialised object's text, where it could name further classes."""
    kind, text = f"{item['_module']}:{item['_class']}", item.get("_object")
    if not _ALLOWED_CLASSES.fullmatch(kind):
        message = f"names the Python object {shown(kind)}, which is not loaded; remove it"
        raise InputError(Problem(name, "", message))
    if not isinstance(text, str):
        return None
    is_json = text.lstrip().startswith(("{", "["))
    if item["_class"] in ("DataFrame", "Series") and not is_json:
        raise InputError(Problem(name, "", f"a table is {shown(text)}, not data; {SAVE_AGAIN}"))
    return json.loads(text) if is_json and ("_module" in text or "\\u" in text) else None


def _decoded(document: dict[str, Any], name: str, *, whole: bool) -> Any:
    try:
        _check_classes(document, name)
    except _MALFORMED:
        raise InputError(Problem(name, "", f"a table is damaged; {SAVE_AGAIN}")) from None
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _from_json(document, name, whole)
    finally:
        logger.setLevel(level)


def _from_json(document: dict[str, Any], name: str, whole: bool) -> Any:
    try:
        from pandapower import __format_version__, from_json_string, pandapowerNet
    except ImportError:
        raise missing_extra("pandapower", name) from None
    # Making pandapower's empty tables takes a third of a second, and only conversion needs them.
    version = document.get("_object", {}).get("format_version")
    try:
        start = None if whole or version != __format_version__ else pandapowerNet({})
        return from_json_string(json.dumps(document), convert=True, empty_dict_like_object=start)
    except Exception as error:  # it raises whatever the damage happens to cause
        message = f"pandapower cannot read it ({type(error).__name__}: {str(error)[:300]})"
        raise InputError(Problem(name, "", f"{message}; {SAVE_AGAIN}")) from None
