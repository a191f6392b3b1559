"""Dates and times as meters and spreadsheets write them, in minutes from 1970."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.readers.formats.tables.sheets.sheet import Cell, Unreadable

DAY_MINUTES = 1440

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = {
    name: number
    for number, names in enumerate(
        ("jan ene", "feb fev", "mar", "apr abr", "may mai", "jun", "jul", "aug ago", "sep set",
         "oct out", "nov", "dec dez dic"),
        1,
    )
    for name in names.split()
}  # fmt: skip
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
_INTERVAL_END = re.compile(r"(?<=^\d\d:\d\d)-\d\d:\d\d$")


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
def clock_minutes(clock: str, offset: str = "") -> float:
    """After midnight, less the offset. NaN if there is no such time."""
    hour, minute, second = [*map(int, re.findall(r"\d+", clock)), 0, 0, 0][:3]
    if half := re.search("[ap]", clock, re.IGNORECASE):
        hour = hour % 12 + 12 * (half[0] in "pP")
    if hour > 24 or minute > 59:
        return np.nan
    ahead = int(offset[:3]) * 60 + int(offset[0] + offset[-2:]) if offset else 0
    return hour * 60 + minute + second / 60 - ahead


def date_minutes(dates: Sequence[str]) -> Floats:
    """Of each midnight. Day and month go in the order under which the dates follow each other."""
    distinct = list(dict.fromkeys(dates))
    parts = [re.findall(r"\d+|[^\W\d]+", text) for text in distinct]
    readings = [
        np.array([_day(numbers, order) for numbers in parts]) for order in ("dmy", "mdy", "ymd")
    ]
    days = min(readings, key=lambda days: (np.isnan(days).sum(), np.nansum(abs(np.diff(days)))))
    day_of = dict(zip(distinct, days.tolist(), strict=True))
    return np.array([day_of[text] * DAY_MINUTES for text in dates])


def numbered_minutes(numbers: Floats) -> Floats:
    """Of 20250131, 202501312359, a spreadsheet's day count or Unix time; else NaN."""
    low, high = numbers.min(), numbers.max()
    for digits in (0, 2, 4, 6):
        if 1900e4 < low / 10**digits <= high / 10**digits < 2100e4:
            days, clock = np.divmod(numbers.astype(np.int64) * 10 ** (6 - digits), 10**6)
            minutes = date_minutes(days.astype(str).tolist()) + clock // 10**4 * 60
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
