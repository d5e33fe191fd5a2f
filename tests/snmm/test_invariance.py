"""With the defaults, units, origins and the order of rows change nothing."""

import numpy as np
import pandas as pd
import pytest

from kit import DATA, PANEL, fit
from pgest.methods import METHODS

FRAME = pd.read_csv(DATA / "sim_balanced.csv")
SPEC = PANEL | {
    "covariates": [name for name in FRAME if name not in PANEL.values()][:10],
    "correlation": "exchangeable",
    "lambda": {"n": 20},
    "inference": {"methods": list(METHODS), "draws": 20, "level": 0.5},
}
CHANGES = {
    "outcome scaled": (lambda f: f.assign(y=1000 * f.y), lambda term: 1000),
    "outcome shifted": (lambda f: f.assign(y=f.y + 1e6), lambda term: 1),
    "modifier scaled": (lambda f: f.assign(l3=1000 * f.l3), lambda t: 1e-3 if t == "a:l3" else 1),
    "noise scaled": (lambda f: f.assign(l6=f.l6 / 1000), lambda t: 1e3 if t == "a:l6" else 1),
    "modifier shifted": (lambda f: f.assign(l4=f.l4 + 1e6), lambda term: 1),
    "rows shuffled": (lambda f: f.sample(frac=1, random_state=0), lambda term: 1),
}


@pytest.fixture(scope="module")
def original():
    return fit(SPEC, FRAME)


@pytest.mark.parametrize("name", CHANGES)
def test_selection_estimates_and_intervals_stay(original, name):
    change, factor = CHANGES[name]
    changed = fit(SPEC, change(FRAME))
    assert changed.selected == original.selected
    for method in METHODS:
        before, after = (f.inference[method].set_index("term")[1:] for f in (original, changed))
        columns = ["estimate", "lower", "upper"]
        matched = after[columns].div(after.index.map(factor), axis=0)
        np.testing.assert_allclose(matched, before[columns], rtol=0, atol=1e-5, err_msg=method)
