"""Sums over the rows for thousands of shapes at once, from sums within each variable's bins."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.discovery.shapes import EVERY_SET_UP_TO, Variable
from pgest.terms.bases import LevelSet, Step
from pgest.terms.design import CodedFactor

TRIFLE = 0.02


class ShapeTable:
    """M shapes on N rows. In a bin a shape is a + s·z, for its variable z in standard deviations.

    `owners` (M,) are their variables' positions.
    """

    def __init__(self, variables: Mapping[str, Variable], values: Mapping[str, Floats]) -> None:
        from scipy import sparse

        self.shapes = [shape for one in variables.values() for shape in one.shapes]
        counts = [len(one.shapes) for one in variables.values()]
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self.is_plain = np.array([s == one.plain for one in variables.values() for s in one.shapes])
        self.surcharges = np.array([surcharge(shape) for shape in self.shapes])
        rows, linear, squared = [], [], []
        for name, one in variables.items():
            center, scale = values[name].mean(), values[name].std()
            ends = np.array([s.basis.expand(one.points.ravel())[:, 0] for s in one.shapes])
            low, high = ends.reshape(len(one.shapes), len(one.points), 2).transpose(2, 0, 1)
            first, second = ((one.points - center) / scale).T
            slope = (high - low) / np.where(second > first, second - first, 1)
            level = low - slope * first
            z = (values[name] - center) / scale
            powers = range(3 if one.plain else 1)
            rows += [(z**power, one.bins, len(one.points), power) for power in powers]
            linear.append(np.hstack([level, slope][: len(powers)]))
            squared.append(np.hstack([level**2, 2 * level * slope, slope**2][: len(powers)]))
        self._rows = _by_bin([own[:3] for own in rows if own[3] < 2])
        self._square_rows = _by_bin([own[:3] for own in rows])
        self._linear = sparse.block_diag(linear, format="csr")
        self._squared = sparse.block_diag(squared, format="csr")

    def totals(self, columns: Floats) -> Floats:
        """Σ shape·column, (M, c), for `columns` (N, c)."""
        return self._linear @ (self._rows @ columns)

    def square_totals(self, column: Floats) -> Floats:
        """Σ shape²·column, (M,)."""
        return self._squared @ (self._square_rows @ column)


def _by_bin(parts: list[tuple[Floats, Ints, int]]) -> Any:
    """A sparse (all bins, N) that sums within bins, from each part's values, bins and bin count."""
    from scipy import sparse

    values, bins, counts = zip(*parts, strict=True)
    firsts = np.cumsum([0, *counts])
    rows, n_rows = np.column_stack(bins) + firsts[:-1], len(bins[0])
    entries = (np.column_stack(values).ravel(), rows.ravel(), len(parts) * np.arange(n_rows + 1))
    return sparse.csc_array(entries, (firsts[-1], n_rows))


def surcharge(shape: CodedFactor) -> float:
    """Twice the log of how many sets a shape stands for, where the data ordered its levels.

    A trifle more breaks ties: of two shapes that make the same model, the plainer name wins.
    """
    basis = shape.basis
    if not isinstance(basis, LevelSet):
        return TRIFLE * (isinstance(basis, Step) and not basis.above)
    levels, size = len(basis.levels), len(basis.members)
    sets = 1 if levels <= EVERY_SET_UP_TO else math.comb(levels, size) / levels
    return 2 * math.log(sets) + TRIFLE * (size + basis.members[0] / levels)
