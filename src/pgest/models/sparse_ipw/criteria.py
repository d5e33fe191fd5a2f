"""The information criteria. Each is a measure of fit, plus an estimate of its optimism.

Every optimism is 2·tr(K⁻¹C) on the terms that are not 0: K is the curvature of the loss and the
penalty, and C the covariance of the fit measure's score with the score that moves the estimate.
The BIC multiplies the optimism of the estimator's own criterion by (log n)/2. For the doubly
robust estimator it takes that estimator's own loss as the fit, since the weighted deviance
is the wrong yardstick when the propensity is wrong.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data import Problem, Rows
from pgest.errors import EstimationError
from pgest.models.sparse_ipw.equation import ArmRows
from pgest.models.sparse_ipw.passes import ArmData
from pgest.models.sparse_ipw.path import Point
from pgest.nuisance.glms import likelihood_of
from pgest.numerics.glm import GlmRows, by_arm, curvature_at
from pgest.numerics.linalg import (
    block_diagonal,
    first_dependence,
    inverse,
    solve_each,
    weighted_gram,
)
from pgest.numerics.sandwich import FEWER_TERMS, NuisanceTerms
from pgest.spec.sparse_ipw import CRITERIA, SparseIpwSpec

RESIDUAL_DF = 5


class Product(NamedTuple):
    """Σ a (P,), Σ b (P,) and Σ ab′ (P, P) over subjects."""

    left: Floats
    right: Floats
    both: Floats

    def covariance(self, n: int) -> Floats:
        """Σ (a − ā)·b′."""
        return self.both - np.outer(self.left / n, self.right)


@dataclass(frozen=True)
class Criteria:
    problem: Problem[SparseIpwSpec]
    data: ArmData

    @property
    def spec(self) -> SparseIpwSpec:
        return self.problem.spec

    def at(self, point: Point) -> dict[str, tuple[float, float]]:
        """The fit and the charge for it, for each criterion that applies. It takes one pass."""
        by_estimator = {
            "ipw": self._of_squares,
            "likelihood": self._of_likelihood,
            "doubly-robust": self._of_robust,
        }
        found = by_estimator[self.spec.used_estimator](point)
        fit, optimism = found.get("bic") or found[CRITERIA[self.spec.used_estimator][0]]
        return found | {"bic": (fit, optimism * np.log(self.data.sample.n_rows) / 2)}

    def _of_squares(self, point: Point) -> dict[str, tuple[float, float]]:
        squares = self.data.rows.total(partial(_squares, point.beta))
        noise = point.basis.project_matrix(self._noise)
        moved = noise if point.rescale is None else noise @ point.rescale
        unit = self.sigma2 * (self.data.equations.mix**2).sum(axis=0).mean()
        optimism = self.sigma2 * _trace(point, point.curvature, moved)
        return {"ipcp": (squares, optimism), "qicw": (squares / unit, 2.0 * point.active.sum())}

    def _of_likelihood(self, point: Point) -> dict[str, tuple[float, float]]:
        deviance, own = self.data.rows.total(partial(_likelihood_sums, point.beta))
        fit, optimism = deviance / self.sigma2, self._optimism(point, point.curvature, own)
        return {"ipic": (fit, optimism), "qicw": (fit, 2.0 * point.active.sum())}

    def _of_robust(self, point: Point) -> dict[str, tuple[float, float]]:
        sums = self._with_nuisance.total(partial(_robust_sums, point.beta))
        fit = sums.deviance / self.sigma2
        # The AIC takes the weighted likelihood's curvature in place of the estimator's own.
        swapped = point.curvature + point.basis.project_matrix(block_diagonal(sums.swap))
        return {
            "dric": (fit, self._optimism(point, point.curvature, sums.stacked)),
            "aic": (fit, self._optimism(point, swapped, sums.plain)),
            "qicw": (fit, 2.0 * point.active.sum()),
            "bic": (sums.loss / self.sigma2, self._optimism(point, point.curvature, sums.net)),
        }

    def _optimism(self, point: Point, curvature: Floats, product: Product) -> float:
        covariance = point.basis.project_matrix(product.covariance(self.data.sample.n_rows))
        return _trace(point, curvature, covariance) / self.sigma2

    @cached_property
    def sigma2(self) -> float:
        """As given, or the residual variance of least squares on the covariates within each arm.
        With too few subjects for that, the arms share their slopes.
        """
        if self.spec.family != "gaussian" or self.spec.sigma2:
            return self.spec.sigma2 or 1.0
        y = self.data.census.outcomes
        for shared in (False, True):
            rows = self.data.rows.then(partial(_regression, shared, y.mean))
            _, cross, gram = rows.total(lambda own: curvature_at(np.zeros(own.x.shape[1]), own))
            if y.count >= len(gram) + RESIDUAL_DF and not first_dependence(gram):
                squares = -2 * likelihood_of(rows)(np.linalg.solve(gram, cross)).value
                if squares > 1e-20 * y.squares:
                    return squares / (y.count - len(gram))
        raise EstimationError(
            "The outcome's variance cannot be estimated: the covariates are too many, are "
            "collinear, or fit it exactly.",
            "Use fewer covariates, or give sigma2.",
        )

    @cached_property
    def _with_nuisance(self) -> Rows[tuple[ArmRows, Floats]]:
        """With (N, P): what each subject adds to the doubly robust score through α̂ and γ̂."""
        jacobian, cross = self.data.rows.total(
            lambda rows: _slopes(rows.nuisance_terms(rows.guess))
        )
        what = "The information matrix of the nuisance models"
        shift = cross @ inverse(jacobian, what, FEWER_TERMS)
        return self.data.rows.then(
            lambda rows: (rows, rows.nuisance_terms(rows.guess).scores @ shift.T)
        )

    @cached_property
    def _noise(self) -> Floats:
        """(P, P): the covariance of Σ x·ỹ over σ², given the assignments.

        Σ x·ỹ is L′y for loadings L (N, P), directly and through what y is measured from, so this is
        L′L. The printed form replaces t/e² by its mean 1/e, as if the selection did not depend
        on t.
        """
        rows, baseline = self.data.rows, self.data.equations.models.baseline
        if self.spec.ipcp_form == "printed":
            return block_diagonal(rows.total(_printed_noise))
        through: Floats | float = 0.0
        if baseline is not None:
            gram, cross = rows.total(lambda own: _slopes(_baseline_terms(own)))
            through = np.linalg.solve(gram, cross.T)
        elif self.spec.standardize:  # the origin is the outcome's mean, which is noisy too
            through = rows.total(_unseen) / self.data.sample.n_rows
        return rows.total(partial(_loadings_gram, through))


class RobustSums(NamedTuple):
    """With σ² = 1. The fit measure's score is s, and the estimator's is u, or ũ net of α̂ and γ̂."""

    deviance: float
    loss: float  # −2·Σ v·loglik(ỹ, η)
    plain: Product  # of u and s
    stacked: Product  # of ũ and s
    net: Product  # of ũ with itself
    swap: Floats  # (G, k, k), the weighted likelihood's curvature minus the estimator's


def _robust_sums(beta: Floats, both: tuple[ArmRows, Floats]) -> RobustSums:
    rows, from_nuisance = both
    eta = rows.linear(beta)
    mean = rows.family.mean(eta)
    deviance, scores = _weighted_likelihood(rows, eta)
    plain = by_arm(rows.weights * (rows.response - mean), rows.x)
    net = plain + from_nuisance
    swap = (rows.base * rows.inverse - rows.weights) * rows.family.variance(mean)
    return RobustSums(
        deviance,
        -2 * float((rows.weights * rows.family.loglik(rows.response, eta)).sum()),
        _product(rows, plain, scores),
        _product(rows, net, scores),
        Product(net.sum(axis=0), net.sum(axis=0), net.T @ net),
        np.array([(rows.x.T * w) @ rows.x for w in swap.T]),
    )


def _likelihood_sums(beta: Floats, rows: ArmRows) -> tuple[float, Product]:
    deviance, scores = _weighted_likelihood(rows, rows.linear(beta))
    return deviance, _product(rows, by_arm(scores, rows.x), scores)


def _weighted_likelihood(rows: ArmRows, eta: Floats) -> tuple[float, Floats]:
    """−2·Σ (t/e)·loglik(y, η), and its score's factors of x, (N, H)."""
    weights = rows.base * rows.inverse
    deviance = -2 * float((weights * rows.family.loglik(rows.y, eta)).sum())
    return deviance, weights * (rows.y - rows.family.mean(eta))


def _product(rows: ArmRows, other: Floats, scores: Floats) -> Product:
    """Of `other` (N, P) and s, which is x times `scores` (N, H) in the own arm alone."""
    blocks = []
    for own, score in zip(rows.t.T > 0, scores.T, strict=True):
        blocks.append(other[own].T @ (rows.x[own] * score[own, None]))
    return Product(other.sum(axis=0), (scores.T @ rows.x).ravel(), np.hstack(blocks))


def _squares(beta: Floats, rows: ArmRows) -> float:
    return float((rows.weights * (rows.response - rows.linear(beta)) ** 2).sum())


def _regression(shared: bool, origin: float, rows: ArmRows) -> GlmRows:
    z = rows.block.matrix("covariates")
    x = np.hstack([rows.t, z[:, 1:]]) if shared else by_arm(rows.t, z)
    return GlmRows(rows.family, x, rows.y[:, 0] - origin, np.ones(len(x)))


def _slopes(terms: NuisanceTerms) -> tuple[Floats, Floats]:
    return terms.jacobian(), terms.cross


def _baseline_terms(rows: ArmRows) -> NuisanceTerms:
    """At a residual of 1, so that the scores are the weighted design."""
    assert rows.equations.models.baseline is not None
    return rows.baseline_terms(rows.equations.models.baseline, np.ones(len(rows.x)))


def _printed_noise(rows: ArmRows) -> Floats:
    weights = rows.base**2 * (1 / rows.e) @ rows.equations.mix**2
    return np.array([weighted_gram(rows.x, w) for w in weights.T])


def _unseen(rows: ArmRows) -> Floats:
    return ((rows.base * (1 - rows.inverse) @ rows.equations.mix).T @ rows.x).ravel()


def _loadings_gram(through: Floats | float, rows: ArmRows) -> Floats:
    """`through` maps the baseline's design to its loadings, or else is the origin's loading."""
    loadings = by_arm(rows.base * rows.inverse @ rows.equations.mix, rows.x)
    has_baseline = rows.equations.models.baseline is not None
    loadings += np.dot(_baseline_terms(rows).scores, through) if has_baseline else through
    return loadings.T @ loadings


def _trace(point: Point, curvature: Floats, covariance: Floats) -> float:
    on = np.ix_(point.active, point.active)
    return 2 * float(np.trace(solve_each(curvature[on][None], covariance[on][None])[0]))
