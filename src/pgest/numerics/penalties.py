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
    "group-lasso": lasso,
    "elastic-net": lasso,
}


def bend(derivative: Derivative, t: Floats, lam: Floats) -> Floats:
    """q′(t, λ). Every q is linear in pieces, so a small difference is exact off their ends."""
    step = 1e-6 * np.where(t > 0, t, 1)
    return (derivative(t + step, lam) - derivative(t, lam)) / step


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

    def hessian(self, values: Floats, slope: Floats, bend: Floats | float = 0) -> Floats:
        """(m, m): the derivative of q·x/size(x), from q and q′ at the groups' sizes (m,).

        In a group it is (q/size)(I − uu′) + q′uu′, with u = x/‖x‖. It is 0 where x is.
        """
        size = self.size(values)
        size = np.where(size > 0, size, np.inf)
        u = values / size / np.sqrt(np.repeat(self.sizes, self.sizes))
        along = np.outer(u, u) * (self.labels[:, None] == self.labels)
        return (slope / size)[:, None] * (np.eye(len(u)) - along) + (bend * along.T).T
