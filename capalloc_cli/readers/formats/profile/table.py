"""A profile's table: a load column, and perhaps one of generation and one of durations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.study import Profile
from capalloc_cli.model.words import listed
from capalloc_cli.readers.case.schema import LEAP_YEAR_HOURS, MAX_SCALE, YEAR_HOURS, DecimalMark
from capalloc_cli.readers.formats.tables import headers
from capalloc_cli.readers.formats.tables.cells import CellReader
from capalloc_cli.readers.formats.tables.document import (
    TableFindings,
    no_header_error,
    open_document,
)
from capalloc_cli.readers.formats.tables.kinds import check_single
from capalloc_cli.readers.formats.tables.layout import Table
from capalloc_cli.readers.formats.tables.naming import Column, ColumnNames
from capalloc_cli.readers.formats.tables.options import TableOptions
from capalloc_cli.readers.formats.tables.quantities import Quantities
from capalloc_cli.readers.formats.tables.sheet import looks_numeric
from capalloc_cli.readers.formats.tables.vocabulary import UNITS

ROWS_PER_HOUR = (1, 2, 4, 6, 12, 60)
LARGEST_UNITLESS_SCALE = 3.0

_LOAD_KEYS = (headers.SCALE, headers.LOAD, "p_kw", headers.APPARENT_POWER)


@dataclass(frozen=True, eq=False)
class ProfileTable:
    profile: Profile  # each row its own level, until it is reduced
    notes: tuple[str, ...]


def read_profile(
    content: bytes,
    name: str,
    *,
    hours_per_row: float | None = None,
    load_base: float | None = None,
    generation_base: float | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
) -> ProfileTable:
    """`load_base` and `generation_base` are the kW that stand for scale 1; by default, the peak."""
    findings = TableFindings()
    table = _find_table(content, name, sheet)
    findings.take_layout(table)
    quantities = Quantities(table, CellReader([table], decimal, findings), TableOptions(), findings)
    load, generation = _pick_columns(quantities)
    hours = _durations(quantities) if hours_per_row is None else None
    # A cell such as "n/a", alone among the rows, is a missing value and not a remark.
    for number in table.skipped.get("text", ()):
        if table.rows and table.row_numbers[0] < number < table.row_numbers[-1]:
            findings.problems.append(table.sheet.problem(number, f"no value in {load}"))
    scale = _scales(quantities, load, load_base, "load_base_kw")
    generation_scale = np.ones(len(scale))
    if generation:
        key = "generation_base_kw"
        generation_scale = _scales(quantities, generation, generation_base, key)
    findings.raise_problems()
    if hours is None:
        hours = np.full(len(scale), row_hours(len(scale), hours_per_row, name))
    findings.note(
        table, f"{len(scale):,} rows of {hours.sum():,.6g} hours in all; times are not read."
    )
    profile = Profile(scale, generation_scale, hours, level=np.arange(len(scale)))
    return ProfileTable(profile, tuple(findings.notes))


def row_hours(row_count: int, hours_per_row: float | None, file: str) -> float:
    """The hours of a year that each row stands for."""
    if hours_per_row is not None:
        if 0 < row_count * hours_per_row <= LEAP_YEAR_HOURS * (1 + 1e-4):
            return hours_per_row
        fault = f"{row_count:,} rows of {hours_per_row:g} hours do not fit in a year"
    else:
        for per_hour in ROWS_PER_HOUR:
            if row_count in (YEAR_HOURS * per_hour, LEAP_YEAR_HOURS * per_hour):
                return 1 / per_hour
        fault = f"has {row_count:,} rows, and a year of hours has {YEAR_HOURS} or {LEAP_YEAR_HOURS}"
    cure = f"set profile.hours_per_row to {YEAR_HOURS / max(row_count, 1):.6g} to make them a year"
    raise InputError(Problem(file, "", f"{fault}; mend the rows, or {cure}"))


def _is_header(columns: Sequence[Column]) -> bool:
    return any(column.key in _LOAD_KEYS for column in columns)


def _find_table(content: bytes, name: str, sheet: str | None) -> Table:
    document = open_document(content, name, _is_header, ColumnNames(), sheets=sheet)
    # A workbook may hold the network too.
    tables = [table for table in document.tables if not table.used.keys() & {"from", "bus"}]
    if not document.tables and len(document.other_sheets) == 1:
        rows = [row for row in document.other_sheets[0].rows if any(row)]
        if all(len(row) == 1 and looks_numeric(row[0]) for row in rows[:100]):
            given = [[Column(0, "", headers.Meaning(headers.LOAD))]]
            bare = open_document(
                content, name, _is_header, ColumnNames(), given=given, sheets=sheet
            )
            tables = bare.tables
    if not tables:
        cure = "head the columns `scale` or `Load (kW)`, and `generation_scale` if there is one"
        raise no_header_error(document, ("the load",), cure)
    check_single(tables, "a profile")
    if not tables[0].rows and not tables[0].problems:
        raise InputError(tables[0].header_problem("there are no rows under this header"))
    return tables[0]


def _pick_columns(quantities: Quantities) -> tuple[Column, Column | None]:
    table = quantities.table
    loads = [column for column in table.columns if column.key in _LOAD_KEYS]
    if len(loads) > 1:
        loads = [column for column in loads if column.key != headers.APPARENT_POWER] or loads
    generation = [column for column in table.columns if column.key == headers.GENERATION]
    for role, columns in (("load", loads), ("generation", generation)):
        if len(columns) > 1:
            quantities.refuse(f"{' and '.join(map(str, columns))} each give the {role}; keep one")
    unread = []
    for column in table.columns:
        if column.key == headers.WEIGHTY:
            quantities.refuse(
                f"{column} may hold load or generation, but is not understood; "
                "delete it, or head it as in `Load (kW)` or `Generation (pu)`"
            )
        elif column not in loads + generation and column.key not in (
            headers.SKIPPED,
            headers.HOURS,
        ):
            unread += [repr(column.header[:60])] if column.header else []
    if unread:
        quantities.findings.note(table, f"columns not read: {listed(unread)}.")
    return loads[0], generation[0] if generation else None


def _filled(quantities: Quantities, column: Column) -> Floats:
    values = quantities.cells.numbers(quantities.table, column)
    quantities.refuse_rows(np.isnan(values), f"no value in {column}; write 0 if that is meant")
    quantities.refuse_rows(values < 0, f"{column} is negative; it must be 0 or more")
    return np.where(np.isfinite(values), values, 0)


def _durations(quantities: Quantities) -> Floats | None:
    """The hours of each row, unless the column called "hours" only counts the rows."""
    column = quantities.table.used.get(headers.HOURS)
    if column is None or not all(map(looks_numeric, quantities.table.cells(column)[:1])):
        return None
    hours = _filled(quantities, column)
    if (
        len(hours) > 2
        and hours[1] - hours[0] == hours[2] - hours[1]
        and 0 < hours[1] - hours[0] <= 1
    ):
        return None
    if hours.sum() > LEAP_YEAR_HOURS * (1 + 1e-4):
        quantities.refuse(f"{column} adds up to {hours.sum():g}, more than the hours of a year")
    return hours


def _scales(quantities: Quantities, column: Column, base_kw: float | None, base_key: str) -> Floats:
    meaning = column.meaning
    values = _filled(quantities, column) * (UNITS[meaning.unit][1] if meaning.unit else 1)
    peak = float(values.max(initial=0))
    is_unitless = meaning.unit is None and column.key != headers.SCALE
    is_power = meaning.base_unit not in (None, "pu")
    if is_unitless:
        cells = quantities.table.cells(column)
        in_percent = any(isinstance(cell, str) and cell.endswith("%") for cell in cells[:10])
        is_power = not in_percent and (base_kw is not None or peak > LARGEST_UNITLESS_SCALE)
    subject = f"{column} has no unit, and is" if is_unitless else f"{column} is"
    if not is_power:
        if base_kw is not None:
            quantities.refuse(f"{column} is a scale, so profile.{base_key} cannot apply; remove it")
        reading = f"taken as a scale (highest {peak:g})"
    elif base_kw is None:
        values = values / (peak or 1)
        reading = f"divided by its peak, which is thus scale 1 (profile.{base_key} sets another)"
    else:
        if meaning.base_unit == "kwh" and len(values) not in (YEAR_HOURS, LEAP_YEAR_HOURS):
            quantities.refuse(f"{column} is an energy, and the rows are not hours; give it in kW")
        values = values / base_kw
        reading = f"divided by {base_kw:g} kW"
    quantities.refuse_rows(values > MAX_SCALE, f"{column} gives a scale above {MAX_SCALE:g}")
    quantities.findings.note(quantities.table, f"{subject} {reading}.")
    return values
