"""The population average effect: the arms' means over everyone, and contrasts of them.

For a model's prediction mₕ under arm h, that arm's mean is the weighted mean of

    mₕ + ωₕ·(y − mₕ),   with ωₕ = 1{A = h}/P(A = h),

which needs no model of the effect if the propensity is right. A model that is itself weighted to
the population needs only the first term. The variance is by subject. It includes the sampling of
the covariates, and is stacked on the fit's own equations and nuisance models.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data import Block
from pgest.engine.system import Equations, System
from pgest.engine.targets import AVERAGE_EFFECT, POPULATION_EFFECT, PopulationEffect
from pgest.nuisance.two_arms import NuisanceRows
from pgest.numerics.distributions import two_sided_p
from pgest.numerics.glm import logit
from pgest.numerics.linalg import row_totals, side_by_side
from pgest.numerics.sandwich import ScoreSums
from pgest.numerics.scaled import Matrix, ScaledColumns
from pgest.subjects import subject_sums, to_rows

TREATED_AGAINST_UNTREATED: dict[str, Floats] = {POPULATION_EFFECT: np.array([-1.0, 1.0])}
DIFFERENT = 0.01  # the p-value at which the two averages are said to differ
ROWS_PER_TERM = 200  # with more, leverage is too small to matter
LINKS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "gaussian": (lambda m: m, np.ones_like),
    "poisson": (np.log, lambda m: 1 / m),
    "binomial": (logit, lambda m: 1 / (m * (1 - m))),
}
"""By family, the link and its derivative."""


class Augmentation(NamedTuple):
    """For two arms: the residual that ω multiplies is `outcome` (N,) less m.

    `stacked` says whether the propensity is the one in the fit's own equations. If not, its fit
    is ignored, which can only overstate the variance.
    """

    nuisance: NuisanceRows
    outcome: Floats
    stacked: bool = True


class Predictions(NamedTuple):
    """On N rows, which count by `weights` (N,): each arm's `means` (N, H), and their derivatives
    in θ, (N, p) each. A row's residual enters an arm's mean in proportion to `noise` (N, H).
    """

    weights: Floats
    means: Floats
    slopes: Sequence[Matrix]
    noise: Floats
    augmentation: Augmentation | None = None


Predict = Callable[[Block, Floats], Predictions]


def augmented(rows: Augmentation, means: Floats, slopes: Sequence[Matrix]) -> Predictions:
    """The predictions of a model that is not weighted to the population, on the rows compared."""
    nuisance, a = rows.nuisance, rows.nuisance.block.treatment
    omega = (np.stack([1 - a, a]) * nuisance.inverse_weights).T
    return Predictions(nuisance.weights * nuisance.compared, means, slopes, omega, rows)


def leverage_counts(system: System) -> bool:
    return system.overfitted or system.sample.n_rows < ROWS_PER_TERM * int(system.active.sum())


def population_effects(
    system: System,
    predict: Predict,
    family: str,
    should_agree: bool = False,
    contrasts: Mapping[str, Floats] = TREATED_AGAINST_UNTREATED,
) -> list[PopulationEffect]:
    """Each of the named `contrasts` (H,) of the arms' means, on the scale of the family's link.

    With `should_agree`, a warning says when the model's own predictions give another average.
    """
    matrix, inverse = np.array(list(contrasts.values())), system.inverse_jacobian()
    n_arms, p = matrix.shape[1], len(system.theta)
    leverage = leverage_counts(system)
    at = (system.theta, matrix, inverse if leverage else None)
    of_block = partial(_sums, system.equations, predict, *at, system.needs_nuisance_sums(leverage))
    sums, slopes, shares, squares = system.sample.total(of_block)
    sums = system.with_nuisance_sums(sums, leverage)
    if not leverage:
        system.plain_sums[:] = [sums.first(p)]
    # The scores are θ's, and then the sums of the weights and of each mean's weighted values.
    total, means = sums.score[p], sums.score[p + 1 :] / sums.score[p]
    link, derivative = LINKS[family]
    with np.errstate(divide="ignore", invalid="ignore"):
        values = link(means)
    if not np.isfinite(values).all():
        warn(
            "no-population-effect",
            f"The {POPULATION_EFFECT} is not given, because an arm's weighted mean is outside the "
            "outcome's range. Some rows have a propensity near 0 or 1.",
        )
        return []
    bread = np.hstack([slopes @ inverse, -means[:, None], np.eye(len(means))])
    covariance = sums.combined(bread * derivative(means)[:, None] / total).covariance("stacked")
    effects = []
    for name, c, share, square in zip(contrasts, matrix, shares, squares, strict=True):
        error = np.sqrt(c @ covariance[:n_arms, :n_arms] @ c)
        subjects = min(share**2 / square, system.most_subjects)
        effects.append(PopulationEffect(name, c @ values[:n_arms], error, subjects))
    for effect in (one for one in effects if one.rests_on_few(system.sample.n_subjects)):
        warn(
            "uneven-weights",
            f"The {effect.name} rests in effect on {effect.subjects:.0f} subjects, whose treatment "
            "was very unlikely, so do not report it. Look for outliers or a long tail in the terms "
            "of the propensity model, and transform them.",
        )
    if should_agree:
        _compare(effects[0], matrix[0], values, covariance)
    return effects


def _compare(effect: PopulationEffect, c: Floats, values: Floats, covariance: Floats) -> None:
    """`values` (2H,) are the augmented means, and then those of the predictions alone."""
    both = np.concatenate([c, -c])
    difference = both @ values
    # With a constant propensity the two coincide, but for rounding and the penalty.
    if abs(difference) < effect.std_error / 2:
        return
    error = np.sqrt(both @ covariance @ both)
    p_value = two_sided_p(np.array([difference / error]), max(effect.subjects - 1, 1))[0]
    if p_value < DIFFERENT:
        warn(
            "averages-differ",
            f"The {POPULATION_EFFECT}, {effect.estimate:.3g}, differs by more than chance from the "
            f"fitted model's average, {effect.estimate - difference:.3g} (p = {p_value:.2g}). "
            "Unless another warning explains that, the effect varies with something that the "
            f"modifiers lack, and the {AVERAGE_EFFECT} leans to those whose treatment is most "
            "uncertain. For everyone, report the former, or set estimand: population, under "
            "correlation: independence.",
        )


def _sums(
    equations: Equations,
    predict: Predict,
    theta: Floats,
    contrasts: Floats,
    pull: Floats | None,
    with_nuisance: bool,
    block: Block,
) -> tuple[ScoreSums, Floats, Floats, Floats]:
    """The scores' sums; the c means' derivatives in θ; Σ vᵢ and Σ vᵢ² by contrast.

    `pull` is the inverse Jacobian, if leverage is to be corrected for.
    """
    rows, found = equations(block, theta).corrected(pull), predict(block, theta)
    scores, n_arms = rows.scores(pull), found.means.shape[1]
    values, factors = _values(found)
    w = found.weights[:, None]
    columns = side_by_side((1.0, w), (found.weights, values))
    total = np.concatenate([rows.total(), columns.sum(axis=0)])
    slopes = np.empty((factors.shape[1], len(theta)))
    by_arm = [ScaledColumns.of(slope) for slope in found.slopes]
    for arm, slope in enumerate(by_arm):
        slopes[arm::n_arms] = slope.total(found.weights * factors[:, arm::n_arms].T)
    terms = rows.nuisance()
    cross = np.vstack([terms.cross, _cross(found, columns, terms.cross)])
    if pull is not None:  # each subject's predictions as if it had been left out of the fit
        moves = to_rows((pull @ scores.T).T, block.starts)
        shifts = np.column_stack([slope.row_products(moves) for slope in by_arm])
        columns[:, 1:] -= w * factors * np.tile(shifts, values.shape[1] // n_arms)
    stacked = np.hstack([scores, subject_sums(columns, block.starts)])
    sums = ScoreSums.of(total, stacked, terms._replace(cross=cross), with_nuisance)
    shares = subject_sums((w * found.noise @ contrasts.T) ** 2, block.starts)
    return sums, slopes, shares.sum(axis=0), (shares**2).sum(axis=0)


def _values(found: Predictions) -> tuple[Floats, Floats]:
    """What is averaged (N, c), and its derivative in its arm's prediction (N, c)."""
    means, ones = found.means.T, np.ones(found.means.T.shape)  # by arm, which is much the quicker
    if (rows := found.augmentation) is None:
        return means.T, ones.T
    corrected = means + found.noise.T * (rows.outcome - means)
    return np.vstack([corrected, means]).T, np.vstack([1 - found.noise.T, ones]).T


def _cross(found: Predictions, columns: Floats, own: Floats) -> Floats:
    """(1 + c, q): the derivatives of the sums of `columns` in the nuisance models' β."""
    cross = np.zeros((columns.shape[1], own.shape[1]))
    if (rows := found.augmentation) is None or not rows.stacked:
        return cross
    if fitted := rows.nuisance.propensity:
        # In the log odds, ω's derivative is −ω·(A − π), and ω multiplies the correction alone.
        correction = columns[:, 1:3] - columns[:, 3:]
        surprise = rows.nuisance.block.treatment - rows.nuisance.probability
        cross[1:3, : fitted.x.shape[1]] = -row_totals(correction.T * surprise, fitted.x)
    censoring = rows.nuisance.censoring_cross(columns, np.ones(len(columns)))
    if censoring is not None:
        cross[:, -censoring.shape[1] :] = censoring
    return cross
