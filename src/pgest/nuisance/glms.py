"""A GLM's likelihood as a function of β, summed over a sample."""

from collections.abc import Callable
from functools import partial

from pgest.arrays import Floats
from pgest.data import Rows
from pgest.numerics.glm import Curvature, GlmRows, curvature_at


def likelihood_of(rows: Rows[GlmRows]) -> Callable[[Floats], Curvature]:
    """Each call is one pass."""
    return lambda beta: rows.total(partial(curvature_at, beta))
