"""Where each modifier's values lie, coarsely enough to draw a figure and to identify nobody."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgest.arrays import Floats, Json
from pgest.terms.bases import Categories
from pgest.terms.design import Design
from pgest.terms.rounding import rounded_apart

RUNS, RUN_ROWS = 20, 500  # of a large sample, evenly spaced
TAIL = 0.025


def spreads(design: Design, arrays: Mapping[str, Any], n_rows: int) -> Json:
    """For each variable: its `typical` value, and its `low` and `high`, or its two `values`."""
    firsts = range(0, n_rows, max(RUN_ROWS, n_rows // RUNS))
    found = {}
    for factor in (factor for term in design.coded for factor in term.factors):
        if factor.variable in found and not isinstance(factor.basis, Categories):
            continue
        runs = [arrays[factor.variable][first : first + RUN_ROWS] for first in firsts]
        values = np.sort(np.concatenate(runs))
        if isinstance(factor.basis, Categories):
            distinct, counts = np.unique(values, return_counts=True)
            found[factor.variable] = {"typical": distinct[counts.argmax()].item()}
        else:
            found[factor.variable] = _numeric(values)
    return found


def _numeric(values: Floats) -> Json:
    """`values` are sorted."""
    last = len(values) - 1
    low, typical, high = (float(values[round(share * last)]) for share in (TAIL, 0.5, 1 - TAIL))
    if ((values == values[0]) | (values == values[-1])).all():
        low, high = float(values[0]), float(values[-1])
        ends = sorted({low, high})
        # Two values that are not round get a line, since a rounded label would be a wrong one.
        if rounded_apart(ends) == ends:
            return {"typical": typical, "values": [low, high]}
    if low == high:
        high += float(values.std())
    exact = sorted({low, typical, high})
    shown = dict(zip(exact, rounded_apart(exact), strict=True))
    return {"typical": shown[typical], "low": shown[low], "high": shown[high]}
