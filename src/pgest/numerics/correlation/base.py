"""What every working correlation provides, and independence as the simplest case.

With V = σ²R(α), the weighting matrix is L = R⁻¹, or for sequential weighting the lower triangle
diag(C)⁻¹C⁻¹ with R = CC′. Either is c₀(α)·I plus a few fixed matrices times c(α), so Σ Dᵢ′LᵢZᵢ
is a combination of sums that the data give once. So are the moments that estimate α.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pgest.arrays import Bools, Floats, Ints


class Rows(Protocol):
    """N rows of whole subjects, in time order, for the equations Σ Dᵢ′Lᵢ(yᵢ − Xᵢθ) = 0."""

    starts: Ints
    steps: Ints
    weights: Floats  # (N,); constant within a subject unless the correlation is independence

    @property
    def instrument(self) -> Floats:
        """D times the weights, (N, p)."""

    @property
    def response(self) -> Floats:
        """Z = [X | y], (N, p + 1)."""

    def gram(self, factors: Floats) -> Floats:
        """Z′ diag(weights·factors) Z, for factors (N,) ≥ 0."""

    def product(self, factors: Floats) -> Floats:
        """D′ diag(weights·factors) Z, likewise."""

    def by_subject(self) -> tuple[Floats, Floats]:
        """The sums of `instrument` and of `response` over each subject, (n, p) and (n, p + 1)."""

    def across(self, later: Ints, factors: Floats, both_ways: bool) -> tuple[Floats, Floats]:
        """Sums over the m rows t in `later`, each with the row s before it, for factors (m,).

        With their weight w: Σ w·dₜzₛ′ (p, p + 1), plus Σ w·dₛzₜ′ if `both_ways`; and
        Σ w·factor·zₜzₛ′ (p + 1, p + 1).
        """


class Products(NamedTuple):
    """Stacks of matrices that add over subjects, under keys that the correlation chooses."""

    weighting: dict[Any, Floats]  # (k, p, p + 1) each
    moments: dict[Any, Floats]  # (k, p + 1, p + 1) each: quadratic forms in (−θ, 1)
    counts: dict[Any, Floats]  # (k,) each: what divides the moments


@dataclass(frozen=True)
class Correlation:
    """Independence. `occasions` and `occasion_variances` serve the unstructured kind."""

    sequential: bool = False
    occasions: tuple[int, ...] = ()
    occasion_variances: bool = False

    def products(self, rows: Rows) -> Products:
        return Products({}, {}, {})

    def stacks(self, starts: Ints, steps: Ints) -> dict[Any, int]:
        """How many matrices `products` would give for these rows, by key."""
        return {}

    def alpha(self, moments: Floats) -> Floats:
        """α (L, a) from the mean moments over σ² (L, k), in the order of their sorted keys."""
        return moments

    def coefficients(self, keys: Sequence[Any], alpha: Floats) -> Floats:
        """(L, 1 + k): c₀, then c for the stacks under `keys`; NaN unless R is positive definite."""
        return np.ones((len(alpha), 1))

    def weigh(self, values: Floats, starts: Ints, steps: Ints, alpha: Floats) -> Floats:
        """L times each subject's rows of `values` (N, c), for one α (a,)."""
        return values


def nan_unless(valid: Bools, coefficients: Floats) -> Floats:
    return np.where(valid[:, None], coefficients, np.nan)
