"""How long the tail of some weights is, judged from the largest of them."""

import numpy as np

from pgest.arrays import Floats

RARITY = 20  # a 95% interval must allow for what one study in twenty sees
LEAST_TAIL = 10


def subjects_under_tail(weights: Floats) -> float:
    """(Σ w²)²/Σ w⁴ over the subjects' weights (n,), and one more that is rarely drawn.

    Under a long tail most samples lack the largest weights, so they look better informed than they
    are. The M = min(n/5, 3√n) largest give Hill's index ξ, the mean of log(w/w_M). Under a Pareto
    tail, one sample in RARITY has a weight above w_M·(RARITY·M)^ξ, and that is the one added.
    """
    ordered = np.sort(weights)[::-1]
    size = int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))
    # Weights that take a few values, as under categorical confounders, have no tail to speak of.
    if len(np.unique(ordered[:size].round(8))) < max(LEAST_TAIL, size / 2):
        return float("inf")
    index = np.log(ordered[:size] / ordered[size]).mean()
    squares = np.append(ordered / ordered[size], (RARITY * size) ** index) ** 2
    return float(squares.sum() ** 2 / (squares @ squares))
