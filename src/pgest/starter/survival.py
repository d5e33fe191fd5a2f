"""Whether a file holds survival data, and which of its columns say when follow-up ends."""

import re
from collections.abc import Mapping

import numpy as np

from pgest.starter.guess import Columns
from pgest.starter.survey import Survey

LEAST_EVENTS = 5
_STOP = r"t?[ _.]?(stop|end)|(stop|end)[ _.].*|.*[ _.](stop|end)|time[ _.]?2|t1"


def ends_follow_up(column: Survey, columns: Columns, roles: Mapping[str, str]) -> bool:
    """Whether it is 0 but on some last rows, which come after different numbers of visits."""
    if column.numbers is None or column.distinct != 2 or not {"id", "time"} <= set(roles):
        return False
    order = np.lexsort((columns[roles["time"]].codes, columns[roles["id"]].codes))
    values, subjects = np.nan_to_num(column.numbers[order]), columns[roles["id"]].codes[order]
    last = np.flatnonzero(np.append(np.diff(subjects) != 0, True))
    sizes = np.diff(last, prepend=-1)[values[last] == 1]
    return bool(len(sizes) == np.count_nonzero(values) >= LEAST_EVENTS and np.ptp(sizes))


def stop_column(columns: Columns, roles: Mapping[str, str]) -> str | None:
    """The end of each row's span, if the time is its start."""
    start = columns[roles["time"]].numbers
    for name, column in columns.items():
        is_named = name not in roles.values() and re.fullmatch(_STOP, name, re.IGNORECASE)
        if is_named and start is not None and column.numbers is not None:
            if not (column.numbers < start).any():
                return name
    return None
