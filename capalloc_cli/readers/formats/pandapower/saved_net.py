"""The electrical tables and settings of a pandapower file, in the terms of pandapower 3."""

import re
from dataclasses import dataclass
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.pandapower.json_file import (
    SAVE_AGAIN,
    Table,
    plain,
    reading,
    table_of,
)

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


@dataclass(frozen=True)
class SavedNet:
    tables: dict[str, Table]
    settings: dict[str, Any]
    version: tuple[int, ...]  # of the file's format; empty if it does not say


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
            table = table_of(entries[key])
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
            table = table_of(entry)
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
    table = table_of(entry)
    if table is None:
        return dict(entry.items())
    return {key: cells[0] for key, cells in table.columns.items() if cells}


def _modernise(key: str, table: Table) -> None:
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


def _name_tap_changers(table: Table) -> None:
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
