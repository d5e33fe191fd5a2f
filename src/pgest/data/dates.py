"""Dates written as text. Day and month are told apart by the cells, never by a guess."""

import re
from datetime import datetime

import numpy as np

from pgest.arrays import Floats
from pgest.data.column import Column

EPOCH = datetime(1970, 1, 1)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"[T :,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d(?::?\d\d)?)?$", re.I
)
_PERIOD = re.compile(r"(?P<year>\d{4})[-_ /]?(?P<kind>[qhmw])(?P<n>\d\d?)", re.I)
_PERIOD_FIRST = re.compile(r"(?P<kind>[qh])(?P<n>\d)[-_ /]?(?P<year>\d{4})", re.I)
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_PACKED = {"%Y%m": (190_001, 209_912), "%Y%m%d": (19_000_101, 20_991_231)}


def is_date(text: str) -> bool:
    return not (np.isnan(_read(text, True)) and np.isnan(_read(text, False)))


def offsets(column: Column, form: str | None) -> Floats:
    """(N,): the days by which each cell's clock is ahead of Greenwich's; 0 if it does not say."""
    labels = column.labels()
    return np.array([*(_offset(text, form) for text in labels.levels), 0])[labels.codes]


def packed_format(values: Floats) -> str | None:
    """The format in which whole numbers such as 202012 or 20210131 are all dates."""
    seen = values[~np.isnan(values)]
    for form, (low, high) in _PACKED.items():
        if len(seen) and low <= seen.min() and seen.max() <= high and not (seen % 1).any():
            if not any(np.isnan(_packed(int(value), form)) for value in np.unique(seen)):
                return form
    return None


def packed_days(values: Floats, form: str) -> Floats:
    distinct, at = np.unique(values, return_inverse=True)
    return np.array([np.nan if np.isnan(v) else _packed(int(v), form) for v in distinct])[at]


def _packed(value: int, form: str) -> float:
    year, rest = divmod(value * 100 + 1 if form == "%Y%m" else value, 10_000)
    return _days(year, *divmod(rest, 100))


def read_dates(column: Column, form: str | None) -> Floats:
    """Days since 1970 by the local clock, NaN where missing. `form` is a format of `strptime`."""
    labels = column.labels()
    if form:
        readings = [[_by_format(text, form) for text in labels.levels]]
    else:
        readings = [[_read(text, first) for text in labels.levels] for first in (True, False)]
    days = np.array([[*reading, np.nan] for reading in readings])[:, labels.codes]
    unread = np.isnan(days) & (labels.codes >= 0)
    whole = days[~unread.any(axis=1)]
    example = f'Set time.format, as in time: {{column: {column.name}, format: "%d/%m/%Y"}}.'
    if not len(whole):
        row = int(unread[unread.sum(axis=1).argmin()].argmax())
        what = f"'{labels.levels[labels.codes[row]][:40]}', which is not a time that can be read,"
        raise column.fault(row, what, f"Use numbers, or dates such as 2020-01-31. Or: {example}")
    if (differs := np.nan_to_num(whole[0] - whole[-1]) != 0).any():
        row = int(differs.argmax())
        what = f"'{labels.levels[labels.codes[row]]}', where the day or the month may come first,"
        raise column.fault(row, what, example)
    return np.asarray(whole[0])


def _offset(text: str, form: str | None) -> float:
    if form:
        ahead = datetime.strptime(text, form).utcoffset() if "%z" in form else None
        return ahead.total_seconds() / 86_400 if ahead else 0.0
    if not (clock := _CLOCK.search(text)) or not clock[5] or clock[5][0] not in "+-":
        return 0.0
    digits = clock[5][1:].replace(":", "").ljust(4, "0")
    return int(clock[5][0] + "1") * (60 * int(digits[:2]) + int(digits[2:])) / 1_440


def _by_format(text: str, form: str) -> float:
    if re.search("%[UWV]", form) and not re.search("%[aAuw]", form):
        text, form = f"{text} 1", f"{form} %u"  # strptime ignores a week that has no weekday
    try:
        return (datetime.strptime(text, form).replace(tzinfo=None) - EPOCH).total_seconds() / 86_400
    except (ValueError, re.error):
        return np.nan


def _period(year: int, kind: str, number: int) -> float:
    """The first day of a quarter, a half-year, a month or an ISO week."""
    if kind != "w":
        return _days(year, (number - 1) * _MONTHS_IN[kind] + 1, 1)
    try:
        return (datetime.fromisocalendar(year, number, 1) - EPOCH).days
    except ValueError:
        return np.nan


def _days(year: int, month: int, day: int) -> float:
    try:
        return (datetime(year, month, day) - EPOCH).days
    except ValueError:
        return np.nan


def _read(text: str, day_first: bool) -> float:
    if period := _PERIOD.fullmatch(text) or _PERIOD_FIRST.fullmatch(text):
        return _period(int(period["year"]), period["kind"].lower(), int(period["n"]))
    seconds = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        text = text[: clock.start()]
    words = re.findall(r"[0-9]+|[^\W0-9]+", text.lower())
    months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    numbers = [word for word in words if word.isascii() and word.isdecimal()]
    years = [word for word in numbers if len(word) == 4]
    rest = [int(word) for word in numbers if len(word) < 3]
    if len(years) != 1 or len(years + months + rest) != len(words) or len(words) not in (2, 3):
        return np.nan
    if not months and day_first and words[0] != years[0]:
        rest.reverse()
    month, day, *_ = [*months, *rest, 1]
    return _days(int(years[0]), month, day) + seconds / 86_400
