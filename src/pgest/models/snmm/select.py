"""From the cross-products to the selected model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import EstimationError, some
from pgest.models.base import LambdaPath
from pgest.models.grid import count_selected, path_columns, warn_at_grid_end, warn_unconverged
from pgest.models.snmm.criteria import (
    CRITERIA,
    SUBJECTS_PER_CANDIDATE,
    Choice,
    by_wald,
    dric,
)
from pgest.models.snmm.path import Path, Penalty
from pgest.models.snmm.products import solve_among
from pgest.models.snmm.setup import SIMPLER_CORRELATION, Setup
from pgest.models.system import System
from pgest.numerics.penalties import Groups

MATERIAL = 0.05  # of the residual standard deviation
SHRUNKEN = 0.75  # of a modifier's unpenalized size


class Selection(NamedTuple):
    """`wald` names the modifiers that `criterion: wald` would choose, where that was asked."""

    system: System
    lambda_: float
    path: LambdaPath
    wald: list[str] | None = None


def select(setup: Setup, warnings: list[str], advise: bool) -> Selection:
    spec, candidate = setup.problem.spec, setup.layout.penalized
    if spec.penalty == "none" or not candidate.any():
        return _keep_everything(setup)
    if setup.start.singular:
        warnings.append(
            "The fit with every candidate is singular, so the path starts from a ridge estimate."
        )
    penalty = Penalty.of(setup)
    path = penalty.path()
    eligible = _eligible(setup, path, warnings)
    choice = CRITERIA[spec.criterion](penalty, path, eligible, warnings)
    index = choice.best
    if choice.refit is not None:
        system = setup.system(setup.refit(choice.refit), choice.refit)
    else:
        system = setup.system(path.theta[index], path.active[index])
        system = replace(system, ridge=penalty.ridge_matrix(path.ridge[index]))
        own_grid = isinstance(spec.lambda_, tuple)
        warn_at_grid_end(path.lambdas, index, path.active[index, candidate], own_grid, warnings)
        _warn_of_small_units(setup, path.theta[index], path.dropped[index], warnings)
        if advise:
            _warn_of_shrinkage(setup, system, warnings)
    wald = None
    if advise and spec.criterion == "dric":
        wald = _compare_with_wald(penalty, path, eligible, system.active, warnings)
    return Selection(system, float(path.lambdas[index]), _table(setup, path, choice), wald)


def modifier_names(setup: Setup, active: Bools) -> list[str]:
    design = setup.problem.sample.designs["modifiers"]
    return [design.terms[t] for t in np.unique(design.term_of_column[active[: setup.layout.k]])[1:]]


def _keep_everything(setup: Setup) -> Selection:
    if setup.start.singular:
        raise EstimationError(
            "The modifiers are collinear among the treated rows, or among the untreated, so the "
            "unpenalized fit is singular.",
            "Use fewer modifiers, or a penalty.",
        )
    active = np.ones((1, len(setup.layout.terms)), dtype=bool)
    theta = setup.refit(active[0])[None]
    loss, df, none = setup.products.loss(theta), active.sum(axis=1) * 1.0, np.empty((1, 0))
    path = Path(np.zeros(1), theta, active, loss, df, active[:, 0], none, none)
    return Selection(setup.system(theta[0], active[0]), 0.0, _table(setup, path, None))


def _eligible(setup: Setup, path: Path, warnings: list[str]) -> Bools:
    why = ""
    if setup.problem.spec.correlation != "independence":
        why = " The usual cause is a working correlation that is not positive definite there."
    if not path.converged.any():
        raise EstimationError(
            f"The fit did not converge at any λ.{why}",
            SIMPLER_CORRELATION if why else "Use larger values of lambda, or fewer modifiers.",
        )
    warn_unconverged(path.lambdas, path.converged, why, warnings)
    # A blip with nearly as many terms as an arm has rows fits noise, which the loss would reward.
    rows = min(setup.problem.summary["treatment"]["counts"])
    size = path.active[:, setup.layout.penalized].sum(axis=1)
    saturated = path.converged & (size > rows / 2)
    if saturated.any():
        warnings.append(
            f"{saturated.sum()} values of λ select more than one modifier for every two rows of "
            "the smaller arm, and were left out of the selection."
        )
    return path.converged & ~saturated


def _warn_of_small_units(setup: Setup, theta: Floats, dropped: Floats, warnings: list[str]) -> None:
    if setup.problem.spec.standardize:
        return
    design = setup.problem.sample.designs["modifiers"]
    lost = np.abs(dropped) * np.hypot(1, design.center / design.scale)
    material = np.flatnonzero(lost > MATERIAL * np.sqrt(setup.products.loss(theta[None])[0]))
    if len(material):
        warnings.append(
            f"In raw units the coefficient of {some([design.columns[j] for j in material])} is "
            "under 0.001 and was set to 0, though it matters, so the other estimates are off. "
            "Set standardize: true, or rescale the column."
        )


def _warn_of_shrinkage(setup: Setup, system: System, warnings: list[str]) -> None:
    """A shrunken term costs DRIC less than a whole one, so it may be selected and yet far off."""
    on = system.active & setup.layout.penalized
    step = solve_among(np.column_stack([system.jacobian, system.score]), system.active)
    groups, theta = Groups(setup.layout.terms[on]), system.theta[on]
    shrunken = np.zeros_like(on)
    shrunken[on] = groups.size(theta) < SHRUNKEN * groups.size(theta + step[on])
    shrunken[0] = True
    if names := modifier_names(setup, shrunken):
        warnings.append(
            f"The penalty shrinks {some(names)} by over a quarter, which biases the estimates and "
            "their sandwich intervals. Report a one-step method's, or set criterion: wald."
        )


def _compare_with_wald(
    penalty: Penalty, path: Path, eligible: Bools, active: Bools, warnings: list[str]
) -> list[str] | None:
    setup = penalty.setup
    if setup.problem.sample.n_subjects < SUBJECTS_PER_CANDIDATE / 2 * len(penalty.factors):
        return None
    try:
        other = by_wald(penalty, path, eligible, [], advice=True).refit
    except EstimationError:
        return None  # wald is not available on these data, so it has no other choice to offer
    assert other is not None
    ours, theirs = modifier_names(setup, active), modifier_names(setup, other)
    changes = {
        "add": [name for name in theirs if name not in ours],
        "drop": [name for name in ours if name not in theirs],
    }
    if said := [f"{verb} {some(names)}" for verb, names in changes.items() if names]:
        why = "The evidence for such a modifier is weak, so see its adjusted p-value."
        if changes["add"]:
            why = "DRIC tends to miss modifiers in noisy or long panels."
        warnings.append(
            f"criterion: wald would choose differently: it would {' and '.join(said)}. {why}"
        )
    return theirs


def _table(setup: Setup, path: Path, choice: Choice | None) -> LambdaPath:
    design, k = setup.problem.sample.designs["modifiers"], setup.layout.k
    criterion = "dric" if choice is None else setup.problem.spec.criterion
    criteria = {"dric": dric(setup, path.loss, path.df)}
    if choice is not None:
        criteria[criterion] = choice.values
    counts = count_selected(path.active, design.term_of_column)
    columns = path_columns(path.lambdas, path.df, counts, path.converged, criteria)
    return LambdaPath(columns, path.theta[:, :k], criterion)
