"""Treatment raises a health score, which lowers the next treatment's chance, and dropout's.

The score is a random walk, so the mean outcome is linear in the number of treatments so far.
"""

import numpy as np
from numpy.random import Generator

from pgest.simulation.designs.base import (
    Coefficient,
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


class Parameters(PanelParameters):
    """`strength` is the score's pull on treatment and dropout. The weights' tail grows with it."""

    n: Subjects = 2_000
    J: Occasions = 4
    strength: Coefficient = 0.25


def _generate(p: Parameters, rng: Generator) -> Simulated:
    score = rng.standard_normal((p.n, p.J + 1)) * np.append(1, np.full(p.J, 0.5))
    a = np.zeros((p.n, p.J), dtype=np.int64)
    for j in range(p.J):
        a[:, j] = draw_logistic(
            -0.1 - p.strength * score[:, j] + 0.5 * (a[:, j - 1] if j else 0), rng
        )
        score[:, j + 1] += score[:, j] + 0.3 * a[:, j]
    y = 1 + score[:, 1:] + 0.2 * a.cumsum(axis=1) + rng.standard_normal((p.n, p.J))
    leaves = draw_logistic(-2.2 - 1.25 * p.strength * score[:, :-1] - 0.8 * a, rng)
    wide = {"a": a, "y": y, "l": score[:, :-1], "a_lag": lagged(a)}
    spec = {"model": "msm", "covariates": ["l", "a_lag"], "censoring": {"covariates": ["l", "a"]}}
    return panel_with_blip(until_dropout(wide, leaves, ["y"]), spec, 0.5, {})


DESIGN = Design(Parameters, _generate)
