"""A row's weight: one over the probability of the subject's treatments so far, and of staying."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block, Sample
from pgest.models.base import Problem
from pgest.models.logistic import Response, slope_ridge
from pgest.models.nuisance import Nuisance, treated_when_available
from pgest.numerics.glm import FAMILIES, Curvature, NoMaximumError, curvature, expit, maximize
from pgest.spec.msm import MsmSpec
from pgest.subjects import previous, running_sums, to_rows, treated_before


def baseline(block: Block, design: str) -> Floats:
    """The design as it is on each subject's first row, (N, p)."""
    return to_rows(block.matrix(design)[block.starts[:-1]], block.starts)


def until_treated(block: Block) -> tuple[Floats, Floats]:
    return block.treatment, block.weights * ~treated_before(block.treatment, block.starts)


@dataclass(frozen=True)
class Weighting:
    """`stops` says whether anyone's treatment ever stops. If not, it is certain once begun.

    `numerator` is a logistic model of treatment in the baseline terms and the treatment before.
    Any such numerator is valid, so its fit adds nothing to the variance. `bounds` truncate.
    """

    nuisance: Nuisance
    stops: bool
    numerator: Floats | None = None
    bounds: tuple[float, float] | None = None

    @classmethod
    def fit(cls, problem: Problem[MsmSpec], warnings: list[str]) -> "Weighting":
        spec, sample = problem.spec, problem.sample
        stops = sample.total(_stops) > 0
        fitted = cls(Nuisance.fit(spec, sample, warnings, _decisions(stops)), stops)
        if spec.stabilize:
            fitted = replace(fitted, numerator=_fit_numerator(sample, stops))
        if spec.truncate:
            weights = fitted.gather(sample)
            low, high = np.quantile(weights, [spec.truncate, 1 - spec.truncate]).tolist()
            fitted = replace(fitted, bounds=(low, high))
            warnings.append(
                f"{((weights < low) | (weights > high)).sum():,} of {len(weights):,} weights were "
                f"truncated to {low:.3g} to {high:.3g}, from {weights.min():.3g} to "
                f"{weights.max():.3g}. That trades variance for some confounding."
            )
        return fitted

    @classmethod
    def from_json(cls, spec: MsmSpec, stored: Json) -> "Weighting":
        nuisance = Nuisance.from_json(spec, stored["nuisance"], _decisions(stored["stops"]))
        numerator = stored["numerator"] and np.array(stored["numerator"])
        return cls(nuisance, stored["stops"], numerator, stored["bounds"])

    def to_json(self) -> Json:
        return vars(self) | {"nuisance": self.nuisance.to_json()}

    def gather(self, sample: Sample) -> Floats:
        """The weights of all the rows whose outcome counts."""
        return np.concatenate(sample.total(partial(_used_weights, self)))


class WeightRows:
    """The weights on the N rows of one block."""

    def __init__(self, weighting: Weighting, block: Block) -> None:
        self.weighting, self.block = weighting, block
        self.nuisance = weighting.nuisance.at(block)
        self.decided = _decisions(weighting.stops)(block)[1] > 0

    @cached_property
    def weights(self) -> Floats:
        """(N,), without the sampling weights; 0 where the outcome does not count."""
        whole, bounds = self._untruncated, self.weighting.bounds
        return whole if bounds is None else np.where(whole > 0, np.clip(whole, *bounds), 0)

    @cached_property
    def received(self) -> Floats:
        """(N,): the probability of the row's own treatment."""
        return self._chance(self.nuisance.probability)

    def untruncated(self) -> Floats:
        """(N,): 1 where a weight moves with the nuisance models, and 0 where it is at a bound."""
        return np.asarray(self.weights == self._untruncated, dtype=float)

    def slopes(self) -> Floats:
        """(N, q): the derivative of the log weight in the propensity's β, −Σ (A − π)·x so far."""
        fitted = self.nuisance.propensity
        assert fitted
        surprise = (fitted.probability - self.block.treatment) * self.decided
        return running_sums(fitted.x * surprise[:, None], self.block.starts)

    @cached_property
    def _untruncated(self) -> Floats:
        block, numerator = self.block, self.weighting.numerator
        logs = -np.log(self.received)
        if numerator is not None:
            x = _numerator_design(block, self.weighting.stops)
            logs += np.log(self._chance(expit(x @ numerator)))
        counts = self.nuisance.censoring_weights * block.panel.roles.get("final", 1.0)
        return np.exp(running_sums(logs, block.starts)) * counts

    def _chance(self, probability: Floats) -> Floats:
        own = np.where(self.block.treatment > 0, probability, 1 - probability)
        return np.where(self.decided, own, 1)


def _decisions(stops: bool) -> Response:
    return treated_when_available if stops else until_treated


def _stops(block: Block) -> int:
    return int((previous(block.treatment, block.starts) > block.treatment).sum())


def _used_weights(weighting: Weighting, block: Block) -> list[Floats]:
    weights = WeightRows(weighting, block).weights
    return [weights[weights > 0]]


def _numerator_design(block: Block, stops: bool) -> Floats:
    x = baseline(block, "baseline")
    return np.column_stack([x, previous(block.treatment, block.starts)]) if stops else x


def _fit_numerator(sample: Sample, stops: bool) -> Floats:
    def evaluate(beta: Floats) -> Curvature:
        return sample.total(partial(_numerator_curvature, stops, beta))

    start = np.zeros(len(sample.designs["baseline"].columns) + stops)
    try:
        return maximize(evaluate, start)
    except NoMaximumError:  # a shrunken numerator is as valid as any other
        return maximize(evaluate, start, slope_ridge(1.0, len(start)))


def _numerator_curvature(stops: bool, beta: Floats, block: Block) -> Curvature:
    x = _numerator_design(block, stops)
    return curvature(FAMILIES["binomial"], x, *_decisions(stops)(block), beta)
