"""What each row says about its own effect, given the treatment's chances and a learned outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block, Sample
from pgest.data.parts import among, gathered
from pgest.learning.crossfit import CrossFit
from pgest.learning.learn import Learned
from pgest.numerics.glm import FAMILIES

Chances = Callable[[Block], tuple[Floats, Floats]]
"""A block's row weights (N,), 0 where the arms are not compared, and each arm's chance (N, H)."""
LEAST_VARIANCE, LARGEST_LOG_RATE = 1e-12, 100


@dataclass(frozen=True)
class RowEvidence:
    """N rows of H arms. `eta` and `chances` are (N, H), and the others (N,).

    `y` is a rate or a share where the row has a `size`: its exposure, or its trials.
    """

    family: str
    arm: Ints
    y: Floats
    weights: Floats
    size: Floats
    eta: Floats
    chances: Floats

    @classmethod
    def gather(
        cls, treated: Sample, chances: Chances, outcome: Learned, keep: Bools
    ) -> "RowEvidence":
        """For the subjects to `keep` (n,). `treated` has the designs that the `chances` need."""
        weights, e = gathered(among(treated, keep), chances)
        predicted = partial(_predicted, outcome.fit, outcome.folds[keep])
        arm, y, size, eta = gathered(among(outcome.sample, keep), predicted)
        used = (weights > 0) & (size > 0) & (e > 0).all(axis=1)
        e[~used] = 1 / e.shape[1]
        return cls(outcome.fit.task.family, arm, y, weights * used, size, eta, e)

    @cached_property
    def means(self) -> Floats:
        """(N, H). A rate is bounded only so that an outlier's cannot overflow."""
        largest = LARGEST_LOG_RATE if self.family == "poisson" else np.inf
        return FAMILIES[self.family].mean(np.minimum(self.eta, largest))

    @property
    def residuals(self) -> Floats:
        return (self.y - self._own(self.means)) * (self.weights > 0)

    def moments(self, contrast: Floats, residuals: Floats | None = None) -> tuple[Floats, Floats]:
        """u and m (N,), such that Σm/Σu is the effect τ = c′η in any group set by the covariates.

        With v the family's variance, ω = 1/Σ cₕ²/(eₕvₕ) and g = ω·c_A/(e_A·v_A), they are u = g²v_A
        and m = u·τ̂ + g·(y − μ_A). For two arms and a continuous outcome g is A − π, so least
        squares of m/u with the weights u is Robinson's regression.
        """
        v = np.maximum(FAMILIES[self.family].variance(self.means), LEAST_VARIANCE)
        information = self.chances * v
        overlap = 1 / (contrast**2 / information).sum(axis=1)
        g = overlap * contrast[self.arm] / self._own(information)
        u, w = g**2 * self._own(v), self.weights * self.size
        residuals = self.residuals if residuals is None else residuals
        return w * u, w * (u * (self.eta @ contrast) + g * residuals)

    def outcomes(self) -> Floats:
        """(N, H): each arm's doubly robust outcome, μₕ + 1{A = h}·(y − μₕ)/eₕ."""
        return self.means + self.inverse_chances() * self.residuals[:, None]

    def inverse_chances(self) -> Floats:
        """1{A = h}/eₕ, (N, H)."""
        return (self.arm[:, None] == np.arange(self.eta.shape[1])) / self.chances

    def _own(self, by_arm: Floats) -> Floats:
        return by_arm[np.arange(len(self.arm)), self.arm]


def _predicted(outcome: CrossFit, folds: Ints, block: Block) -> tuple[Ints, Floats, Floats, Floats]:
    y, weights = outcome.task.response(block)
    found = outcome.on(folds, block)
    size = np.divide(weights, block.weights, out=np.zeros(len(y)), where=weights > 0)
    eta = found.baseline[:, None] + np.pad(found.effects, ((0, 0), (1, 0)))
    return block.treatment.astype(int), y, size, eta
