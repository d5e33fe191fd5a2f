"""The joint test of no effect modification, and p-values adjusted for multiplicity."""

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.engine.score_test import score_test
from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.inference.support import FEW
from pgest.spec.sections import Inference


def joint_test(system: System, options: Inference) -> Json | None:
    """A score test of all the candidates at the fit without any, so selection plays no part."""
    if not system.candidate.any():
        return None
    corrected = options.small_sample != "none"
    try:
        test = score_test(system, system.candidate, options.variance, corrected)
    except EstimationError as error:
        warn(
            "no-joint-test", f"The joint test of no effect modification is not given. {error.cause}"
        )
        return None
    if system.residual_dof < FEW:
        warn(
            "joint-test-small-arm",
            "One arm has so few subjects that the joint test can reject too often.",
        )
    return test._asdict() | {"reference": "hotelling" if corrected else "chi-square"}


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
