"""Clock times, and dates with a time, as seconds."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from optctl._core.arrays import Array

DAY = 86400.0
_HOUR = 3600.0
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_CLOCK = re.compile(
    r"(-)?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d{1,9})?\s?([ap]m)?", re.IGNORECASE
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_DATED = re.compile(r"(\d{1,4})([-/. ])(\d\d?|[A-Za-z]{3,9})\2(\d{1,4}),?\s+(\d\d?:.*)")


def clock_seconds(cell: object, day_first: bool | None = True) -> float | None:
    """Return the seconds in `12:05:30.5`, `05:30.5`, or a date with a time.

    `day_first` says how to read `03/04/2024`. With None, such a date is not read.
    """
    if not isinstance(cell, str) or ":" not in cell:
        return None
    text = cell.strip()
    try:
        if _ISO.match(text) and not text.endswith(("M", "m")):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not (dated := _DATED.fullmatch(text)):
            return _time_of_day(text, is_dated=False)
        day, time = _midnight(dated, day_first), _time_of_day(dated[5], is_dated=True)
    except ValueError:
        return None
    return None if day is None or time is None else day + time


def is_clock(cell: object) -> bool:
    """Return whether a cell is a clock time, or a date with one in either order."""
    return clock_seconds(cell) is not None or clock_seconds(cell, day_first=False) is not None


def is_day_first(cells: Iterable[object]) -> bool | None:
    """Return the order of day and month that a column proves, or None if it matters and is open.

    A day past the 12th proves it, and so does a log that runs through midnight.
    """
    before, matters = None, False
    for cell in cells:
        first, second = clock_seconds(cell), clock_seconds(cell, day_first=False)
        if first is None or second is None:
            if first != second:
                return second is None
            continue
        if not (dated := _DATED.fullmatch(str(cell).strip())) or not _has_open_order(dated):
            return True
        steps = (first - before[0], second - before[1]) if before else (0.0, 0.0)
        if abs(steps[0] - steps[1]) > _HOUR:
            if 0 < steps[0] <= _HOUR or 0 < steps[1] <= _HOUR:
                return 0 < steps[0] <= _HOUR
            matters = True
        before = first, second
    return None if matters else True


def elapsed(seconds: Array) -> Array:
    """Return the time since the first row. Times of day may run through midnight."""
    known = np.isfinite(seconds)
    values = seconds[known]
    if len(values) and values.max() < DAY:
        values = values + DAY * np.cumsum(np.diff(values, prepend=values[0]) <= _HOUR - DAY)
    result = seconds.copy()
    result[known] = np.round(values - values[:1], 6)
    return result


def _time_of_day(text: str, *, is_dated: bool) -> float | None:
    if not (match := _CLOCK.fullmatch(text)):
        return None
    sign, first, second, third, decimals, half = match.groups()
    if third or (not decimals and (is_dated or half)):
        hours, minutes, seconds = int(first), int(second), int(third or 0)
    elif decimals and decimals[0] == "." and not (is_dated or half):  # 10:05,1 may be two cells
        hours, minutes, seconds = 0, int(first), int(second)
    else:
        return None  # 10:05 may be hours and minutes, or minutes and seconds
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    total = 3600 * hours + 60 * minutes + seconds + float(f"0.{(decimals or '')[1:]}")
    return -total if sign else total


def _has_open_order(dated: re.Match[str]) -> bool:
    """A year in front, points between the numbers or a month's name each settle the order."""
    return len(dated[1]) < 4 and dated[2] != "." and dated[3].isdigit()


def _midnight(dated: re.Match[str], day_first: bool | None) -> float | None:
    day, _, month, year, _ = dated.groups()
    if len(day) == 4:
        day, year = year, day
    elif _has_open_order(dated):
        # In 24-03-14, the year too may come first or last.
        if day_first is None or (len(year) < 4 and dated[2] != "/"):
            return None
        day, month = (day, month) if day_first else (month, day)
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    return datetime(int(year) + 2000 * (len(year) < 4), number, int(day), tzinfo=UTC).timestamp()
