"""Penalties, each given by its derivative q(t, λ) at sizes t ≥ 0, and groups of coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgest.arrays import Floats, Ints

CONCAVITY = 3.7  # b, as Fan and Li (2001) suggest for SCAD

Derivative = Callable[[Floats, Floats], Floats]


def scad(t: Floats, lam: Floats) -> Floats:
    """λ up to λ, then (bλ − t)₊ / (b − 1)."""
    return np.minimum(lam, np.maximum(CONCAVITY * lam - t, 0) / (CONCAVITY - 1))


def mcp(t: Floats, lam: Floats) -> Floats:
    """(λ − t/b)₊."""
    return np.maximum(lam - t / CONCAVITY, 0)


def lasso(t: Floats, lam: Floats) -> Floats:
    """λ. The adaptive lasso is this, with a factor for each group."""
    return np.broadcast_to(lam, t.shape)


PENALTIES: dict[str, Derivative] = {
    "scad": scad,
    "mcp": mcp,
    "lasso": lasso,
    "adaptive-lasso": lasso,
}


@dataclass(frozen=True)
class Groups:
    """m coefficients in runs that enter or leave together. `labels` (m,) is constant on a run."""

    labels: Ints

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.labels, prepend=self.labels[:1] - 1))

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=len(self.labels))

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(a, a + size) for a, size in zip(self.starts, self.sizes, strict=True)]

    def mean(self, values: Floats) -> Floats:
        """(..., m) to (..., m): each entry replaced by its group's mean."""
        if len(self.starts) == len(self.labels):
            return values
        sums = np.add.reduceat(values, self.starts, axis=-1)
        return np.repeat(sums / self.sizes, self.sizes, axis=-1)

    def size(self, values: Floats) -> Floats:
        """(..., m) to (..., m): each entry replaced by its group's root mean square.

        Penalizing this in every coordinate is the usual group penalty with λ·√(group size).
        """
        if len(self.starts) == len(self.labels):
            return np.abs(values)
        return np.sqrt(self.mean(values**2))


def geometric_grid(largest: float, count: int, min_ratio: float) -> Floats:
    """`count` values from `largest` down to `largest`·`min_ratio`, evenly spaced in the log."""
    return np.asarray(largest * np.geomspace(1, min_ratio, count))
