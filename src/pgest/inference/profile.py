"""The effects' equations, with the model's other parameters profiled out."""

import numpy as np

from pgest.arrays import Floats
from pgest.models.system import System


def profiling(system: System) -> tuple[Floats, Floats]:
    """P (k, p) and Q (p, k), such that S̃ = P·S and W̃ = P·W·Q.

    P = [I, −W₁₂W₂₂⁻¹] and Q = [I; −W₂₂⁻¹W₂₁], where block 1 is the effects.
    """
    k, w = system.n_effects, system.jacobian
    others = system.inverse_jacobian(np.arange(len(w)) >= k)
    identity = np.eye(len(w))[:k]
    return identity - w[:k] @ others, identity.T - others @ w[:, :k]
