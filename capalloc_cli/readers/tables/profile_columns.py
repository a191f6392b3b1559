"""Which columns are a profile's load, reactive load and generation, and their scales."""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.readers.findings import choice
from capalloc_cli.readers.schema import MAX_SCALE, ProfileFile
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.layout import PROFILE_LOAD_KEYS, SAMPLE_ROWS
from capalloc_cli.readers.tables.naming import Column
from capalloc_cli.readers.tables.sheets import is_number, text_of
from capalloc_cli.readers.tables.table import PREVIEW_ROWS, Question, Sample, Setting, Table, asking
from capalloc_cli.readers.tables.times import tells_time

_MOST_SHOWN = 8  # columns of a preview, or values to choose from
_PLAIN_IN_YAML = re.compile(r"(?!(?i:null|true|false|yes|no|on|off)$)[^\W\d][\w ()/.%-]*|\d[\d.]*")

LOAD, REACTIVE, GENERATION = ROLES = ("load", "reactive", "generation")
ENERGIES = ("kwh", "kvarh", "kvah")

_UNITS = {
    unit + suffix: (base + suffix, factor)
    for unit, (base, factor) in vocabulary.UNITS.items()
    if base in ("kw", "kvar", "kva")
    for suffix in ("", "h")
}
_UNIT_WORD = re.compile(r"(?:[km]|(?<![a-z]))(?:w|var|va)h?(?![a-z])")
_REACTIVE_UNITS = ("kvar", "kvarh")
# What meters and weather stations log beside the load.
_OTHER_MEASUREMENTS = (vocabulary.CURRENT | vocabulary.VOLTAGE).union(
    ("a", "amps", "volts", "hz", "frequency", "thd", "flag", "quality", "id", "weekday", "week"),
    ("temp", "temperature", "temperatura", "humidity", "price", "cost", "tariff", "holiday"),
)

LARGEST_UNITLESS_SCALE = 3.0
BASE_KEYS = {
    "load": "load_base_kw",
    "reactive": "reactive_base_kvar",
    "generation": "generation_base_kw",
}

_LEAST_REGISTER_READINGS = 48


def setting(key: str, values: Sequence[str | None]) -> Setting:
    """A key of `profile`, with its values as YAML."""
    texts = [
        value
        if value and _PLAIN_IN_YAML.fullmatch(value)
        else json.dumps(value, ensure_ascii=False)
        for value in values[:_MOST_SHOWN]
    ]
    return Setting(f"profile.{key}", texts[0] if len(texts) == 1 else choice(*texts))


def preview(table: Table, roles: dict[str, list[Column]]) -> Sample:
    """The first rows, under their headers and what each column would be read as."""
    role_of = {column.index: role for role, columns in roles.items() for column in columns}
    first = sorted(table.columns, key=lambda column: column.index not in role_of)[:_MOST_SHOWN]
    shown = [column for column in table.columns if column in first]
    return Sample(
        table.sheet,
        tuple(column.title or str(column.index + 1) for column in shown),
        tuple(f"[{role_of.get(column.index, '-')}]" for column in shown),
        [[text_of(row[column.index]) for column in shown] for row in table.rows[:PREVIEW_ROWS]],
    )


@dataclass(frozen=True, eq=False)
class Roles:
    columns: dict[str, list[Column]]  # by role, to be added up; a guess while there are questions
    unread: list[Column]  # of numbers


def unit_of(column: Column) -> tuple[str | None, float]:
    """kw, kwh, kvar, kvarh, kva, kvah or pu, and the column's unit as a multiple of it."""
    if column.meaning.unit and column.meaning.base_unit == "pu":
        return vocabulary.UNITS[column.meaning.unit]
    words = headers.plain_words(column.title)
    units = {word for word in words if word in _UNITS} or {*_UNIT_WORD.findall(" ".join(words))}
    return _UNITS[units.pop()] if len(units) == 1 else (None, 1)


def assign_roles(table: Table, options: ProfileFile, questions: list[Question]) -> Roles:
    """With `load_column`, only the columns that the user names are read."""
    free = [column for column in table.columns if _is_measured(table, column)]
    columns: dict[str, list[Column]] = {}
    for role in ROLES:
        wanted = getattr(options, f"{role}_column")
        for name in [wanted] if isinstance(wanted, str) else wanted or []:
            taken = [column for others in columns.values() for column in others]
            found = [column for column in _named(table, name) if column not in taken]
            if len(found) != 1:
                count = (
                    "several columns are"
                    if found
                    else "no other column is"
                    if taken
                    else "no column is"
                )
                problem = table.header_problem(
                    f"profile.{role}_column: {count} headed {name[:60]!r}"
                )
                found = found or free or table.columns
                questions.append(
                    asking(problem, _suggest(role, found, table, or_none=role != LOAD))
                )
            columns.setdefault(role, []).append(found[0])
            free = [column for column in free if column != found[0]]
    if LOAD not in columns:
        columns = _by_headers(table, free, columns.keys(), questions) | columns
    taken = [column for others in columns.values() for column in others]
    return Roles(columns, [column for column in free if column not in taken])


def name_of(column: Column, table: Table) -> str:
    """Its header, or its place from 1 where that would not single it out."""
    is_unique = sum(_plain(other.title) == _plain(column.title) for other in table.columns) == 1
    return (
        column.title
        if is_unique and re.fullmatch(r"[^<>|]+", column.title)
        else str(column.index + 1)
    )


def role_by_header(column: Column) -> str | None:
    if column.key == headers.GENERATION_KVAR:
        return None
    if column.key == "q_kvar" or unit_of(column)[0] in _REACTIVE_UNITS:
        return REACTIVE
    words = set(headers.plain_words(column.title))
    if column.key == headers.GENERATION:
        return GENERATION
    if words & vocabulary.REACTIVE and words <= vocabulary.REACTIVE | vocabulary.SCALE | {"pu"}:
        return REACTIVE
    return LOAD if column.key in PROFILE_LOAD_KEYS else None


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _named(table: Table, name: str) -> list[Column]:
    found = [c for c in table.columns if _plain(name) in (_plain(c.title), _plain(c.header))]
    return found or [c for c in table.columns if str(c.index + 1) == name.strip()]


def _suggest(role: str, columns: list[Column], table: Table, *, or_none: bool = False) -> Setting:
    names = [name_of(column, table) for column in columns]
    return setting(f"{role}_column", [None, *names] if or_none else names)


def _is_measured(table: Table, column: Column) -> bool:
    """Numbers, other than times, durations and a count of the rows."""
    stride = max(len(table.rows) // SAMPLE_ROWS, 1)
    cells = [row[column.index] for row in table.rows[::stride]]
    if role_by_header(column):
        return True
    if tells_time(column) or column.key == headers.HOURS or not any(map(is_number, cells)):
        return False
    if (
        len(table.columns) > 1
        and len(cells) > 2
        and all(str(c).removesuffix(".0").isdecimal() for c in cells)
    ):
        return not (np.diff(np.array(cells, float)) == stride).all()
    return True


def _by_headers(
    table: Table, free: list[Column], named: Collection[str], questions: list[Question]
) -> dict[str, list[Column]]:
    found = {role: [c for c in free if role_by_header(c) == role] for role in ROLES}
    found[LOAD] = [c for c in found[LOAD] if c.key != headers.APPARENT_POWER] or found[LOAD]
    others = [column for column in free if role_by_header(column) is None]
    # A column that never changes is a meter's number, or a channel not in use.
    others = [c for c in others if len(set(table.cells(c))) > 1 or unit_of(c)[0]] or others
    reasons = [
        f"{' and '.join(map(str, columns[:4]))} each give the {role}"
        for role, columns in found.items()
        if len(columns) > 1 and role not in named
    ]
    powers = [column for column in others if unit_of(column)[0] or column.key == headers.WEIGHTY]
    if found[LOAD]:
        unclear = [c for c in others if c in powers or _may_matter(c, table)]
        reasons += [
            f"{column} may hold load, generation or durations, but is not understood"
            for column in unclear[:4]
        ]
    else:
        unclear = []
        found[LOAD] = [*powers, *(c for c in others if c not in powers)] or free or table.columns
        if len(others) != 1:
            reasons.append("no header says which column is the load")
    found = {
        role: columns
        for role, columns in found.items()
        if role == LOAD or (columns and role not in named and columns[0] not in found[LOAD])
    }
    answers = [_suggest(role, columns, table) for role, columns in found.items()]
    if unclear and GENERATION not in (*found, *named):
        answers.append(_suggest(GENERATION, unclear, table, or_none=True))
    questions += [asking(table.header_problem(reason), *answers) for reason in reasons]
    return {role: columns[:1] for role, columns in found.items()}


def _may_matter(column: Column, table: Table) -> bool:
    terms = set(headers.plain_words(column.title))
    is_unknown = column.key == headers.UNKNOWN and not terms & _OTHER_MEASUREMENTS
    return is_unknown and len(set(table.cells(column))) > 1


def as_number(column: Column) -> Column:
    """With no more meaning than the reading of its cells needs."""
    meaning = column.meaning
    return column if meaning.is_quantity else replace(column, meaning=replace(meaning, key="load"))


class UnusableColumn(Exception):
    """What is wrong with it, as the end of a sentence about it."""


@dataclass(frozen=True, eq=False)
class Readings:
    role: str
    column: Column  # the first, where several were added up
    values: Floats  # in kW, kvar or their hours, where the header gives a unit
    in_percent: bool  # by the cells' own sign


def scales_of(
    readings: Readings, base: float | None, row_hours: Floats | None, peak_scale: float = 1.0
) -> tuple[Floats, str]:
    """The scales, and how they were found. Without a `base`, a power peaks at `peak_scale`."""
    column, values, key = readings.column, readings.values, f"profile.{BASE_KEYS[readings.role]}"
    unit = unit_of(column)[0]
    how = "has no unit, and is" if unit is None and column.key != headers.SCALE else "is"
    if _is_register(values) and unit in ENERGIES and row_hours is not None:
        values, how = (
            np.append(values[1] - values[0], np.diff(values)),
            "is a running total, so its rise is",
        )
    if unit in ENERGIES and row_hours is not None:
        values, how = values / row_hours, f"{how} energy per interval, and as power is"
    elif unit in ENERGIES and base is not None:
        raise UnusableColumn("is an energy, and the rows have no times; set profile.step_hours")
    peak = float(values.max())
    is_power = unit not in (None, "pu")
    if unit is None and column.key != headers.SCALE and not readings.in_percent:
        is_power = base is not None or abs(values).max() > LARGEST_UNITLESS_SCALE
    if not is_power:
        if base is not None:
            raise UnusableColumn(f"is a scale, so {key} cannot apply; remove it")
        how += f" taken as a scale (highest {peak:g})"
    elif base is not None:
        values, how = (
            values / base,
            f"{how} divided by {base:g} {'kvar' if readings.role == REACTIVE else 'kW'}",
        )
    elif readings.role == REACTIVE and peak <= -values.min():
        raise UnusableColumn(
            f"is mostly leading or nil, so its peak cannot stand for the network's kvar; check "
            f"its sign, or set {key} to the reading at which the loads draw their own kvar"
        )
    else:
        values = values / (peak or 1) * peak_scale
        how += f" divided by its peak, which is thus scale {peak_scale:g} ({key} sets another)"
    if abs(values).max() > MAX_SCALE:
        raise UnusableColumn(f"gives a scale above {MAX_SCALE:g}; check its unit and {key}")
    return values, how


def reactive_from_power_factor(load: Floats, power_factor: Floats) -> Floats:
    """A negative power factor is leading."""
    factor = power_factor / (100 if abs(power_factor).max() > LARGEST_UNITLESS_SCALE else 1)
    if ((factor == 0) | (abs(factor) > 1)).any():
        raise UnusableColumn("must hold power factors above 0 and up to 1; mend it")
    return np.asarray(load * np.sqrt(1 - factor**2) / factor)


def _is_register(values: Floats) -> bool:
    rises = np.diff(values)
    return len(values) > _LEAST_REGISTER_READINGS and bool(
        (rises >= 0).all() and (rises > 0).mean() > 0.5
    )
