"""Whether a file holds survival data, and which of its columns say when follow-up ends."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from pgest.spec.yaml_text import quoted
from pgest.starter.guess import Columns, is_named
from pgest.starter.survey import Survey

LEAST_EVENTS, FEWEST_INTERVALS = 5, 10
_ANY_TIME = "time|days|weeks|months|years"
_FOLLOW_UP = rf"(fu|follow[ _.-]?up|surv(ival)?|os|pfs|dfs)[ _.]?({_ANY_TIME})|time[ _.]?to.*|tte"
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


def survival_roles(columns: Columns, roles: Mapping[str, str]) -> dict[str, str] | None:
    """The roles, with any `stop` of a row's span, and any mark of being `censored`; or None."""
    if "outcome" not in roles:
        return None
    outcome = columns[roles["outcome"]]
    numbers = {
        name: column.numbers
        for name, column in columns.items()
        if column.numbers is not None and name not in roles.values()
    }
    if "time" in roles:
        if not ends_follow_up(outcome, columns, roles):
            return None
        start = columns[roles["time"]].numbers
        stops = [
            n
            for n in _named(_STOP, numbers)
            if start is not None and not (numbers[n] < start).any()
        ]
        return {**roles, "stop": stops[0]} if stops else dict(roles)
    if outcome.distinct > 2 and (marks := _named("cnsr", numbers)):  # as CDISC has it
        return {**roles, "stop": roles["outcome"], "censored": marks[0]}
    pattern = f"{_FOLLOW_UP}|{_ANY_TIME}" if is_named("event", roles["outcome"]) else _FOLLOW_UP
    stops = [name for name in _named(pattern, numbers) if columns[name].distinct > 2]
    return {**roles, "stop": stops[0]} if stops and outcome.distinct == 2 else None


def time_keys(columns: Columns, roles: Mapping[str, str]) -> str:
    """The inside of `time`. With one row each, the step gives 10 to 25 intervals."""
    stop = f"stop: {quoted(roles['stop'])}"
    if "time" in roles:
        return f"start: {quoted(roles['time'])}, {stop}"
    times = columns[roles["stop"]].numbers
    assert times is not None
    most = max(float(np.nanmax(times)) / FEWEST_INTERVALS, 1e-9)
    unit = 10.0 ** np.floor(np.log10(most))
    step = max(one * unit for one in (1, 2, 5) if one * unit <= most * (1 + 1e-9))
    return f"{stop}, step: {max(step, 1) if columns[roles['stop']].is_whole else step:g}"


def _named(pattern: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
