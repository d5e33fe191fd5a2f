"""The bias that an estimate may have, where it rests on the best of some estimated effects.

The best of several estimates is too good on average, unless one of them is clearly the best. No
estimate of that bias is consistent (Hirano and Porter, 2012), so an interval allows for its whole
range over truths that the data leave plausible.
"""

from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.data.holders import CHUNKS
from pgest.engine.system import System
from pgest.numerics.linalg import symmetric_power

TRUTHS = 41  # the estimate itself, and draws around it in opposite pairs
STREAM = 3  # of the seed's random numbers


def plausible_biases(system: System, covariance: Floats, seed: int) -> Floats | None:
    """(S, k): the bias of ψ̂ under each of S truths, given its `covariance` (k, k); or None."""
    if system.kinks is None:
        return None
    k = system.n_effects
    normal = np.random.default_rng([seed, STREAM]).standard_normal((TRUTHS // 2, k))
    moves = normal @ symmetric_power(covariance, 0.5)
    moves = np.vstack([np.zeros(k), moves, -moves])
    part = system.sample.thinned(CHUNKS)
    scores = part.total(partial(system.kinks, system.theta, covariance, moves))
    scores *= system.sample.n_subjects / part.n_subjects
    return (system.inverse_jacobian()[:k] @ scores).T
