"""Rubin's rules for M imputations, with Barnard and Rubin's (1999) degrees of freedom."""

from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats


class Information(NamedTuple):
    """(t,) each: the degrees of freedom, and the fraction of the information that is missing."""

    dofs: Floats
    missing: Floats


def pooled_covariance(estimates: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """T = Ū + (1 + 1/M)·B and its second term, (k, k) each, from (M, k) and (M, k, k)."""
    between = (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(estimates, rowvar=False))
    return covariances.mean(axis=0) + between, between


def information(between: Floats, total: Floats, count: int, complete: Floats) -> Information:
    """From (1 + 1/M)·B, T and the complete data's degrees of freedom ν₀, (t,) each.

    With λ their ratio, 1/ν = λ²/(M − 1) + (ν₀ + 3)/(ν₀·(ν₀ + 1)·(1 − λ)). The fraction is
    λ + (1 − λ)·2/(ν + 3).
    """
    share = np.divide(between, total, out=np.zeros(len(total)), where=total > 0).clip(0, 1 - 1e-12)
    observed = complete * (complete + 1) / (complete + 3) * (1 - share)
    dofs = 1 / (share**2 / (count - 1) + 1 / observed)
    return Information(dofs, share + (1 - share) * 2 / (dofs + 3))


def pooled_p_value(p_values: Floats, df: int) -> float:
    """Of M tests on `df` degrees of freedom each: D₂ of Li, Meng, Raghunathan and Rubin (1991)."""
    from scipy.special import chdtri, fdtrc  # slow to import

    statistics, count = chdtri(df, np.maximum(p_values, 1e-300)), len(p_values)
    increase = max((1 + 1 / count) * np.var(np.sqrt(statistics), ddof=1), 1e-12)
    pooled = (statistics.mean() / df - (count + 1) / (count - 1) * increase) / (1 + increase)
    dof = df ** (-3 / count) * (count - 1) * (1 + 1 / increase) ** 2
    return float(fdtrc(df, min(dof, 1e9), max(pooled, 0)))
