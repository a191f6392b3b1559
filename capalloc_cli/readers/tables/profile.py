"""A profile's table as scales and hours: a list of scales, or a meter export."""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.study import Profile
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.levels import row_hours
from capalloc_cli.readers.findings import MAX_PROBLEMS, Findings, choice
from capalloc_cli.readers.schema import LEAP_YEAR_HOURS, MAX_SCALE, YEAR_HOURS, ProfileFile
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.layout import (
    PROFILE_LOAD_KEYS,
    SAMPLE_ROWS,
    find_profile_table,
    profile_fit_score,
)
from capalloc_cli.readers.tables.naming import Column
from capalloc_cli.readers.tables.sheets import is_number, split_text, text_of
from capalloc_cli.readers.tables.table import (
    PREVIEW_ROWS,
    DataTable,
    Preview,
    Question,
    Setting,
    TableReader,
    asking,
    decimal_mark,
)
from capalloc_cli.readers.tables.times import (
    Timeline,
    one_row_an_interval,
    read_times,
    tells_time,
    timeline,
)
from capalloc_cli.readers.tables.workbook import read_workbook
from capalloc_cli.readers.text import decode_text, is_workbook

_MOST_SHOWN = 8  # columns of a preview, or values to choose from
_PLAIN_IN_YAML = re.compile(r"(?!(?i:null|true|false|yes|no|on|off)$)[^\W\d][\w ()/.%-]*|\d[\d.]*")

LOAD, REACTIVE, GENERATION = "load", "reactive", "generation"
BASE_KEYS = {LOAD: "load_base_kw", REACTIVE: "reactive_base_kvar", GENERATION: "generation_base_kw"}
_Roles = dict[str, list[Column]]  # the columns that are added up for each of the three

_UNITS = {
    unit + suffix: (base + suffix, factor)
    for unit, (base, factor) in vocabulary.UNITS.items()
    if base in ("kw", "kvar", "kva")
    for suffix in ("", "h")
}
_UNIT_WORD = re.compile(r"(?:[km]|(?<![a-z]))(?:w|var|va)h?(?![a-z])")
# What meters and weather stations log beside the load.
_OTHER_MEASUREMENTS = (vocabulary.CURRENT | vocabulary.VOLTAGE).union(
    ("a", "amps", "volts", "hz", "frequency", "thd", "flag", "quality", "id", "weekday", "week"),
    ("temp", "temperature", "temperatura", "humidity", "price", "cost", "tariff", "holiday"),
)
_NO_READING = {"n/a", "na", "nan", "null", "none", "#n/a", "?", "missing", "no data", "bad"}
_ENERGIES = ("kwh", "kvarh", "kvah")
_LARGEST_UNITLESS_SCALE = 3.0
_LEAST_REGISTER_READINGS = 48


@dataclass(frozen=True, eq=False)
class ProfileTable:
    profile: Profile  # each row its own level, until it is reduced
    step_hours: float | None  # where timestamps gave it
    notes: tuple[str, ...]


def read_profile(content: bytes, name: str, **keys: Any) -> ProfileTable:
    """The profile in a text file or a workbook. `keys` are those of `ProfileFile`."""
    options, questions = ProfileFile(**keys), list[Question]()
    table = _table_in(content, name, options.sheet)
    table = one_row_an_interval(table, checks_layout=options.read_times)
    roles = _assign_roles(table, options, questions)
    is_guess = bool(questions)
    try:
        read = _ProfileReader(table, roles, options, questions).read()
    except InputError:
        if not is_guess:  # flaws in a column that was only guessed at would mislead
            raise
    if questions:
        first, *others = questions
        raise InputError(asking(first, *first.answers, _preview(table, roles)), *others)
    return read


def _table_in(content: bytes, file: str, sheet: str | None) -> DataTable:
    if not is_workbook(content):
        sheets = [split_text(decode_text(content, file), file, profile_fit_score)]
    else:
        sheets = read_workbook(content, file)
        names = listed([repr(each.name) for each in sheets], most=30)
        if sheet:
            sheets = [s for s in sheets if s.name.strip().casefold() == sheet.strip().casefold()]
        if sheet and not sheets:
            raise InputError(Problem(file, "", f"no sheet {sheet!r}; profile.sheet may be {names}"))
    tables = list(filter(None, map(find_profile_table, sheets)))
    if not tables:
        raise InputError(Problem(file, "", "there are no rows of numbers; give one for each hour"))
    if not any(table.rows for table in tables):
        none = tables[0].header_problem("there are no rows under this header")
        raise InputError(*(tables[0].problems[:MAX_PROBLEMS] or [none]))
    tables = [table for table in tables if table.rows]
    tables = [t for t in tables if not t.used.keys() & {"r_ohm", "bus"}] or tables  # the network's
    table, *rivals = [t for t in tables if t.used.keys() & PROFILE_LOAD_KEYS] or tables
    if rivals:
        choices = [each.sheet.name for each in (table, *rivals)]
        message = f"any of the sheets {listed([*map(repr, choices)])} may hold the profile"
        answers = _setting("sheet", choices), _preview(table, {})
        raise InputError(table.header_problem(message, *answers))
    return table


def _setting(key: str, values: Sequence[str | None]) -> Setting:
    """A key of `profile`, with its values as YAML."""
    texts = list(map(_as_yaml, values[:_MOST_SHOWN]))
    return Setting(f"profile.{key}", texts[0] if len(texts) == 1 else choice(*texts))


def _as_yaml(value: str | None) -> str:
    is_plain = value and _PLAIN_IN_YAML.fullmatch(value)
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)


def _preview(table: DataTable, roles: _Roles) -> Preview:
    """The first rows, under their headers and what each column would be read as."""
    role_of = {column.index: role for role, columns in roles.items() for column in columns}
    first = sorted(table.columns, key=lambda column: column.index not in role_of)[:_MOST_SHOWN]
    shown = [column for column in table.columns if column in first]
    return Preview(
        table.sheet,
        tuple(column.title or str(column.index + 1) for column in shown),
        tuple(f"[{role_of.get(column.index, '-')}]" for column in shown),
        [[text_of(row[column.index]) for column in shown] for row in table.rows[:PREVIEW_ROWS]],
    )


def _unit_of(column: Column) -> tuple[str | None, float]:
    """kw, kwh, kvar, kvarh, kva, kvah or pu, and the column's unit as a multiple of it."""
    if column.meaning.unit and column.meaning.base_unit == "pu":
        return vocabulary.UNITS[column.meaning.unit]
    words = headers.plain_words(column.title)
    units = {word for word in words if word in _UNITS} or {*_UNIT_WORD.findall(" ".join(words))}
    return _UNITS[units.pop()] if len(units) == 1 else (None, 1)


def _assign_roles(table: DataTable, options: ProfileFile, questions: list[Question]) -> _Roles:
    """The columns to read: by their headers, or with `load_column` only those named."""
    free = [column for column in table.columns if _is_measured(table, column)]
    roles: _Roles = {}
    for role in BASE_KEYS:
        wanted = getattr(options, f"{role}_column")
        for name in [wanted] if isinstance(wanted, str) else wanted or []:
            found = [column for column in _named(table, name) if column not in _taken(roles)]
            if len(found) != 1:
                none = "no other column is" if roles else "no column is"
                count = "several columns are" if found else none
                found = found or free or table.columns
                message = f"profile.{role}_column: {count} headed {name[:60]!r}"
                answer = _suggest(role, found, table, or_none=role != LOAD)
                questions.append(table.header_problem(message, answer))
            roles.setdefault(role, []).append(found[0])
            free = [column for column in free if column != found[0]]
    return roles if LOAD in roles else _by_headers(table, free, roles.keys(), questions) | roles


def _taken(roles: _Roles) -> list[Column]:
    return [column for columns in roles.values() for column in columns]


def _name_of(column: Column, table: DataTable) -> str:
    """A column's header, or its place from 1 where the header would not single it out."""
    is_unique = sum(_plain(other.title) == _plain(column.title) for other in table.columns) == 1
    is_usable = is_unique and re.fullmatch(r"[^<>|]+", column.title)
    return column.title if is_usable else str(column.index + 1)


def _role_by_header(column: Column) -> str | None:
    if column.key == headers.GENERATION_KVAR:
        return None
    if column.key == "q_kvar" or _unit_of(column)[0] in ("kvar", "kvarh"):
        return REACTIVE
    words = set(headers.plain_words(column.title))
    if column.key == headers.GENERATION:
        return GENERATION
    if words & vocabulary.REACTIVE and words <= vocabulary.REACTIVE | vocabulary.SCALE | {"pu"}:
        return REACTIVE
    return LOAD if column.key in PROFILE_LOAD_KEYS else None


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def _named(table: DataTable, name: str) -> list[Column]:
    found = [c for c in table.columns if _plain(name) in (_plain(c.title), _plain(c.header))]
    return found or [c for c in table.columns if str(c.index + 1) == name.strip()]


def _suggest(
    role: str, columns: list[Column], table: DataTable, *, or_none: bool = False
) -> Setting:
    names = [_name_of(column, table) for column in columns]
    return _setting(f"{role}_column", [None, *names] if or_none else names)


def _is_measured(table: DataTable, column: Column) -> bool:
    """Whether a column holds numbers other than times, durations and a count of the rows."""
    stride = max(len(table.rows) // SAMPLE_ROWS, 1)
    cells = [row[column.index] for row in table.rows[::stride]]
    if _role_by_header(column):
        return True
    if tells_time(column) or column.key == headers.HOURS or not any(map(is_number, cells)):
        return False
    is_whole = len(cells) > 2 and all(str(cell).removesuffix(".0").isdecimal() for cell in cells)
    is_count = (
        is_whole and len(table.columns) > 1 and all(np.diff(np.array(cells, float)) == stride)
    )
    return not is_count


def _by_headers(
    table: DataTable, free: list[Column], named: Collection[str], questions: list[Question]
) -> _Roles:
    found = {role: [c for c in free if _role_by_header(c) == role] for role in BASE_KEYS}
    found[LOAD] = [c for c in found[LOAD] if c.key != headers.APPARENT_POWER] or found[LOAD]
    others = [column for column in free if _role_by_header(column) is None]
    # A column that never changes is a meter's number, or a channel not in use.
    others = [c for c in others if len(set(table.cells(c))) > 1 or _unit_of(c)[0]] or others
    reasons = [
        f"{' and '.join(map(str, columns[:4]))} each give the {role}"
        for role, columns in found.items()
        if len(columns) > 1 and role not in named
    ]
    powers = [column for column in others if _unit_of(column)[0] or column.key == headers.RELEVANT]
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
    questions += [table.header_problem(reason, *answers) for reason in reasons]
    return {role: columns[:1] for role, columns in found.items()}


def _may_matter(column: Column, table: DataTable) -> bool:
    terms = set(headers.plain_words(column.title))
    is_unknown = column.key == headers.UNKNOWN and not terms & _OTHER_MEASUREMENTS
    return is_unknown and len(set(table.cells(column))) > 1


class _ProfileReader(TableReader):
    decimal_key = "profile.decimal"

    def __init__(
        self, table: DataTable, roles: _Roles, options: ProfileFile, questions: list[Question]
    ) -> None:
        self._roles, self._options, self._questions = roles, options, questions
        self._others = [column for column in table.columns if column not in _taken(roles)]
        table.used = {f"{column.index}": column for column in _taken(roles)}
        mark = decimal_mark([table], options.decimal)
        super().__init__(table, Findings(), mark, options.decimal is not None)

    def read(self) -> ProfileTable:
        options = self._options
        self.report_layout()
        readings = {role: self._readings(role) for role in self._roles}
        hours = self._durations() if options.hours_per_row is None else None
        line = self._timeline(readings) if hours is None and options.read_times else None
        for role, columns in self._roles.items():
            if line:
                readings[role] = readings[role][line.rows]
            else:
                message = f"no value in {columns[0]}; write 0 if that is meant"
                self.refuse_rows(np.isnan(readings[role]), message)
        self.raise_problems()
        count = len(readings[LOAD])
        intervals = line.row_hours if line else hours
        if hours is None:
            hours = self._year_hours(count, line)
        if intervals is None and (options.step_hours or (options.hours_per_row or hours[0]) <= 1):
            intervals = np.full(count, options.step_hours or hours[0])
        scales = self._scales(readings, intervals)
        self._note_unread()
        for note in line.notes if line else ():
            self.note(note)
        rows = f"{line.span()} stand for" if line else f"{count:,} rows of"
        self.note(f"{rows} {hours.sum():,.6g} hours in all.")
        generation = scales.get(GENERATION, np.ones(count))
        profile = Profile(scales[LOAD], generation, hours, np.arange(count), scales.get(REACTIVE))
        return ProfileTable(profile, line.step_hours if line else None, (*self.findings.notes,))

    def _readings(self, role: str) -> Floats:
        """The sum of the role's columns: in kW, kvar, kWh or kvarh, if the header has a unit."""
        table, columns, total = self.table, self._roles[role], np.zeros(len(self.table.rows))
        if len({_unit_of(column)[0] for column in columns}) > 1:
            self.refuse(f"{' and '.join(map(str, columns))} differ in unit, so cannot be added up")
        for column in columns:
            absent = {c for c in set(table.cells(column)) if str(c).casefold() in _NO_READING}
            for row in table.rows if absent else ():
                if row[column.index] in absent:
                    row[column.index] = ""
            total += self.numbers(column) * _unit_of(column)[1]
        if role != REACTIVE:
            cure = "give load and generation apart, each 0 or more"
            self.refuse_rows(total < 0, f"{columns[0]} is negative; {cure}")
        return total

    def _durations(self) -> Floats | None:
        """The hours of each row, unless the column called "hours" only counts the rows."""
        table = self.table
        column = next((c for c in table.columns if c.key == headers.HOURS), None)
        if not (column and column in self._others and any(map(is_number, table.cells(column)[:2]))):
            return None
        hours = self.numbers(column)
        has_three = np.isfinite(hours[:3]).sum() == 3
        if has_three and 0 < hours[1] - hours[0] == hours[2] - hours[1] <= 1:
            return None
        self.refuse_rows(~(hours >= 0), f"{column} must be 0 or more")
        if np.isfinite(hours.sum()) and hours.sum() > LEAP_YEAR_HOURS * (1 + 1e-4):
            self.refuse(f"{column} adds up to {hours.sum():g}, more than the hours of a year")
        return hours

    def _timeline(self, readings: dict[str, Floats]) -> Timeline | None:
        table = self.table
        times = read_times(table, self._others)
        if times is None:
            return None
        values = np.column_stack(list(readings.values()))
        unread = np.flatnonzero(np.isnan(times.minutes) & ~np.isnan(values).any(axis=1))
        if unread.size:
            cell = str(table.rows[unread[0]][times.column.index])[:40]
            self.note(f"times are not read, as row {table.row_numbers[unread[0]]} has {cell!r}.")
            return None
        return timeline(table, times.minutes, values)

    def _year_hours(self, count: int, line: Timeline | None) -> Floats:
        given = self._options.hours_per_row
        if line is None or given is not None:
            try:
                return np.full(count, row_hours(count, given, self.table.sheet.file))
            except InputError:
                if given is not None:
                    raise
            cause = f"it has {count:,} rows, and a year of hours has {YEAR_HOURS}"
        elif (hours := line.year_hours()) is not None:
            return hours
        else:
            cause = f"its {line.span()} do not cover every month"
        each = float(f"{YEAR_HOURS / count:.6g}")
        message = f"{cause}; to make them a year, set profile.hours_per_row to {each:g}"
        answer = _setting("hours_per_row", [f"{each:g}"])
        self._questions.append(self.table.header_problem(message, answer))
        return np.full(count, each)

    def _scales(self, readings: dict[str, Floats], intervals: Floats | None) -> dict[str, Floats]:
        scales: dict[str, Floats] = {}
        for role in filter(readings.__contains__, BASE_KEYS):
            (column, *added), values = self._roles[role], readings[role]
            if role == REACTIVE and column.key == headers.POWER_FACTOR:
                values = self._kvar(column, scales[LOAD], values)
                column = Column(
                    column.index, f"kvar from {column.title}", headers.Meaning("q_kvar")
                )
            peak = float(scales[LOAD].max()) if role == REACTIVE else 1.0
            scales[role], how = self._scaled(role, column, values, intervals, peak)
            source = " plus ".join(map(str, (column, *added)))
            self.note(f"{source}, the {'reactive load' if role == REACTIVE else role}, {how}.")
        return scales

    def _kvar(self, column: Column, load: Floats, power_factor: Floats) -> Floats:
        """The reactive load, in the load's own measure. A negative power factor is leading."""
        factor = power_factor / (100 if abs(power_factor).max() > _LARGEST_UNITLESS_SCALE else 1)
        if ((factor == 0) | (abs(factor) > 1)).any():
            self._fail(f"{column} must hold power factors above 0 and up to 1; mend it")
        if self._options.reactive_base_kvar is not None:
            self._fail(f"{column} is a power factor, so profile.reactive_base_kvar cannot apply")
        return np.asarray(load * np.sqrt(1 - factor**2) / factor)

    def _scaled(
        self, role: str, column: Column, values: Floats, hours: Floats | None, peak_scale: float
    ) -> tuple[Floats, str]:
        """The scales, and how they were found. Without a base, a power peaks at `peak_scale`."""
        base, key = getattr(self._options, BASE_KEYS[role]), f"profile.{BASE_KEYS[role]}"
        unit = _unit_of(column)[0]
        is_bare = unit is None and column.key != headers.SCALE
        how = "has no unit, and is" if is_bare else "is"
        if unit in _ENERGIES and hours is not None:
            if _is_register(values):
                values = np.append(values[1] - values[0], np.diff(values))
                how = "is a running total, so its rise is"
            values, how = values / hours, f"{how} energy per interval, and as power is"
        elif unit in _ENERGIES and base is not None:
            self._fail(f"{column} is an energy, and the rows have no times; set profile.step_hours")
        peak = float(values.max())
        is_power = unit not in (None, "pu")
        if is_bare and not any(str(cell).endswith("%") for cell in self.table.cells(column)[:10]):
            is_power = base is not None or abs(values).max() > _LARGEST_UNITLESS_SCALE
        if not is_power:
            if base is not None:
                self._fail(f"{column} is a scale, so {key} cannot apply; remove it")
            how += f" taken as a scale (highest {peak:g})"
        elif base is not None:
            values = values / base
            how += f" divided by {base:g} {'kvar' if role == REACTIVE else 'kW'}"
        elif role == REACTIVE and peak <= -values.min():
            self._fail(
                f"{column} is mostly leading or nil, so its peak cannot stand for the network's "
                f"kvar; check its sign, or set {key} to the reading at which the loads draw their "
                "own kvar"
            )
        else:
            values = values / (peak or 1) * peak_scale
            how += f" divided by its peak, which is thus scale {peak_scale:g} ({key} sets another)"
        if abs(values).max() > MAX_SCALE:
            self._fail(f"{column} gives a scale above {MAX_SCALE:g}; check its unit and {key}")
        return values, how

    def _note_unread(self) -> None:
        if unread := [column for column in self._others if _is_measured(self.table, column)]:
            names = [repr(_name_of(column, self.table)) for column in unread]
            self.note(f"columns not read: {listed(names)}.")
        has_kvar = any(
            _role_by_header(c) == REACTIVE or c.key == headers.POWER_FACTOR for c in unread
        )
        if has_kvar and REACTIVE not in self._roles:
            self.note("kvar follows the load, unless profile.reactive_column names its own column.")

    def _fail(self, message: str) -> NoReturn:
        raise InputError(self.table.header_problem(message))


def _is_register(values: Floats) -> bool:
    """Whether readings are a meter's running total."""
    rises = np.diff(values)
    is_long = len(values) > _LEAST_REGISTER_READINGS
    return bool(is_long and (rises >= 0).all() and (rises > 0).mean() > 0.5)
