"""The matrices of a MATPOWER case, from a .m or a .mat file."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.bus_limit import check_bus_count, may_be_over_limit
from capalloc_cli.readers.case.schema import MAX_BUSES
from capalloc_cli.readers.formats.matpower.columns import BRANCH, BUS, GEN
from capalloc_cli.readers.formats.matpower.expressions import Struct, Unknown
from capalloc_cli.readers.formats.matpower.mat_file import is_mat_file, read_mat_file
from capalloc_cli.readers.formats.matpower.script import Script
from capalloc_cli.readers.text import decode_text, detect_encoding

_LEAST_COLUMNS = {"bus": len(BUS), "gen": GEN["GEN_STATUS"], "branch": len(BRANCH)}
_NOT_MODELLED = {
    **dict.fromkeys(("dcline", "busdc", "convdc", "branchdc"), "DC elements"),
    **dict.fromkeys(
        ("bus3p", "buslink", "gen3p", "line3p", "load3p", "shunt3p", "xfmr3p"),
        "unbalanced three-phase elements",
    ),
}
_USED_FIELDS = frozenset(("baseMVA", *_LEAST_COLUMNS, *_NOT_MODELLED))
_CASE_FIELDS = frozenset(("baseMVA", *_LEAST_COLUMNS))
_NARROW = 10  # a bus matrix with fewer columns is no slip of the pen
_FIRST_BUS_ROW = re.compile(
    r"bus(?<!\wbus)[ \t]*+=[ \t]*+\[(?:\s|%.*+|\.\.\.)*+([-+0-9.,eE \t]++)[;\n%]"
)
_BUS_NUMBER = re.compile(r"[\n\[][ \t]*+([0-9]++)")
_CASE_SIGN = re.compile(r"mpc\.version|function\s*+\[\s*+baseMVA[\s,]++bus[\s,]++gen\b")
_CASE_STATEMENT = re.compile(
    r"^[ \t]*+(?:function\b[^\n:=]*+=|\w++\.(?:baseMVA|bus)[ \t]*+=)", re.MULTILINE
)


@dataclass(frozen=True, eq=False)
class MatpowerCase:
    """As MATPOWER holds it once every statement has run: MW, and per unit on `base_mva`."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats


def looks_like_matpower(content: bytes) -> bool:
    start = content[: 2**16]
    text = start.decode(detect_encoding(start), errors="replace").replace("\r", "\n")
    return is_mat_file(content) or bool(_CASE_STATEMENT.search(text))


def is_meant_for_matpower(content: bytes, name: str) -> bool:
    """Whether a MATLAB file is a MATPOWER case, sound or not, rather than its author's matrices."""
    if is_mat_file(content):
        fields = _case_among(read_mat_file(content, name), name)
        bus = fields.get("bus")
        is_narrow = isinstance(bus, np.ndarray) and 0 < bus.shape[1] < _NARROW
        return fields.keys() >= _CASE_FIELDS and not is_narrow
    text = content.decode(detect_encoding(content), errors="replace").replace("\r", "\n")
    if (row := _FIRST_BUS_ROW.search(text)) and len(row[1].replace(",", " ").split()) < _NARROW:
        return False
    return (
        name.lower().endswith(".mat")  # for its error
        or bool(_CASE_SIGN.search(text))
        or all(re.search(rf"{field}[ \t]*+=", text) for field in _CASE_FIELDS)
    )


def read_matpower_case(content: bytes, name: str) -> MatpowerCase:
    if is_mat_file(content) or (name.lower().endswith(".mat") and not looks_like_matpower(content)):
        return _checked(_case_among(read_mat_file(content, name), name), name, lambda field: "")
    text = decode_text(content, name)
    if may_be_over_limit(text, "\n") and (first := _FIRST_BUS_ROW.search(text)):
        rows = _BUS_NUMBER.finditer(text, first.start(), text.find("]", first.end()))
        check_bus_count((row[1] for row in rows), name)
    script = Script(text, name, _USED_FIELDS)
    return _checked(script.run(), name, script.place_of)


def _case_among(variables: Struct, name: str) -> Struct:
    cases = {k: v for k, v in variables.items() if isinstance(v, dict) and "baseMVA" in v}
    if len(cases) > 1 and "mpc" not in cases:
        message = f"holds several cases ({', '.join(cases)}); save one alone, or call it mpc"
        raise InputError(Problem(name, "", message))
    return cases.get("mpc") or next(iter(cases.values()), variables)


def _checked(fields: Struct, name: str, place_of: Callable[[str], str]) -> MatpowerCase:
    if not _USED_FIELDS & fields.keys():
        message = "holds no MATPOWER case: it must set mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch"
        raise InputError(Problem(name, "", message))
    problems = [
        Problem(name, place_of(field), f"mpc.{field} {error}")
        for field in ("baseMVA", *_LEAST_COLUMNS, *_NOT_MODELLED)
        if (error := _error_in(field, fields))
    ]
    if problems:
        raise InputError(*problems)
    matrices = {field: np.asarray(fields[field], float) for field in _LEAST_COLUMNS}
    for field, matrix in matrices.items():
        if not matrix.size:
            matrices[field] = np.zeros((0, _LEAST_COLUMNS[field]))
    return MatpowerCase(np.asarray(fields["baseMVA"], float).item(), **matrices)


def _error_in(field: str, fields: Struct) -> str | None:
    value = fields.get(field)
    if field in _NOT_MODELLED:
        if value is None or (isinstance(value, np.ndarray) and not value.size):
            return None
        return (
            f"holds {_NOT_MODELLED[field]}, which are not modelled; "
            "replace them with loads and generators"
        )
    if value is None:
        return "is missing"
    if not isinstance(value, np.ndarray) or np.iscomplexobj(value):
        return "is not a matrix of real numbers" + (
            f": {value.error}" if isinstance(value, Unknown) and value.error.offset else ""
        )
    if field == "baseMVA":
        is_valid = value.size == 1 and 0 < value.item() < np.inf
        return None if is_valid else f"must be one positive number, not {value.flat[:3].tolist()}"
    if field == "bus" and (not value.size or len(value) > MAX_BUSES):
        return f"must have from 1 to {MAX_BUSES:,} rows, not {len(value):,}"
    if value.size and value.shape[1] < _LEAST_COLUMNS[field]:
        return f"has {value.shape[1]} columns; it needs at least {_LEAST_COLUMNS[field]}"
    return None
