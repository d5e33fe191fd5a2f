"""The rule's equations on a block of rows: a GLM in X = [A·B, H] whose weights depend on θ.

With `estimand: population` a row counts 1/P(own treatment) times, which makes a 50:50 trial of the
population, and w is that trial's: π is ½, and the logit link has the plain fit, w = ½.
With `exposure_weights: equal`, w is also divided by the row's exposure.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block, Problem
from pgest.engine.targets import Layout
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.glm import FAMILIES, GlmRows, expit, logit, softplus
from pgest.numerics.linalg import side_by_side
from pgest.numerics.sandwich import NuisanceTerms, RowEquations
from pgest.spec.rule import RuleSpec


def weighted_score(rows: "RuleRows", theta: Floats) -> tuple[Floats, Floats]:
    """U₃ and U₄ of Bian et al.: Σ x·w(θ)·(y − μ(θ)) = 0, where g(μ) = A·Bψ + Hβ.

    Gives x (N, p) and w·(y − μ) (N,). For the log link w = |A − π|·exp(−A·Bψ), which is U₃, and
    otherwise w = |A − π*|. Their x is [A·B, H]. [(A − ½)·B, H] has the same roots, as B lies in H,
    and frees ψ's equations from β.
    """
    blip, baseline = rows.parts(theta)
    weights = rows.prior * np.abs(rows.a - rows.pi_star(theta))
    if rows.form == "U3":
        weights *= np.exp(-rows.a * blip)
    mean = rows.family.mean(rows.a * blip + baseline + rows.offset)
    return side_by_side((rows.a - 0.5, rows.b), (1.0, rows.h)), weights * (rows.y - mean)


class Smoothing(NamedTuple):
    """The equations take y + share·(toward − y) for the outcome y."""

    share: float = 0.0
    toward: float = 0.0


@dataclass(frozen=True)
class RuleEquations:
    """`blip` (k,) places B in H. With `a_learning` (U1 and U2), β is the untreated rows' GLM.

    The `unused` columns of H tell only set-aside rows apart. They are taken as 0, as is their β.
    Under the logit link, the propensity is that among the rows whose outcome is `given`.
    """

    nuisance: Nuisance
    family: str
    blip: Ints
    bounded: bool
    a_learning: bool = False
    population: bool = False
    per_exposure: bool = False
    smoothing: Smoothing = Smoothing()
    unused: tuple[int, ...] = ()
    given: int = 0

    @classmethod
    def of(cls, problem: Problem[RuleSpec], nuisance: Nuisance, given: int) -> "RuleEquations":
        spec = problem.spec
        return cls(
            nuisance,
            spec.family,
            Layout.of(problem).blip,
            spec.bounds_weights,
            a_learning=spec.penalty == "none" and spec.initial == "a-learning",
            population=spec.estimand == "population",
            per_exposure=spec.exposure_weights == "equal",
            given=given,
        )

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        rows = RuleRows(self, block)
        equations = self._equations(rows, theta)
        if not self.unused:
            return equations
        # Rows of weight 0 have no residual. Giving them a slope in the unused columns alone makes
        # the Jacobian invertible, and changes nothing in the other parameters.
        slope = np.zeros_like(rows.x)
        slope[:, ~self.estimable(len(theta))] = block.matrix("covariates")[:, self.unused]
        slope[rows.base > 0] = 0
        if self.a_learning:
            slope = _interleave(np.zeros_like(slope), slope)
        return replace(
            equations,
            columns=np.where(slope.any(axis=1, keepdims=True), slope, equations.instrument),
            gradient=lambda: equations.gradient() + slope,
        )

    def _equations(self, rows: "RuleRows", theta: Floats) -> RowEquations:
        block = rows.block
        instrument, residual = weighted_score(rows, theta)
        mean = rows.mean(theta)
        error = rows.y - mean

        def spread() -> Floats:
            return rows.weights(theta) * np.sqrt(rows.family.variance(mean))

        def in_propensity() -> Floats | None:
            if not (fitted := rows.nuisance.propensity):
                return None
            return (instrument.T * (rows.weight_slope(theta) * error)) @ fitted.x

        gradient = partial(rows.gradient, theta)
        if not self.a_learning:
            return RowEquations(
                block.starts,
                instrument,
                residual,
                gradient,
                lambda: rows.nuisance.terms(instrument, residual, in_propensity()),
                spread,
            )
        # The two sets of equations have different residuals, so each row appears twice.
        own = np.arange(len(theta)) < len(self.blip)
        first, second = instrument * own, instrument * ~own
        untreated = untreated_weights(rows)
        plain = untreated * error
        slope = (untreated * rows.family.variance(mean))[:, None]

        def terms() -> NuisanceTerms:
            cross, fitted = in_propensity(), rows.nuisance.propensity
            if fitted and cross is not None:
                cross = cross * own[:, None] + (second.T * (rows.prior_slope * plain)) @ fitted.x
            scores = first * residual[:, None] + second * plain[:, None]
            return rows.nuisance.terms(scores, np.ones(len(error)), cross)

        return RowEquations(
            2 * block.starts,
            _interleave(first, second),
            _interleave(residual, plain),
            lambda: _interleave(gradient(), rows.x * slope),
            terms,
            lambda: _interleave(spread(), np.zeros(len(error))),
        )

    def estimable(self, p: int) -> Bools:
        """(p,): false for the unused columns."""
        return ~np.isin(np.arange(p) - len(self.blip), self.unused)


class RuleRows:
    """N rows. `base` are their sampling, availability and censoring weights.

    A row that is set aside has a `base` of 0, and a `propensity` of ½ so that no ratio is 0/0.
    """

    def __init__(self, equations: RuleEquations, block: Block) -> None:
        self.block, self.link = block, equations.family
        self.given = equations.given
        self.form = "plain"
        if self.link == "poisson":
            self.form = "bounded" if equations.bounded else "U3"
        elif self.link == "binomial" and not equations.population:
            self.form = "U4"
        self.population = equations.population
        self.per_exposure = equations.per_exposure
        self.family = FAMILIES[equations.family]
        self.nuisance = equations.nuisance.at(block)
        self.base = self.nuisance.weights * self.nuisance.compared
        self.propensity = np.where(self.base > 0, self.nuisance.probability, 0.5)
        self.a = block.treatment
        self.y = np.nan_to_num(block.outcome)
        if equations.smoothing.share:
            self.y = self.y + equations.smoothing.share * (equations.smoothing.toward - self.y)
        self.h = block.matrix("covariates")
        if equations.unused:
            self.h = self.h * ~np.isin(np.arange(self.h.shape[1]), equations.unused)
        self.b = self.h[:, equations.blip]
        self.exposure = np.nan_to_num(block.panel.roles.get("exposure", 1.0), nan=1)
        self.offset = np.log(self.exposure)

    @cached_property
    def x(self) -> Floats:
        return side_by_side((self.a, self.b), (1.0, self.h))

    @cached_property
    def instrument(self) -> Floats:
        """[(A − ½)·B, H]."""
        return side_by_side((self.a - 0.5, self.b), (1.0, self.h))

    @cached_property
    def inverse_weights(self) -> Floats:
        """(N,): `base` over the probability of the row's own treatment."""
        return self.base / np.where(self.a > 0, self.propensity, 1 - self.propensity)

    @cached_property
    def prior(self) -> Floats:
        """(N,): the factors of the weight that come before the link's, and do not depend on θ."""
        weights = self.inverse_weights if self.population else self.base
        return weights / self.exposure if self.per_exposure else weights

    @property
    def prior_slope(self) -> Floats:
        """(N,): the derivative of log `prior` in the log odds of treatment."""
        return self.propensity - self.a if self.population else np.zeros(len(self.a))

    def parts(self, theta: Floats) -> tuple[Floats, Floats]:
        """The blip at A = 1 and the baseline without the offset, (N,) each."""
        k = self.b.shape[1]
        return self.b @ theta[:k], self.h @ theta[k:]

    def mean(self, theta: Floats) -> Floats:
        return self.family.mean(self.x @ theta + self.offset)

    def glm(self, weights: Floats) -> GlmRows:
        return GlmRows(self.family, self.x, self.y, weights, self.offset)

    def weights(self, theta: Floats) -> Floats:
        """w (N,) alone, for the solvers that hold it fixed for a step."""
        return self.prior * np.abs(self.a - self.pi_star(theta)) * self._unblip(theta)

    def weight_slope(self, theta: Floats) -> Floats:
        """(N,): the weight's derivative in the log odds of treatment."""
        if self.population:
            return self.weights(theta) * self.prior_slope
        return self._star_slope(theta)

    def gradient(self, theta: Floats) -> Floats:
        """(N, p): −∂[w·(y − μ)]/∂θ."""
        mean = self.mean(theta)
        slope = self.x * (self.weights(theta) * self.family.variance(mean))[:, None]
        return slope - (self.y - mean)[:, None] * self._weight_gradient(theta)

    def _star_slope(self, theta: Floats) -> Floats:
        """(N,): the weight's derivative in logit π*."""
        p = self.pi_star(theta)
        return self.prior * (1 - 2 * self.a) * p * (1 - p) * self._unblip(theta)

    def _weight_gradient(self, theta: Floats) -> Floats:
        """(N, p): the weight's derivative in θ."""
        k = self.b.shape[1]
        gradient = np.zeros_like(self.x)
        if self.form == "bounded":
            gradient[:, :k] = self.b * self._star_slope(theta)[:, None]
        elif self.form == "U3":
            gradient[:, :k] = -self.weights(theta)[:, None] * self.x[:, :k]
        elif self.form == "U4":
            blip, baseline = self.parts(theta)
            slope = self._star_slope(theta)
            q0, q1 = expit(baseline), expit(baseline + blip)
            gradient[:, :k] = self.b * (slope * (1 - self.given - q1))[:, None]
            gradient[:, k:] = self.h * (slope * (q0 - q1))[:, None]
        return gradient

    def pi_star(self, theta: Floats) -> Floats:
        """π* (N,), which is π except in two forms.

        U4       logit π* = logit P(A=1 | Y=0) + log(q₁/q₀), for the risks q under each arm.
                 They are at the residual's own θ, or a wrong baseline model would bias ψ.
        bounded  logit π* = logit π + Bψ. That divides U₃'s weight by π + (1 − π)·exp(−Bψ), which
                 keeps the double robustness, and minimizes the variance for a Poisson outcome.
        """
        pi = np.full(len(self.a), 0.5) if self.population else self.propensity
        if self.form not in ("U4", "bounded"):
            return pi
        blip, baseline = self.parts(theta)
        with np.errstate(divide="ignore"):
            odds = logit(pi)
        if self.form == "bounded":
            return expit(odds + blip)
        odds = odds - self.given * blip  # P(A = 1 | Y = 1) differs by the odds ratio
        return expit(odds + softplus(-baseline) - softplus(-baseline - blip))

    def _unblip(self, theta: Floats) -> Floats | float:
        if self.form != "U3":
            return 1.0
        return np.exp(-self.a * self.parts(theta)[0])


Weigh = Callable[[RuleRows], Floats]
"""A choice of the rows' weights, (N,)."""


def base_weights(rows: RuleRows) -> Floats:
    return rows.base


def untreated_weights(rows: RuleRows) -> Floats:
    return rows.prior * (1 - rows.a)


def weights_at(theta: Floats, factor: float = 1.0) -> Weigh:
    """w(θ), times `factor`."""
    return lambda rows: factor * rows.weights(theta)


def _interleave(first: Floats, second: Floats) -> Floats:
    return np.stack([first, second], axis=1).reshape(-1, *first.shape[1:])
