"""The information criteria. Each is a measure of fit, plus an estimate of its optimism.

Every optimism is 2·tr(K⁻¹C) on the terms that are not 0: K is the curvature of the loss and the
penalty, and C the covariance of the fit measure's score with the score that moves the estimate.
The BIC multiplies the optimism of the estimator's own criterion by (log n)/2. For the doubly
robust estimator it takes that estimator's own loss as the fit, since the weighted deviance
is the wrong yardstick when the propensity is wrong.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgest.arrays import Floats
from pgest.data import Problem
from pgest.errors import EstimationError
from pgest.models.sparse_ipw.equation import ArmRows, block_diagonal
from pgest.models.sparse_ipw.path import Point
from pgest.numerics.glm import by_arm
from pgest.numerics.linalg import first_dependence, inverse, solve_each, weighted_gram
from pgest.numerics.sandwich import FEWER_TERMS
from pgest.spec.sparse_ipw import CRITERIA, SparseIpwSpec

RESIDUAL_DF = 5


@dataclass(frozen=True)
class Criteria:
    problem: Problem[SparseIpwSpec]
    rows: ArmRows

    @property
    def spec(self) -> SparseIpwSpec:
        return self.problem.spec

    def at(self, point: Point) -> dict[str, tuple[float, float]]:
        """The fit and the charge for it, for each criterion that applies."""
        found = self._with_optimism(point)
        fit, optimism = found[CRITERIA[self.spec.used_estimator][0]]
        if self.spec.used_estimator == "doubly-robust":
            fit, optimism = self._robust_loss(point)
        return found | {"bic": (fit, optimism * np.log(len(self.rows.x)) / 2)}

    def _robust_loss(self, point: Point) -> tuple[float, float]:
        """−2·Σ v·loglik(ỹ, η)/σ², and its optimism from the scores net of the nuisance fits."""
        rows = self.rows
        eta = rows.linear(point.beta)
        fit = -2 * float((rows.weights * rows.family.loglik(rows.response, eta)).sum())
        scores = by_arm(rows.weights * (rows.response - rows.family.mean(eta)), rows.x)
        scores += self._from_nuisance
        scores -= scores.mean(axis=0)
        covariance = point.basis.project_matrix(scores.T @ scores)
        return fit / self.sigma2, _trace(point, point.curvature, covariance) / self.sigma2

    def _with_optimism(self, point: Point) -> dict[str, tuple[float, float]]:
        project = point.basis.project_matrix
        rows, terms = self.rows, 2.0 * point.active.sum()
        if self.spec.used_estimator == "ipw":
            squares = float((rows.weights * (rows.response - rows.linear(point.beta)) ** 2).sum())
            noise = project(self._noise)
            moved = noise if point.rescale is None else noise @ point.rescale
            unit = self.sigma2 * (rows.equations.mix**2).sum(axis=0).mean()
            optimism = self.sigma2 * _trace(point, point.curvature, moved)
            return {"ipcp": (squares, optimism), "qicw": (squares / unit, terms)}
        eta, weights = rows.linear(point.beta), rows.base * rows.inverse / self.sigma2
        mean = rows.family.mean(eta)
        fit = -2 * float((weights * rows.family.loglik(rows.y, eta)).sum())
        scores = weights * (rows.y - mean)
        if self.spec.used_estimator == "likelihood":
            own = project(self._covariance(scores, by_arm(scores * self.sigma2, rows.x)))
            return {"ipic": (fit, _trace(point, point.curvature, own)), "qicw": (fit, terms)}
        plain = self._covariance(scores, by_arm(rows.weights * (rows.response - mean), rows.x))
        stacked = plain + self._covariance(scores, self._from_nuisance)
        # The AIC takes the weighted likelihood's curvature in place of the estimator's own.
        swap = (rows.base * rows.inverse - rows.weights) * rows.family.variance(mean)
        change = block_diagonal([(rows.x.T * w) @ rows.x for w in swap.T])
        return {
            "dric": (fit, _trace(point, point.curvature, project(stacked))),
            "aic": (fit, _trace(point, point.curvature + project(change), project(plain))),
            "qicw": (fit, terms),
        }

    @cached_property
    def sigma2(self) -> float:
        """As given, or the residual variance of least squares on the covariates within each arm.
        With too few subjects for that, the arms share their slopes.
        """
        if self.spec.family != "gaussian" or self.spec.sigma2:
            return self.spec.sigma2 or 1.0
        rows = self.rows
        z, y = rows.block.matrix("covariates"), rows.y[:, 0] - rows.y.mean()
        for x in (by_arm(rows.t, z), np.hstack([rows.t, z[:, 1:]])):
            if len(y) >= x.shape[1] + RESIDUAL_DF and not first_dependence(gram := x.T @ x):
                residual = y - x @ np.linalg.solve(gram, y @ x)
                if residual @ residual > 1e-20 * (y @ y):
                    return float(residual @ residual / (len(y) - x.shape[1]))
        raise EstimationError(
            "The outcome's variance cannot be estimated: the covariates are too many, are "
            "collinear, or fit it exactly.",
            "Use fewer covariates, or give sigma2.",
        )

    def _covariance(self, scores: Floats, other: Floats) -> Floats:
        """Σ (oᵢ − ō)·sᵢ′, (P, P), where sᵢ is x times `scores` (N, H) in the own arm alone."""
        rows, mean = self.rows, other.mean(axis=0)
        blocks = []
        for own, score in zip(rows.t.T > 0, scores.T, strict=True):
            blocks.append((other[own] - mean).T @ (rows.x[own] * score[own, None]))
        return np.hstack(blocks)

    @cached_property
    def _from_nuisance(self) -> Floats:
        """(N, P): what each subject adds to the doubly robust score through α̂ and γ̂."""
        scores, jacobian, cross = self.rows.nuisance_terms(self.rows.guess)
        what = "The information matrix of the nuisance models"
        return scores @ (cross @ inverse(jacobian, what, FEWER_TERMS)).T

    @cached_property
    def _noise(self) -> Floats:
        """(P, P): the covariance of Σ x·ỹ over σ², given the assignments.

        Σ x·ỹ is L′y for loadings L (N, P), directly and through what y is measured from, so this is
        L′L. The printed form replaces t/e² by its mean 1/e, as if the selection did not depend
        on t.
        """
        rows, mix = self.rows, self.rows.equations.mix
        if self.spec.ipcp_form == "printed":
            weights = rows.base**2 * (1 / rows.e) @ mix**2
            return block_diagonal([weighted_gram(rows.x, w) for w in weights.T])
        loadings = by_arm(rows.base * rows.inverse @ mix, rows.x)
        if rows.equations.models.baseline is not None:
            design, gram, cross = rows.baseline_terms(
                rows.equations.models.baseline, np.ones(len(rows.x))
            )
            loadings += design @ np.linalg.solve(gram, cross.T)
        elif self.spec.standardize:  # the origin is the outcome's mean, which is noisy too
            loadings += by_arm(rows.base * (1 - rows.inverse) @ mix, rows.x).mean(axis=0)
        return loadings.T @ loadings


def _trace(point: Point, curvature: Floats, covariance: Floats) -> float:
    on = np.ix_(point.active, point.active)
    return 2 * float(np.trace(solve_each(curvature[on][None], covariance[on][None])[0]))
