"""Measure the bias and the coverage of imputation, beside complete cases. Exit 1 if one misses."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import pgest
from studies import means
from studies.designs.gaps import Gaps
from studies.means import Cell, Measures

TERMS = ("a", "a:x", "a:site[T.west]")  # each is truly 1


def measure(design: Gaps, rng: np.random.Generator) -> Measures:
    """The default intervals after selection."""
    options = {"methods": ["onestep-full"]}
    fit = pgest.fit(design.spec() | {"inference": options}, design.draw(rng), jobs=1)
    rows = fit.inference["onestep-full"]
    dropping = pd.DataFrame(rows.attrs["complete_rows"]).set_index("term")
    rows.attrs = {}
    rows, found = rows.set_index("term"), {"exact": set(fit.selected) == {"x", "site"}}
    for term in TERMS:
        found[f"bias of {term}"] = rows.estimate[term] - 1
        found[f"coverage of {term}"] = rows.lower[term] <= 1 <= rows.upper[term]
        found[f"complete cases' bias of {term}"] = dropping.estimate[term] - 1
    return found


TARGETS = {
    name: target
    for term in TERMS
    for name, target in (
        (f"bias of {term}", (-0.05, 0.05)),
        (f"coverage of {term}", (0.93, 0.97)),
        (f"complete cases' bias of {term}", None),
    )
} | {"exact": None}
CELLS = [
    Cell(f"{lacking} missing, {kind}", partial(measure, Gaps(n, visits, lacking)), TARGETS)
    for kind, n, visits in (("one visit", 1000, 1), ("four visits", 400, 4))
    for lacking in ("x", "site")
]

if __name__ == "__main__":
    sys.exit(means.main("missing", __doc__, CELLS))
