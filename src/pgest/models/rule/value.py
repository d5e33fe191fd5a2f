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

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Columns, Floats
from pgest.caveats import collected
from pgest.data import Block, Problem
from pgest.engine.selection import split
from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.models.rule.equation import RuleRows
from pgest.models.rule.select import Spread, select
from pgest.models.rule.setup import Setup, rule_nuisance
from pgest.numerics.distributions import two_sided_quantile
from pgest.numerics.glm import FAMILIES, NoMaximumError, curvature, maximize
from pgest.runtime.progress import track
from pgest.spec.rule import RuleGrid, RuleSpec
from pgest.subjects import subject_sums

GRID_IN_FOLDS = 25
POLICIES = ("the rule", "treat all", "treat none", "the rule less treat all", "the rule less none")
# Each of POLICIES as a combination of the first three.
CONTRASTS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1]], dtype=float)


class Scores(NamedTuple):
    """Weighted sums over each of n subjects' rows.

    The columns of `outcomes` and `sizes` are the rule, treating all, treating none, and
    √u·(all − none), where u is the chance that two fits of the rule would disagree on the row.
    """

    outcomes: Floats  # (n, 4)
    sizes: Floats  # (n, 4)
    weights: Floats  # (n,)
    treated: Floats  # (n,), the weights of the rows that the rule treats


def cross_fitted_value(problem: Problem[RuleSpec]) -> Columns:
    """The table of POLICIES, with their intervals."""
    # Under the same seed, a cross-validation within a fold would find that very fold empty.
    spec = problem.spec.model_copy(update={"seed": problem.spec.seed + 1})
    if not isinstance(spec.lambda_, tuple):
        given = spec.lambda_ if isinstance(spec.lambda_, RuleGrid) else RuleGrid()
        grid = given.model_copy(update={"n": min(given.n, GRID_IN_FOLDS)})
        spec = spec.model_copy(update={"lambda_": grid})
    folds = [
        score_fold(replace(problem, spec=spec, sample=rest), held.whole())
        for rest, held in track(list(split(problem)), spec.folds, "Value of the rule")
    ]
    scores = Scores(*(np.concatenate(parts) for parts in zip(*folds, strict=True)))
    values, errors = _estimates(scores)
    half = two_sided_quantile(spec.inference.level) * errors
    return {
        "policy": list(POLICIES),
        "value": values.tolist(),
        "std_error": errors.tolist(),
        "lower": (values - half).tolist(),
        "upper": (values + half).tolist(),
        "treated": [float(scores.treated.sum() / scores.weights.sum()), 1.0, 0.0, None, None],
    }


def _estimates(scores: Scores) -> tuple[Floats, Floats]:
    """The values of POLICIES and their standard errors, (5,) each.

    A value is V = Σ outcome/Σ size, on which a subject's influence is (outcome − V·size)/Σ size.
    """
    totals = scores.sizes[:, :3].sum(axis=0)
    if not (totals > 0).all():
        raise EstimationError(
            "The estimated person-time under some policy is not positive.", "Check the overlap."
        )
    values = scores.outcomes[:, :3].sum(axis=0) / totals
    influence = (scores.outcomes[:, :3] - values * scores.sizes[:, :3]) / totals
    instability = (scores.outcomes[:, 3] - values[0] * scores.sizes[:, 3]) / totals[0]
    variances = ((influence @ CONTRASTS.T) ** 2).sum(axis=0)
    variances += CONTRASTS[:, 0] * (instability**2).sum()
    return CONTRASTS @ values, np.sqrt(variances)


def score_fold(training: Problem[RuleSpec], held: Block) -> Scores:
    """What the `held` subjects say of each policy, under a rule that is fitted to the others."""
    spec = training.spec
    with collected():  # a fold's warnings would only repeat the whole fit's
        setup = Setup.of(training, rule_nuisance(training))
        chosen = select(setup).system
    rows = RuleRows(setup.equations, held)
    weights, inverse = _weights(setup, rows)
    blip, baseline = rows.parts(chosen.theta)
    with np.errstate(over="ignore"):
        rates = rows.family.mean(np.stack([baseline + blip, baseline]))
    rates = _within(rates, (setup.rows.y / setup.rows.exposure)[setup.rows.base > 0])
    y = np.nan_to_num(held.outcome)
    if spec.exposure and spec.exposure_weights == "time":
        times = _predicted_follow_up(setup.rows, rows)
        outcomes = rates * times + inverse * (y - rates * times)
        sizes = times + inverse * (rows.exposure - times)
    else:
        outcomes = rates + inverse * (y / rows.exposure - rates)
        sizes = np.ones_like(outcomes)
    treats = blip > 0 if spec.goal == "maximize" else blip < 0
    doubt = np.sqrt(_disagreement(setup, chosen, rows))

    def by_policy(arms: Floats) -> Floats:
        treated, untreated = arms * weights
        rule = np.where(treats, treated, untreated)
        columns = [rule, treated, untreated, doubt * (treated - untreated)]
        return subject_sums(np.column_stack(columns), held.starts)

    total, treated = (subject_sums(w, held.starts) for w in (weights, weights * treats))
    return Scores(by_policy(outcomes), by_policy(sizes), total, treated)


def _weights(setup: Setup, rows: RuleRows) -> tuple[Floats, Floats]:
    """The rows' weights (N,), 0 if set aside, and 1{A = a}/P(A) (2, N), the treated arm first."""
    nuisance = setup.of_all_rows.at(rows.block)
    weights = nuisance.weights * nuisance.compared
    own = np.where(weights > 0, nuisance.received, 1)
    if not own.all():
        raise EstimationError(
            "A held-out row has a treatment whose fitted probability is 0.",
            "Look for outliers in the covariates of the propensity model.",
        )
    return weights, np.stack([rows.a, 1 - rows.a]) / own


def _within(predictions: Floats, seen: Floats) -> Floats:
    """Any prediction leaves a score unbiased, and one beyond the data would only add noise."""
    return np.clip(predictions, seen.min(), seen.max())


def _predicted_follow_up(training: RuleRows, held: RuleRows) -> Floats:
    """(2, N), the treated arm first: a log-linear fit of the exposure in [(A − ½)·B, H].

    Its ridge is worth one row for each coefficient, so that it exists on any data.
    """
    x = training.instrument
    mean = np.average(training.exposure, weights=training.base)
    evaluate = partial(curvature, FAMILIES["poisson"], x, training.exposure / mean, training.base)
    try:
        beta = maximize(evaluate, np.zeros(x.shape[1]), 1.0)
    except NoMaximumError:
        raise EstimationError(
            "The model of the follow-up did not converge.", "Look for outliers in the exposure."
        ) from None
    effect, middle = held.parts(beta)
    with np.errstate(over="ignore"):
        times = mean * np.exp(np.stack([middle + effect / 2, middle - effect / 2]))
    return _within(times, training.exposure[training.base > 0])


def _disagreement(setup: Setup, chosen: System, held: RuleRows) -> Floats:
    """u = 2q(1 − q), (N,), where q = Φ(blip/its standard error) in the selected model."""
    from scipy.special import ndtr  # slow to import

    k = setup.layout.k
    weights = setup.rows.weights(setup.initial)
    covariance = Spread.of(setup.rows, weights, chosen.theta, chosen.active).covariance()[:k, :k]
    variances = ((held.b @ covariance) * held.b).sum(axis=1)
    known = variances <= 0
    q = ndtr(held.parts(chosen.theta)[0] / np.sqrt(np.where(known, 1, variances)))
    return np.where(known, 0, 2 * q * (1 - q))
