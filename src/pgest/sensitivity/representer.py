"""σ² and ν² of a fit's estimates, and how sure their product is.

An estimate is a weighted mean of α·y over the rows, and α is its Riesz representer. σ² is the
weighted mean of the squared residuals, and ν² that of α². Variances are by subject. They take the
nuisance models as known, to whose errors σ² and ν² are insensitive at first order.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block
from pgest.engine.linear_form import LinearForm, LinearRows
from pgest.engine.population import Predictions
from pgest.engine.system import System
from pgest.numerics.linalg import inverse
from pgest.numerics.sandwich import FEWER_TERMS
from pgest.subjects import subject_sums

LEAST_SHARE = 0.5  # of the plain estimate of ν², below which the debiased one is not believed


class Scale(NamedTuple):
    """Of one estimate: σ², ν², the standard error of S = σν, and S's correlation with it."""

    outcome_variance: float
    representer_variance: float
    error: float
    correlation: float

    @property
    def value(self) -> float:
        return float(np.sqrt(self.outcome_variance * self.representer_variance))


def model_scales(system: System, form: LinearForm, contrasts: Floats) -> list[Scale]:
    """For the combinations c′ψ in the rows of `contrasts` (t, k), in the active model.

    With M = Σ w·G·X′ and Q = Σ w·G·G′, the estimate is Σ w·a·y for a = G′M⁻ᵀc. So α = a·Σw, and
    ν² = c′M⁻¹QM⁻ᵀc·Σw.
    """
    rows_of = partial(form.rows, system.equations)
    total, squares, m, q = system.sample.total(partial(_moments, rows_of, system.theta))
    on, m_inverse = np.ix_(system.active, system.active), np.zeros_like(m)
    m_inverse[on] = inverse(m[on], "The information about the effects", FEWER_TERMS)
    to_weights = m_inverse[: system.n_effects].T @ contrasts.T  # M⁻ᵀc, (p, t)
    weight_squares = (to_weights * (q @ to_weights)).sum(axis=0)  # Σ w·a², (t,)
    through_m = m_inverse @ q @ to_weights
    at = (system.theta, to_weights, through_m, squares, weight_squares)
    influence = system.sample.total(partial(_model_influence, rows_of, *at))
    return [
        _scale(squares / total, own * total, products)
        for own, products in zip(weight_squares, influence.T, strict=True)
    ]


def _moments(
    rows_of: Callable[[Block, Floats], LinearRows], theta: Floats, block: Block
) -> tuple[float, float, Floats, Floats]:
    """Σ w, Σ w·e², M and Q."""
    rows = rows_of(block, theta)
    rooted = rows.instrument * np.sqrt(_reciprocal(rows.weights))[:, None]
    squares = float(rows.weights @ rows.residual**2)
    return rows.weights.sum(), squares, rows.instrument.T @ rows.regressors, rooted.T @ rooted


def _model_influence(
    rows_of: Callable[[Block, Floats], LinearRows],
    theta: Floats,
    to_weights: Floats,
    through_m: Floats,
    squares: float,
    weight_squares: Floats,
    block: Block,
) -> Floats:
    """S² = Σ w·e² · Σ w·a². A row adds w·a² to the second sum, and −2w·a·X′M⁻¹QM⁻ᵀc through M."""
    rows = rows_of(block, theta)
    weighted = rows.instrument @ to_weights  # w·a, (N, t)
    own = weighted * _reciprocal(rows.weights)[:, None]
    on_weights = weighted * (own - 2 * rows.regressors @ through_m) / weight_squares
    on_residuals = rows.weights * rows.residual**2 / squares
    on_log_scale = (on_residuals[:, None] + on_weights) / 2
    on_estimate = weighted * rows.residual[:, None]
    return _products(*(subject_sums(one, rows.starts) for one in (on_estimate, on_log_scale)))


def population_scale(system: System, form: LinearForm) -> Scale | None:
    """For the population average effect, whose α is A/π − (1 − A)/(1 − π).

    ν² is the mean of 2/(π(1 − π)) − α², in which an error in π is of second order. A few extreme
    weights can take that to 0 and beyond, and then there is no scale.
    """
    assert form.predictions
    predict = partial(form.predictions, system.equations)
    total, *sums = system.sample.total(partial(_population_sums, predict, system.theta))
    means = np.array(sums) / total
    _, outcome_variance, debiased, plain = means
    if not debiased > LEAST_SHARE * plain:
        return None
    influence = system.sample.total(partial(_population_influence, predict, system.theta, means))
    return _scale(outcome_variance, debiased, influence / total**2)


def plain_population_variances(system: System, form: LinearForm) -> tuple[float, float]:
    """σ², and ν² as the mean of 1/(π(1 − π)), which is steady enough to compare two models by."""
    assert form.predictions
    predict = partial(form.predictions, system.equations)
    total, _, squares, _, plain = system.sample.total(
        partial(_population_sums, predict, system.theta)
    )
    return squares / total, plain / total


def _population_rows(found: Predictions) -> Floats:
    """(N, 4): what is averaged for the effect, for σ², for ν², and for ν² with no debiasing."""
    assert found.augmentation
    nuisance, (untreated, treated) = found.augmentation.nuisance, found.means.T
    residual = found.augmentation.outcome - np.where(nuisance.block.treatment, treated, untreated)
    alpha = found.noise[:, 1] - found.noise[:, 0]
    plain = _reciprocal(nuisance.probability * (1 - nuisance.probability))
    effect = treated - untreated + alpha * residual
    return np.column_stack([effect, residual**2, 2 * plain - alpha**2, plain])


def _population_sums(
    predict: Callable[[Block, Floats], Predictions], theta: Floats, block: Block
) -> Floats:
    found = predict(block, theta)
    return np.append(found.weights.sum(), found.weights @ _population_rows(found))


def _population_influence(
    predict: Callable[[Block, Floats], Predictions], theta: Floats, means: Floats, block: Block
) -> Floats:
    found = predict(block, theta)
    centred = subject_sums(found.weights[:, None] * (_population_rows(found) - means), block.starts)
    return _products(centred[:, 0], (centred[:, 1] / means[1] + centred[:, 2] / means[2]) / 2)


def _products(on_estimate: Floats, on_log_scale: Floats) -> Floats:
    """(3, ...): the sums of squares and products of n subjects' two influences, (n, ...) each."""
    return np.array([on_estimate**2, on_log_scale**2, on_estimate * on_log_scale]).sum(axis=1)


def _scale(outcome_variance: float, representer_variance: float, products: Floats) -> Scale:
    of_estimate, of_log_scale, between = products
    error = np.sqrt(outcome_variance * representer_variance * of_log_scale)
    correlation = between / np.sqrt(of_estimate * of_log_scale) if between else 0.0
    return Scale(outcome_variance, representer_variance, error, correlation)


def _reciprocal(values: Floats) -> Floats:
    """0 on a row that does not count."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
