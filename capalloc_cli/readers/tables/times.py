"""The times of a profile's rows, in minutes from 1970, and the hours that each stands for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import lru_cache
from statistics import multimode
from typing import NamedTuple

import numpy as np

from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.words import counted
from capalloc_cli.readers.schema import LEAP_YEAR_HOURS, YEAR_HOURS
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.naming import Column, ColumnNames
from capalloc_cli.readers.tables.sheets import Cell, Unreadable, is_number
from capalloc_cli.readers.tables.table import DataTable

DAY_MINUTES = 1440

_EPOCH = date(1970, 1, 1).toordinal()
_ENGLISH_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {name: number for number, name in enumerate(_ENGLISH_MONTHS.split(), 1)}
_MONTHS |= {"ene": 1, "fev": 2, "abr": 4, "mai": 5, "ago": 8, "set": 9, "out": 10}
_MONTHS |= {"dez": 12, "dic": 12}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zç]*\.?"
_DATE = (
    rf"\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}|(?:19|20)\d{{6}}(?=[ T]+\d)"
    rf"|\d{{1,4}}[-/ ]?{_MONTH}[-/, ]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = r"\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.? ?m\.?)?|\d\d? ?[ap]m"
_STAMP = re.compile(
    rf"(?:[a-zá]{{3,9}}\.?,? )??(?P<date>{_DATE})?[ T,_]*(?P<clock>{_CLOCK})?"
    rf"(?: ?(?:UTC|GMT)?(?P<offset>[-+](?:0\d|1[0-4]):?[034][05]))?"
    rf"(?: ?[a-z]{{1,4}}| ?\([a-z]{{1,4}}\))?(?: ?[-–] .*)?",
    re.IGNORECASE | re.ASCII,
)
_DATE_ORDERS = ("dmy", "mdy", "ymd")
_INTERVAL_END = re.compile(r"(?<=^\d\d:\d\d)-\d\d:\d\d$")

_PARTS = {
    word: part
    for part, words in {
        "year": "year yr ano",
        "month": "month mes",
        "day": "day dia",
        "hour": "hour hr h he hora period periodo interval intervalo time",
        "minute": "minute min minuto",
    }.items()
    for word in words.split()
}
_TIME_WORDS = vocabulary.TIME | _PARTS.keys() | {"epoch", "unix", "utc"}
_LAST_CLOCK_NUMBER = 2400
_INTERVALS_A_DAY = (24, 48, 96, 144, 288)
_LEAST_INTERVALS = 12
_INTERVAL = re.compile(r"\D{0,12}\d[\d:.\- ]*\D{0,8}")
_METERED = re.compile("|".join((*vocabulary.BUS - {"nd"}, "feeder", "meter", "customer")), re.I)

_HOUR = 60
_MONTH_HOURS = 24 * np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_CLOCK_CHANGE_MONTHS = (1, 2, 3, 8, 9, 10)  # from 0
_LEAST_SHARE_OF_A_MONTH = 0.2  # about a week


def split_stamp(cell: Cell) -> tuple[str, str, str] | None:
    """The date, the time of day and the offset from UTC, of which any two may be empty."""
    text = cell.when if isinstance(cell, Unreadable) else cell
    if not isinstance(text, str) or len(text) > 80:
        return None
    match = _STAMP.fullmatch(_INTERVAL_END.sub("", text.lstrip("'")))
    if not match or not (match["date"] or match["clock"]):
        return None
    return match["date"] or "", match["clock"] or "", match["offset"] or ""


@lru_cache(maxsize=4096)
def _clock_minutes(clock: str, offset: str = "") -> float:
    """Minutes after midnight, less the offset. NaN if there is no such time."""
    hour, minute, second = [*map(int, re.findall(r"\d+", clock)), 0, 0, 0][:3]
    if half := re.search("[ap]", clock, re.IGNORECASE):
        hour = hour % 12 + 12 * (half[0] in "pP")
    if hour > 24 or minute > 59:
        return np.nan
    ahead = int(offset[:3]) * 60 + int(offset[0] + offset[-2:]) if offset else 0
    return hour * 60 + minute + second / 60 - ahead


def _date_minutes(dates: Sequence[str]) -> Floats:
    """Each date's midnight. Day and month go in the order under which the dates are closest."""
    distinct = list(dict.fromkeys(dates))
    parts = [re.findall(r"\d+|[^\W\d]+", text) for text in distinct]
    readings = (np.array([_day(each, order) for each in parts]) for order in _DATE_ORDERS)
    days = min(readings, key=lambda days: (np.isnan(days).sum(), np.nansum(abs(np.diff(days)))))
    day_of = dict(zip(distinct, days.tolist(), strict=True))
    return np.array([day_of[text] * DAY_MINUTES for text in dates])


def _numbered_minutes(numbers: Floats) -> Floats:
    """Minutes from 20250131, 202501312359, a spreadsheet's day count or Unix time; else NaN."""
    low, high = numbers.min(), numbers.max()
    for digits in (0, 2, 4, 6):
        if 1900e4 < low / 10**digits <= high / 10**digits < 2100e4:
            days, clock = np.divmod(numbers.astype(np.int64) * 10 ** (6 - digits), 10**6)
            minutes = _date_minutes(days.astype(str).tolist()) + clock // 10**4 * 60
            if not np.isnan(minutes).any():
                return np.asarray(minutes + clock // 100 % 100)
    if 25569 < low <= high < 73050:  # 1970 to 2100
        return (numbers - 25569) * DAY_MINUTES
    per_minute = next((60 * k for k in (1, 1000) if 3e8 < low / k <= high / k < 4e9), np.nan)
    return numbers / per_minute


def _day(parts: list[str], order: str) -> float:
    if len(parts) == 1:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return np.nan
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    field = dict(zip(order, parts, strict=True))
    try:
        year, month = int(field["y"]), _MONTHS.get(field["m"][:3].lower()) or int(field["m"])
        return date(year + 2000 * (year < 100), month, int(field["d"])).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


class Times(NamedTuple):
    minutes: Floats  # of each row; NaN where it cannot be read
    column: Column


def tells_time(column: Column) -> bool:
    """Whether the header names a date, a time or a part of one."""
    terms = set(headers.plain_words(column.title))
    is_measured = column.meaning.is_quantity or column.key == headers.RELEVANT
    return bool(terms & _TIME_WORDS) and not is_measured


def _parts_named(column: Column) -> list[str]:
    return [_PARTS[word] for word in headers.plain_words(column.title) if word in _PARTS]


def read_times(table: DataTable, columns: list[Column]) -> Times | None:
    """The rows' times, from the first date and time of day among `columns`, if there is one."""
    days: Floats | None = None
    clock: Floats | None = None
    parts: dict[str, Floats] = {}
    named = []
    for column in columns:
        cells = table.cells(column)
        if any(map(split_stamp, cells[:20])) and (days is None or clock is None):
            stamps = {cell: split_stamp(cell) or ("", "25:00", "") for cell in set(cells)}
            dates, clocks, offsets = zip(*map(stamps.__getitem__, cells), strict=True)
            if days is None and any(dates):
                days = _date_minutes(dates)
            if clock is None and len(set(clocks) - {"25:00"}) > 1:
                clock = np.array(list(map(_clock_minutes, clocks, offsets)))
        elif tells_time(column) and (numbers := _numbers(cells)) is not None:
            minutes = _numbered_minutes(numbers)
            if days is None and not np.isnan(minutes).any():
                days = minutes
            elif named_parts := _parts_named(column):
                parts.setdefault(named_parts[0], numbers)
        else:
            continue
        named.append(column)
    if days is None and {"year", "month", "day"} <= parts.keys():
        rows = zip(*(parts[key].tolist() for key in ("year", "month", "day")), strict=True)
        days = _date_minutes([f"{year:04.0f}-{month:.0f}-{day:.0f}" for year, month, day in rows])
    if days is None:
        if clock is None:
            return None
        midnights = np.cumsum(np.diff(clock, prepend=0) < -DAY_MINUTES / 2)
        return Times((midnights * DAY_MINUTES + clock).round(), named[0])
    if clock is None and not (np.nan_to_num(days) % DAY_MINUTES).any():
        if "hour" in parts and parts["hour"].max() <= _LAST_CLOCK_NUMBER:
            clock = _counted_minutes(parts["hour"]) + parts.get("minute", 0)
        elif 2 * len(set(days.tolist())) < len(days):
            return None  # dates alone say nothing of the step
    return Times((days if clock is None else days + clock).round(), named[0])


def one_row_an_interval(table: DataTable, *, checks_layout: bool) -> DataTable:
    """Unfolds a row for each date with a column for each interval. Refuses other hours across."""
    across = [column for column in table.columns if _may_be_interval(column, table)]
    has_clocks = any(split_stamp(column.title) for column in across)
    if len(across) < (3 if has_clocks else min(max(len(table.rows) + 1, 3), _LEAST_INTERVALS)):
        return table
    others = [column for column in table.columns if column not in across]
    times = read_times(table, others)
    if _runs_down(table, times):
        return table
    timed = [column for column in across if column.title]
    timed = timed[:24] if len(timed) == 25 else timed  # the extra hour of a clock change
    numbers = [tuple(map(int, re.findall(r"\d+", column.title))) for column in timed]
    is_day = len(timed) in _INTERVALS_A_DAY and numbers[0][0] <= 1
    if not is_day or sorted(set(numbers[:-1])) != numbers[:-1] or times is None:
        if not checks_layout:
            return table
        message = (
            f"the hours seem to run across the page, in {len(across):,} columns from {across[0]} "
            "on; lay the table out with a row for each hour, and if each column is a meter add "
            "a column of times"
        )
        raise InputError(table.header_problem(message))
    columns = ColumnNames().columns_under(("Unix time", "Load"))
    unfolded = replace(table, columns=columns, rows=[], row_numbers=[])
    step = DAY_MINUTES / len(timed)
    for number, row, day in zip(table.row_numbers, table.rows, times.minutes.tolist(), strict=True):
        unfolded.rows += [[(day + i * step) * 60, row[c.index]] for i, c in enumerate(timed)]
        unfolded.row_numbers += [number] * len(timed)
    return unfolded


def _may_be_interval(column: Column, table: DataTable) -> bool:
    """Whether a column has numbers and no header, or a header such as 7, H07 or 07:00."""
    title = column.title
    is_label = _INTERVAL.fullmatch(title) and not _METERED.search(title)
    has_numbers = any(is_number(row[column.index]) for row in table.rows[:20])
    return bool(is_label or split_stamp(title) or (not title and has_numbers))


def _runs_down(table: DataTable, times: Times | None) -> bool:
    """Whether there is a row for each hour, or for each shorter interval."""
    if times is not None:
        return bool(len(set((np.nan_to_num(times.minutes) % DAY_MINUTES).tolist())) > 2)
    return len(table.rows) >= YEAR_HOURS or any(
        "hour" in _parts_named(column)
        and not _may_be_interval(column, table)
        and len(set(filter(is_number, table.cells(column)))) > 2
        for column in table.columns
    )


def _numbers(cells: list[Cell]) -> Floats | None:
    if not all(map(is_number, set(cells))):
        return None
    try:
        numbers = np.array([float(str(cell).replace(",", ".")) for cell in cells])
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _counted_minutes(numbers: Floats) -> Floats:
    """Minutes after midnight, from intervals counted through the day or times such as 1330."""
    last = numbers.max()
    if last >= 2300:
        return np.asarray(numbers // 100 * 60 + numbers % 100)
    count = min(_INTERVALS_A_DAY, key=lambda count: abs(count - last)) if last > 25 else 24
    return np.asarray((numbers - (numbers.min() >= 1)) * DAY_MINUTES / count)


@dataclass(eq=False)
class Timeline:
    rows: Ints  # in time order
    minutes: Floats
    row_hours: Floats  # each reading's own interval
    step_hours: float  # the usual one
    notes: list[str] = field(default_factory=list)

    def year_hours(self) -> Floats | None:
        """Each month of the calendar gets its hours, however often it was metered. None if one is
        missing, since a season's load says little of another's."""
        month = _months(self.minutes)
        metered = np.bincount(month, self.row_hours, 12)
        if (metered < _LEAST_SHARE_OF_A_MONTH * _MONTH_HOURS).any():
            return None
        is_one_year = np.ptp(self.minutes) < LEAP_YEAR_HOURS * _HOUR
        if is_one_year and round(metered.sum(), 3) in (YEAR_HOURS, LEAP_YEAR_HOURS):
            return self.row_hours
        self.notes.append("each month's readings share its hours, so that they make one year.")
        return np.asarray(self.row_hours * (_MONTH_HOURS / metered)[month])

    def span(self) -> str:
        first, last = (_stamp(minutes) for minutes in self.minutes[[0, -1]])
        dates = f" from {first} to {last}" if self.minutes[0] > 366 * DAY_MINUTES else ""
        return f"{len(self.rows):,} readings {self.step_hours * _HOUR:g} minutes apart{dates}"


def timeline(table: DataTable, minutes: Floats, readings: Floats) -> Timeline | None:
    """`readings` has a row for each time, NaN if it is missing. None if the times do not advance
    by a day or less."""
    from scipy.ndimage import median_filter

    notes = []
    rows = np.flatnonzero(~np.isnan(readings).any(axis=1))
    if missing := len(minutes) - len(rows):
        notes.append(f"left out {counted(missing, 'row')} with no value.")
    as_given = rows
    if np.sign(np.diff(minutes[rows])).sum() < 0:
        rows = rows[::-1]
    back = np.flatnonzero(np.diff(minutes[rows]) < 0)
    if not _may_be_clock_change(minutes[rows[back]], -np.diff(minutes[rows])[back]).all():
        rows = rows[np.argsort(minutes[rows], kind="stable")]
    if (rows != as_given).any():
        notes.append("the rows were put in time order.")
    steps = np.diff(minutes[rows])
    step = min(multimode(steps[steps > 0].tolist()), default=np.inf)
    if step > DAY_MINUTES:
        return None
    rows = _without_repeats(table, rows, minutes, readings, step, notes)
    steps = np.diff(minutes[rows])
    # A run of another step is a change of the meter's interval; a single one is a gap.
    own = median_filter(np.where(steps > 0, steps, step), size=9, mode="mirror")
    is_gap = steps > 1.5 * own
    is_gap &= ~((steps - own == _HOUR) & _may_be_clock_change(minutes[rows[:-1]], steps - own))
    if is_gap.any():
        lost, longest = (steps - own)[is_gap].sum() / _HOUR, np.where(is_gap, steps, 0).argmax()
        notes.append(
            f"{counted(int(is_gap.sum()), 'gap')} of {lost:,.6g} h in all, "
            f"the longest after {_stamp(minutes[rows[longest]])}."
        )
    # A stamp may start or end its interval, so where that changes the longer one is assumed.
    row_minutes = np.maximum(np.append(own, own[-1]), np.append(own[0], own))
    return Timeline(rows, minutes[rows], row_minutes / _HOUR, step / _HOUR, notes)


def _without_repeats(
    table: DataTable, rows: Ints, minutes: Floats, readings: Floats, step: float, notes: list[str]
) -> Ints:
    """The hour that comes twice when the clocks go back stays, since it was two hours."""
    _, first, which = np.unique(minutes[rows], return_index=True, return_inverse=True)
    again = np.flatnonzero(first[which] != np.arange(len(rows)))
    if not again.size:
        return rows
    when = minutes[rows[again]]
    season = when // (30 * DAY_MINUTES)
    _, index, counts = np.unique(season, return_inverse=True, return_counts=True)
    is_clock = _may_be_clock_change(when, np.zeros(len(when))) & (counts[index] * step <= _HOUR)
    if is_clock.any():
        notes.append(f"the hour repeated at {_stamp(when[is_clock][0])} is a clock change.")
    copies = again[~is_clock]
    originals = first[which[copies]]
    differs = (readings[rows[copies]] != readings[rows[originals]]).any(axis=1)
    if differs.any():
        earlier, later = (table.row_numbers[rows[each[differs][0]]] for each in (originals, copies))
        message = (
            f"has the time of row {earlier} and another reading; keep one meter's rows, or "
            "take the rows as they come with --set profile.read_times=false"
        )
        raise InputError(table.sheet.problem(later, message))
    if copies.size:
        notes.append(f"left out {counted(len(copies), 'repeated row')}.")
    return np.delete(rows, copies)


def _may_be_clock_change(minutes: Floats, shift: Floats) -> np.ndarray:
    is_night = (minutes + 2 * _HOUR) % DAY_MINUTES <= 6 * _HOUR
    return np.asarray(is_night & (shift <= _HOUR) & np.isin(_months(minutes), _CLOCK_CHANGE_MONTHS))


def _months(minutes: Floats) -> Ints:
    return np.asarray(minutes.astype("datetime64[m]").astype("datetime64[M]").astype(int) % 12)


def _stamp(minutes: float) -> str:
    return str(np.datetime64(int(minutes), "m")).replace("T", " ")
