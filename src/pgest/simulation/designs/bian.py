"""The designs of section 5 of Bian et al., for a count and for a binary outcome."""

from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from pgest.analysis import Analysis
from pgest.arrays import Floats
from pgest.numerics.glm import FAMILIES, expit, logit
from pgest.simulation.designs.base import Design, Simulated, draw_logistic, terms_of
from pgest.spec.sections import Section

NAMES = [f"x{j}" for j in range(1, 16)]
TEST_SIZE = 10_000


class Parameters(Section):
    """In scenario 1 the spec's baseline model is wrong, and in scenario 2 its treatment model."""

    n: int = Field(default=1000, ge=2, le=10**7)
    family: Literal["poisson", "binomial"] = "poisson"
    scenario: int = Field(default=1, ge=1, le=2)


def _patients(n: int, rng: Generator) -> tuple[Floats, Floats, Floats]:
    """x (n, 15), the baseline and the blip."""
    x = rng.normal(0.5, 1, (n, len(NAMES)))
    return x, -_bump(x) + x[:, 0] - 0.2 * x[:, 1], 1 - 2 * x[:, 0]


def _bump(x: Floats) -> Floats:
    return np.exp(-(x[:, 0] ** 2) - x[:, 1] ** 2 + x[:, 2] - x[:, 3])


def _generate(p: Parameters, rng: Generator) -> Simulated:
    x, baseline, blip = _patients(p.n, rng)
    if p.family == "poisson":
        a = draw_logistic(-0.2 + x[:, 0] + x[:, 1], rng)
        y = rng.poisson(np.exp(baseline + a * blip))
    else:  # so that P(A = 1 | Y = 0, x) = expit(baseline)
        q0, q1 = expit(baseline), expit(baseline + blip)
        with np.errstate(divide="ignore"):
            a = draw_logistic(logit(q0 / (1 + q0 - q1)), rng)
        y = draw_logistic(baseline + a * blip, rng)
    spec = {"model": "rule", "family": p.family, "treatment": "a", "outcome": "y"}
    if p.scenario == 1:
        right = ["x1", "x2", "bump"] if p.family == "binomial" else ["x1", "x2"]
        own = {"covariates": NAMES, "propensity": {"covariates": right}}
    else:
        own = {"covariates": [*NAMES, "bump"], "modifiers": NAMES, "propensity": {"value": 0.5}}
    columns = {"a": a, "y": y, "bump": _bump(x)} | dict(zip(NAMES, x.T, strict=True))
    truth, seed = {"a": 1.0, "a:x1": -2.0}, int(rng.integers(2**62))
    return Simulated(columns, spec | own, truth, frozenset({"x1"}), {"test_seed": seed})


def _metrics(p: Parameters, data: Simulated, analysis: Analysis) -> dict[str, float]:
    """On new patients. The rates are shares of the true, and of the useless, modifiers."""
    x, baseline, blip = _patients(TEST_SIZE, np.random.default_rng(data.hidden["test_seed"]))
    psi = terms_of(analysis, "a", NAMES)
    treats = psi[0] + x @ psi[1:] > 0
    return {
        "error_rate": float(np.mean(treats != (blip > 0))),
        "value": float(FAMILIES[p.family].mean(baseline + treats * blip).mean()),
        "FN_rate": float(psi[1] == 0),
        "FP_rate": float(np.mean(psi[2:] != 0)),
    }


DESIGN = Design(Parameters, _generate, _metrics)
