"""The mean outcome under the rule, beside treating all and treating none.

Each subject is treated by a rule that was chosen and fitted without that subject's fold. A row's
score for the arm a is m̂(a) + 1{A = a}·(y − m̂(a))/P(A), for the prediction m̂. A value is a ratio of
two sums of scores: of the outcome, and of the row's size. The size is 1, except under
`exposure_weights: time`, where it is the follow-up, which a policy can change as well.

The folds are not independent: subject i's score helps to decide j's treatment, and j's decides i's.
With Δ a row's treated less its untreated score, their covariances add c·ΣΔ² to the variance of the
sum. If no row has an effect, c is 1/(2π·√(1 − ρ²)), where ρ is the correlation of two folds'
estimated blips: from 0.16 with many modifiers to 0.24 with none, in five folds. Where the blip is
many standard errors from 0, c is 0. So each row is charged u = 2q(1 − q), the chance that two fits
would disagree on it, for q = Φ(blip/standard error). With no effect q is uniform and u averages ⅓,
which leaves room for the sum's skewness.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pgest.arrays import Columns, Floats
from pgest.caveats import collected
from pgest.data import Block, Problem
from pgest.data.sums import sum_of
from pgest.engine.selection import split
from pgest.errors import EstimationError
from pgest.models.rule.equation import RuleEquations, RuleRows, weights_at
from pgest.models.rule.passes import RuleData
from pgest.models.rule.select import select
from pgest.models.rule.setup import Setup, rule_nuisance
from pgest.nuisance.glms import likelihood_of
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.distributions import two_sided_quantile
from pgest.numerics.glm import FAMILIES, GlmRows, NoMaximumError, maximize
from pgest.numerics.moments import Moments
from pgest.runtime.progress import track
from pgest.spec.rule import RuleGrid, RuleSpec
from pgest.subjects import subject_sums

GRID_IN_FOLDS = 25
POLICIES = ("the rule", "treat all", "treat none", "the rule less treat all", "the rule less none")
# Each of POLICIES as a combination of the first three.
CONTRASTS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1]], dtype=float)


class ScoreSums(NamedTuple):
    """Sums over subjects of their eight scores: four outcomes, and then four sizes.

    The four are the rule, treating all, treating none, and √u·(all − none), where u is the chance
    that two fits of the rule would disagree on the row. Outcomes are measured from an origin.
    """

    totals: Floats  # (8,)
    gram: Floats  # (8, 8)
    weight: float
    treated: float  # the weight of the rows that the rule treats


def cross_fitted_value(problem: Problem[RuleSpec], origin: float) -> Columns:
    """The table of POLICIES, with their intervals. Any `origin` near the values keeps digits."""
    # Under the same seed, a cross-validation within a fold would find that very fold empty.
    spec = problem.spec.model_copy(update={"seed": problem.spec.seed + 1})
    if not isinstance(spec.lambda_, tuple):
        given = spec.lambda_ if isinstance(spec.lambda_, RuleGrid) else RuleGrid()
        grid = given.model_copy(update={"n": min(given.n, GRID_IN_FOLDS)})
        spec = spec.model_copy(update={"lambda_": grid})
    parts = []
    for rest, held in track(split(problem), spec.folds, "Value of the rule"):
        rule = FoldRule.fit(replace(problem, spec=spec, sample=rest), origin)
        parts.append(held.total(rule.score_sums))
    scores = sum_of(parts)
    values, errors = _estimates(scores)
    values += origin * CONTRASTS.sum(axis=1)
    half = two_sided_quantile(spec.inference.level) * errors
    return {
        "policy": list(POLICIES),
        "value": values.tolist(),
        "std_error": errors.tolist(),
        "lower": (values - half).tolist(),
        "upper": (values + half).tolist(),
        "treated": [scores.treated / scores.weight, 1.0, 0.0, None, None],
    }


def _estimates(scores: ScoreSums) -> tuple[Floats, Floats]:
    """The values of POLICIES and their standard errors, (5,) each.

    A value is V = Σ outcome/Σ size, on which a subject's influence is (outcome − V·size)/Σ size.
    """
    totals = scores.totals[4:7]
    if not (totals > 0).all():
        raise EstimationError(
            "The estimated person-time under some policy is not positive.", "Check the overlap."
        )
    values = scores.totals[:3] / totals
    own = [0, 1, 2, 0]  # the last score is the rule's instability
    influence = np.hstack([np.eye(4), -np.diag(values[own])]) / totals[own, None]
    covariance = influence @ scores.gram @ influence.T
    variances = np.diag(CONTRASTS @ covariance[:3, :3] @ CONTRASTS.T)
    variances = variances + CONTRASTS[:, 0] * covariance[3, 3]
    # A rule that treats all has no variance against that policy, but for rounding.
    return CONTRASTS @ values, np.sqrt(np.maximum(variances, 0))


@dataclass(frozen=True)
class FoldRule:
    """A rule that was fitted without some subjects, with all that it takes to score them.

    `covariance` (k, k) is ψ's. `follow_up` (p,) is a log-linear model of the exposure in
    [(A − ½)·B, H], if that is the size. `rates` and `exposures` are those that were seen.
    """

    equations: RuleEquations
    nuisance: Nuisance
    theta: Floats
    covariance: Floats
    follow_up: Floats | None
    rates: Moments
    exposures: Moments
    maximize: bool
    origin: float

    @classmethod
    def fit(cls, training: Problem[RuleSpec], origin: float) -> "FoldRule":
        spec = training.spec
        with collected():  # a fold's warnings would only repeat the whole fit's
            setup = Setup.of(training, rule_nuisance(training))
            chosen = select(setup).system
        data, k = setup.data, setup.layout.k
        spread = data.spread(weights_at(setup.initial), chosen.theta, chosen.active)
        by_time = spec.exposure and spec.exposure_weights == "time"
        return cls(
            setup.equations,
            setup.of_all_rows,
            chosen.theta,
            spread.covariance()[:k, :k],
            _fit_follow_up(data) if by_time else None,
            data.census.rates,
            data.census.exposures,
            spec.goal == "maximize",
            origin,
        )

    def score_sums(self, held: Block) -> ScoreSums:
        """What the `held` subjects say of each policy."""
        rows = RuleRows(self.equations, held)
        weights, inverse = self._weights(rows)
        blip, baseline = rows.parts(self.theta)
        with np.errstate(over="ignore"):
            rates = _within(rows.family.mean(np.stack([baseline + blip, baseline])), self.rates)
        y = np.nan_to_num(held.outcome)
        if self.follow_up is None:
            outcomes = rates + inverse * (y / rows.exposure - rates)
            sizes = np.ones_like(outcomes)
        else:
            effect, middle = rows.parts(self.follow_up)
            with np.errstate(over="ignore"):
                times = np.exp(np.stack([middle + effect / 2, middle - effect / 2]))
            times = _within(times, self.exposures)
            outcomes = rates * times + inverse * (y - rates * times)
            sizes = times + inverse * (rows.exposure - times)
        treats = blip > 0 if self.maximize else blip < 0
        doubt = np.sqrt(self._disagreement(rows))

        def by_policy(arms: Floats) -> list[Floats]:
            treated, untreated = arms * weights
            rule = np.where(treats, treated, untreated)
            return [rule, treated, untreated, doubt * (treated - untreated)]

        columns = [*by_policy(outcomes - self.origin * sizes), *by_policy(sizes)]
        scores = subject_sums(np.column_stack(columns), held.starts)
        totals = float(weights.sum()), float(weights[treats].sum())
        return ScoreSums(scores.sum(axis=0), scores.T @ scores, *totals)

    def _weights(self, rows: RuleRows) -> tuple[Floats, Floats]:
        """The rows' weights (N,), 0 if set aside, and 1{A = a}/P(A) (2, N), the treated first."""
        nuisance = self.nuisance.at(rows.block)
        weights = nuisance.weights * nuisance.compared
        own = np.where(weights > 0, nuisance.received, 1)
        if not own.all():
            raise EstimationError(
                "A held-out row has a treatment whose fitted probability is 0.",
                "Look for outliers in the covariates of the propensity model.",
            )
        return weights, np.stack([rows.a, 1 - rows.a]) / own

    def _disagreement(self, held: RuleRows) -> Floats:
        """u = 2q(1 − q), (N,), where q = Φ(blip/its standard error) in the selected model."""
        from scipy.special import ndtr  # slow to import

        variances = ((held.b @ self.covariance) * held.b).sum(axis=1)
        known = variances <= 0
        q = ndtr(held.parts(self.theta)[0] / np.sqrt(np.where(known, 1, variances)))
        return np.where(known, 0, 2 * q * (1 - q))


def _within(predictions: Floats, seen: Moments) -> Floats:
    """Any prediction leaves a score unbiased, and one beyond the data would only add noise."""
    return np.clip(predictions, seen.low, seen.high)


def _fit_follow_up(data: RuleData) -> Floats:
    """(p,). Its ridge is worth one row for each coefficient, so that it exists on any data."""
    census, poisson = data.census, FAMILIES["poisson"]
    mean = census.exposure_total / census.weight
    rows = data.rows.then(
        lambda own: GlmRows(poisson, own.instrument, own.exposure / mean, own.base)
    )
    try:
        beta = maximize(likelihood_of(rows), np.zeros(len(census.gram)), 1.0)
    except NoMaximumError:
        raise EstimationError(
            "The model of the follow-up did not converge.", "Look for outliers in the exposure."
        ) from None
    beta[len(census.modifiers)] += np.log(mean)
    return beta
