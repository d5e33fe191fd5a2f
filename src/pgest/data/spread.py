"""Where each modifier's values lie, coarsely enough to draw a figure and to identify nobody."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgest.arrays import Floats, Json
from pgest.terms.bases import Categories
from pgest.terms.design import Design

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
        return {"typical": typical, "values": [float(values[0]), float(values[-1])]}
    if low == high:
        high += float(values.std())
    digits = 1 - int(np.floor(np.log10(high - low)))
    found = {"typical": typical, "low": low, "high": high}
    return {name: round(value, digits) for name, value in found.items()}
