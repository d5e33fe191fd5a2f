"""Informative dropout, through a symptom that is recorded after treatment and before the outcome.

Subjects with a high symptom have high outcomes and leave, above all when treated. The symptom
follows treatment, so it cannot be a covariate: only censoring weights remove the bias.
"""

from numpy.random import Generator

from pgest.simulation.designs.base import (
    Design,
    Occasions,
    PanelParameters,
    Simulated,
    Subjects,
    draw_logistic,
    panel_with_blip,
    until_dropout,
)


class Parameters(PanelParameters):
    n: Subjects = 2_000
    J: Occasions = 4


def _generate(p: Parameters, rng: Generator) -> Simulated:
    level, surprise, noise = rng.standard_normal((3, p.n, p.J))
    for j in range(1, p.J):
        level[:, j] += 0.5 * level[:, j - 1]
    a = draw_logistic(0.5 * level, rng)
    symptom = 0.5 * a + surprise
    errors = 0.5 * rng.standard_normal((p.n, 1)) + 0.5 * noise
    y = 1 + level + a * (1 + 0.5 * level) + 1.5 * surprise + errors
    leaves = draw_logistic(-3.2 + 1.5 * a + 0.8 * symptom + 0.2 * level, rng)
    wide = {"a": a, "y": y, "l": level, "symptom": symptom}
    spec = {
        "covariates": ["l"],
        "censoring": {"covariates": ["a", "symptom", "l"]},
        "penalty": "none",
    }
    return panel_with_blip(until_dropout(wide, leaves, ["y"]), spec, 1.0, {"l": 0.5})


DESIGN = Design(Parameters, _generate)
