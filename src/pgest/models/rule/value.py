"""The mean outcome under the rule, beside treating all and treating none.

Each subject is treated by a rule that was chosen and fitted without that subject's fold.

The folds are not independent: subject i's score helps to decide j's treatment, and j's decides i's.
With Δ a row's treated less its untreated score, their covariances add c·ΣΔ² to the variance of the
sum. If no row has an effect, c is 1/(2π·√(1 − ρ²)), where ρ is the correlation of two folds'
estimated blips: from 0.16 with many modifiers to 0.24 with none, in five folds. Where the blip is
many standard errors from 0, c is 0. So each row is charged u = 2q(1 − q), the chance that two fits
would disagree on it, for q = Φ(blip/standard error). With no effect q is uniform and u averages ⅓,
which leaves room for the sum's skewness.
"""

from dataclasses import replace

import numpy as np

from pgest.arrays import Columns, Floats
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.folds import split
from pgest.models.rule.held_out import Scores, score_fold
from pgest.numerics.distributions import two_sided_quantile
from pgest.progress import track
from pgest.spec.rule import RuleGrid, RuleSpec

GRID_IN_FOLDS = 25
POLICIES = ("the rule", "treat all", "treat none", "the rule less treat all", "the rule less none")
# Each of POLICIES as a combination of the first three.
CONTRASTS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1]], dtype=float)


def value_title(spec: RuleSpec) -> str:
    if not spec.exposure:
        what = f"The mean of {spec.outcome}"
    elif spec.exposure_weights == "equal":
        what = f"The mean of subjects' own rates of {spec.outcome}"
    else:
        what = f"The rate of {spec.outcome}, as events over person-time,"
    return f"{what} under each policy, cross-fitted"


def cross_fitted_value(problem: Problem[RuleSpec]) -> Columns:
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
