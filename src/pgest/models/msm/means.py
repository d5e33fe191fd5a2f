"""The model's predictions averaged over the subjects, and their contrasts by the delta method."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, Sample
from pgest.engine.population import LINKS
from pgest.models.msm.equation import MsmEquations
from pgest.numerics.scaled import ScaledColumns

SCALES: dict[str, Any] = {"gaussian": "identity", "poisson": "exp", "binomial": "expit"}

Sums = tuple[Floats, Floats, Floats]
"""For m predictions, and u = w·(1, predictions) of each subject: Σ u (m + 1,), the derivatives of
its last m in θ (m, p), and Σ uu′.
"""


class Derived(NamedTuple):
    """A quantity on the scale of its interval, and its derivatives in θ (p,) and the means (m,)."""

    name: str
    value: float
    gradient: Floats
    by_mean: Floats
    scale: Literal["identity", "exp", "expit"]
    tested: bool
    kind: Literal["derived", "curve"] = "derived"


def prediction_sums(weights: Floats, predictions: Floats, slopes: Floats) -> Sums:
    """From the weights (n,), the predictions (n, m) and their weighted sums' derivatives (m, p)."""
    u = weights[:, None] * np.column_stack([np.ones(len(weights)), predictions])
    return u.sum(axis=0), slopes, u.T @ u


@dataclass(frozen=True)
class Means:
    """m means, their derivatives in θ (m, p), and their covariance (m, m) at a fixed θ, which comes
    from the sampling of the baseline terms.
    """

    values: Floats
    slopes: Floats
    covariance: Floats

    @classmethod
    def of(cls, sums: Sums) -> "Means":
        totals, slopes, squares = sums
        values = totals[1:] / totals[0]
        centring = np.column_stack([-values, np.eye(len(values))]) / totals[0]
        return cls(values, slopes / totals[0], centring @ squares @ centring.T)

    def contrast(self, name: str, like: str, signs: dict[int, int]) -> Derived:
        """Σ sign·g(mean), over the means at the keys of `signs`, for the link g of the family
        `like`. One mean alone is no effect, and is not tested.
        """
        link, derivative = LINKS[like]
        at, sign = list(signs), np.array(list(signs.values()))
        by_mean = np.zeros(len(self.values))
        by_mean[at] = sign * derivative(self.values[at])
        value = float(sign @ link(self.values[at]))
        return Derived(name, value, by_mean @ self.slopes, by_mean, SCALES[like], len(at) > 1)

    def sampling(self, rows: list[Derived]) -> Floats:
        """(d, d): the covariance of the rows at a fixed θ."""
        by_mean = np.array([row.by_mean for row in rows])
        return by_mean @ self.covariance @ by_mean.T


def arm_means(
    sample: Sample, equations: MsmEquations, theta: Floats, binary: bool
) -> tuple[list[Derived], Floats]:
    """For a point treatment: the mean under each arm, and their difference and ratios.

    Also their covariance (d, d) from the sampling of the baseline terms.
    """
    means = Means.of(sample.total(partial(_arm_sums, equations, theta)))
    family, against = equations.family, {0: -1, 1: 1}
    found = [means.contrast(f"mean[{arm}]", family, {j: 1}) for j, arm in enumerate(sample.arms)]
    if family != "gaussian":
        found.append(means.contrast("difference", "gaussian", against))
    if family == "poisson":
        found.append(means.contrast("rate ratio", "poisson", against))
    elif binary and ((means.values > 0) & (means.values < 1)).all():
        found.append(means.contrast("risk ratio", "poisson", against))
        found.append(means.contrast("odds ratio", "binomial", against)._replace(scale="exp"))
    return found, means.sampling(found)


def _arm_sums(equations: MsmEquations, theta: Floats, block: Block) -> Sums:
    found = equations.predictions(block, theta)
    slopes = [ScaledColumns.of(x).total(found.weights) for x in found.slopes]
    return prediction_sums(found.weights, found.means, np.array(slopes))
