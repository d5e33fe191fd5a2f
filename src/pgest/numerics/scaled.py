"""A matrix [f₁·X₁, f₂·X₂, …] that is kept as its parts, since most uses need not form it."""

from functools import cached_property

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.numerics.linalg import row_products, row_totals, side_by_side
from pgest.subjects import subject_sums


class ScaledColumns:
    """(N, p), from `parts` that are each factors f (N,), or one number, and columns X (N, ·)."""

    def __init__(self, *parts: tuple[Floats | float, Floats]) -> None:
        self.parts = parts
        self._edges = np.cumsum([x.shape[1] for _, x in parts])
        self.width = int(self._edges[-1])

    @classmethod
    def of(cls, matrix: "Matrix") -> "ScaledColumns":
        return matrix if isinstance(matrix, ScaledColumns) else cls((1.0, matrix))

    @cached_property
    def whole(self) -> Floats:
        """The matrix itself. Callers must not write to it."""
        (factors, first), *others = self.parts
        return first if not others and np.all(factors == 1) else side_by_side(*self.parts)

    def total(self, weights: Floats) -> Floats:
        """The sums of the rows under `weights` (..., N), (..., p)."""
        return np.concatenate([row_totals(weights * f, x) for f, x in self.parts], axis=-1)

    def by_subject(self, weights: Floats, starts: Ints) -> Floats:
        """Each subject's sum of its rows under `weights` (N,), (n, p)."""
        sums = [subject_sums(x * (weights * f)[:, None], starts) for f, x in self.parts]
        return sums[0] if len(sums) == 1 else np.hstack(sums)

    def row_products(self, other: Floats) -> Floats:
        """(N,): the inner product of each row with the same row of `other` (N, p)."""
        pieces = np.split(other, self._edges[:-1], axis=1)
        pairs = zip(self.parts, pieces, strict=True)
        return np.sum([f * row_products(x, piece) for (f, x), piece in pairs], axis=0)


Matrix = Floats | ScaledColumns
