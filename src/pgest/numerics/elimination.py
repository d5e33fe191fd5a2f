"""Taking the unpenalized coefficients out of linear equations, once for a whole path.

The equations are [W | G](α)/σ², and block 1 is the m penalized coefficients b. Eliminating block 2
leaves W̃ = W₁₁ − W₁₂W₂₂⁻¹W₂₁ and G̃ = G₁ − W₁₂W₂₂⁻¹G₂, and the others are W₂₂⁻¹(G₂ − W₂₁b). All of
these are smooth in α. So where α is one number, they are found at a few Chebyshev points, and
interpolated to rounding error at the thousand or so values that a path visits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.numerics.linalg import solve_each
from pgest.runtime.local import map_here

ACCURACY = 1e-9  # of the last Chebyshev coefficient, relative to the first
DEGREES = (8, 16, 32)  # each keeps the points of the one before
MARGIN, LEAST_MARGIN = 0.2, 0.01  # around the expected range of α: a share of it, and in all
BATCH_BYTES = 4_000_000


class Reduced(NamedTuple):
    """For L values of θ. `others` maps b (r, m), and which r rows (L,) they are, to (r, p − m)."""

    sigma2: Floats  # (L,)
    w: Floats  # (L, m, m)
    g: Floats  # (L, m)
    others: Callable[[Floats, Bools], Floats]


class Table(NamedTuple):
    """Chebyshev coefficients over α from `low` to `high`, for a degree of d − 1."""

    low: float
    high: float
    w: Floats  # (d, m, m)
    g: Floats  # (d, m)
    rest: Floats  # (d, p − m, m + 1), of W₂₂⁻¹[W₂₁ | G₂]

    def polynomials(self, alpha: Floats) -> Floats:
        """(L, d) for α (L, 1), or (L, 0) if there is none. NaN outside the range."""
        if not alpha.size:
            return np.ones((len(alpha), 1))
        position = (2 * alpha - self.low - self.high) / (self.high - self.low)
        return np.cos(np.arccos(position) * np.arange(len(self.g)))


@dataclass(frozen=True)
class Elimination:
    """`covariance` maps θ (L, p) to σ² (L,) and α (L, a). `system` maps α to [W | G] (L, p, p + 1)
    at σ² = 1, which is NaN where there is none.
    """

    covariance: Callable[[Floats], tuple[Floats, Floats]]
    system: Callable[[Floats], Floats]
    m: int
    p: int
    table: Table | None = None

    def tabulated(self, ends: Floats) -> "Elimination":
        """With a table for the α of the θ in `ends` (·, p) and between, if one can be made."""
        alpha = self.covariance(ends)[1]
        table = None
        if not alpha.size:
            table = Table(0, 0, *self._eliminate(alpha[:1]))
        elif alpha.shape[1] == 1:
            margin = MARGIN * np.ptp(alpha) + LEAST_MARGIN
            table = self._interpolate(alpha.min() - margin, alpha.max() + margin)
        return Elimination(self.covariance, self.system, self.m, self.p, table)

    def at(self, theta: Floats) -> Reduced:
        """With the working covariance estimated at each θ (L, p)."""
        sigma2, alpha = self.covariance(theta)
        if self.table is None:
            return self._directly(sigma2, alpha)
        table, count, m = self.table, len(theta), self.m
        weights = table.polynomials(alpha)
        scaled = weights / sigma2[:, None]
        w = (scaled @ table.w.reshape(len(table.g), -1)).reshape(count, m, m)

        def others(b: Floats, rows: Bools) -> Floats:
            each = _with_one(b) @ table.rest.reshape(-1, m + 1).T
            return (weights[rows, None] @ each.reshape(len(b), len(table.g), -1))[:, 0]

        inside = Reduced(sigma2, w, scaled @ table.g, others)
        if not (outside := np.isnan(weights[:, -1])).any():
            return inside
        return _merged(inside, self._directly(sigma2[outside], alpha[outside]), outside)

    def _directly(self, sigma2: Floats, alpha: Floats) -> Reduced:
        w, g, rest = self._eliminate(alpha)
        return Reduced(
            sigma2,
            w / sigma2[:, None, None],
            g / sigma2[:, None],
            lambda b, rows: (rest[rows] @ _with_one(b)[..., None])[..., 0],
        )

    def _eliminate(self, alpha: Floats) -> tuple[Floats, Floats, Floats]:
        """W̃ (L, m, m), G̃ (L, m) and W₂₂⁻¹[W₂₁ | G₂] (L, p − m, m + 1), at σ² = 1."""
        m, size = self.m, max(1, BATCH_BYTES // (8 * self.p**2))

        def of_batch(first: int) -> tuple[Floats, Floats]:
            system = self.system(alpha[first : first + size])
            right = np.concatenate([system[:, :, :m], system[:, :, -1:]], axis=2)
            rest = solve_each(system[:, m:, m:-1], right[:, m:])
            return right[:, :m] - system[:, :m, m:-1] @ rest, rest

        firsts = range(0, len(alpha), size)
        parts = (map_here if size == 1 else map)(of_batch, firsts)
        both, rest = map(np.concatenate, zip(*parts, strict=True))
        return both[:, :, :m], both[:, :, m], rest

    def _interpolate(self, low: float, high: float) -> Table | None:
        """The lowest of DEGREES that is accurate enough, if any is."""
        angles, values = np.zeros(0), list[Floats]()
        for degree in DEGREES:
            new = np.pi * (np.arange(1, degree, 2) if values else np.arange(degree + 1)) / degree
            found = self._eliminate((low + high + (high - low) * np.cos(new[:, None])) / 2)
            if not all(np.isfinite(part).all() for part in found):
                return None
            angles = np.append(angles, new)
            values = list(map(np.concatenate, zip(values, found, strict=True)) if values else found)
            fit = np.linalg.inv(np.cos(np.outer(angles, np.arange(degree + 1))))
            ends = (np.abs(fit[[0, -1]] @ part.reshape(len(fit), -1)) for part in values)
            if all(last.max() <= ACCURACY * first.max() for first, last in ends):
                return Table(low, high, *(np.tensordot(fit, part, 1) for part in values))
        return None


def _with_one(b: Floats) -> Floats:
    """[−b, 1], (r, m + 1)."""
    return np.concatenate([-b, np.ones((len(b), 1))], axis=1)


def _merged(whole: Reduced, part: Reduced, own: Bools) -> Reduced:
    """`whole`, with the `own` (L,) rows taken from `part`."""
    whole.w[own], whole.g[own] = part.w, part.g

    def others(b: Floats, rows: Bools) -> Floats:
        found = whole.others(b, rows)
        found[own[rows]] = part.others(b[own[rows]], rows[own])
        return found

    return whole._replace(others=others)
