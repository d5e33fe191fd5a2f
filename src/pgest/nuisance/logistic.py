"""A pooled logistic nuisance model: its fit in passes over the sample, and its scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.data import Block, Sample
from pgest.data.sample import CHUNK_ROWS
from pgest.nuisance.history import Extra, column_major, extra_matrix
from pgest.nuisance.schedule import Response
from pgest.numerics.glm import FAMILIES, Curvature, NoMaximumError, curvature, expit, maximize
from pgest.numerics.identify import require_independent, require_rows, separation
from pgest.numerics.linalg import independent_columns, weighted_gram
from pgest.numerics.sandwich import NuisanceTerms
from pgest.subjects import subject_sums

NEAR = 0.03  # this close to an earlier β, its information serves for the later steps
LARGE = 1e9  # rows times the square of the columns
# Under separation, a Newton step moves a separated row's log odds by about 1, and no other row's.
MOVING = 0.01
MOST_SEPARATIONS = 20


@dataclass(frozen=True)
class Logistic:
    """logit P(response) = Xβ, where X is the `free` columns of the named design and the `extras`.

    `ridge` is each subject's share of it. A row is predicted perfectly, and is not modelled, if one
    of the `directions`, each over all the columns, moves its log odds.
    """

    design: str
    response: Response
    beta: Floats
    ridge: float = 0.0
    extras: tuple[Extra, ...] = ()
    free: Bools | None = None
    directions: tuple[Floats, ...] = ()

    @classmethod
    def from_json(cls, design: str, response: Response, stored: Json) -> "Logistic":
        return cls(
            design,
            response,
            np.array(stored["beta"]),
            stored["ridge"],
            tuple(Extra(**extra) for extra in stored.get("extras", ())),
            None if stored.get("free") is None else np.array(stored["free"]),
            tuple(map(np.array, stored.get("directions", ()))),
        )

    def to_json(self) -> Json:
        fields = {key: getattr(self, key) for key in ("beta", "ridge", "free", "directions")}
        return fields | {"extras": [vars(extra) for extra in self.extras]}

    def at(self, block: Block) -> "LogisticRows":
        return LogisticRows(self, block)

    def names(self, sample: Sample) -> list[str]:
        """Of all the columns, free or not."""
        return [*sample.designs[self.design].columns, *(extra.name for extra in self.extras)]

    def fitted_extras(self) -> list[str]:
        """The names of those that the other columns do not already determine."""
        names = [extra.name for extra in self.extras]
        if self.free is None or not names:
            return names
        return [name for name, on in zip(names, self.free[-len(names) :], strict=True) if on]

    def separating_terms(self, sample: Sample) -> list[str]:
        """The design's own terms by which some rows are predicted perfectly."""
        design = sample.designs[self.design]
        pull = np.abs(np.reshape(self.directions, (-1, len(self.names(sample))))).sum(axis=0)
        # A rare level is many standard deviations from the rest, so its pull is small.
        moved = 1 + np.flatnonzero(pull[1 : len(design.columns)] > MOVING / np.sqrt(sample.n_rows))
        terms = design.term_of_column[moved].tolist()
        names = [
            design.columns[j] if terms.count(term) == 1 else design.terms[term]
            for j, term in zip(moved.tolist(), terms, strict=True)
        ]
        return list(dict.fromkeys(names))

    def coefficients(self, sample: Sample) -> dict[str, float]:
        """The design's in the data's units, and then the extras' as they are."""
        names, design = self.names(sample), sample.designs[self.design]
        free = np.ones(len(names), dtype=bool) if self.free is None else self.free
        beta = np.zeros(len(names))
        beta[free] = self.beta
        own = len(design.columns)
        added = {names[j]: float(beta[j]) for j in range(own, len(names)) if free[j]}
        return design.raw_coefficients(beta[:own]) | added


@dataclass(frozen=True)
class LogisticRows:
    model: Logistic
    block: Block

    @cached_property
    def columns(self) -> Floats:
        """Free or not, (N, all)."""
        own = self.block.matrix(self.model.design)
        if not self.model.extras:
            return own
        return column_major(own, extra_matrix(self.model.extras, self.block))

    @cached_property
    def certain(self) -> Bools:
        """(N,): the rows that are predicted perfectly."""
        rows = np.zeros(len(self.block.steps), dtype=bool)
        for direction in self.model.directions:
            rows |= np.abs(self.columns @ direction) > MOVING
        return rows

    @cached_property
    def response(self) -> tuple[Floats, Floats]:
        y, weights = self.model.response(self.block)
        return y, weights * ~self.certain

    @cached_property
    def x(self) -> Floats:
        """(N, q)."""
        return self.columns if self.model.free is None else self.columns[:, self.model.free]

    @cached_property
    def probability(self) -> Floats:
        """(N,), on every row, whether it is modelled or not."""
        return expit(self.x @ self.model.beta)

    def terms(self, cross: Floats) -> NuisanceTerms:
        """As `logistic_terms`, with ridge·β taken from each subject's score."""
        plain = logistic_terms(self.x, *self.response, self.probability, self.block.starts, cross)
        if not self.model.ridge:
            return plain
        shrink = slope_ridge(self.model.ridge, len(self.model.beta))
        return NuisanceTerms(
            plain.scores - shrink * self.model.beta,
            lambda: plain.jacobian() + np.diag(len(plain.scores) * shrink),
            cross,
        )


def logistic_terms(
    x: Floats, y: Floats, weights: Floats, p: Floats, starts: Ints, cross: Floats
) -> NuisanceTerms:
    """The scores Σ w(y − p)x by subject, for x (N, q), with `cross`, Σ ∂U₁/∂β, in q columns."""
    scores = subject_sums(x * (weights * (y - p))[:, None], starts)
    return NuisanceTerms(scores, lambda: weighted_gram(x, weights * p * (1 - p)), cross)


def fit_logistic(
    sample: Sample,
    design: str,
    response: Response,
    what: str,
    remedy: str,
    ridge: float = 0.0,
    extras: tuple[Extra, ...] = (),
    directions: tuple[Floats, ...] = (),
) -> Logistic:
    """Maximize the likelihood less ridge·‖slopes‖²/2. `what` and `remedy` word the errors.

    Under separation the maximum is a limit, in which some rows have probability 0 or 1 and the
    others have the fit to them alone. The caller must judge whether it can do without the former.
    Rows that the given `directions` move are left out from the start.
    """
    model = Logistic(
        design, response, np.zeros(0), ridge / sample.n_subjects, extras, None, directions
    )
    names = model.names(sample)
    if not ridge:
        require_rows(sample.n_rows, len(sample.designs[design].columns), what, remedy)
    for _ in range(MOST_SEPARATIONS):
        shrink = slope_ridge(ridge, len(names))
        model = replace(model, free=None)
        start = first_guess(sample, partial(_likelihood_on, model), shrink)
        first = _curvature(sample, model, start)
        free = independent_columns(first.information + np.diag(shrink))
        if not free.all():
            _require_distinct_terms(sample, model, what, remedy)
            model, shrink = replace(model, free=free), shrink[free]
            start = np.zeros(len(shrink))
            first = _curvature(sample, model, start)
        try:
            beta = maximize(_Likelihood(sample, model, start, first), start, shrink)
        except NoMaximumError as error:
            direction = np.zeros(len(names))
            direction[free] = error.direction
            failure = separation(NoMaximumError(direction), names, what, remedy)
            right, wrong, left = sample.total(partial(_moved_rows, model, direction))
            if wrong or not right or not left:
                raise failure from None
            model = replace(model, directions=(*model.directions, direction))
        else:
            return replace(model, beta=beta)
    raise failure


def refit_logistic(sample: Sample, model: Logistic) -> Logistic:
    """The same columns and rows on a resample, from the model's own β. Raises NoMaximumError."""
    shrink = slope_ridge(model.ridge * sample.n_subjects, len(model.beta))
    likelihood = _Likelihood(sample, model, model.beta, _curvature(sample, model, model.beta))
    return replace(model, beta=maximize(likelihood, model.beta, shrink))


def _require_distinct_terms(sample: Sample, model: Logistic, what: str, remedy: str) -> None:
    """A term that only the modelled rows cannot tell apart is harmless, but a copy is a slip."""
    if not model.ridge and not model.directions:
        gram = sample.total(partial(design_gram, model.design))
        require_independent(gram, sample.designs[model.design].columns, what, remedy)


def design_gram(design: str, block: Block) -> Floats:
    x = block.matrix(design)
    return x.T @ x


def _moved_rows(model: Logistic, direction: Floats, block: Block) -> tuple[int, int, int]:
    """The modelled rows that the direction moves toward their response, away, and not at all."""
    rows = model.at(block)
    y, weights = rows.response
    moves = ((rows.columns @ direction) * (2 * y - 1))[weights > 0]
    return (moves > MOVING).sum(), (moves < -MOVING).sum(), (np.abs(moves) <= MOVING).sum()


@dataclass
class _Likelihood:
    """As a function of β. The information costs most, so a large fit keeps the `last` it found."""

    sample: Sample
    model: Logistic
    at: Floats
    last: Curvature

    def __call__(self, beta: Floats) -> Curvature:
        if beta is self.at:
            return self.last
        is_large = (
            self.sample.n_rows * len(beta) ** 2 > LARGE or self.sample.n_rows > 3 * CHUNK_ROWS
        )
        if is_large and self.at.any() and np.abs(beta - self.at).max() < NEAR:
            slope = self.sample.total(partial(_slope, self.model, beta))
            return Curvature(*slope, self.last.information)
        self.at, self.last = beta, _curvature(self.sample, self.model, beta)
        return self.last


def first_guess(
    sample: Sample, likelihood: Callable[[Sample], Callable[[Floats], Curvature]], shrink: Floats
) -> Floats:
    """The fit to two chunks saves about half the passes over a large sample. A small one gets 0.

    `likelihood` gives that of a part of the sample, and `shrink` (p,) is any ridge.
    """
    zero = np.zeros(len(shrink))
    if sample.n_rows <= 3 * CHUNK_ROWS or not (head := sample.thinned(2)).n_rows:
        return zero
    try:
        # The added ridge keeps a category that is rare in these chunks from running away.
        return maximize(likelihood(head), zero, shrink + 1)
    except NoMaximumError:
        return zero


def _likelihood_on(model: Logistic, sample: Sample) -> Callable[[Floats], Curvature]:
    return partial(_curvature, sample, model)


def _curvature(sample: Sample, model: Logistic, beta: Floats) -> Curvature:
    return sample.total(partial(_block_curvature, model, beta))


def _block_curvature(model: Logistic, beta: Floats, block: Block) -> Curvature:
    rows = model.at(block)
    return curvature(FAMILIES["binomial"], rows.x, *rows.response, beta)


def _slope(model: Logistic, beta: Floats, block: Block) -> tuple[float, Floats]:
    """The log-likelihood and its gradient."""
    rows = model.at(block)
    y, weights = rows.response
    eta = rows.x @ beta
    value = float(weights @ FAMILIES["binomial"].loglik(y, eta))
    return value, np.dot(weights * (y - expit(eta)), rows.x)


def slope_ridge(ridge: float, size: int) -> Floats:
    """(size,): the ridge on every coefficient but the intercept."""
    return ridge * (np.arange(size) > 0)
