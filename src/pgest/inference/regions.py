"""What a method knows about ψ (k,), from which an interval for any combination of ψ follows.

A region is stored with its method's results, so that `predict` and the report need no data.
"""

from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.inference.support import Informed, Support
from pgest.numerics.distributions import two_sided_p, two_sided_quantile
from pgest.numerics.rubin import information


class Intervals(NamedTuple):
    """(t,) each; NaN where a method has no such value."""

    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    p_value: Floats


@dataclass(frozen=True)
class Region:
    """`support` is given if few subjects inform some combination of ψ.

    `biases` (S, k) are some that the estimate may have. An interval then holds under any of them.
    """

    center: Floats
    level: float
    support: Support | None = field(default=None, kw_only=True)
    biases: Floats | None = field(default=None, kw_only=True)

    def intervals(self, weights: Floats, tests: bool = True) -> Intervals:
        """For the combinations weights·ψ, with weights (t, k). p-values are given with `tests`.

        A combination that too few subjects inform has only its estimate.
        """
        _, dofs, lacking = self.informed(weights)
        dofs = np.where(self.support is not None and self.support.uses_t, dofs, np.inf)
        estimate, error, lower, upper, p_value = self._intervals(weights, dofs, tests)
        least, most = self.bias_range(weights)
        others = (error, lower - most, upper - least, p_value)
        return Intervals(estimate, *(np.where(lacking, np.nan, values) for values in others))

    def bias_range(self, weights: Floats) -> tuple[Floats, Floats]:
        """(t,) each: the least and the greatest bias of each combination, which enclose 0."""
        if self.biases is None:
            return np.zeros(len(weights)), np.zeros(len(weights))
        each = weights @ self.biases.T
        return each.min(axis=1, initial=0), each.max(axis=1, initial=0)

    def informed(self, weights: Floats) -> Informed:
        return self.support.of(weights) if self.support else Informed.amply(len(weights))

    def _intervals(self, weights: Floats, dofs: Floats, tests: bool) -> Intervals:
        """`dofs` (t,) bound each combination's degrees of freedom."""
        raise NotImplementedError

    def to_json(self) -> Json:
        kind = next(name for name, cls in REGIONS.items() if cls is type(self))
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        if support := values.pop("support"):
            values["support"] = vars(support)
        if self.biases is None:
            del values["biases"]
        return {"kind": kind} | values

    @staticmethod
    def from_json(stored: Json) -> "Region":
        values: Json = {k: np.array(v) if isinstance(v, list) else v for k, v in stored.items()}
        if "support" in values:
            values["support"] = Support.from_json(values["support"])
        return REGIONS[values.pop("kind")](**values)


@dataclass(frozen=True)
class Normal(Region):
    """Student's t with `dof`, or normal. `z` (k,) are test statistics, if not the Wald ones."""

    covariance: Floats
    dof: float | None = None
    z: Floats | None = None

    def _intervals(self, weights: Floats, dofs: Floats, tests: bool) -> Intervals:
        estimate, error, z = self._wald(weights)
        if self.z is not None:
            single = np.count_nonzero(weights, axis=1) == 1
            z = np.where(single, self.z[np.abs(weights).argmax(axis=1)], z)
        critical, p_value = self._student(self.level, z, dofs, tests)
        half = critical * error
        return Intervals(estimate, error, estimate - half, estimate + half, p_value)

    def _student(self, level: float, z: Floats, dofs: Floats, tests: bool) -> tuple[Floats, Floats]:
        """Each combination's critical value and p-value."""
        dofs = np.minimum(dofs, self.dof or np.inf)
        distinct, position = np.unique(dofs, return_inverse=True)
        critical = np.array([two_sided_quantile(level, dof) for dof in distinct.tolist()])
        return critical[position], two_sided_p(z, dofs) if tests else np.full(len(z), np.nan)

    def _wald(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        estimate = weights @ self.center
        error = np.sqrt(np.abs(((weights @ self.covariance) * weights).sum(axis=1)))
        beyond_bias = estimate - np.clip(estimate, *self.bias_range(weights))
        return estimate, error, beyond_bias / np.where(error > 0, error, np.nan)


@dataclass(frozen=True, kw_only=True)
class Band(Normal):
    """A joint band for m `members` (k,) of ψ and for one more combination, the main effect.

    The members share m/(m + 1) of the error rate through the sorted draws of their largest |t|.
    Any other combination gets the rest. A main effect depends on the modifiers' origins, and
    inside the maximum it would make their intervals depend on those too.
    """

    members: Bools
    maxima: Floats

    def _intervals(self, weights: Floats, dofs: Floats, tests: bool) -> Intervals:
        estimate, error, z = self._wald(weights)
        m, alpha = int(self.members.sum()), 1 - self.level
        critical, p_value = self._student(1 - alpha / (m + 1), z, dofs, tests)
        p_value *= m + 1
        own = (np.count_nonzero(weights, axis=1) == 1) & ~weights[:, ~self.members].any(axis=1)
        own &= dofs >= (self.dof or np.inf)  # the draws' tails are too light for a weak member
        if m:
            critical[own] = np.quantile(self.maxima, 1 - alpha * m / (m + 1), method="higher")
            beyond = len(self.maxima) - np.searchsorted(self.maxima, np.abs(z[own]))
            p_value[own] = (beyond + 1) / (len(self.maxima) + 1) * (m + 1) / m
        half = critical * error
        return Intervals(estimate, error, estimate - half, estimate + half, np.minimum(p_value, 1))


@dataclass(frozen=True, kw_only=True)
class Pooled(Normal):
    """Of so many `imputations`. `between` (k, k) is their part of the covariance, and `dof` is
    that of complete data.
    """

    between: Floats
    imputations: int

    def _intervals(self, weights: Floats, dofs: Floats, tests: bool) -> Intervals:
        between, total = (
            ((weights @ c) * weights).sum(axis=1) for c in (self.between, self.covariance)
        )
        dofs = information(between, total, self.imputations, np.minimum(dofs, self.dof or 1)).dofs
        # Rounded, so that many rows need few quantiles.
        return super()._intervals(weights, np.exp(np.round(np.log(dofs), 2)), tests)


@dataclass(frozen=True)
class Box(Region):
    """center + generators·u for every u with |u| ≤ 1 in each entry; `generators` is (k, m)."""

    generators: Floats

    def _intervals(self, weights: Floats, dofs: Floats, tests: bool) -> Intervals:
        estimate, half = weights @ self.center, np.abs(weights @ self.generators).sum(axis=1)
        none = np.full(len(weights), np.nan)
        return Intervals(estimate, none, estimate - half, estimate + half, none)


@dataclass(frozen=True)
class Draws(Region):
    """Percentile intervals from `draws` (B, k)."""

    draws: Floats

    def _intervals(self, weights: Floats, dofs: Floats, tests: bool) -> Intervals:
        tail, rows = (1 - self.level) / 2, max(1, 4_000_000 // len(self.draws))
        error, lower, upper = np.empty((3, len(weights)))
        for first in range(0, len(weights), rows):
            at = slice(first, first + rows)
            values = weights[at] @ self.draws.T
            error[at] = values.std(axis=1, ddof=1)
            lower[at], upper[at] = np.quantile(values, [tail, 1 - tail], axis=1)
        return Intervals(weights @ self.center, error, lower, upper, np.full(len(weights), np.nan))


REGIONS: dict[str, type[Region]] = {
    "normal": Normal,
    "band": Band,
    "box": Box,
    "draws": Draws,
    "pooled": Pooled,
}
