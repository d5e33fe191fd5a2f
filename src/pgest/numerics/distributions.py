"""Tail probabilities and quantiles. scipy is slow to import, so only Student's t uses it."""

import math
from statistics import NormalDist

import numpy as np

from pgest.arrays import Floats


def two_sided_quantile(level: float, dof: float | None = None) -> float:
    """c with P(|T| ≤ c) = level, for Student's T, or a normal one when `dof` is None."""
    if dof is None:
        return -NormalDist().inv_cdf((1 - level) / 2)
    from scipy.special import stdtrit

    return -float(stdtrit(dof, (1 - level) / 2))


def two_sided_p(statistics: Floats, dof: float | None = None) -> Floats:
    """P(|T| > |t|) for each t in (m,)."""
    if dof is None:
        return np.array([math.erfc(abs(t) / math.sqrt(2)) for t in statistics.tolist()])
    from scipy.special import stdtr

    return np.asarray(2 * stdtr(dof, -np.abs(statistics)))


def chi_square_p(statistic: float, dof: int) -> float:
    """P(χ² > statistic), by the finite series that whole degrees of freedom allow."""
    if statistic <= 0:
        return 1.0
    half = statistic / 2
    powers = (dof / 2 - j for j in range(1, dof // 2 + 1))
    series = sum(math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return min(1.0, series + (dof % 2) * math.erfc(math.sqrt(half)))
