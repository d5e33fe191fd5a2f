"""What a fold's subjects say of each policy, under a rule that was fitted without them.

A row's score for the arm a is m̂(a) + 1{A = a}·(y − m̂(a))/P(A), for the prediction m̂. A value is
a ratio of two sums of scores: of the outcome, and of the row's size. The size is 1, except under
`exposure_weights: time`, where it is the follow-up, which a policy can change as well.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import Block
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.rule.rows import RuleRows
from pgest.models.rule.select import Selection, select
from pgest.models.rule.setup import Setup
from pgest.models.rule.spread import Spread
from pgest.numerics.glm import FAMILIES, NoMaximumError, curvature, maximize
from pgest.spec.rule import RuleSpec
from pgest.subjects import subject_sums


class Scores(NamedTuple):
    """Weighted sums over each of n subjects' rows.

    The columns of `outcomes` and `sizes` are the rule, treating all, treating none, and
    √u·(all − none), where u is the chance that two fits of the rule would disagree on the row.
    """

    outcomes: Floats  # (n, 4)
    sizes: Floats  # (n, 4)
    weights: Floats  # (n,)
    treated: Floats  # (n,), the weights of the rows that the rule treats


def score_fold(training: Problem[RuleSpec], held: Block) -> Scores:
    spec = training.spec
    setup = Setup.of_fold(training)
    chosen = select(setup, [])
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

    return Scores(
        by_policy(outcomes),
        by_policy(sizes),
        subject_sums(weights, held.starts),
        subject_sums(weights * treats, held.starts),
    )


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


def _disagreement(setup: Setup, chosen: Selection, held: RuleRows) -> Floats:
    """u = 2q(1 − q), (N,), where q = Φ(blip/its standard error) in the selected model."""
    from scipy.special import ndtr  # slow to import

    k = setup.layout.k
    weights = setup.rows.weights(setup.initial)
    covariance = Spread.of(setup.rows, weights, chosen.theta, chosen.active).covariance()[:k, :k]
    variances = ((held.b @ covariance) * held.b).sum(axis=1)
    known = variances <= 0
    q = ndtr(held.parts(chosen.theta)[0] / np.sqrt(np.where(known, 1, variances)))
    return np.where(known, 0, 2 * q * (1 - q))
