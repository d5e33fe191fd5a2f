"""A pooled logistic nuisance model: its fit in passes over the sample, and its scores."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import CHUNK_ROWS, Block, Sample
from pgest.models.identify import require_independent, require_rows, separation
from pgest.numerics.glm import FAMILIES, Curvature, NoMaximumError, curvature, expit, maximize
from pgest.numerics.linalg import weighted_gram
from pgest.numerics.sandwich import NuisanceTerms
from pgest.subjects import subject_sums

NEAR = 0.03  # this close to a good first guess, its information serves for the later steps

Response = Callable[[Block], tuple[Floats, Floats]]
"""A block's 0/1 responses and their weights, (N,) each. A row of weight 0 is not modelled."""


@dataclass(frozen=True)
class Logistic:
    """logit P(response) = Xβ, for the named design. `ridge` is each subject's share of it."""

    design: str
    response: Response
    beta: Floats
    ridge: float = 0.0

    def at(self, block: Block) -> "LogisticRows":
        return LogisticRows(self, block)


@dataclass(frozen=True)
class LogisticRows:
    model: Logistic
    block: Block

    @cached_property
    def x(self) -> Floats:
        return self.block.matrix(self.model.design)

    @cached_property
    def probability(self) -> Floats:
        return expit(self.x @ self.model.beta)

    def terms(self, cross: Floats) -> NuisanceTerms:
        """The scores Σ w(y − p)x − ridge·β by subject, with `cross` (p, q), Σ ∂U₁/∂β."""
        y, weights = self.model.response(self.block)
        p, shrink = self.probability, slope_ridge(self.model.ridge, len(self.model.beta))
        scores = subject_sums(self.x * (weights * (y - p))[:, None], self.block.starts)
        information = weighted_gram(self.x, weights * p * (1 - p)) + len(scores) * np.diag(shrink)
        return NuisanceTerms(scores - shrink * self.model.beta, information, cross)


def fit_logistic(
    sample: Sample, design: str, response: Response, what: str, remedy: str, ridge: float = 0.0
) -> Logistic:
    """Maximize the likelihood less ridge·‖slopes‖²/2. `what` and `remedy` word the errors."""
    names = sample.designs[design].columns
    shrink = slope_ridge(ridge, len(names))
    if not ridge:
        require_rows(sample.n_rows, len(names), what, remedy)
    start = _first_guess(sample, design, response, shrink)
    first = _curvature(sample, design, response, start)
    require_independent(first.information + np.diag(shrink), names, what, remedy)

    def evaluate(beta: Floats) -> Curvature:
        if beta is start:
            return first
        if start.any() and np.abs(beta - start).max() < NEAR:
            return Curvature(
                *sample.total(partial(_slope, design, response, beta)), first.information
            )
        return _curvature(sample, design, response, beta)

    try:
        beta = maximize(evaluate, start, shrink)
    except NoMaximumError as error:
        raise separation(error, names, what, remedy) from None
    return Logistic(design, response, beta, ridge / sample.n_subjects)


def _first_guess(sample: Sample, design: str, response: Response, shrink: Floats) -> Floats:
    """The fit to two chunks saves about half the passes over a large sample."""
    zero = np.zeros(len(shrink))
    if sample.n_rows <= 3 * CHUNK_ROWS or not (head := sample.thinned(2)).n_rows:
        return zero
    try:
        # The added ridge keeps a category that is rare in these chunks from running away.
        return maximize(partial(_curvature, head, design, response), zero, shrink + 1)
    except NoMaximumError:
        return zero


def _curvature(sample: Sample, design: str, response: Response, beta: Floats) -> Curvature:
    return sample.total(partial(_block_curvature, design, response, beta))


def _block_curvature(design: str, response: Response, beta: Floats, block: Block) -> Curvature:
    return curvature(FAMILIES["binomial"], block.matrix(design), *response(block), beta)


def _slope(design: str, response: Response, beta: Floats, block: Block) -> tuple[float, Floats]:
    """The log-likelihood and its gradient."""
    x, (y, weights) = block.matrix(design), response(block)
    eta = x @ beta
    value = float(weights @ FAMILIES["binomial"].loglik(y, eta))
    return value, np.dot(weights * (y - expit(eta)), x)


def slope_ridge(ridge: float, size: int) -> Floats:
    """(size,): the ridge on every coefficient but the intercept."""
    return ridge * (np.arange(size) > 0)
