"""A marker falls at a rate set by a drifting severity, which hastens treatment and dropout.

Without treatment, the marker d visits after m has the mean y_m − 0.3·d·l_m. So a treatment-free
model in y and l is right, and one without l is wrong.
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
    panel_with_blip,
    until_dropout,
)

PSI = (1.0, -0.04, 0.001)


class Parameters(PanelParameters):
    n: Subjects = 2_000
    J: Occasions = 24


def _generate(p: Parameters, rng: Generator) -> Simulated:
    severity = rng.standard_normal((p.n, 1)) + rng.normal(0, 0.2, (p.n, p.J)).cumsum(axis=1)
    untreated = 5 + (rng.standard_normal((p.n, p.J)) - 0.3 * lagged(severity)).cumsum(axis=1)
    a = np.minimum(draw_logistic(-3 + 0.5 * severity, rng).cumsum(axis=1), 1)
    start = 1 + (a == 0).sum(axis=1, keepdims=True)
    y = untreated + np.polyval(PSI[::-1], start) * lagged(a).cumsum(axis=1)
    leaves = lagged(draw_logistic(-3.6 + 0.5 * severity - 0.7 * a, rng))
    spec = {
        "model": "initiation",
        "covariates": ["y", "l"],
        "propensity": {"covariates": ["l"]},
        "censoring": {"covariates": ["l", "a"]},
        "horizon": 6,
    }
    columns = until_dropout({"a": a, "y": y, "l": severity}, leaves, ["a", "y", "l"])
    return panel_with_blip(columns, spec, PSI[0], {"time": PSI[1], "I(time**2)": PSI[2]})


DESIGN = Design(Parameters, _generate)
