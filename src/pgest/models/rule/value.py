"""The mean outcome under the rule, beside treating all and treating none.

Each subject is treated by a rule that was chosen and fitted without that subject's fold, and
scored by μ̂(d) + 1{A = d}·(y − μ̂(A))/P(A). With an exposure, y is the rate.
"""

from dataclasses import replace

import numpy as np

from pgest.arrays import Columns, Floats
from pgest.data.sample import Block
from pgest.models.base import Problem
from pgest.models.folds import split
from pgest.models.nuisance import Nuisance
from pgest.models.rule.rows import RuleRows
from pgest.models.rule.select import select
from pgest.models.rule.setup import Setup
from pgest.numerics.distributions import two_sided_quantile
from pgest.progress import track
from pgest.spec.rule import RuleGrid, RuleSpec
from pgest.subjects import subject_sums

GRID_IN_FOLDS = 25
POLICIES = ("the rule", "treat all", "treat none", "the rule less treat all", "the rule less none")


def cross_fitted_value(problem: Problem[RuleSpec]) -> Columns:
    spec = problem.spec
    if not isinstance(spec.lambda_, tuple):
        given = spec.lambda_ if isinstance(spec.lambda_, RuleGrid) else RuleGrid()
        grid = given.model_copy(update={"n": min(given.n, GRID_IN_FOLDS)})
        spec = spec.model_copy(update={"lambda_": grid})
    folds = track(list(split(problem)), spec.folds, "Value of the rule")
    sums = np.vstack(
        [_score(replace(problem, spec=spec, sample=rest), held.whole()) for rest, held in folds]
    )
    weights, treated, values = sums[:, 0], sums[:, 1], sums[:, 2:]
    values = np.hstack([values, values[:, :1] - values[:, 1:]])
    means = values.sum(axis=0) / weights.sum()
    errors = np.linalg.norm(values - weights[:, None] * means, axis=0) / weights.sum()
    half = two_sided_quantile(spec.inference.level) * errors
    return {
        "policy": list(POLICIES),
        "value": means.tolist(),
        "std_error": errors.tolist(),
        "lower": (means - half).tolist(),
        "upper": (means + half).tolist(),
        "treated": [float(treated.sum() / weights.sum()), 1.0, 0.0, None, None],
    }


def _score(training: Problem[RuleSpec], held: Block) -> Floats:
    """(n, 5), summed over each held-out subject's rows: weight, treated, and the three values."""
    spec, setup = training.spec, Setup.of(training, [])
    theta, rows = select(setup, []).theta, RuleRows(setup.equations, held)
    nuisance = setup.equations.nuisance
    if spec.family == "binomial":  # the fit's model is of treatment among those with no event
        nuisance = Nuisance.fit(spec, training.sample, [])
    p = nuisance.at(held).probability
    blip, baseline = rows.parts(theta)
    # Any prediction leaves the score unbiased, and one beyond the data would only add noise.
    seen = (setup.rows.y / setup.rows.exposure)[setup.rows.base > 0]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        means = np.clip(
            rows.family.mean(np.stack([baseline + blip, baseline])), seen.min(), seen.max()
        )
        inverse = np.where([rows.a > 0, rows.a == 0], [1 / p, 1 / (1 - p)], 0)
    treated, untreated = means + inverse * (rows.y / rows.exposure - means)
    treats = blip > 0 if spec.goal == "maximize" else blip < 0
    columns = [np.ones_like(p), treats, np.where(treats, treated, untreated), treated, untreated]
    return subject_sums(np.column_stack(columns) * rows.base[:, None], held.starts)
