"""The design of section 7 of Lok: hospital death under two antibiotics."""

from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from pgest.numerics.glm import expit, logit
from pgest.simulation.designs.base import Design, Simulated, draw_logistic
from pgest.spec.sections import Section

# The columns are 1, a Pitt score under 4, a bloodstream infection and a urinary one.
STRATA = np.array([[1, pitt, *site] for pitt in (0, 1) for site in ((1, 0), (0, 1), (0, 0))])
SHARES = np.outer([0.57, 0.43], [0.46, 0.14, 0.40]).ravel()
DEATH = -np.array([[0.20, 2.0, -0.32, 0.89], [1.4, 11, 0.56, 0.28]])
TREATMENT = -np.array([1, -0.62, 0.44, 0.33])
COVARIATES = ["low_pitt", "bloodstream", "urinary"]


class Parameters(Section):
    """The family sets the scale on which the spec gives the two risks and the effect."""

    n: int = Field(default=1000, ge=2, le=10**7)
    family: Literal["gaussian", "binomial"] = "binomial"


def _generate(p: Parameters, rng: Generator) -> Simulated:
    x = STRATA[rng.choice(len(SHARES), p.n, p=SHARES)]
    a = draw_logistic(x @ TREATMENT, rng)
    y = draw_logistic((x * DEATH[a]).sum(axis=1), rng)
    risks = SHARES @ expit(STRATA @ DEATH.T)
    effects = {"gaussian": np.diff(risks)[0], "binomial": np.diff(logit(risks))[0]}
    truth = {"a": effects[p.family], "mean[0]": risks[0], "mean[1]": risks[1]}
    truth |= {"difference": effects["gaussian"], "risk ratio": risks[1] / risks[0]}
    spec = {"model": "msm", "family": p.family, "treatment": "a", "outcome": "y"}
    columns = {"a": a, "y": y} | dict(zip(COVARIATES, x.T[1:], strict=True))
    return Simulated(columns, spec | {"covariates": COVARIATES}, truth, frozenset())


DESIGN = Design(Parameters, _generate)
