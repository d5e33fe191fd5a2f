"""A model whose estimates are weighted sums of the outcomes, as the bounds on confounding need."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pgest.arrays import Floats, Ints
from pgest.data import Block
from pgest.engine.population import Predictions


class LinearRows(NamedTuple):
    """The equations Σ w·G·(y − X′θ) = 0 on N rows, with any working correlation folded into G."""

    starts: Ints  # (n + 1,)
    weights: Floats  # w, (N,)
    instrument: Floats  # w·G, (N, p)
    regressors: Floats  # X, (N, p), or what has the same expected product with G
    residual: Floats  # y − X′θ, (N,)


class LinearForm(NamedTuple):
    """Each takes a fit's `System.equations`, a block and θ (p,), and is sent to workers.

    `predictions` are the augmented ones of the population average effect, if the model gives it.
    """

    rows: Callable[[Any, Block, Floats], LinearRows]
    predictions: Callable[[Any, Block, Floats], Predictions] | None = None
