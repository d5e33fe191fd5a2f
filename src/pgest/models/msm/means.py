"""For a point treatment: the mean under each arm, and their difference and ratios."""

from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import Block, Sample
from pgest.models.msm.rows import MsmEquations
from pgest.models.population import LINKS

SCALES: dict[str, Any] = {"gaussian": "identity", "poisson": "exp", "binomial": "expit"}


class Derived(NamedTuple):
    """A quantity on the scale of its interval, and its derivatives in θ (p,) and the means (2,)."""

    name: str
    value: float
    gradient: Floats
    by_mean: Floats
    scale: Literal["identity", "exp", "expit"]
    tested: bool


def arm_means(
    sample: Sample, equations: MsmEquations, theta: Floats, binary: bool
) -> tuple[list[Derived], Floats]:
    """The d quantities, and their covariance (d, d) from the sampling of the baseline terms."""
    totals, slopes, squares = sample.total(partial(_sums, equations, theta))
    means, slopes, family = totals[1:] / totals[0], slopes / totals[0], equations.family

    def on(name: str, like: str, signs: tuple[int, int], tested: bool = True) -> Derived:
        link, derivative = LINKS[like]
        by_mean, scale = signs * derivative(means), SCALES[like]
        return Derived(name, float(signs @ link(means)), by_mean @ slopes, by_mean, scale, tested)

    found = [on(f"mean[{arm}]", family, (1 - j, j), False) for j, arm in enumerate(sample.arms)]
    if family != "gaussian":
        found.append(on("difference", "gaussian", (-1, 1)))
    if family == "poisson":
        found.append(on("rate ratio", "poisson", (-1, 1)))
    elif binary and ((means > 0) & (means < 1)).all():
        found.append(on("risk ratio", "poisson", (-1, 1)))
        found.append(on("odds ratio", "binomial", (-1, 1))._replace(scale="exp"))
    centred = np.array([row.by_mean for row in found]) @ np.column_stack([-means, np.eye(2)])
    return found, centred @ squares @ centred.T / totals[0] ** 2


def _sums(equations: MsmEquations, theta: Floats, block: Block) -> tuple[Floats, Floats, Floats]:
    """For u = w·(1, m₀, m₁): Σ u (3,), the derivatives of its last two (2, p), and Σ uu′."""
    found = equations.predictions(block, theta)
    u = found.weights[:, None] * np.column_stack([np.ones(len(found.means)), found.means])
    return u.sum(axis=0), np.array([found.weights @ x for x in found.slopes]), u.T @ u
