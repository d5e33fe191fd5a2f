"""Tail probabilities and quantiles. Importing scipy would take longer than a usual fit."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from pgest.arrays import Floats

NORMAL_BEYOND = 1e7  # degrees of freedom at which Student's t is normal to seven digits
MOST_STEPS = 10_000
LEAST_TAIL = 10


@lru_cache(maxsize=4096)
def two_sided_quantile(level: float, dof: float | None = None) -> float:
    """c with P(|T| ≤ c) = level, for Student's T, or a normal one when `dof` is None."""
    quantile = -NormalDist().inv_cdf((1 - level) / 2)
    if dof is None or dof > NORMAL_BEYOND:
        return quantile
    # The tail is convex, so Newton's steps rise to the root from the normal quantile below it.
    at_zero = math.exp(-_log_beta(dof / 2, 0.5)) / math.sqrt(dof)
    for _ in range(MOST_STEPS):
        density = at_zero * (1 + quantile**2 / dof) ** (-(dof + 1) / 2)
        step = (_student_tail(quantile, dof) - (1 - level)) / (2 * density)
        quantile += step
        if step < 1e-9 * quantile:
            break
    return quantile


def two_sided_p(statistics: Floats, dof: Floats | float | None = None) -> Floats:
    """P(|T| > |t|) for each t in (m,). `dof` is one number or (m,); None or infinity is normal."""
    each = np.broadcast_to(np.inf if dof is None else dof, statistics.shape)
    return np.array(list(map(_student_tail, statistics.tolist(), each.tolist())))


def chi_square_p(statistic: float, dof: int) -> float:
    """P(χ² > statistic), by the finite series that whole degrees of freedom allow."""
    if statistic <= 0:
        return 1.0
    half = statistic / 2
    powers = (dof / 2 - j for j in range(1, dof // 2 + 1))
    series = sum(math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return min(1.0, series + (dof % 2) * math.erfc(math.sqrt(half)))


def beta_below(x: float, a: float, b: float) -> float:
    """P(X ≤ x) for X ~ Beta(a, b), by its continued fraction (Abramowitz and Stegun, 26.5.8)."""
    if x <= 0 or x >= 1:
        return float(x >= 1)
    if x > (a + 1) / (a + b + 2):  # the fraction converges quickly only below the mean
        return 1 - beta_below(1 - x, b, a)
    # Lentz's method carries the ratios of successive numerators and of successive denominators.
    fraction = numerators = 1.0
    denominators = 0.0
    for j in range(1, MOST_STEPS):
        m = j // 2
        top = -(a + m) * (a + b + m) if j % 2 else m * (b - m)
        term = top * x / ((a + j - 1) * (a + j))
        denominators = 1 / (1 + term * denominators)
        numerators = 1 + term / numerators
        fraction *= numerators * denominators
        if abs(numerators * denominators - 1) < 1e-15:
            break
    return math.exp(a * math.log(x) + b * math.log1p(-x) - _log_beta(a, b)) / (a * fraction)


def _student_tail(t: float, dof: float) -> float:
    if math.isnan(t) or math.isnan(dof):
        return math.nan
    if dof > NORMAL_BEYOND:
        return math.erfc(abs(t) / math.sqrt(2))
    return beta_below(dof / (dof + t * t), dof / 2, 0.5)


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def tail_index(weights: Floats) -> float:
    """Hill's ξ for weights (N,): the mean of log(w/w_M) over the M = min(N/5, 3√N) largest.

    Under a Pareto tail, the weights have moments only below the order 1/ξ. It is 0 for weights
    that take a few values, as they do under categorical confounders.
    """
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    largest = np.sort(weights)[-size - 1 :]
    if len(np.unique(np.log(largest).round(8))) < max(LEAST_TAIL, size / 10):
        return 0.0
    return float(np.log(largest[1:] / largest[0]).mean())
