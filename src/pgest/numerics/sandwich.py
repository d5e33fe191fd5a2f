"""Sandwich variances for any estimating equations with fitted nuisance models (Lok, 2022).

A model states its equations row by row. What the variances need of them adds over subjects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.numerics.linalg import block_diagonal, inverse, row_products, symmetric_power
from pgest.numerics.scaled import Matrix, ScaledColumns
from pgest.subjects import to_rows

FEWER_TERMS = "Use fewer terms, or merge rare categories."


class NuisanceTerms(NamedTuple):
    """The equations Σ U₂ᵢ(β) = 0 of q nuisance parameters, on a block of n subjects."""

    scores: Floats  # (n, q), U₂
    jacobian: Callable[[], Floats]  # (q, q), −Σ ∂U₂/∂β; it is costly, and needed only once
    cross: Floats  # (p, q), Σ ∂U₁/∂β
    # How many of the last are of working models, which need not be right. Projecting on such
    # scores would understate a variance, so only `stacked` uses them.
    working: int = 0

    @classmethod
    def join(cls, parts: Sequence["NuisanceTerms"], n: int, p: int) -> "NuisanceTerms":
        """Any number of nuisance models that are fitted apart from each other."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.hstack([np.empty((n, 0)), *(part.scores for part in parts)]),
            lambda: block_diagonal([part.jacobian() for part in parts]),
            np.hstack([np.empty((p, 0)), *(part.cross for part in parts)]),
        )


@dataclass(frozen=True)
class RowEquations:
    """The equations Σ U₁ᵢ(θ) = 0 of p parameters, on a block of N rows.

    U₁ᵢ is the sum of instrument·residual over subject i's rows, and −∂U₁ᵢ/∂θ is the sum of
    instrument·gradient′. The gradient and the `nuisance` terms are made on demand, since many uses
    do not need them.

    `spread` is proportional to the residuals' standard deviations under the model, if they differ.
    `left_out` gives the equations as if no subject had helped to fit its own outcome model, where
    that is a nuisance model and so not part of θ. `along` is a quicker way to the gradient's
    product with a move in θ, which is the same on all the rows of a subject.
    """

    starts: Ints  # (n + 1,)
    columns: Matrix  # (N, p), the instrument
    residual: Floats  # (N,)
    gradient: Callable[[], Floats]  # (N, p)
    nuisance: Callable[[], NuisanceTerms]
    spread: Callable[[], Floats] | None = None  # (N,)
    left_out: Callable[[], "RowEquations"] | None = None
    along: Callable[[Floats], Floats] | None = None  # (N, p) to (N,)

    @property
    def instrument(self) -> Floats:
        return ScaledColumns.of(self.columns).whole

    def total(self) -> Floats:
        """Σ U₁ᵢ, (p,)."""
        return ScaledColumns.of(self.columns).total(self.residual)

    def corrected(self, leverage: Floats | None) -> "RowEquations":
        """The equations whose scores a leverage correction starts from."""
        return self if leverage is None or self.left_out is None else self.left_out()

    def scores(self, leverage: Floats | None = None) -> Floats:
        """U₁ (n, p). With `leverage`, the inverse Jacobian J⁻¹ (p, p) of the fit, U₁ᵢ + JᵢJ⁻¹U₁ᵢ.

        That puts back, to first order, what fitting took out of each subject's own residuals.
        """
        instrument = ScaledColumns.of(self.columns)
        scores = instrument.by_subject(self.residual, self.starts)
        if leverage is None:
            return scores
        moves = to_rows((leverage @ scores.T).T, self.starts)
        own_pull = self.along(moves) if self.along else row_products(self.gradient(), moves)
        return instrument.by_subject(self.residual + own_pull, self.starts)

    def jacobian(self) -> Floats:
        return self.instrument.T @ self.gradient()


@dataclass(frozen=True)
class NuisanceSums:
    """What the nuisance models add over subjects, whatever θ is."""

    jacobian: Floats  # (q, q)
    gram: Floats  # (q, q), Σ U₂U₂′
    working: int = 0  # as in `NuisanceTerms`

    @classmethod
    def of(cls, terms: NuisanceTerms) -> "NuisanceSums":
        return cls(terms.jacobian(), terms.scores.T @ terms.scores, terms.working)

    def __add__(self, other: "NuisanceSums") -> "NuisanceSums":
        return NuisanceSums(self.jacobian + other.jacobian, self.gram + other.gram, self.working)

    @cached_property
    def inverse_jacobian(self) -> Floats:
        return inverse(self.jacobian, "The information matrix of the nuisance models", FEWER_TERMS)


class ScoreSums(NamedTuple):
    """Sums over subjects, for c combinations S = B·U₁ of the scores."""

    score: Floats  # (c,), Σ S
    gram: Floats  # (c, c), Σ SS′
    joint: Floats  # (c, q), Σ SU₂′
    cross: Floats  # (c, q), Σ ∂S/∂β
    nuisance: NuisanceSums | None  # None in a pass that has no need to sum them again

    @classmethod
    def of(
        cls, total: Floats, scores: Floats, terms: NuisanceTerms, with_nuisance: bool = True
    ) -> "ScoreSums":
        """From Σ S (c,), the subjects' S (n, c), and `terms` whose `cross` is that of S."""
        nuisance = NuisanceSums.of(terms) if with_nuisance else None
        return cls(total, scores.T @ scores, scores.T @ terms.scores, terms.cross, nuisance)

    def combined(self, bread: Floats) -> "ScoreSums":
        """The sums for `bread` (k, c) times these scores."""
        own = (bread @ self.score, bread @ self.gram @ bread.T)
        return ScoreSums(*own, bread @ self.joint, bread @ self.cross, self.nuisance)

    def first(self, c: int) -> "ScoreSums":
        """The sums for the first c of these scores."""
        own = (self.score[:c], self.gram[:c, :c])
        return ScoreSums(*own, self.joint[:c], self.cross[:c], self.nuisance)

    def shift(self, variance: str) -> Floats:
        """A (c, q) such that S + A·U₂ is a subject's score net of the nuisance fits.

        conservative  0
        projected     −(Σ SU₂′)(Σ U₂U₂′)⁻¹
        stacked       (Σ ∂S/∂β)(−Σ ∂U₂/∂β)⁻¹
        """
        assert self.nuisance
        if variance == "conservative":
            return np.zeros_like(self.cross)
        if variance == "projected":
            what = "The covariance of the nuisance models' scores"
            q = len(self.nuisance.gram) - self.nuisance.working
            precision = inverse(self.nuisance.gram[:q, :q], what, "Use variance: stacked.")
            return np.pad(-self.joint[:, :q] @ precision, ((0, 0), (0, self.nuisance.working)))
        return self.cross @ self.nuisance.inverse_jacobian

    def covariance(self, variance: str) -> Floats:
        """Σ S̃ᵢS̃ᵢ′ (c, c) for the net scores, as a sum of squares so that it is never negative."""
        assert self.nuisance
        shift = self.shift(variance)
        mixed = self.joint @ shift.T
        whole = self.gram + mixed + mixed.T + shift @ self.nuisance.gram @ shift.T
        used = np.flatnonzero(np.diag(whole) > 0)
        size, block = np.sqrt(np.diag(whole)[used]), np.ix_(used, used)
        root = size[:, None] * symmetric_power(whole[block] / np.outer(size, size), 0.5)
        covariance = np.zeros_like(whole)
        covariance[block] = root @ root.T
        return covariance if np.isfinite(whole).all() else whole
