"""From the initial estimate to the selected rule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import EstimationError
from pgest.models import grid
from pgest.models.base import LambdaPath
from pgest.models.folds import failed_fold, split, warn_of_gaps
from pgest.models.rule.path import Path, Penalty
from pgest.models.rule.rows import RuleRows
from pgest.models.rule.setup import Setup
from pgest.models.rule.spread import Spread

RESCALINGS = 5


class Selection(NamedTuple):
    theta: Floats
    active: Bools
    lambda_: float
    path: LambdaPath
    dispersion: float


def select(setup: Setup, warnings: list[str]) -> Selection:
    spec, k = setup.problem.spec, setup.layout.k
    if spec.penalty == "none" or not (setup.layout.penalized.any() or setup.starts_from_ridge):
        path = Path(np.zeros(1), setup.initial[None])
    else:
        path = Penalty.of(setup).path()
    grid.warn_unconverged(path.lambdas, path.converged, "", warnings)
    active = (path.theta != 0) | ~setup.penalized | (path.lambdas == 0)[:, None]
    df = np.where(path.converged, active.sum(axis=1), np.nan)
    eligible = path.converged & (df <= max(setup.most_terms, np.nanmin(df, initial=np.inf)))
    dric, dispersion, may_improve = _information_criterion(setup, path, active, eligible)
    criteria = {"dric": dric}
    if spec.criterion == "cv" and len(path.lambdas) > 1:
        criteria["cv"] = _cross_validation(setup, path.lambdas)
        warn_of_gaps(criteria["cv"], eligible, warnings)
    criterion = list(criteria)[-1]
    index = grid.lowest(criteria[criterion], eligible)
    chosen, own_grid = active[index, setup.layout.penalized], isinstance(spec.lambda_, tuple)
    if index == 0 or criterion == "cv" or may_improve[index]:
        grid.warn_at_grid_end(path.lambdas, index, chosen, own_grid, warnings)
    counts = grid.count_selected(active, setup.problem.sample.designs["modifiers"].term_of_column)
    columns = grid.path_columns(path.lambdas, df, counts, path.converged, criteria)
    table = LambdaPath(columns, path.theta[:, :k], criterion)
    return Selection(path.theta[index], active[index], path.lambdas[index], table, dispersion)


def _information_criterion(
    setup: Setup, path: Path, active: Bools, eligible: Bools
) -> tuple[Floats, float, Bools]:
    """(D/φ + log(log n)·log(p)·s)/N for each λ, and φ. The weights in the deviance D sum to N.

    Also, for each λ, whether the fit with every term leaves room for one more term to pay its way.
    """
    rows, sample, given = setup.rows, setup.problem.sample, setup.problem.spec.dispersion
    weights = rows.weights(setup.initial)
    weights = weights * len(weights) / weights.sum()
    deviance, p = rows.deviance(weights, path.theta), active.shape[1]
    per_term = np.log(np.log(max(sample.n_subjects, 3))) * np.log(p)
    charge = per_term * active.sum(axis=1)
    if isinstance(given, float):
        dispersion: float = given
    elif not setup.wide:
        dispersion = _dispersion(rows, weights, setup.initial, np.ones(p, dtype=bool))
    else:  # the fit with every term has no residuals to speak of, so work down from the smallest
        index = int(eligible.argmax())
        for _ in range(RESCALINGS):
            dispersion = _dispersion(rows, weights, path.theta[index], active[index])
            index = grid.lowest(deviance / dispersion + charge, eligible)
    room = (deviance - rows.deviance(weights, setup.initial[None])) / dispersion
    may_improve = (room > per_term) | setup.starts_from_ridge
    return (deviance / dispersion + charge) / len(weights), dispersion, may_improve


def _dispersion(rows: RuleRows, weights: Floats, theta: Floats, active: Bools) -> float:
    """What a useless term takes off the deviance on average: tr(I⁻¹·Σ UᵢUᵢ′)/s, for s terms.

    It is 1 under a true likelihood. Here it carries σ², overdispersion, weights and clustering.
    """
    whitened = Spread.of(rows, weights, theta, active).scores
    spread, s = (whitened**2).sum(), whitened.shape[1]
    if not spread > 0:
        raise EstimationError("The model fits the outcome exactly.", "Check the outcome.")
    return float(spread / s * len(weights) / (len(weights) - s))


def _cross_validation(setup: Setup, lambdas: Floats) -> Floats:
    """The mean weighted deviance of held-out subjects. Each fold has its own initial estimate."""
    total, weight = np.zeros(len(lambdas)), 0.0
    for rest, held in split(setup.problem):
        try:
            path = Penalty.of(Setup.of_fold(replace(setup.problem, sample=rest))).path(lambdas)
        except EstimationError as error:
            raise failed_fold(error) from None
        rows = RuleRows(setup.equations, held.whole())
        weights = rows.weights(setup.initial)
        total += rows.deviance(weights, path.theta)
        weight += weights.sum()
    return total / weight
