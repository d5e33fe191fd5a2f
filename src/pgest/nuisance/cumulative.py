"""A row's weight: one over the probability of the subject's treatments so far, and of staying."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.nuisance.fit import fit_nuisance
from pgest.nuisance.glms import KeptGlm
from pgest.nuisance.history import column_major, extra_matrix
from pgest.nuisance.logistic import Logistic, logistic_terms, slope_ridge
from pgest.nuisance.schedule import DOSE, Response, on_clock
from pgest.nuisance.two_arms import Nuisance, treated_when_available
from pgest.numerics.distributions import tail_index
from pgest.numerics.glm import (
    FAMILIES,
    Curvature,
    GlmRows,
    NoMaximumError,
    expit,
    maximize,
)
from pgest.numerics.linalg import independent_columns
from pgest.numerics.sandwich import NuisanceTerms
from pgest.subjects import previous, running_sums, to_rows
from pgest.terms.rounding import DOWN, NEAREST, UP, roughly

LONG_TAIL = 0.25
SUBJECTS_UNDER_LONG_TAIL, SUBJECTS_PER_DEGREE = 15, 200


def baseline(block: Block, design: str) -> Floats:
    """The design as it is on each subject's first row, (N, p)."""
    return block.once(_first_rows, design)


def _first_rows(block: Block, design: str) -> Floats:
    return to_rows(block.matrix(design)[block.starts[:-1]], block.starts)


def until_treated(block: Block) -> tuple[Floats, Floats]:
    treatment, weights = treated_when_available(block)
    return treatment, weights * (on_clock(block, DOSE) == 0)


@dataclass(frozen=True)
class Weighting:
    """`stops` says whether anyone's treatment ever stops. If not, it is certain once begun.

    `numerator` is a logistic model of treatment in the treatment before, the visit, and the first
    row of the design `given`. The weights do not balance what it is given, so the effect must be
    modelled in those terms. `staying` is a like numerator for the censoring weights. The fits of
    the two add nothing to the variance if the marginal model is right, and are counted in it only
    with `stacks_numerators`. `bounds` truncate.
    """

    nuisance: Nuisance
    stops: bool
    numerator: Floats | None = None
    bounds: tuple[float, float] | None = None
    given: str | None = None
    staying: Floats | None = None
    stacks_numerators: bool = False

    @classmethod
    def fit(
        cls, problem: Problem, stabilize: bool, truncate: float, fully: bool = False
    ) -> "Weighting":
        """`truncate` is the share of the weights, at each end, to draw in to the rest.

        Weights that are stabilised `fully` have both numerators, given all the baseline terms. A
        treatment that is chosen only at entry has steady weights without those, which are then
        balanced like any other confounder.
        """
        sample = problem.sample
        stops = ever_stops(sample)
        nuisance = fit_nuisance(problem, at_risk(stops), everyone=True)
        given = "modifiers" if problem.summary.is_panel else None
        fitted = cls(nuisance, stops, given="baseline" if problem.first_release or fully else given)
        if fully and not sample.total(partial(_later_decisions, fitted)):
            fitted = replace(fitted, given=None)
        if stabilize:
            numerator = _fit_numerator(sample, fitted.treatment_rows)
            fitted = replace(fitted, numerator=numerator, stacks_numerators=fully)
        if stabilize and fully and nuisance.censoring:
            fitted = replace(fitted, staying=_fit_numerator(sample, fitted.staying_rows))
        if truncate:
            weights = fitted.gather(sample)
            low, high = _bounds(weights, truncate)
            fitted = replace(fitted, bounds=(low, high))
            warn(
                "weights-truncated",
                f"{((weights < low) | (weights > high)).sum():,} of {len(weights):,} weights were "
                f"truncated to about {roughly(low, NEAREST):g} to {roughly(high, NEAREST):g}, from "
                f"{roughly(weights.min(), DOWN):g} to {roughly(weights.max(), UP):g}. That trades "
                "variance for some confounding.",
            )
        return fitted

    @classmethod
    def from_json(cls, problem: Problem, stored: Json, truncate: float) -> "Weighting":
        """The bounds are found again from the data, unless pgest 0.1.0 stored them."""
        nuisance = Nuisance.from_json(problem.spec, stored["nuisance"], at_risk(stored["stops"]))
        numerator = stored["numerator"] and np.array(stored["numerator"])
        found = cls(
            nuisance,
            stored["stops"],
            numerator,
            stored["bounds"],
            stored.get("given", "baseline"),
            np.array(stored["staying"]) if stored.get("staying") else None,
            stored.get("stacks_numerators", False),
        )
        if truncate and not found.bounds:
            return replace(found, bounds=_bounds(found.gather(problem.sample), truncate))
        return found

    def to_json(self) -> Json:
        """Without the bounds, each of which can be one subject's own weight."""
        return vars(self) | {"nuisance": self.nuisance.to_json(), "bounds": None}

    def treatment_rows(self, block: Block) -> GlmRows:
        """The data of `numerator`."""
        before = [previous(block.treatment, block.starts)] if self.stops else []
        x = self._numerator_design(block, before, self.nuisance.propensity)
        weights = block.weights * WeightRows(self, block).decided
        return GlmRows(FAMILIES["binomial"], x, block.treatment, weights)

    def staying_rows(self, block: Block) -> GlmRows:
        """The data of `staying`. Where dropouts' rows hold no treatment, it has the one before.

        It keeps the rows that the censoring model predicts perfectly, since the covariates choose
        those, and a numerator must not depend on them.
        """
        model, treatment = self.nuisance.censoring, block.treatment
        assert model
        if "recorded" in block.panel.roles:
            treatment = previous(treatment, block.starts)
        x = self._numerator_design(block, [treatment], model)
        return GlmRows(FAMILIES["binomial"], x, *model.response(block))

    def _numerator_design(
        self, block: Block, treatments: list[Floats], model: Logistic | float | None
    ) -> Floats:
        """(N, q), the intercept first. `model` is the denominator."""
        parts = [baseline(block, self.given) if self.given else np.ones((len(block.steps), 1))]
        parts += [treatment[:, None] for treatment in treatments]
        if isinstance(model, Logistic):
            # The marginal model's trend is in the visit, and so allows for no other clock.
            own = [e for e in model.extras if not e.design and e.clock in (None, "visit", DOSE)]
            parts.append(extra_matrix(own, block))
        return column_major(*parts)

    def most_subjects(self, weights: Floats, n_subjects: int) -> float:
        """How many subjects an interval may count on, given the tail of the gathered `weights`.

        Without a fourth moment, most samples lack the largest weights, and so look better informed
        than they are. No count from the sample can see that, so the bound is set by simulation.
        """
        if self.bounds or tail_index(weights) <= LONG_TAIL:
            return np.inf
        return max(SUBJECTS_UNDER_LONG_TAIL, n_subjects / SUBJECTS_PER_DEGREE)

    def gather(self, sample: Sample) -> Floats:
        """The weights of all the rows whose outcome counts."""
        return np.concatenate(sample.total(partial(_used_weights, self)))


class WeightRows:
    """The weights on the N rows of one block."""

    def __init__(self, weighting: Weighting, block: Block) -> None:
        self.weighting, self.block = weighting, block
        self.nuisance = weighting.nuisance.at(block)
        self.decided = (at_risk(weighting.stops)(block)[1] > 0) & ~self.nuisance.undecided

    @cached_property
    def weights(self) -> Floats:
        """(N,), without the sampling weights; 0 where the outcome does not count."""
        whole, bounds = self._untruncated, self.weighting.bounds
        return whole if bounds is None else np.where(whole > 0, np.clip(whole, *bounds), 0)

    @cached_property
    def received(self) -> Floats:
        """(N,): the probability of the row's own treatment."""
        return _chance(self.block.treatment, self.nuisance.probability, self.decided)

    def untruncated(self) -> Floats:
        """(N,): 1 where a weight moves with the nuisance models, and 0 where it is at a bound."""
        return np.asarray(self.weights == self._untruncated, dtype=float)

    def terms(self, x: Floats, residual: Floats) -> NuisanceTerms:
        """The nuisance part of the equations Σ x·residual, whose rows carry these weights.

        Shapes (N, p) and (N,). A numerator's β moves the log weight by Σ (y − p)·x so far. A
        coefficient of exactly 0 is that of a repeated column, and was not fitted.
        """
        starts, moving = self.block.starts, residual * self.untruncated()
        cross = (x.T * moving) @ self.slopes() if self.nuisance.propensity else None
        parts = [self.nuisance.terms(x, moving, cross)]
        if not self.weighting.stacks_numerators:
            return parts[0]
        for rows, beta, level in self._numerators:
            free, p = rows.x[:, beta != 0], expit(rows.x @ beta)
            slopes = running_sums(free * ((level - p) * (rows.weights > 0))[:, None], starts)
            cross = (x.T * moving) @ slopes
            parts.append(logistic_terms(free, rows.y, rows.weights, p, starts, cross))
        joined = NuisanceTerms.join(parts, len(starts) - 1, x.shape[1])
        return joined._replace(working=sum(part.scores.shape[1] for part in parts[1:]))

    def slopes(self) -> Floats:
        """(N, q): the derivative of the log weight in the propensity's β, −Σ (A − π)·x so far."""
        fitted = self.nuisance.propensity
        assert fitted
        surprise = (fitted.probability - self.block.treatment) * self.decided
        return running_sums(fitted.x * surprise[:, None], self.block.starts)

    @cached_property
    def _untruncated(self) -> Floats:
        block, logs = self.block, -np.log(self.received)
        for rows, beta, level in self._numerators:
            logs += np.log(_chance(level, expit(rows.x @ beta), rows.weights > 0))
        counts = self.nuisance.censoring_weights * block.panel.roles.get("final", 1.0)
        return np.exp(running_sums(logs, block.starts)) * counts

    @cached_property
    def _numerators(self) -> list[tuple[GlmRows, Floats, Floats]]:
        """Of each that there is: the data, β, and the response (N,) whose chance it gives."""
        own, block = self.weighting, self.block
        both = (
            (own.treatment_rows, own.numerator, block.treatment),
            (own.staying_rows, own.staying, np.ones(len(block.steps))),
        )
        return [(rows(block), beta, level) for rows, beta, level in both if beta is not None]


def _chance(y: Floats, probability: Floats, modelled: Bools) -> Floats:
    """(N,): the probability of each row's own response, and 1 where that is not `modelled`."""
    return np.where(modelled, np.where(y > 0, probability, 1 - probability), 1)


def at_risk(stops: bool) -> Response:
    """The rows with a decision: all, or unless treatment ever `stops`, those up to its start."""
    return treated_when_available if stops else until_treated


def ever_stops(sample: Sample) -> bool:
    return sample.total(_stops) > 0


def _stops(block: Block) -> int:
    return int((previous(block.treatment, block.starts) > block.treatment).sum())


def _later_decisions(weighting: Weighting, block: Block) -> int:
    return int(np.delete(WeightRows(weighting, block).decided, block.starts[:-1]).sum())


def _bounds(weights: Floats, truncate: float) -> tuple[float, float]:
    low, high = np.quantile(weights, [truncate, 1 - truncate]).tolist()
    return low, high


def _used_weights(weighting: Weighting, block: Block) -> list[Floats]:
    weights = WeightRows(weighting, block).weights
    return [weights[weights > 0]]


def _fit_numerator(sample: Sample, rows: Callable[[Block], GlmRows]) -> Floats:
    """A column that repeats others, as the last treatment may, gets a coefficient of 0."""
    width = sample.thinned(1).total(partial(_count_columns, rows))[0]
    likelihood = KeptGlm(sample, rows, width)
    start, beta = likelihood.first_guess(), np.zeros(width)
    free = independent_columns(likelihood(start).information)

    def evaluate(own: Floats) -> Curvature:
        whole = np.zeros(width)
        whole[free] = own
        value, score, information = likelihood(whole)
        return Curvature(value, score[free], information[np.ix_(free, free)])

    try:
        beta[free] = maximize(evaluate, start[free])
    except NoMaximumError:  # any numerator is as valid as another
        beta[free] = maximize(evaluate, start[free], slope_ridge(1.0, int(free.sum())))
    return beta


def _count_columns(rows: Callable[[Block], GlmRows], block: Block) -> list[int]:
    return [rows(block).x.shape[1]]
