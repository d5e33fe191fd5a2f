"""Who is at risk in each interval, and the times at which risks are given."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pgest.arrays import Ints, Json
from pgest.data import Block, Problem
from pgest.errors import EstimationError, InputError
from pgest.spec.msm import MsmSpec
from pgest.subjects import positions, running_sums

LEAST_AT_RISK = 20  # in the last interval of the default horizon
LEAST_EVENTS = 10  # so far, for a point of a curve to have an interval
MOST_POINTS = 24
WHOLE = 0.02  # of an interval, which allows for times that were rounded


@dataclass(frozen=True)
class FollowUp:
    """Counts of subjects in each of J intervals since their first rows, (J,) each.

    at_risk     those who are seen to its end, or to an event in it
    events      those of them with the event
    unweighted  those whose rows end there, with neither an event nor an empty outcome
    followers   (2, J): those at risk who were never treated so far, and always

    `entries` counts the subjects by the time step of their first row.
    """

    at_risk: Ints
    events: Ints
    unweighted: Ints
    followers: Ints
    entries: dict[int, int]

    @classmethod
    def of(cls, problem: Problem[MsmSpec]) -> "FollowUp":
        longest = int(problem.summary.occasions["max"])
        return cls(**problem.sample.total(partial(_count, longest)))

    @property
    def reach(self) -> int:
        """How many intervals pass before one that nobody survives, or in which nobody is seen."""
        return int(np.append(self.at_risk > self.events, False).argmin())


def _count(longest: int, block: Block) -> Json:
    interval, seen = positions(block.starts), np.isfinite(block.outcome)
    seen &= block.panel.roles.get("share", 1.0) == 1
    doses = running_sums(block.treatment, block.starts)
    last = block.starts[1:] - 1
    count = partial(np.bincount, minlength=longest)
    entries, subjects = np.unique(block.steps[block.starts[:-1]], return_counts=True)
    return {
        "at_risk": count(interval[seen]),
        "events": count(interval[block.outcome == 1]),
        "unweighted": count(interval[last[block.outcome[last] == 0]]),
        "followers": np.array([count(interval[seen & (doses == d)]) for d in (0, interval + 1)]),
        "entries": dict(zip(entries.tolist(), subjects.tolist(), strict=True)),
    }


@dataclass(frozen=True)
class Timeline:
    """The horizon is so many `intervals`, each of this `length` in the `unit`.

    `points` are the numbers of intervals after which the curves have confidence intervals. The last
    is the horizon.
    """

    intervals: int
    length: float
    unit: str
    points: list[int]

    @classmethod
    def of(cls, problem: Problem[MsmSpec], follow_up: FollowUp) -> "Timeline":
        length, unit = _interval(problem.summary.time)
        intervals = _horizon(problem.spec.horizon, follow_up, length, unit)
        if not follow_up.events[:intervals].any():
            raise EstimationError(
                f"There is no event within the horizon of {intervals * length:g} {unit}.",
                "Set a later horizon, and check that the outcome is 1 at an event.",
            )
        spaced = range(intervals, 0, -int(np.ceil(intervals / MOST_POINTS)))
        so_far = follow_up.events.cumsum()
        points = [t for t in spaced if t == intervals or so_far[t - 1] >= LEAST_EVENTS]
        return cls(intervals, length, unit, points[::-1])

    def time(self, intervals: int) -> float:
        return float(f"{intervals * self.length:.7g}")

    @property
    def horizon(self) -> str:
        return f"{self.time(self.intervals):.7g} {self.unit}"


def _interval(time: Json | None) -> tuple[float, str]:
    """The length of an interval, and its unit. Visits with no known length are counted."""
    if not time or time["unit"] in ("visit", "label"):
        return 1.0, "intervals"
    return time["size"], f"{time['unit']}s" if time["unit"] else f"units of '{time['column']}'"


def _horizon(wanted: float | None, follow_up: FollowUp, length: float, unit: str) -> int:
    """In intervals. By default it is the last with LEAST_AT_RISK, or else the last of all."""
    reach = follow_up.reach
    if wanted is None:
        return int((follow_up.at_risk[:reach] >= LEAST_AT_RISK).sum()) or reach
    intervals = round(min(wanted / length, reach + 1))
    if intervals > reach:
        raise InputError(
            f"The horizon is {wanted:g}, but nobody is seen to survive beyond {reach * length:g} "
            f"{unit} from their first row.",
            f"Set horizon to at most {reach * length:g}.",
        )
    if not intervals or abs(wanted / length - intervals) > WHOLE:
        raise InputError(
            f"The horizon is {wanted:g}, which does not end an interval.",
            f"Set horizon to a multiple of {length:g}. It is in {unit}.",
        )
    return intervals
