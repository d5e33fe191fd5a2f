"""Models of any treatment: two arms, several, or a dose.

A treatment is G amounts D: the indicators of all but the first arm, or a dose and its square. A
model gives their surprise r, whose mean is 0 given the history. That is D − E[D | history], or for
the `population` estimand the same over its variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data import Block, Problem, Sample
from pgest.nuisance.known import known_chances
from pgest.nuisance.logistic import slope_ridge
from pgest.nuisance.many_arms import indicators
from pgest.nuisance.two_arms import Nuisance, treated_when_available
from pgest.numerics import glm
from pgest.numerics.linalg import weighted_gram
from pgest.numerics.sandwich import NuisanceTerms
from pgest.subjects import positions, subject_sums


@dataclass(frozen=True)
class Amounts:
    """A dose is measured from its `reference`, in units of its `scale`. Arms have `degree` 0."""

    n_arms: int
    degree: int = 0
    reference: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "Amounts":
        if not (dose := problem.summary.treatment.dose):
            return cls(len(problem.sample.arms))
        return cls(2, degree, dose["reference"], dose["sd"])

    def __call__(self, block: Block) -> Floats:
        """D (N, G). A row with no treatment has none."""
        roles = block.panel.roles
        if self.degree:
            return self.powers(roles["dose"] / self.scale)
        amounts = indicators(block, self.n_arms)[:, 1:]
        return amounts * roles["recorded"][:, None] if "recorded" in roles else amounts

    def times(self, b: Floats, amounts: Floats) -> Floats:
        """(N, k), for modifiers (N, m) and D (N, G): each modifier's arms, and then any square."""
        count = self.n_arms - 1
        product = (b.T[:, None] * amounts.T[:count]).reshape(-1, len(amounts))
        return (product if amounts.shape[1] == count else np.vstack([product, amounts.T[count:]])).T

    def powers(self, scaled: Floats) -> Floats:
        """D (N, G) for doses (N,) that are in units of the scale."""
        exponents = np.arange(1, self.degree + 1)
        return scaled[:, None] ** exponents - (self.reference / self.scale) ** exponents


class TreatmentRows(NamedTuple):
    """A model on N rows. `weights` (N,) are 0 where nothing was decided.

    `slopes` gives the derivative (N, G) of the `surprise` in each of the model's J linear
    predictors, which share the columns x (N, q). `terms` takes the equations' derivative in all its
    coefficients, (p, J·q). A known model has none of those three. `chances` are (N, H), for arms.
    """

    weights: Floats
    surprise: Floats
    chances: Floats | None = None
    x: Floats | None = None
    slopes: Callable[[], list[Floats]] = list
    terms: Callable[[Floats], NuisanceTerms] | None = None


class TreatmentModel(Protocol):
    def rows(self, block: Block, population: bool) -> TreatmentRows: ...

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]: ...

    def to_json(self) -> Json: ...


@dataclass(frozen=True)
class TwoArms:
    nuisance: Nuisance

    def rows(self, block: Block, population: bool) -> TreatmentRows:
        own = self.nuisance.at(block)
        chances = np.stack([1 - own.probability, own.probability]).T
        weights = treated_when_available(block)[1] * ~own.undecided
        rows = _by_chances(block, weights, chances, population)
        if not (fitted := own.propensity):
            return rows._replace(slopes=list)
        return rows._replace(x=fitted.x, terms=fitted.terms)

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        return self.nuisance.coefficients(sample)

    def to_json(self) -> Json:
        return {}


@dataclass(frozen=True)
class Regressors:
    """The `free` columns of the propensity's design and of any history.

    The history is the last visit's amounts, entry, and a cubic in the time step over its `span`.
    At the `closed` steps everyone had the same treatment.
    """

    amounts: Amounts
    span: Sequence[int] | None
    closed: Sequence[int] = ()
    free: Bools | None = None

    def weights(self, block: Block) -> Floats:
        return treated_when_available(block)[1] * ~np.isin(block.steps, self.closed)

    def matrix(self, block: Block) -> Floats:
        x = block.matrix("propensity")
        if self.span:
            x = np.hstack([x, history_matrix(self.amounts, self.span, block)])
        return x if self.free is None else x[:, self.free]

    def named(self, sample: Sample, beta: Floats) -> dict[str, float]:
        """The design's coefficients in the data's units, and then the history's as they are."""
        design, free = sample.designs["propensity"], self.free
        assert free is not None
        whole = np.zeros(len(free))
        whole[free] = beta
        own, added = np.split(whole, [len(design.columns)])
        names = history_names(self.amounts, sample.arms) if self.span else []
        fitted = {name: float(b) for name, b in zip(names, added, strict=True) if b}
        return design.raw_coefficients(own) | fitted

    @classmethod
    def from_json(cls, amounts: Amounts, stored: Json) -> "Regressors":
        free = None if stored["free"] is None else np.array(stored["free"])
        return cls(amounts, stored["span"], stored["closed"], free)

    def to_json(self) -> Json:
        return {"span": self.span, "closed": self.closed, "free": self.free}


def history_matrix(amounts: Amounts, span: Sequence[int], block: Block) -> Floats:
    is_later = positions(block.starts) > 0
    last = np.roll(amounts(block)[:, : amounts.n_arms - 1], 1, axis=0) * is_later[:, None]
    time = 2 * (block.steps - span[0]) / max(span[1] - span[0], 1) - 1
    return np.column_stack([last, ~is_later, time, time**2, time**3])


def history_names(amounts: Amounts, arms: Sequence[str]) -> list[str]:
    last = ["[the last dose]"] if amounts.degree else [f"[after {arm}]" for arm in arms[1:]]
    return [*last, "[at entry]", *(f"[time trend {power}]" for power in (1, 2, 3))]


@dataclass(frozen=True)
class SeveralArms:
    """A multinomial logit with coefficients `beta`, unless the arms' chances are `known`."""

    regressors: Regressors
    known: list[Any]
    beta: Floats
    ridge: float = 0.0  # each subject's share

    def rows(self, block: Block, population: bool) -> TreatmentRows:
        weights = self.regressors.weights(block)
        if self.known:
            chances = np.nan_to_num(known_chances(self.known, block))
            return _by_chances(block, weights, chances, population)._replace(slopes=list)
        x = self.regressors.matrix(block)
        chances = glm.softmax(x, self.beta)
        terms = partial(self._terms, block, x, weights, chances)
        return _by_chances(block, weights, chances, population)._replace(x=x, terms=terms)

    def _terms(self, block: Block, x: Floats, w: Floats, e: Floats, cross: Floats) -> NuisanceTerms:
        t = indicators(block, e.shape[1])
        shrink = np.tile(slope_ridge(self.ridge, x.shape[1]), e.shape[1] - 1)
        scores = subject_sums(glm.by_arm((t - e)[:, 1:] * w[:, None], x), block.starts)

        def information() -> Floats:
            own = glm.multinomial_curvature(x, t, w, self.beta).information
            return own + len(scores) * np.diag(shrink)

        return NuisanceTerms(scores - shrink * self.beta, information, cross)

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        if self.known:
            return {}
        pairs = zip(sample.arms[1:], np.split(self.beta, len(sample.arms) - 1), strict=True)
        return {f"propensity[{arm}]": self.regressors.named(sample, beta) for arm, beta in pairs}

    def to_json(self) -> Json:
        return vars(self) | {"regressors": self.regressors.to_json()}


@dataclass(frozen=True)
class Dose:
    """The scaled dose has mean x′`beta`, and if it is needed the variance exp(x′`gamma`)."""

    regressors: Regressors
    beta: Floats
    gamma: Floats
    ridge: float = 0.0
    variance: float = 1.0  # the mean squared error, where there is no `gamma`

    def errors(self, block: Block) -> tuple[Floats, Floats]:
        """(N,) each: the scaled dose less its mean, and its variance."""
        x, scale = self.regressors.matrix(block), self.regressors.amounts.scale
        variance = np.exp(x @ self.gamma) if len(self.gamma) else np.full(len(x), self.variance)
        return block.panel.roles["dose"] / scale - x @ self.beta, variance

    def rows(self, block: Block, population: bool) -> TreatmentRows:
        amounts, x = self.regressors.amounts, self.regressors.matrix(block)
        weights, mean = self.regressors.weights(block), x @ self.beta
        error, variance = self.errors(block)
        surprise, ones = amounts(block) - amounts.powers(mean), np.ones(len(mean))
        slopes: list[Floats]
        if population:
            surprise /= variance[:, None]
            slopes = [-1 / variance[:, None], -surprise]
        elif amounts.degree == 2:
            surprise[:, 1] -= variance
            slopes = [np.column_stack([-ones, -2 * mean]), np.column_stack([0 * ones, -variance])]
        else:
            slopes = [-ones[:, None]]
        terms = partial(self._terms, block, x, weights, error, variance)
        return TreatmentRows(weights, surprise, None, x, lambda: slopes, terms)

    def _terms(
        self, block: Block, x: Floats, w: Floats, error: Floats, variance: Floats, cross: Floats
    ) -> NuisanceTerms:
        """Of Σ w·x·error = 0 and Σ w·x·(error² − variance) = 0."""
        count = 1 + bool(len(self.gamma))
        errors = np.column_stack([error, error**2 - variance][:count])
        scores = subject_sums(glm.by_arm(errors * w[:, None], x), block.starts)
        shrink = np.tile(slope_ridge(self.ridge, x.shape[1]), count)

        def jacobian() -> Floats:
            own = weighted_gram(x, w)
            if count > 1:
                mixed = 2 * (x.T * (w * error)) @ x
                own = np.block([[own, 0 * own], [mixed, weighted_gram(x, w * variance)]])
            return own + len(scores) * np.diag(shrink)

        return NuisanceTerms(scores - shrink * np.append(self.beta, self.gamma), jacobian, cross)

    def coefficients(self, sample: Sample) -> dict[str, dict[str, float]]:
        scale = self.regressors.amounts.scale
        found = {"propensity": self.regressors.named(sample, scale * self.beta)}
        if len(self.gamma):
            found["log_dose_variance"] = self.regressors.named(sample, self.gamma)
            found["log_dose_variance"]["Intercept"] += 2 * np.log(scale)
        return found

    def to_json(self) -> Json:
        return vars(self) | {"regressors": self.regressors.to_json()}


def _by_chances(block: Block, weights: Floats, e: Floats, population: bool) -> TreatmentRows:
    """For the indicators t, r_g is t_g − e_g, or for the population t_g/e_g − t₀/e₀."""
    t, used = indicators(block, e.shape[1]), weights[:, None] > 0
    surprise = (t - e)[:, 1:] * used
    if population:
        inverse = np.divide(t, e, out=np.zeros_like(t), where=used & (t > 0))
        surprise = inverse[:, 1:] - inverse[:, :1]

    def slopes() -> list[Floats]:
        arms = range(1, e.shape[1])
        if population:
            return [-surprise * (t - e)[:, [j]] for j in arms]
        return [-e[:, 1:] * ((np.array(arms) == j) - e[:, [j]]) for j in arms]

    return TreatmentRows(weights, surprise, e, slopes=slopes)
