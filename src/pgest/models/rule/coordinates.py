"""The coordinates γ in which the rule is penalized.

In X = [A·B, H], a main term is the slope among the untreated, and a factor's columns are contrasts
with its reference level. A penalty on those depends on how arms and levels are named. One on the
coefficients of [(A − ½)·B, H], with each term's columns made orthonormal, does not: other names
only change the signs of γ, or rotate it within a term.
"""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.models.layout import Layout
from pgest.models.rule.rows import RuleRows
from pgest.numerics.glm import Curvature
from pgest.numerics.linalg import DEPENDENCE
from pgest.numerics.penalties import Groups


@dataclass(frozen=True)
class Coordinates:
    """θ = `to_theta`·γ and γ = `to_gamma`·θ, both (p, p). `groups` are the penalized terms.

    Unless they are `neutral`, γ is θ.
    """

    to_theta: Floats
    to_gamma: Floats
    groups: Groups
    neutral: bool

    @classmethod
    def of(
        cls, rows: RuleRows, layout: Layout, terms: Ints, penalized: Bools, neutral: bool
    ) -> "Coordinates":
        """`terms` (p − k,) is the term of each column of H."""
        k, p = layout.k, len(penalized)
        labels = np.concatenate([layout.terms[:k], k + terms])
        groups = Groups(np.where(penalized, labels, -1 - np.arange(p)))
        if not neutral:
            return cls(np.eye(p), np.eye(p), groups, neutral)
        to_theta = np.zeros((p, p))
        to_theta[:k, :k] = _whitening(rows.b, terms[layout.blip])
        to_theta[k:, k:] = _whitening(rows.h, terms)
        to_theta[k + layout.blip, :k] = -to_theta[:k, :k] / 2
        return cls(to_theta, np.asarray(np.linalg.inv(to_theta), dtype=float), groups, neutral)

    def curvature(self, rows: RuleRows, weights: Floats, gamma: Floats) -> Curvature:
        """The weighted log-likelihood at γ (p,), and its derivatives in γ."""
        if not self.neutral:
            return rows.curvature(weights, gamma)
        m = self.to_theta
        value, score, information = rows.curvature(weights, m @ gamma)
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may have overflowed
            return Curvature(value, score @ m, m.T @ information @ m)

    def ridge(self, information: Floats, shares: Floats) -> Floats:
        """R (p, p) with θ′Rθ = Σ share·Iⱼⱼ·γⱼ², for θ's information (p, p), and I that of γ.

        Within a term, Iⱼⱼ is the mean. A column with no information gets that of the best informed.
        """
        own: Floats = np.diag(self.to_theta.T @ information @ self.to_theta)
        if self.neutral:
            own = self.groups.mean(own)
        own = np.where(own > 0, own, own.max())
        return (self.to_gamma.T * (shares * own)) @ self.to_gamma


def _whitening(h: Floats, terms: Ints) -> Floats:
    """(q, q), block-diagonal: (Z′Z/N)^−½ for each term's columns Z of the standardized H (N, q)."""
    whitening = np.eye(h.shape[1])
    for term in Groups(terms).slices:
        if term.stop - term.start > 1:
            values, vectors = np.linalg.eigh(h[:, term].T @ h[:, term] / len(h))
            # A fold may lack some levels, and then has directions with nothing to scale.
            values = np.where(values > DEPENDENCE, values, 1)
            whitening[term, term] = (vectors / np.sqrt(values)) @ vectors.T
    return whitening
