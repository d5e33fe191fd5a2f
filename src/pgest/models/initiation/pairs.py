"""Sums over pairs of rows, condensed to a few rows for each start.

A start m has a pair with each later row k, which makes J²/2 pairs of J visits. But its instrument
is a polynomial in the duration d = k − m. So take the polynomials φ₀, φ₁, … that are orthonormal
over that start's pairs under their weights w, and replace each quantity v by Σ w·φᵢ·v. Then
Σ w·instrument·residual over the pairs is the plain sum over those few rows. The pairs themselves
are formed a part at a time, so a long history needs little memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.panel import cut_points
from pgest.subjects import positions

PAIRS_AT_ONCE = 16_000
NEGLIGIBLE = 1e-9  # of a power of d, once the lower ones are taken out


@dataclass(frozen=True)
class Part:
    """P pairs, of which each start has a run that begins at its entry of `firsts`.

    `m`, `k`, `duration` and `weights` are (P,). `factors` (j, P) are w·φ.
    """

    firsts: Ints
    m: Ints
    k: Ints
    duration: Floats
    weights: Floats
    factors: Floats

    def condense(self, values: Floats) -> Floats:
        """(c, P) to (c, starts·j), with each start's j rows together."""
        sums = [np.add.reduceat(values * own, self.firsts, axis=1) for own in self.factors]
        return np.stack(sums, axis=2).reshape(len(values), -1)


def parts(
    starts: Ints, reach: Ints, times: Floats, weigh: Callable[[Ints, Ints], Floats], powers: int
) -> Iterator[Part]:
    """Each row of `starts` (s,) meets the next `reach` (s,) rows, or if none, itself.

    `weigh` gives the weights of pairs (m, k), and `powers` is j, the count of polynomials.
    """
    counts = np.maximum(reach, 1)
    for first, stop in pairwise(cut_points(np.append(0, np.cumsum(counts)), PAIRS_AT_ONCE)):
        own = counts[first:stop]
        edges = np.append(0, np.cumsum(own))
        m = np.repeat(starts[first:stop], own)
        k = m + positions(edges) + np.repeat(reach[first:stop] > 0, own)
        duration, weights = times[k] - times[m], weigh(m, k) * (k > m)
        basis = _orthonormal(duration, weights, edges, powers)
        yield Part(edges[:-1], m, k, duration, weights, weights * basis)


def _orthonormal(duration: Floats, weights: Floats, edges: Ints, powers: int) -> Floats:
    """φ (j, P), by Gram and Schmidt. A start with too few durations has 0 for the last ones."""
    sizes = np.diff(edges)

    def inner(first: Floats, second: Floats) -> Floats:
        return np.add.reduceat(weights * first * second, edges[:-1])

    basis = np.zeros((powers, len(duration)))
    for power in range(powers):
        own = duration**power
        whole = inner(own, own)
        for lower in basis[:power]:
            own = own - lower * np.repeat(inner(own, lower), sizes)
        left = inner(own, own) if power else whole
        length = np.where(left > NEGLIGIBLE**2 * whole, np.sqrt(left), np.inf)
        basis[power] = own / np.repeat(length, sizes)
    return basis
