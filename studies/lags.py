"""Measure false coverage at each of three lags, among 20 candidates. Exit 1 if one passes 0.06."""

import sys
from functools import partial

import numpy as np

import pgest
from studies import means
from studies.designs.delayed import Delayed
from studies.means import Cell, Measures

LAGS = range(4)


def false_coverage(design: Delayed, rng: np.random.Generator) -> Measures:
    """The share of each lag's selected terms whose interval misses."""
    covariates = ["x", "l", "w", "last_w", *(f"z{j + 1}" for j in range(design.idle))]
    spec = {"id": "id", "time": "t", "treatment": "a", "outcome": "y", "covariates": covariates}
    fit = pgest.fit(spec | {"lags": LAGS[-1]}, design.draw(rng), jobs=1)
    found: Measures = {
        "weak one dropped": not fit.inference["onestep-full"].set_index("term").selected["a:l"]
    }
    for method in ("onestep-full", "sandwich"):
        rows = fit.inference[method].set_index("term")
        for lag in LAGS:
            main = f"a[lag {lag}]" if lag else "a"
            own = rows[rows.selected & (rows.index.str.partition(":").get_level_values(0) == main)]
            known = {
                main: design.blip(lag, 0),
                f"{main}:x": design.blip(lag, 1) - design.blip(lag, 0),
            }
            truth = [(known | {"a:l": design.weak}).get(term, 0) for term in own.index]
            found[f"{method}, lag {lag}"] = 1 - ((own.lower <= truth) & (own.upper >= truth)).mean()
    return found


TARGETS = {f"onestep-full, lag {lag}": (0, 0.06) for lag in LAGS}
TARGETS |= dict.fromkeys([*(f"sandwich, lag {lag}" for lag in LAGS), "weak one dropped"])
CELLS = [
    Cell(name, partial(false_coverage, Delayed(visits=6, idle=16, weak=weak)), TARGETS)
    for name, weak in (("no weak modifier", 0.0), ("a weak modifier at lag 0", 0.1))
]

if __name__ == "__main__":
    sys.exit(means.main("lags", __doc__, CELLS))
