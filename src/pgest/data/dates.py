"""Dates written as text. Day and month are told apart by the cells, never by a guess."""

import re
from datetime import datetime

import numpy as np

from pgest.arrays import Floats
from pgest.data.column import Column

EPOCH = datetime(1970, 1, 1)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"[T :,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$", re.I
)


def read_dates(column: Column, form: str | None) -> Floats:
    """Days since 1970, NaN where missing. `form` is a format of `strptime`."""
    labels = column.labels()
    if form:
        readings = [[_by_format(text, form) for text in labels.levels]]
    else:
        readings = [[_read(text, first) for text in labels.levels] for first in (True, False)]
    days = np.array([[*reading, np.nan] for reading in readings])[:, labels.codes]
    unread = np.isnan(days) & (labels.codes >= 0)
    whole = days[~unread.any(axis=1)]
    example = 'Set time.format, as in time: {column: %s, format: "%%d/%%m/%%Y"}.' % column.name  # noqa: UP031
    if not len(whole):
        row = int(unread[unread.sum(axis=1).argmin()].argmax())
        what = f"'{labels.levels[labels.codes[row]][:40]}', which is not a time that can be read,"
        raise column.fault(row, what, f"Use numbers, or dates such as 2020-01-31. Or: {example}")
    if (differs := np.nan_to_num(whole[0] - whole[-1]) != 0).any():
        row = int(differs.argmax())
        what = f"'{labels.levels[labels.codes[row]]}', where the day or the month may come first,"
        raise column.fault(row, what, example)
    return np.asarray(whole[0])


def _by_format(text: str, form: str) -> float:
    try:
        return (datetime.strptime(text, form).replace(tzinfo=None) - EPOCH).total_seconds() / 86_400
    except (ValueError, re.error):
        return np.nan


def _read(text: str, day_first: bool) -> float:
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
    try:
        return (datetime(int(years[0]), month, day) - EPOCH).days + seconds / 86_400
    except ValueError:
        return np.nan
