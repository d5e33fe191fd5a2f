"""How long the tail of some weights is, judged from the largest of them."""

import numpy as np

from pgest.arrays import Floats

LEAST_TAIL = 10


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
