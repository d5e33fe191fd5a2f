"""Bounds on the bias from an omitted confounder, and robustness values.

These are Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis's, which for a regression are Cinelli
and Hazlett's. If the confounder explains the shares y of the outcome's residual variance and d of
the variance of the estimate's Riesz representer, then

    |bias| ≤ k·S,   with k = √(y·d/(1 − d)) and S = σ·ν,

where σ² is the mean square of the residuals, and ν² that of the representer.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

BISECTIONS = 50


class Strength(NamedTuple):
    """The shares y and d. They may be arrays of one shape."""

    outcome_share: Any
    treatment_share: Any

    @property
    def factor(self) -> Any:
        """k."""
        return np.sqrt(self.outcome_share * self.treatment_share / (1 - self.treatment_share))


class Gain(NamedTuple):
    """What a measured covariate adds, as y and d, to the fits of the outcome and the treatment."""

    outcome_share: float
    treatment_share: float

    def times(self, multiple: float) -> Strength:
        """Cinelli and Hazlett's shares for an independent confounder that is m times as strong.

        They are m·d, and y·(√m + √z)²/(1 − z). Two causes of the treatment are related once it is
        given, with the partial R² z = m·d²/(1 + d − m·d), so each hides some of the other's part in
        the outcome. The shares are NaN for a gain of 0 or less.
        """
        y, d = (one if one > 0 else math.nan for one in self)
        if multiple * d >= 1:
            return Strength(multiple * y, multiple * d)
        z = self._relation(multiple) if d > 0 else 0
        return Strength(y * (multiple**0.5 + z**0.5) ** 2 / (1 - z), multiple * d)

    def multiples(self, strength: Strength) -> tuple[float | None, float | None]:
        """How many times as strong such a confounder is, for the outcome and for the treatment."""
        y, d = self
        of_treatment = strength.treatment_share / d if d > 0 else None
        z = self._relation(of_treatment) if of_treatment else 0
        if not y > 0:
            return None, of_treatment
        return max((strength.outcome_share * (1 - z) / y) ** 0.5 - z**0.5, 0) ** 2, of_treatment

    def most(self, factor: float = math.inf) -> float:
        """The multiple at which a share reaches 1, or k reaches `factor` if that is sooner."""
        low, high = 0.0, 1 / max(self)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            shares = self.times(middle)
            is_past = any(one >= 1 for one in shares) or shares.factor >= factor
            low, high = (low, middle) if is_past else (middle, high)
        return low

    def _relation(self, multiple: float) -> float:
        d = self.treatment_share
        return multiple * d**2 / (1 + d - multiple * d)


def equal_share(factor: float) -> float:
    """The y = d that gives this k: the root of y² = k²(1 − y)."""
    return 2 * factor / (factor + math.sqrt(factor**2 + 4))


@dataclass(frozen=True)
class Bounds:
    """An estimate and its S, with their standard errors and correlation.

    An interval is so many standard errors as `critical` says. Methods take any array of k.
    """

    estimate: float
    std_error: float
    critical: float
    bias_scale: float
    bias_scale_error: float
    correlation: float

    def bound(self, factor: Any, side: float) -> Any:
        """estimate ± k·S, on the `side` −1 or 1."""
        return self.estimate + side * factor * self.bias_scale

    def limit(self, factor: Any, side: float) -> Any:
        """The outer confidence limit of that bound. At k = 0 it is the estimate's own."""
        moved = side * factor * self.bias_scale_error
        variance = self.std_error**2 + 2 * self.correlation * self.std_error * moved + moved**2
        return self.bound(factor, side) + side * self.critical * np.sqrt(variance)

    @property
    def toward_zero(self) -> float:
        """The side on which 0 is."""
        return -1.0 if self.estimate > 0 else 1.0

    @property
    def factor_to_zero(self) -> float:
        """The k at which a bound is 0."""
        return abs(self.estimate) / self.bias_scale

    @property
    def factor_to_doubt(self) -> float:
        """The least k at which the bounds' interval holds 0.

        It solves (|estimate| − k·S)² = critical²·variance(k), which is a·k² − 2b·k + c = 0.
        """
        size = abs(self.estimate)
        half, scale_half = self.critical * self.std_error, self.critical * self.bias_scale_error
        if size <= half:
            return 0.0
        a = self.bias_scale**2 - scale_half**2
        b = size * self.bias_scale + self.toward_zero * self.correlation * half * scale_half
        c = size**2 - half**2
        return float(c / (b + np.sqrt(b**2 - a * c)))

    def multiple_to_zero(self, benchmark: Gain) -> float:
        """The multiple of the `benchmark` that brings a bound to 0; NaN if none can."""
        if not min(benchmark) > 0:
            return math.nan
        multiple = benchmark.most(self.factor_to_zero)
        return multiple if multiple < benchmark.most() else math.nan
