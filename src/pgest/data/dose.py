"""A treatment that is a number."""

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data.arms import Arms
from pgest.data.column import Column
from pgest.data.doubts import doubt_numbers
from pgest.data.ids import FEWEST_SUBJECTS
from pgest.errors import InputError
from pgest.terms.rounding import DOWN, UP, rounded

HALVES = Arms(("lower doses", "higher doses"), ("lower doses", "higher doses"))
UNITS_IN_RANGE = 50
TOTAL = 5  # times the largest other dose


def read_doses(column: Column) -> Floats:
    """A row of totals would pass for a subject, where it could not pass for an arm."""
    doses = column.numbers()
    others = np.nan_to_num(doses[:-1])
    if np.isclose(doses[-1], others.sum(), 1e-3) and doses[-1] > TOTAL * np.abs(others).max(
        initial=0
    ):
        raise column.fault(len(others), "the sum of its other rows", "Remove that row of totals.")
    doubt_numbers(column, doses)
    return doses


def higher_doses(name: str, doses: Floats, used: Bools) -> Bools:
    """(N,): those on the upper side of the cut that best halves the `used` rows."""
    if not len(own := doses[used]) or not np.ptp(own):
        raise InputError(
            f"The dose '{name}' is the same in every analysed row.", "Check the column."
        )
    middle = np.median(own)
    if abs((own > middle).mean() - 0.5) <= abs((own >= middle).mean() - 0.5) and own.max() > middle:
        return doses > middle
    return doses >= middle


def describe(doses: Floats, subjects: Floats, reference: float) -> Json:
    """An end of the range is rounded inward, unless five subjects share it. Each is (N,)."""
    ends, width = [], float(np.ptp(doses)) / UNITS_IN_RANGE
    for end, way in ((doses.min(), UP), (doses.max(), DOWN)):
        is_shared = len(np.unique(subjects[doses == end])) >= FEWEST_SUBJECTS
        ends.append(float(end) if is_shared else rounded(end, width, way))
    spread = {"mean": float(doses.mean()), "sd": float(doses.std())}
    return {"reference": reference, **spread, "low": ends[0], "high": ends[1]}
