"""Measure a regime's intervals, its value's, and its regret. Exit 1 if one misses its target."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import pgest
from pgest.simulation.designs import regime
from studies import means
from studies.designs.stages import Stages
from studies.means import Cell, Measures

FIRST = ("a[stage 1]", "a[stage 1]:x1", "a[stage 1]:x2")


def _draw(p: regime.Parameters, rng: np.random.Generator) -> tuple[pd.DataFrame, dict, dict]:
    data = regime.generate(p, rng)
    return pd.DataFrame(data.columns), data.spec, data.truth


def _regret(p: regime.Parameters, fit: pgest.Fit, seed: int) -> float:
    terms = fit.coefficients.query("part == 'blip'")
    return regime.regret_of(p, dict(zip(terms.term, terms.estimate, strict=True)), seed)


def coverage(design: Stages, rng: np.random.Generator) -> Measures:
    """Of the first stage's terms after selection, and of the value of the rules that were found."""
    data, spec, truth = _draw(design.parameters, rng)
    fit = pgest.fit(spec | {"lambda": {"n": 20}}, data, jobs=1)
    rows, value = fit.inference["onestep-full"].set_index("term"), fit.summary["value"]
    found = {name: rows.lower[name] <= truth[name] <= rows.upper[name] for name in FIRST}
    own = regime.BEST_VALUE - _regret(design.parameters, fit, int(rng.integers(2**62)))
    first = rows.loc[FIRST[0]]
    is_given = value["lower"][0] is not None  # one that is withheld counts as a miss
    return found | {
        "value": is_given and value["lower"][0] <= own <= value["upper"][0],
        "error of the main effect": first.estimate - truth[FIRST[0]],
        "width": (first.upper - first.lower) / 2,
        "Wald width": 1.96 * first.std_error,
    }


def regret(p: regime.Parameters, rng: np.random.Generator) -> Measures:
    (data, spec, _), seed = _draw(p, rng), int(rng.integers(2**62))
    spec |= {"folds": 2, "inference": {"methods": []}}
    fits = {"selected": spec, "unpenalized": spec | {"penalty": "none"}}
    return {name: _regret(p, pgest.fit(own, data, jobs=1), seed) for name, own in fits.items()}


COVERS = dict.fromkeys([*FIRST, "value"], (0.93, 1.0))
COVERS |= dict.fromkeys(["error of the main effect", "width over Wald width"])
HALVES = {"selected": None, "unpenalized": None, "selected over unpenalized": (0, 0.5)}
CELLS = [
    *(
        Cell(f"{later}, n = {n}", partial(coverage, Stages(n, later=later)), COVERS)
        for later in regime.LATER
        for n in (300, 1000)
    ),
    Cell("three stages", partial(coverage, Stages(J=3)), COVERS),
    *(
        Cell(f"20 candidates, strength {strength}", partial(regret, p), HALVES)
        for strength in (1, 2)
        for p in [regime.Parameters(J=3, candidates=20, strength=strength)]
    ),
]

if __name__ == "__main__":
    sys.exit(means.main("regimes", __doc__, CELLS))
