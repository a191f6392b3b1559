"""Timed readings put in order, and the hours of a year that each stands for."""

from dataclasses import dataclass, field

import numpy as np

from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.words import counted
from capalloc_cli.readers.case.schema import LEAP_YEAR_HOURS, YEAR_HOURS
from capalloc_cli.readers.formats.profile.timestamps import DAY_MINUTES

_HOUR = 60
_MONTH_HOURS = 24 * np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_CLOCK_CHANGE_MONTHS = (1, 2, 3, 8, 9, 10)  # from 0
_LEAST_SHARE_OF_A_MONTH = 0.2  # about a week


class RepeatedTime(Exception):
    """Two rows, by index, give different readings for one time."""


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


def timeline(minutes: Floats, readings: Floats) -> Timeline | None:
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
    if not (steps > 0).any() or (step := _most_common(steps[steps > 0])) > DAY_MINUTES:
        return None
    rows = _without_repeats(rows, minutes, readings, step, notes)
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
    rows: Ints, minutes: Floats, readings: Floats, step: float, notes: list[str]
) -> Ints:
    """The hour that comes twice when the clocks go back stays, since it was two hours."""
    _, first, which = np.unique(minutes[rows], return_index=True, return_inverse=True)
    again = np.flatnonzero(first[which] != np.arange(len(rows)))
    if not again.size:
        return rows
    when = minutes[rows[again]]
    _, season, count = np.unique(
        when // (30 * DAY_MINUTES), return_inverse=True, return_counts=True
    )
    is_clock = _may_be_clock_change(when, np.zeros(len(when))) & (count[season] * step <= _HOUR)
    if is_clock.any():
        notes.append(f"the hour repeated at {_stamp(when[is_clock][0])} is a clock change.")
    copies = again[~is_clock]
    originals = first[which[copies]]
    differs = (readings[rows[copies]] != readings[rows[originals]]).any(axis=1)
    if differs.any():
        raise RepeatedTime(int(rows[originals[differs][0]]), int(rows[copies[differs][0]]))
    if copies.size:
        notes.append(f"left out {counted(len(copies), 'repeated row')}.")
    return np.delete(rows, copies)


def _may_be_clock_change(minutes: Floats, shift: Floats) -> np.ndarray:
    is_night = (minutes + 2 * _HOUR) % DAY_MINUTES <= 6 * _HOUR
    return np.asarray(is_night & (shift <= _HOUR) & np.isin(_months(minutes), _CLOCK_CHANGE_MONTHS))


def _most_common(values: Floats) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _months(minutes: Floats) -> Ints:
    return np.asarray(minutes.astype("datetime64[m]").astype("datetime64[M]").astype(int) % 12)


def _stamp(minutes: float) -> str:
    return str(np.datetime64(int(minutes), "m")).replace("T", " ")
