"""A profile's table as scales and hours: a list of scales, or a meter export."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.study import Profile
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.levels import row_hours
from capalloc_cli.readers.findings import MAX_PROBLEMS, Findings
from capalloc_cli.readers.schema import LEAP_YEAR_HOURS, YEAR_HOURS, ProfileFile
from capalloc_cli.readers.tables import headers
from capalloc_cli.readers.tables.layout import (
    PROFILE_LOAD_KEYS,
    find_profile_table,
    profile_fit_score,
)
from capalloc_cli.readers.tables.naming import Column
from capalloc_cli.readers.tables.profile_columns import (
    BASE_KEYS,
    GENERATION,
    LOAD,
    REACTIVE,
    Readings,
    Roles,
    UnusableColumn,
    as_number,
    assign_roles,
    name_of,
    preview,
    reactive_from_power_factor,
    role_by_header,
    scales_of,
    setting,
    unit_of,
)
from capalloc_cli.readers.tables.sheets import is_number, split_text
from capalloc_cli.readers.tables.table import Question, Table, TableReader, asking, decimal_mark
from capalloc_cli.readers.tables.times import (
    RepeatedTime,
    Timeline,
    one_row_an_interval,
    read_times,
    timeline,
)
from capalloc_cli.readers.tables.workbook import read_workbook
from capalloc_cli.readers.text import decode_text, is_workbook

_NO_READING = frozenset(
    ("n/a", "na", "nan", "null", "none", "#n/a", "?", "missing", "no data", "bad")
)


@dataclass(frozen=True, eq=False)
class ProfileTable:
    profile: Profile  # each row its own level, until it is reduced
    step_hours: float | None  # where timestamps gave it
    notes: tuple[str, ...]


def read_profile(content: bytes, name: str, **keys: Any) -> ProfileTable:
    """`keys` are those of `ProfileFile`."""
    options, questions = ProfileFile(**keys), list[Question]()
    table, *rivals = _candidate_tables(content, name, options.sheet)
    if rivals:
        names = [each.sheet.name for each in (table, *rivals)]
        message = f"any of the sheets {listed([*map(repr, names)])} may hold the profile"
        answers = setting("sheet", names), preview(table, {})
        raise InputError(asking(table.header_problem(message), *answers))
    table = one_row_an_interval(table, checks_layout=options.read_times)
    roles = assign_roles(table, options, questions)
    is_guess = bool(questions)
    try:
        read = _Reader(table, roles, options, questions).read()
    except InputError:
        if not is_guess:  # flaws in a column that was only guessed at would mislead
            raise
    if questions:
        first, *others = questions
        raise InputError(asking(first, *first.answers, preview(table, roles.columns)), *others)
    return read


def _candidate_tables(content: bytes, file: str, sheet: str | None) -> list[Table]:
    """One for each sheet that may hold the profile."""
    if not is_workbook(content):
        sheets = [split_text(decode_text(content, file), file, profile_fit_score)]
    else:
        sheets = read_workbook(content, file)
        names = listed([repr(each.name) for each in sheets], most=30)
        if sheet:
            sheets = [s for s in sheets if s.name.strip().casefold() == sheet.strip().casefold()]
        if sheet and not sheets:
            raise InputError(Problem(file, "", f"no sheet {sheet!r}; profile.sheet may be {names}"))
    tables = [table for table in map(find_profile_table, sheets) if table]
    if not tables:
        raise InputError(Problem(file, "", "there are no rows of numbers; give one for each hour"))
    if not any(table.rows for table in tables):
        none = tables[0].header_problem("there are no rows under this header")
        raise InputError(*(tables[0].problems[:MAX_PROBLEMS] or [none]))
    tables = [table for table in tables if table.rows]
    tables = [t for t in tables if not t.used.keys() & {"r_ohm", "bus"}] or tables  # the network's
    return [table for table in tables if table.used.keys() & PROFILE_LOAD_KEYS] or tables


class _Reader(TableReader):
    decimal_key = "profile.decimal"

    def __init__(
        self, table: Table, roles: Roles, options: ProfileFile, questions: list[Question]
    ) -> None:
        self._roles, self._options = roles, options
        self._questions = questions
        self._taken = [column for columns in roles.columns.values() for column in columns]
        table.used = {f"{column.index}": column for column in self._taken}
        mark = decimal_mark([table], options.decimal)
        super().__init__(table, Findings(), mark, options.decimal is not None)
        self.report_layout()

    def read(self) -> ProfileTable:
        options = self._options
        readings = [self._readings(role, columns) for role, columns in self._roles.columns.items()]
        hours = self._durations() if options.hours_per_row is None else None
        line = self._timeline(readings) if hours is None and options.read_times else None
        if line:
            readings = [replace(each, values=each.values[line.rows]) for each in readings]
        else:
            for each in readings:
                message = f"no value in {each.column}; write 0 if that is meant"
                self.refuse_rows(np.isnan(each.values), message)
        self.raise_problems()
        count = len(readings[0].values)
        intervals = line.row_hours if line else hours
        if hours is None:
            hours = self._year_hours(count, line)
        if intervals is None and (options.step_hours or (options.hours_per_row or hours[0]) <= 1):
            intervals = np.full(count, options.step_hours or hours[0])
        scales = self._scales({each.role: each for each in readings}, intervals)
        self._note_unread()
        for note in line.notes if line else ():
            self.note(note)
        rows = f"{line.span()} stand for" if line else f"{count:,} rows of"
        self.note(f"{rows} {hours.sum():,.6g} hours in all.")
        generation = scales.get(GENERATION, np.ones(count))
        profile = Profile(scales[LOAD], generation, hours, np.arange(count), scales.get(REACTIVE))
        return ProfileTable(profile, line.step_hours if line else None, (*self.findings.notes,))

    def _readings(self, role: str, columns: list[Column]) -> Readings:
        table, total = self.table, np.zeros(len(self.table.rows))
        if len({unit_of(column)[0] for column in columns}) > 1:
            self.refuse(f"{' and '.join(map(str, columns))} differ in unit, so cannot be added up")
        for column in columns:
            absent = {
                cell for cell in set(table.cells(column)) if str(cell).casefold() in _NO_READING
            }
            for row in table.rows if absent else ():
                if row[column.index] in absent:
                    row[column.index] = ""
            total += self.numbers(as_number(column)) * unit_of(column)[1]
        if role != REACTIVE:
            cure = "give load and generation apart, each 0 or more"
            self.refuse_rows(total < 0, f"{columns[0]} is negative; {cure}")
        in_percent = any(str(row[columns[0].index]).endswith("%") for row in table.rows[:10])
        return Readings(role, columns[0], total, in_percent)

    def _durations(self) -> Floats | None:
        """The hours of each row, unless the column called "hours" only counts the rows."""
        table = self.table
        column = next((c for c in table.columns if c.key == headers.HOURS), None)
        if column is None or column in self._taken or not is_number(table.rows[0][column.index]):
            return None
        hours = self.numbers(column)
        if (
            len(hours) > 2
            and hours[1] - hours[0] == hours[2] - hours[1]
            and 0 < hours[1] - hours[0] <= 1
        ):
            return None
        self.refuse_rows(~(hours >= 0), f"{column} must be 0 or more")
        if np.isfinite(hours.sum()) and hours.sum() > LEAP_YEAR_HOURS * (1 + 1e-4):
            self.refuse(f"{column} adds up to {hours.sum():g}, more than the hours of a year")
        return hours

    def _timeline(self, readings: list[Readings]) -> Timeline | None:
        table = self.table
        times = read_times(table, [c for c in table.columns if c not in self._taken])
        if times is None:
            return None
        values = np.column_stack([each.values for each in readings])
        unread = np.flatnonzero(np.isnan(times.minutes) & ~np.isnan(values).any(axis=1))
        if unread.size:
            cell = str(table.rows[unread[0]][times.column.index])[:40]
            self.note(f"times are not read, as row {table.row_numbers[unread[0]]} has {cell!r}.")
            return None
        try:
            return timeline(times.minutes, values)
        except RepeatedTime as repeat:
            first, second = (table.row_numbers[row] for row in repeat.args)
            message = (
                f"has the time of row {first} and another reading; keep one meter's rows, or "
                "take the rows as they come with --set profile.read_times=false"
            )
            raise InputError(table.sheet.problem(second, message)) from None

    def _year_hours(self, count: int, line: Timeline | None) -> Floats:
        given = self._options.hours_per_row
        if line is None or given is not None:
            try:
                return np.full(count, row_hours(count, given, self.table.sheet.file))
            except InputError:
                if given is not None:
                    raise
            doubt = f"it has {count:,} rows, and a year of hours has {YEAR_HOURS}"
        elif (hours := line.year_hours()) is not None:
            return hours
        else:
            doubt = f"its {line.span()} do not cover every month"
        each = float(f"{YEAR_HOURS / count:.6g}")
        message = f"{doubt}; to make them a year, set profile.hours_per_row to {each:g}"
        answer = setting("hours_per_row", [f"{each:g}"])
        self._questions.append(asking(self.table.header_problem(message), answer))
        return np.full(count, each)

    def _scales(self, readings: dict[str, Readings], intervals: Floats | None) -> dict[str, Floats]:
        scales: dict[str, Floats] = {}
        for role in filter(readings.__contains__, BASE_KEYS):
            own, base = readings[role], getattr(self._options, BASE_KEYS[role])
            peak = float(scales[LOAD].max()) if role == REACTIVE else 1.0
            try:
                if role == REACTIVE and own.column.key == headers.POWER_FACTOR:
                    kvar = reactive_from_power_factor(scales[LOAD], own.values)
                    if base is not None:
                        raise UnusableColumn(
                            f"is a power factor, so profile.{BASE_KEYS[role]} cannot apply"
                        )
                    header = f"kvar from {own.column.title}"
                    own = Readings(
                        role,
                        Column(own.column.index, header, headers.Meaning("q_kvar")),
                        kvar,
                        False,
                    )
                scales[role], how = scales_of(own, base, intervals, peak)
            except UnusableColumn as flaw:
                raise InputError(self.table.header_problem(f"{own.column} {flaw}")) from None
            added = "".join(f" plus {column}" for column in self._roles.columns[role][1:])
            self.note(
                f"{own.column}{added}, the {'reactive load' if role == REACTIVE else role}, {how}."
            )
        return scales

    def _note_unread(self) -> None:
        if unread := self._roles.unread:
            self.note(
                f"columns not read: {listed([repr(name_of(c, self.table)) for c in unread])}."
            )
        is_reactive = (
            role_by_header(c) == REACTIVE or c.key == headers.POWER_FACTOR for c in unread
        )
        if REACTIVE not in self._roles.columns and any(is_reactive):
            self.note("kvar follows the load, unless profile.reactive_column names its own column.")
