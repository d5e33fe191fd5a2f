"""From times to whole steps, the unit of lag() and of AR(1)."""

from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.data.ids import FEWEST_SUBJECTS
from pgest.data.read_times import Times
from pgest.data.visits import DAYS
from pgest.errors import InputError
from pgest.spec.sections import Time
from pgest.subjects import positions, to_rows

REGULAR_SHARE = 0.25  # of consecutive visits that are one step apart, on a regular grid
SLACK = 0.02  # of a step, so that months rounded to 0.083 years are still a grid
MOST_STEPS = 2**40


class Clock(NamedTuple):
    """A step is `size` units: "visit", "day", "month", or "" for those of the time column.

    Under the unit "label", it leads from one named visit to the next.
    """

    unit: str
    size: float = 1.0

    def to_json(self, column: str, times: Times) -> Json:
        unit = f"{self.unit}s" if self.unit and self.size != 1 else self.unit
        named = {"visit": "one visit, however long the wait", "label": "one of those"}
        step = named.get(self.unit, f"{self.size:g} {unit}".strip())
        found = {
            "column": column,
            "unit": self.unit,
            "size": self.size,
            "description": f"{column}{times.reading and ', '}{times.reading}; one step is {step}",
            "dates": times.are_dates,
        }
        if not (visits := times.visits):
            return found
        # A subject has a visit only once, so its rows count its subjects.
        at = np.searchsorted(visits.times, times.values)
        is_rare = np.bincount(at, minlength=len(visits.times)) < FEWEST_SUBJECTS
        return found | {"visits": visits._asdict(), "rare_visits": bool(is_rare.any())}


def find_clock(times: Times, starts: Ints, time: Time) -> Clock:
    """`times` rise within each subject."""
    if time.step == "visit":
        return Clock("visit")
    if times.visits and time.step == "auto":
        return Clock("label")
    if isinstance(time.step, float):
        # For dates that are written as numbers, the step is in those: 1 from 202001 is a month.
        if times.packed == "%Y%m" or (times.packed and time.step % 100 == 0):
            years, months = divmod(time.step / (1 if times.packed == "%Y%m" else 100), 100)
            return Clock("month", 12 * years + months)
        return Clock("day" if times.are_dates else "", time.step)
    if time.step != "auto":
        if times.visits and times.visits.unit in DAYS:
            return Clock("", DAYS[time.step] / DAYS[times.visits.unit])
        if not times.are_dates:
            raise InputError(
                f"time.step is {time.step}, but '{time.column}' holds no calendar dates.",
                "Give the step as a number, or set time.format if those are dates, as in %Y%m%d.",
            )
        unit = "day" if time.step in ("day", "week") else "month"
        return Clock(unit, {"week": 7, "year": 12}.get(time.step, 1))
    later = positions(starts)[1:] > 0
    unit = "" if not times.are_dates else "month" if _is_monthly(times.values, later) else "day"
    gaps = np.diff(_in_units(times.values, unit))[later]
    if not len(gaps):
        return Clock(unit)
    single = gaps <= gaps.min() * (1 + SLACK)
    size = float(f"{gaps[single].mean():.9g}")
    multiples = gaps / size
    regular = np.abs(multiples - np.rint(multiples)).max() <= SLACK
    return Clock(unit, size) if regular and single.mean() >= REGULAR_SHARE else Clock("visit")


def by_best_clock(times: Times, starts: Ints, time: Time) -> Times:
    """A daily visit keeps its local hour when the clocks change, and an hourly one does not."""
    if times.local is None:
        return times
    local = times._replace(values=times.local, local=None)
    if (np.diff(local.values)[positions(starts)[1:] > 0] <= 0).any():
        return times
    true, own = (find_clock(one, starts, time) for one in (times, local))
    is_calendar = own.unit == "month" or (own.unit == "day" and own.size >= 1)
    return local if is_calendar or true.unit == "visit" != own.unit else times


def to_steps(times: Times, starts: Ints, clock: Clock) -> Ints:
    """(N,): the nearest whole step. Subjects who share no grid count from their own first time."""
    if clock.unit == "visit":
        return positions(starts)
    if times.visits and clock.unit == "label":
        return np.searchsorted(times.visits.times, times.values)
    values = _in_units(times.values, clock.unit)
    with np.errstate(over="ignore", invalid="ignore"):
        exact = (values - values.min()) / clock.size
    if not exact.max() < MOST_STEPS:
        raise InputError("The times span too many steps.", "Set a larger time.step.")
    first = exact[starts[:-1]]
    if np.abs(first - np.rint(first)).max() > SLACK:
        exact = exact - to_rows(first, starts)
    return np.floor(exact + 0.5).astype(np.int64)


def _in_units(values: Floats, unit: str) -> Floats:
    if unit != "month":
        return values
    return _dates(values).astype("datetime64[M]").astype(np.float64)


def _dates(days: Floats) -> np.ndarray:
    return np.floor(days).astype(np.int64).astype("datetime64[D]")


def _is_monthly(days: Floats, later: Bools) -> bool:
    """Whether each subject keeps a day of the month, as far as short months allow."""
    dates = _dates(days)
    months = dates.astype("datetime64[M]")
    day, last = (dates - months).astype(int), (dates + 1).astype("datetime64[M]") != months
    change = np.diff(day)
    kept = (change == 0) | ((change < 0) & last[1:]) | ((change > 0) & last[:-1])
    return bool((kept & (months[1:] != months[:-1]))[later].all())
