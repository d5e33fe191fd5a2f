"""Ninomiya's three estimators as G separate GLMs in the modifiers x. β (G·k,) is by arm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block
from pgest.engine.population import Predictions
from pgest.models.sparse_ipw.coordinates import Basis
from pgest.nuisance.logistic import slope_ridge
from pgest.nuisance.many_arms import ArmModels, Baseline, indicators, shares
from pgest.numerics import glm
from pgest.numerics.linalg import block_diagonal, weighted_gram
from pgest.numerics.sandwich import NuisanceTerms, RowEquations


def weighted_glms(
    estimator: str, y: Floats, t_over_e: Floats, guess: Floats, mix: Floats
) -> tuple[Floats, Floats]:
    """The weights v and responses ỹ, (N, G) each, of the equations Σ x·v·(ỹ − μ(x′β)) = 0.

    y is (N, 1). t (N, H) are the arms' indicators, and e their probabilities. `likelihood` is
    equation 5. `ipw` is equation 7, with the contrast `mix`, and with y measured from a `guess`.
    `doubly-robust`, of section 4.2, is the same with the outcome models as the guess, because a
    canonical log-likelihood is linear in y.
    """
    if estimator == "likelihood":
        return t_over_e, y * np.ones_like(t_over_e)
    responses = (guess + t_over_e * (y - guess)) @ mix
    return np.ones_like(responses), responses


@dataclass(frozen=True)
class ArmEquations:
    """`mix` (H, G) is the contrast, or the identity. `basis` gives β from the effects θ.

    `ipw` measures y from the models' baseline, or else from `origin`. `outcome_bread` (H, r, r)
    is the inverse information of each arm's outcome model, for the leverage correction.
    """

    models: ArmModels
    estimator: str
    family: str
    trials: int
    mix: Floats
    basis: Basis
    origin: float
    outcome_bread: Floats | None = None

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        rows = ArmRows(self, block)
        equations = self._on(rows, theta)
        if (bread := self.outcome_bread) is None:
            return equations
        return replace(
            equations, left_out=lambda: self._on(ArmRows(self, block, rows.left_out(bread)), theta)
        )

    def predictions(self, block: Block, theta: Floats) -> Predictions:
        rows = ArmRows(self, block)
        means = rows.mean(self.basis.expand(theta))
        pairs = zip(rows.family.variance(means).T, self.basis.arms, strict=True)
        slopes = [glm.by_arm(np.outer(variance, run), rows.x) for variance, run in pairs]
        return Predictions(rows.base[:, 0], means, slopes, rows.inverse @ self.mix)

    def _on(self, rows: "ArmRows", theta: Floats) -> RowEquations:
        """Each subject has a row for each GLM."""
        block, size = rows.block, self.mix.shape[1]
        mean = rows.mean(self.basis.expand(theta))
        runs = np.tile(self.basis.arms, (len(mean), 1))
        instrument = glm.by_arm(runs, np.repeat(rows.x, size, 0))

        def terms() -> NuisanceTerms:
            nuisance = rows.nuisance_terms(mean)
            return nuisance._replace(cross=self.basis.project(nuisance.cross.T).T)

        return RowEquations(
            size * block.starts,
            instrument,
            (rows.weights * (rows.response - mean)).ravel(),
            lambda: instrument * (rows.weights * rows.family.variance(mean)).reshape(-1, 1),
            terms,
            lambda: (
                rows.base * (rows.inverse @ self.mix) * rows.family.variance(mean) ** 0.5
            ).ravel(),
        )


class ArmRows:
    """N subjects. `inverse` (N, H) is t/e; `weights` and `response` (N, G) are v and ỹ."""

    def __init__(self, equations: ArmEquations, block: Block, y: Floats | None = None) -> None:
        """`y` (N,) replaces the outcomes, as shares of their trials."""
        self.equations, self.block = equations, block
        self.family, self.x = glm.FAMILIES[equations.family], block.matrix("modifiers")
        self.t = indicators(block, len(equations.mix))
        self.e = equations.models.probabilities(block)
        self.inverse = np.divide(self.t, self.e, out=np.zeros_like(self.t), where=self.t > 0)
        own, base = shares(block, equations.trials)
        self.y, self.base = (own if y is None else y)[:, None], base[:, None]
        weights, self.response = weighted_glms(
            equations.estimator, self.y, self.inverse, self.guess, equations.mix
        )
        self.weights = self.base * weights

    @cached_property
    def guess(self) -> Floats:
        """(N, H): what stands for the outcome under the arms that were not received."""
        if self.equations.models.baseline is not None:
            return self.equations.models.baseline.predict(self.block)
        if not len(gamma := self.equations.models.gamma):
            return np.full(self.t.shape, self.equations.origin)
        return self.family.mean(self.block.matrix("covariates") @ gamma.T)

    def outcome_information(self) -> Floats:
        """(H, r, r), of each arm's outcome model."""
        return np.array([self._outcome_terms(arm).jacobian() for arm in range(self.t.shape[1])])

    def left_out(self, bread: Floats) -> Floats:
        """(N,): y + h·(y − μ̂), where h is the subject's leverage in its own arm's outcome model."""
        z, fitted = self.block.matrix("covariates"), (self.t * self.guess).sum(axis=1)
        spread = (self.t * np.array([((z @ own) * z).sum(axis=1) for own in bread]).T).sum(axis=1)
        leverage = self.base[:, 0] * self.family.variance(fitted) * spread
        return self.y[:, 0] + leverage * (self.y[:, 0] - fitted)

    def linear(self, beta: Floats) -> Floats:
        """η (N, G)."""
        return self.x @ beta.reshape(-1, self.x.shape[1]).T

    def mean(self, beta: Floats) -> Floats:
        return self.family.mean(self.linear(beta))

    def curvature(self, beta: Floats) -> glm.Curvature:
        """Of Σ v·loglik(ỹ, η) over the subjects and the GLMs."""
        pairs = zip(self._parts, np.split(beta, len(self._parts)), strict=True)
        values, scores, blocks = zip(
            *(glm.curvature(self.family, *p, b) for p, b in pairs), strict=True
        )
        return glm.Curvature(sum(values), np.concatenate(scores), block_diagonal(blocks))

    def nuisance_terms(self, mean: Floats) -> NuisanceTerms:
        """For the scores x·v·(ỹ − μ), at the means μ (N, G)."""
        models, n = self.equations.models, len(self.x)
        parts = [self._outcome_terms(arm) for arm in range(len(models.gamma))]
        if self.equations.models.baseline is not None:
            residual = (self.t * (self.y - self.guess)).sum(axis=1)
            parts.append(self.baseline_terms(self.equations.models.baseline, residual))
        if not models.known:
            z, w = self.block.matrix("propensity"), self.block.weights
            slopes = glm.by_arm((self.t - self.e)[:, 1:], z)  # of the log of the own arm's e
            centre = mean if self.equations.estimator == "likelihood" else self.guess
            weighted = (self.base * self.inverse * (self.y - centre)) @ self.equations.mix
            shrink = np.tile(slope_ridge(models.ridge, z.shape[1]), self.t.shape[1] - 1)
            scores = slopes * w[:, None] - shrink * models.alpha
            cross = -glm.by_arm(weighted, self.x).T @ slopes

            def information() -> Floats:
                own = glm.multinomial_curvature(z, self.t, w, models.alpha).information
                return own + n * np.diag(shrink)

            parts.append(NuisanceTerms(scores, information, cross))
        return NuisanceTerms.join(parts, n, mean.shape[1] * self.x.shape[1])

    def baseline_terms(self, baseline: Baseline, residual: Floats) -> NuisanceTerms:
        """The baseline's equations Σ w·D·residual = 0, for D (N, H + q) and a residual (N,).

        Under arm h the fit is D_h·γ, so the cross term is Σ_h mix_h ⊗ Σ w·(1 − t_h/e_h)·x·D_h′.
        """
        z, w, mix = baseline.predictors(self.block), self.base[:, 0], self.equations.mix
        design, unseen = np.hstack([self.t, z]), self.base * (1 - self.inverse)
        by_level = glm.by_arm(mix, unseen.T @ self.x).T
        by_slope = glm.by_arm(unseen @ mix, self.x).T @ z
        scores = design * (w * residual)[:, None]
        return NuisanceTerms(
            scores, lambda: weighted_gram(design, w), np.hstack([by_level, by_slope])
        )

    def _outcome_terms(self, arm: int) -> NuisanceTerms:
        z, base, guess = self.block.matrix("covariates"), self.base[:, 0], self.guess[:, arm]
        own, slope = base * self.t[:, arm], self.family.variance(guess)
        cross = (self.x.T * (base * (1 - self.inverse[:, arm]) * slope)) @ z
        shrink = slope_ridge(self.equations.models.gamma_ridge[arm], z.shape[1])
        return NuisanceTerms(
            z * (own * (self.y[:, 0] - guess))[:, None] - shrink * self.equations.models.gamma[arm],
            lambda: weighted_gram(z, own * slope) + len(z) * np.diag(shrink),
            np.kron(self.equations.mix[arm, :, None], cross),
        )

    @cached_property
    def _parts(self) -> list[tuple[Floats, Floats, Floats]]:
        """Each GLM's x, ỹ and v, on the rows that have weight."""
        pairs = zip(self.response.T, self.weights.T, strict=True)
        return [(self.x if v.all() else self.x[v > 0], y[v > 0], v[v > 0]) for y, v in pairs]
