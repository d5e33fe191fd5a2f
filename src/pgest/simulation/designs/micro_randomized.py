"""A micro-randomized trial: known probabilities, and availability that treatment lowers."""

import numpy as np
from numpy.random import Generator

from pgest.simulation.designs.base import (
    Design,
    Occasions,
    PanelParameters,
    Simulated,
    Subjects,
    lagged,
    long_columns,
    panel_with_blip,
)


class Parameters(PanelParameters):
    n: Subjects = 100
    J: Occasions = 30


def _generate(p: Parameters, rng: Generator) -> Simulated:
    state = rng.standard_normal((p.n, p.J))
    for j in range(1, p.J):
        state[:, j] += 0.5 * state[:, j - 1]
    probability = np.where(state > 0, 0.6, 0.3)
    available, a = np.zeros((2, p.n, p.J), dtype=np.int64)
    for j in range(p.J):
        available[:, j] = rng.random(p.n) < 0.9 - 0.5 * (a[:, j - 1] if j else 0)
        a[:, j] = available[:, j] * (rng.random(p.n) < probability[:, j])
    # Availability and the square shift the outcome, and the spec models neither.
    untreated = 1 + state + 0.3 * state**2 + available - 0.4 * lagged(a)
    errors = 0.7 * rng.standard_normal((p.n, 1)) + rng.standard_normal((p.n, p.J))
    y = untreated + a * (0.5 + 0.3 * state) + errors
    wide = {"a": a, "y": y, "l": state, "a_lag": lagged(a), "avail": available, "p": probability}
    spec = {
        "covariates": ["l", "a_lag"],
        "modifiers": ["l"],
        "propensity": {"column": "p"},
        "availability": "avail",
        "penalty": "none",
    }
    return panel_with_blip(long_columns(wide), spec, 0.5, {"l": 0.3})


DESIGN = Design(Parameters, _generate)
