"""A GLM's likelihood as a function of β, summed over a sample."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, Rows, Sample
from pgest.nuisance.logistic import first_guess
from pgest.numerics.glm import Curvature, GlmRows, curvature_at


def likelihood_of(rows: Rows[GlmRows]) -> Callable[[Floats], Curvature]:
    """Each call is one pass."""
    return lambda beta: rows.total(partial(curvature_at, beta))


class KeptGlm:
    """The likelihood, as a function of β (p,), of the rows that `make` gives for each block.

    Those are costly to make, and so are kept between passes. So is the last value.
    """

    def __init__(self, sample: Sample, make: Callable[[Block], GlmRows], p: int) -> None:
        self._sample, self._make, self._p = sample, make, p
        self._likelihood = likelihood_of(sample.rows(make, width=p + 2))
        self._last: tuple[bytes, Curvature] | None = None

    def __call__(self, beta: Floats) -> Curvature:
        if self._last is None or self._last[0] != beta.tobytes():
            self._last = beta.tobytes(), self._likelihood(beta)
        return self._last[1]

    def first_guess(self) -> Floats:
        on_part = partial(KeptGlm, make=self._make, p=self._p)
        return first_guess(self._sample, on_part, np.zeros(self._p))
