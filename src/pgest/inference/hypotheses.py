"""The joint test of no effect modification, and p-values adjusted for multiplicity."""

import numpy as np

from pgest.arrays import Floats, Json
from pgest.errors import EstimationError
from pgest.models.system import System
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import inverse


def joint_test(system: System, variance: str, warnings: list[str]) -> Json | None:
    """A score test of all m candidates at the fit without any, so that selection plays no part.

    The statistic is S̃′(Σ S̃ᵢS̃ᵢ′)⁻¹S̃, against χ² with m degrees of freedom.
    """
    tested = system.candidate
    if not tested.any():
        return None
    try:
        if system.sample.n_subjects <= tested.sum() + 1:
            raise EstimationError("There are no more subjects than candidates.", "")
        null = system.refit(~tested)
        bread = (np.eye(len(tested)) - null.jacobian @ null.inverse_jacobian())[tested]
        sums = null.sums()
        precision = inverse(sums.covariance(bread, variance), "The scores' covariance", "")
    except EstimationError as error:
        warnings.append(f"The joint test of no effect modification is not given. {error.cause}")
        return None
    score = bread @ sums.score
    statistic, dof = float(score @ precision @ score), int(tested.sum())
    return {"statistic": statistic, "df": dof, "p_value": chi_square_p(statistic, dof)}


def adjust(p_values: Floats, method: str) -> Floats:
    """Adjusted p-values (m,). A NaN counts as a test that was not rejected, and stays NaN."""
    m, order = len(p_values), np.argsort(p_values)
    p = np.nan_to_num(p_values[order], nan=1)
    if method == "holm":
        p = np.maximum.accumulate(p * np.arange(m, 0, -1))
    elif method == "bh":
        p = np.minimum.accumulate((p * m / np.arange(1, m + 1))[::-1])[::-1]
    elif method == "bonferroni":
        p = p * m
    return np.where(np.isnan(p_values), np.nan, np.minimum(p, 1)[np.argsort(order)])
