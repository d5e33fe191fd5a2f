"""The nonlinear terms that the smooth learner can take in, and a quick score for each.

They rest on the predictors alone, so all folds share them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints

KNOTS = (0.003, 0.015, 0.06, 0.16, 0.32, 0.5, 0.68, 0.84, 0.94, 0.985, 0.997)  # as quantiles
RANKS = np.linspace(0, 1, 41)
WAVES = 5  # of each variable, in a surface
SCORED_BENDS, SCORED_WAVES = 4, 2
MOST_PAIRED = 120  # variables
LEAST_ROWS = 10  # beyond a knot; a paired predictor needs twice as many on each side of its mean


class Curve(NamedTuple):
    """A `bend` is a spline in xᵢ. A `product` is xᵢ·xⱼ, and a `surface` is smooth in both."""

    kind: Literal["bend", "product", "surface"]
    i: int
    j: int = 0


@dataclass(frozen=True)
class Axis:
    """One predictor with more than two values.

    `quantiles` and `ranks` map it to (0, 1). `rotation` (2 + K, r) turns [1, x, its K hinges] into
    r columns that are orthogonal to the first two and to each other, the smoothest first.
    """

    knots: Floats
    rotation: Floats
    quantiles: Floats
    ranks: Floats

    @classmethod
    def of(cls, x: Floats) -> "Axis | None":
        ordered = np.sort(x)
        inner = ordered[(ordered > ordered[0]) & (ordered < ordered[-1])]
        if not len(inner):
            return None
        at = np.clip(np.array(KNOTS) * len(x), LEAST_ROWS, len(x) - LEAST_ROWS).astype(int)
        knots = np.unique(np.clip(ordered[at.clip(0, len(x) - 1)], inner[0], inner[-1]))
        columns = _hinges(x, knots)
        gram = columns.T @ columns / len(x)
        net = np.vstack([-np.linalg.solve(gram[:2, :2], gram[:2, 2:]), np.eye(len(knots))])
        values, vectors = np.linalg.eigh(net.T @ gram @ net)
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
        quantiles = np.unique(ordered[(RANKS * (len(x) - 1)).astype(int)])
        ranks = np.searchsorted(ordered, quantiles) + np.searchsorted(ordered, quantiles, "right")
        rotation = net @ vectors[:, kept] / np.sqrt(values[-1])
        return cls(knots, rotation, quantiles, ranks / (2 * len(x)))

    def bends(self, x: Floats) -> Floats:
        """(N, r). A ridge on these is a ridge on the changes of slope at the knots."""
        return _hinges(x, self.knots) @ self.rotation

    def waves(self, x: Floats, count: int) -> Floats:
        """cos(πk·rank)/k for k = 1, 2, …, (N, count). They are bounded, whatever x is."""
        k = np.arange(1, min(count, len(self.quantiles) - 1) + 1)
        return (np.cos(np.pi * k[:, None] * np.interp(x, self.quantiles, self.ranks)).T) / k


class Curves:
    """For predictors x (N, p) of about unit scale, the intercept first."""

    def __init__(self, x: Floats) -> None:
        self.varying = np.flatnonzero(np.ptp(x, axis=0) > 1e-9)
        axes = {j: Axis.of(x[:, j]) for j in self.varying.tolist()}
        self.axes = {j: axis for j, axis in axes.items() if axis}

    def columns(self, curve: Curve, x: Floats) -> Floats:
        """(N, its width), on any rows."""
        kind, i, j = curve
        if kind == "bend":
            return self.axes[i].bends(x[:, i])
        if kind == "product":
            return x[:, [i]] * x[:, [j]]
        first, second = (self.waves(own, x, WAVES).T for own in (i, j))
        return (first[:, None] * second).reshape(-1, len(x)).T

    def waves(self, j: int, x: Floats, count: int) -> Floats:
        """A two-valued predictor is its own only wave."""
        return self.axes[j].waves(x[:, j], count) if j in self.axes else x[:, [j]]


class Screen:
    """Score statistics of the curves on the rows x (N, p), given each row's score w·(y − μ)."""

    def __init__(self, curves: Curves, x: Floats) -> None:
        self.curves, self.x = curves, x
        self._columns: dict[Curve, Floats] = {}

    @cached_property
    def _bends(self) -> tuple[Floats, Ints]:
        bends = {
            j: axis.bends(self.x[:, j])[:, :SCORED_BENDS].astype(np.float32)
            for j, axis in self.curves.axes.items()
        }
        return _stacked(bends, len(self.x))

    def columns(self, curve: Curve) -> Floats:
        if curve not in self._columns:
            self._columns[curve] = self.curves.columns(curve, self.x)
        return self._columns[curve]

    def bends(self, scores: Floats) -> list[tuple[float, Curve]]:
        """The excess of each bend's χ² over its degrees of freedom, the largest first."""
        s = scores.astype(np.float32)
        bends, owners = self._bends
        excess = (s @ bends) ** 2 / (s**2 @ bends**2 + 1e-30) - 1
        totals = np.bincount(owners, excess, minlength=self.x.shape[1])
        return sorted(((totals[j], Curve("bend", j)) for j in self.curves.axes), reverse=True)

    def pairs(self, scores: Floats, sizes: Floats, most: int) -> list[tuple[float, int, int]]:
        """The `most` pairs with the largest χ² for a product of their waves, over twice the log of
        the number tried. Of many predictors, only those with the largest `sizes` (p,) are paired.
        """
        waves, owners = self._waves
        if len(self.curves.varying) > MOST_PAIRED:
            kept = np.isin(owners, np.argsort(-sizes, kind="stable")[:MOST_PAIRED])
            waves, owners = waves[:, kept], owners[kept]
        s = scores.astype(np.float32)[:, None]
        squares = waves**2 * np.abs(s)
        statistics = ((waves * s).T @ waves) ** 2 / (squares.T @ squares + 1e-30)
        statistics *= owners[:, None] < owners
        found: dict[tuple[int, int], float] = {}
        for at in np.argsort(-statistics, axis=None, kind="stable")[: SCORED_WAVES**2 * most]:
            row, column = divmod(int(at), len(owners))
            if statistics[row, column] > 0:
                pair = (int(owners[row]), int(owners[column]))
                found.setdefault(pair, statistics[row, column] / (2 * np.log(len(owners) ** 2 / 2)))
        return [(size, i, j) for (i, j), size in list(found.items())[:most]]

    @cached_property
    def _waves(self) -> tuple[Floats, Ints]:
        waves = {}
        for j in self.curves.varying.tolist():
            own = self.curves.waves(j, self.x, SCORED_WAVES)
            own = own - own.mean(axis=0)
            if min((own[:, 0] > 0).sum(), (own[:, 0] < 0).sum()) >= 2 * LEAST_ROWS:
                waves[j] = own
        return _stacked(waves, len(self.x))


def _hinges(x: Floats, knots: Floats) -> Floats:
    """[1, x, (x − κ)₊ for each knot], (N, 2 + K)."""
    return np.vstack([np.ones(len(x)), x, np.maximum(x - knots[:, None], 0)]).T


def _stacked(parts: dict[int, Floats], n_rows: int) -> tuple[Floats, Ints]:
    """Side by side, in the single precision that a ranking needs; and each column's key."""
    columns = np.vstack([np.empty((0, n_rows)), *(p.T for p in parts.values())], dtype=np.float32)
    owners = np.repeat(np.array(list(parts), dtype=int), [p.shape[1] for p in parts.values()])
    return columns.T, owners
