"""The score test of some of a model's parameters, at the fit without them."""

from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.data import Sample
from pgest.engine.system import Equations, System
from pgest.errors import EstimationError
from pgest.numerics.distributions import beta_below, chi_square_p
from pgest.numerics.linalg import inverse

# Fitting shrinks a residual's variance by 1 − h, and (1 + h/2)² puts that back to first order.
HALF_LEVERAGE = 0.5


class ScoreTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def score_test(system: System, tested: Bools, variance: str, corrected: bool = True) -> ScoreTest:
    """T = S̃′(Σ S̃ᵢS̃ᵢ′)⁻¹S̃ for the m `tested` (p,) parameters, where S̃ is net of the others.

    In large samples T is χ² with m degrees of freedom. But it cannot pass the number of subjects,
    n, and fitted residuals are too small, by a factor c in variance. So if `corrected`, the test is
    Hotelling's with that put back: T/(c·(n − T)) is referred to F(m, n − m)·m/(n − m). If a
    small arm leaves only ν degrees of freedom for its variance, T/(c·m) must pass F(m, ν) too.
    """
    n, m = system.sample.n_subjects, int(tested.sum())
    if n <= m + 1:
        raise EstimationError("There are no more subjects than candidates.", "")
    null = system.refit(~tested)
    bread = -null.jacobian[tested] @ null.inverse_jacobian()
    bread[:, tested] = np.eye(m)
    sums = null.sums(bread)
    precision = inverse(sums.covariance(variance), "The scores' covariance", "")
    statistic = float(sums.score @ precision @ sums.score)
    if not corrected:
        return ScoreTest(statistic, m, chi_square_p(statistic, m))
    shrinkage = 1.0
    if not system.leverage_is_negligible():
        shrinkage = float(
            (precision * null.sums(bread, HALF_LEVERAGE).covariance(variance)).sum() / m
        )
    rest = shrinkage * max(n - statistic, 0)
    p_value = beta_below(rest / (rest + statistic), (n - m) / 2, m / 2)
    if system.overfitted:
        left = shrinkage * system.residual_dof
        p_value = max(
            p_value, beta_below(left / (left + statistic), system.residual_dof / 2, m / 2)
        )
    return ScoreTest(statistic, m, p_value)


def added_terms_p(
    sample: Sample,
    equations: Equations,
    theta: Floats,
    added: Bools,
    linear: bool,
    variance: str = "stacked",
) -> float | None:
    """The p-value of the `added` (p,) terms of wider equations, or None if it cannot be had.

    `theta` solves the equations without them.
    """
    wider = np.zeros(len(added))
    wider[~added] = theta
    system = System(sample, equations, wider, len(wider), ~added, added, linear)
    try:
        return score_test(system, added, variance).p_value
    except EstimationError:
        return None
