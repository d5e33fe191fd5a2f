"""Treatment moves a later covariate, whose square the spec leaves out of the outcome model.

`weighting: full` is then biased under a non-diagonal correlation, though the propensity is right.
"""

import numpy as np
from numpy.random import Generator

from pgest.simulation.designs.base import (
    Design,
    Occasions,
    PanelParameters,
    Simulated,
    Subjects,
    draw_logistic,
    lagged,
    long_columns,
    panel_with_blip,
)


class Parameters(PanelParameters):
    n: Subjects = 2_000
    J: Occasions = 6


def _generate(p: Parameters, rng: Generator) -> Simulated:
    level = rng.standard_normal((p.n, p.J))
    a = np.zeros((p.n, p.J), dtype=np.int64)
    for j in range(p.J):
        treated = a[:, j - 1] if j else 0
        if j:
            level[:, j] += 0.3 * level[:, j - 1] + treated
        a[:, j] = draw_logistic(-0.3 + 0.6 * level[:, j] - 0.5 * treated, rng)
    errors = 1.5 * rng.standard_normal((p.n, 1)) + rng.standard_normal((p.n, p.J))
    y = 1 + level + 0.5 * level**2 + a * (1 + 0.5 * level) + errors
    spec = {
        "covariates": ["l"],
        "propensity": {"covariates": ["l", "a_lag"]},
        "penalty": "none",
        "correlation": "exchangeable",
        "weighting": "sequential",
    }
    columns = long_columns({"a": a, "y": y, "l": level, "a_lag": lagged(a)})
    return panel_with_blip(columns, spec, 1.0, {"l": 0.5})


DESIGN = Design(Parameters, _generate)
