"""Sandwich variances for any estimating equations with fitted nuisance models (Lok, 2022).

A model states its equations row by row. What the variances need of them adds over subjects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.numerics.linalg import inverse, symmetric_power
from pgest.subjects import subject_sums, to_rows

FEWER_TERMS = "Use fewer terms, or merge rare categories."


class NuisanceTerms(NamedTuple):
    """The equations Σ U₂ᵢ(β) = 0 of q nuisance parameters, on a block of n subjects."""

    scores: Floats  # (n, q), U₂
    jacobian: Floats  # (q, q), −Σ ∂U₂/∂β
    cross: Floats  # (p, q), Σ ∂U₁/∂β

    @classmethod
    def join(cls, parts: Sequence["NuisanceTerms"], n: int, p: int) -> "NuisanceTerms":
        """Any number of nuisance models that are fitted apart from each other."""
        if len(parts) == 1:
            return parts[0]
        edges = np.cumsum([0, *(len(part.jacobian) for part in parts)])
        q = edges[-1]
        joined = cls(np.empty((n, q)), np.zeros((q, q)), np.empty((p, q)))
        for part, first, stop in zip(parts, edges[:-1], edges[1:], strict=True):
            own = slice(first, stop)
            joined.scores[:, own], joined.jacobian[own, own], joined.cross[:, own] = part
        return joined


@dataclass(frozen=True)
class RowEquations:
    """The equations Σ U₁ᵢ(θ) = 0 of p parameters, on a block of N rows.

    U₁ᵢ is the sum of instrument·residual over subject i's rows, and −∂U₁ᵢ/∂θ is the sum of
    instrument·gradient′. The gradient is made on demand, since many uses do not need it.

    `spread` is proportional to the residuals' standard deviations under the model, if they differ.
    `left_out` gives the equations as if no subject had helped to fit its own outcome model, where
    that is a nuisance model and so not part of θ.
    """

    starts: Ints  # (n + 1,)
    instrument: Floats  # (N, p)
    residual: Floats  # (N,)
    gradient: Callable[[], Floats]  # (N, p)
    nuisance: NuisanceTerms
    spread: Callable[[], Floats] | None = None  # (N,)
    left_out: Callable[[], "RowEquations"] | None = None

    def corrected(self, leverage: Floats | None) -> "RowEquations":
        """The equations whose scores a leverage correction starts from."""
        return self if leverage is None or self.left_out is None else self.left_out()

    def scores(self, leverage: Floats | None = None) -> Floats:
        """U₁ (n, p). With `leverage`, the inverse Jacobian J⁻¹ (p, p) of the fit, U₁ᵢ + JᵢJ⁻¹U₁ᵢ.

        That puts back, to first order, what fitting took out of each subject's own residuals.
        """
        scores = subject_sums(self.instrument * self.residual[:, None], self.starts)
        if leverage is None:
            return scores
        own_pull = (self.gradient() * to_rows(scores @ leverage.T, self.starts)).sum(axis=1)
        return subject_sums(self.instrument * (self.residual + own_pull)[:, None], self.starts)

    def jacobian(self) -> Floats:
        return self.instrument.T @ self.gradient()


class ScoreSums(NamedTuple):
    """Sums over subjects."""

    score: Floats  # (p,), Σ U₁
    gram: Floats  # (p + q, p + q), Σ [U₁, U₂][U₁, U₂]′
    nuisance_jacobian: Floats  # (q, q)
    cross: Floats  # (p, q)

    @classmethod
    def of(cls, rows: RowEquations, leverage: Floats | None = None) -> "ScoreSums":
        own = rows.corrected(leverage)
        total = np.dot(rows.residual, rows.instrument)
        return cls.of_scores(total, own.scores(leverage), own.nuisance)

    @classmethod
    def of_scores(cls, total: Floats, scores: Floats, nuisance: NuisanceTerms) -> "ScoreSums":
        stacked = np.hstack([scores, nuisance.scores])
        return cls(total, stacked.T @ stacked, nuisance.jacobian, nuisance.cross)

    def widened(self, kept: Bools) -> "ScoreSums":
        """These sums as the `kept` ones of more equations, whose other scores are 0."""
        q = len(self.nuisance_jacobian)
        both = np.append(kept, np.ones(q, dtype=bool))
        score, cross = np.zeros(len(kept)), np.zeros((len(kept), q))
        gram = np.zeros((len(both), len(both)))
        score[kept], cross[kept], gram[np.ix_(both, both)] = self.score, self.cross, self.gram
        return self._replace(score=score, gram=gram, cross=cross)

    def adjustment(self, variance: str) -> Floats:
        """A (p, p + q) such that A·[U₁, U₂] is a subject's score net of the nuisance fits.

        conservative  U₁
        projected     U₁ − (Σ U₁U₂′)(Σ U₂U₂′)⁻¹ U₂
        stacked       U₁ + (Σ ∂U₁/∂β)(−Σ ∂U₂/∂β)⁻¹ U₂
        """
        p = len(self.score)
        if variance == "conservative":
            shift = np.zeros_like(self.cross)
        elif variance == "projected":
            what = "The covariance of the nuisance models' scores"
            shift = -self.gram[:p, p:] @ inverse(self.gram[p:, p:], what, "Use variance: stacked.")
        else:
            what = "The information matrix of the nuisance models"
            shift = self.cross @ inverse(self.nuisance_jacobian, what, FEWER_TERMS)
        return np.hstack([np.eye(p), shift])

    def covariance(self, bread: Floats, variance: str) -> Floats:
        """B·Σ ŨᵢŨᵢ′·B′ for B (k, p) and the adjusted scores Ũ, as a sum of squares."""
        size = np.sqrt(np.diag(self.gram))
        size[size == 0] = 1
        root = size[:, None] * symmetric_power(self.gram / np.outer(size, size), 0.5)
        factor = bread @ self.adjustment(variance) @ root
        return np.asarray(factor @ factor.T)
