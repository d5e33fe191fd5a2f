"""The rule's rows over the whole sample, and the sums that its solvers ask for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Rows, Sample
from pgest.models.rule.equation import RuleEquations, RuleRows, Weigh
from pgest.nuisance.glms import likelihood_of
from pgest.numerics.glm import Curvature
from pgest.numerics.linalg import DEPENDENCE
from pgest.numerics.moments import Moments
from pgest.subjects import subject_sums


class Census(NamedTuple):
    """What does not depend on θ. The rows that are `used` are those with a `base` weight."""

    used: Ints  # (2,), untreated and treated
    undecided: int
    gram: Floats  # (p, p), X′X on the used rows
    h_gram: Floats  # (p − k, p − k), H′H on all rows
    modifiers: Floats  # (k,), Σ base·B
    outcome_total: float  # Σ base·y
    exposure_total: float  # Σ base·exposure
    inverse_exposure: float  # Σ 1/exposure, on all rows
    outcomes: Moments  # of the used rows, as are the next two
    rates: Moments
    exposures: Moments

    @classmethod
    def of(cls, rows: RuleRows) -> "Census":
        used = rows.base > 0
        x = rows.x if used.all() else rows.x * used[:, None]
        gram, k = x.T @ x, rows.b.shape[1]
        exposure = np.broadcast_to(rows.exposure, used.shape)
        return cls(
            np.bincount(rows.a[used].astype(int), minlength=2),
            int(rows.nuisance.undecided.sum()),
            gram,
            gram[k:, k:] if used.all() else rows.h.T @ rows.h,
            rows.base @ rows.b,
            float(rows.base @ rows.y),
            float(rows.base @ exposure),
            float((1 / exposure).sum()),
            *(Moments.of(values[used]) for values in (rows.y, rows.y / exposure, exposure)),
        )

    @property
    def weight(self) -> float:
        """Σ base."""
        return float(self.modifiers[0])


class Spread(NamedTuple):
    """The sampling spread of a weighted GLM by subject, with its weights taken as fixed.

    For the information I, of rank s: `root` (p, s) is L with LL′ = I⁻¹, and 0 off the active
    terms, and `gram` (s, s) is Σ L′UᵢUᵢ′L. Directions without information are left out.
    """

    root: Floats
    gram: Floats

    def covariance(self) -> Floats:
        """I⁻¹·Σ UᵢUᵢ′·I⁻¹, (p, p)."""
        return self.root @ self.gram @ self.root.T


@dataclass(frozen=True)
class RuleData:
    """The equations on a sample. Each method is a pass or two over it."""

    sample: Sample
    equations: RuleEquations

    @cached_property
    def rows(self) -> Rows[RuleRows]:
        return self.sample.rows(partial(RuleRows, self.equations))

    @cached_property
    def census(self) -> Census:
        return self.rows.total(Census.of)

    @cached_property
    def estimable(self) -> Bools:
        return self.equations.estimable(len(self.census.gram))

    def weight(self, weigh: Weigh) -> float:
        """Σ w."""
        return self.rows.total(lambda rows: float(weigh(rows).sum()))

    def likelihood(self, weigh: Weigh) -> Callable[[Floats], Curvature]:
        """Σ w·loglik(y, Xθ + offset) and its derivatives, as a function of θ (p,)."""
        return likelihood_of(self.rows.then(lambda rows: rows.glm(weigh(rows))))

    def deviance(self, weigh: Weigh, thetas: Floats) -> Floats:
        """Σ w·(each row's deviance), (L,), for θ (L, p)."""
        return self.rows.total(partial(_deviance, weigh, thetas))

    def spread(self, weigh: Weigh, theta: Floats, active: Bools) -> Spread:
        information = self.likelihood(weigh)(theta).information
        kept = active & (np.diag(information) > 0)
        size = np.sqrt(np.diag(information)[kept])
        values, vectors = np.linalg.eigh(information[np.ix_(kept, kept)] / np.outer(size, size))
        informed = values > DEPENDENCE
        root = np.zeros((len(theta), informed.sum()))
        root[kept] = vectors[:, informed] / np.sqrt(values[informed]) / size[:, None]
        return Spread(root, self.rows.total(partial(_score_gram, weigh, theta, root)))


def _deviance(weigh: Weigh, thetas: Floats, rows: RuleRows) -> Floats:
    weights, best = weigh(rows), rows.family.saturated(rows.y)
    with np.errstate(over="ignore", invalid="ignore"):
        fits = (rows.family.loglik(rows.y, rows.x @ theta + rows.offset) for theta in thetas)
        return np.array([2 * weights @ (best - fit) for fit in fits])


def _score_gram(weigh: Weigh, theta: Floats, root: Floats, rows: RuleRows) -> Floats:
    residual = weigh(rows) * (rows.y - rows.mean(theta))
    scores = subject_sums(rows.x * residual[:, None], rows.block.starts) @ root
    return scores.T @ scores
