"""The G-estimating equations on a block of rows.

H is the treatment-free design and B the blip's columns of it. With r = A − π, X = [A·B, H] and
D = [r·B, H], the equations in θ = (ψ, δ) are Σ Dᵢ′Lᵢ(yᵢ − Xᵢθ)/σ² = 0. For the population's
estimand r is divided by 4π(1 − π), where the 4 leaves it as it is at π = ½.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.sample import Block
from pgest.models.nuisance import Nuisance
from pgest.models.population import Augmentation, Predictions, augmented
from pgest.numerics.correlation.base import Correlation, take_rows
from pgest.numerics.sandwich import RowEquations
from pgest.subjects import subject_sums


class SnmmRows:
    """N rows, with `blip` (k,) the positions of B in H, and the outcome less `origin`."""

    def __init__(
        self, block: Block, nuisance: Nuisance, blip: Ints, population: bool, origin: float = 0.0
    ) -> None:
        self.starts, self.steps = block.starts, block.steps
        self.nuisance = nuisance.at(block)
        self.weights = self.nuisance.weights
        self.a = block.treatment
        self.population = population
        self.r = self.a - self.nuisance.probability
        if population:
            self.r = (2 * self.a - 1) * self.nuisance.inverse_weights / 4
        self.h = block.matrix("covariates")
        self.y = np.where(np.isnan(block.outcome), 0, block.outcome - origin)
        self.blip = blip
        self.b = self.columns(blip)

    def slope(self) -> Floats:
        """(N,): the derivative of r in the log odds of treatment."""
        p = self.nuisance.probability
        return -self.r * (self.a - p) if self.population else -p * (1 - p)

    def columns(self, at: Ints) -> Floats:
        """Those of H, without a copy where they are all of it."""
        whole = len(at) == self.h.shape[1] and (np.diff(at) == 1).all()
        return self.h if whole else self.h[:, at]

    @cached_property
    def instrument(self) -> Floats:
        """D times the weights, (N, p)."""
        k = len(self.blip)
        d = np.empty((len(self.y), k + self.h.shape[1]), order="F")
        np.multiply(self.b, (self.r * self.weights)[:, None], out=d[:, :k])
        np.multiply(self.h, self.weights[:, None], out=d[:, k:])
        return d

    @cached_property
    def response(self) -> Floats:
        """Z = [X | y], (N, p + 1)."""
        k = len(self.blip)
        z = np.empty((len(self.y), k + self.h.shape[1] + 1), order="F")
        np.multiply(self.b, self.a[:, None], out=z[:, :k])
        z[:, k:-1], z[:, -1] = self.h, self.y
        return z

    def residuals(self, theta: Floats) -> Floats:
        k = len(self.blip)
        return np.asarray(self.y - self.a * (self.b @ theta[:k]) - self.h @ theta[k:])

    def gram(self, factors: Floats) -> Floats:
        """Z′ diag(weights·factors) Z, (p + 1, p + 1), for factors (N,) ≥ 0."""
        if factors.min() == factors.max():
            return np.asarray(factors[0] * self._plain)
        return self._assemble(*self._arm_grams(factors))

    def product(self, factors: Floats) -> Floats:
        """D′ diag(weights·factors) Z, (p, p + 1), for factors (N,) ≥ 0."""
        return self._product(self._arm_grams(np.abs(self.r) * factors), self.gram(factors))

    def by_subject(self) -> tuple[Floats, Floats]:
        """See `Rows.by_subject`. D and Z share the sums of H, as a subject has one weight."""
        treated, centred = (
            subject_sums(self.b * f[:, None], self.starts) for f in (self.a, self.r)
        )
        plain, weights = subject_sums(self._values, self.starts), self.weights[self.starts[:-1]]
        return np.hstack([centred, plain[:, :-1]]) * weights[:, None], np.hstack([treated, plain])

    def across(self, later: Ints, factors: Floats, both_ways: bool) -> tuple[Floats, Floats]:
        """See `Rows.across`. Products of [H | y] in each pair of arms give those of D and Z."""
        arms = 2 * self.a[later] + self.a[later - 1]
        order = np.argsort(arms.astype(np.int8), kind="stable")
        edges = np.searchsorted(arms[order], np.arange(5))
        later, factors = later[order], factors[order]
        now, before = take_rows(self._values, later), take_rows(self._values, later - 1)

        def gram(scale: Floats | float) -> Floats:
            scaled = now * (self.weights[later] * scale)[:, None]
            none, first, second, both = (
                np.dot(scaled[i:j].T, before[i:j]) for i, j in pairwise(edges)
            )
            return self._blocks(both, second + both, first + both, none + first + second + both)

        k, plain = len(self.blip), gram(1.0)
        cross = np.vstack([gram(self.r[later])[k + self.blip], plain[k:-1]])
        if both_ways:
            cross += np.vstack([gram(self.r[later - 1]).T[k + self.blip], plain.T[k:-1]])
        constant = len(later) and factors.min() == factors.max()
        return cross, factors[0] * plain if constant else gram(factors)

    def independence_products(self) -> tuple[Floats, Floats]:
        """D′Z (p, p + 1), and Z′ diag(weights·|r|) Z."""
        overlap = self._arm_grams(np.abs(self.r))
        return self._product(overlap, self._plain), self._assemble(*overlap)

    def _product(self, overlap: tuple[Floats, Floats], gram: Floats) -> Floats:
        """The rows of r·B follow from each arm's Gram matrix under |r|, as r = ±|r| by arm."""
        treated, untreated = overlap
        top = np.hstack([treated[np.ix_(self.blip, self.blip)], (treated - untreated)[self.blip]])
        return np.vstack([top, gram[len(self.blip) : -1]])

    @cached_property
    def _plain(self) -> Floats:
        return self._assemble(*self._arm_grams(1.0))

    @cached_property
    def _values(self) -> Floats:
        """[H | y], column-major."""
        return np.vstack([self.h.T, self.y]).T

    @cached_property
    def _by_arm(self) -> tuple[Ints, Floats]:
        """The order that puts treated rows first, and [H | y] in that order."""
        order = np.argsort(self.a == 0, kind="stable")
        return order, take_rows(self._values, order)

    def _arm_grams(self, factors: Floats | float) -> tuple[Floats, Floats]:
        """A is 0 or 1, so a Gram matrix of [H | y] in each arm gives Z's at a quarter the cost."""
        order, values = self._by_arm
        scaled = values * np.sqrt(self.weights * factors)[order, None]
        edge = np.count_nonzero(self.a)
        treated, untreated = scaled[:edge], scaled[edge:]
        return treated.T @ treated, untreated.T @ untreated

    def _assemble(self, treated: Floats, untreated: Floats) -> Floats:
        return self._blocks(treated, treated, treated, treated + untreated)

    def _blocks(self, both: Floats, left: Floats, right: Floats, every: Floats) -> Floats:
        """Σ zₜzₛ′ from those of [H | y]: where both t and s are treated, t is, s is, and all."""
        k = len(self.blip)
        whole = np.empty((k + len(every), k + len(every)))
        whole[:k, :k], whole[:k, k:] = both[self.blip][:, self.blip], left[self.blip]
        whole[k:, :k], whole[k:, k:] = right[:, self.blip], every
        return whole


@dataclass(frozen=True)
class SnmmEquations:
    """The equations with the working covariance σ²R(α) held fixed."""

    nuisance: Nuisance
    blip: Ints
    correlation: Correlation
    sigma2: float
    alpha: Floats
    population: bool = False

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        return self.on(self.rows(block), theta)

    def rows(self, block: Block) -> SnmmRows:
        return SnmmRows(block, self.nuisance, self.blip, self.population)

    def predictions(self, block: Block, theta: Floats) -> Predictions:
        """The mean outcome without treatment, Hδ, and with it, Bψ + Hδ."""
        rows = self.rows(block)
        slopes = [np.hstack([arm * rows.b, rows.h]) for arm in (0, 1)]
        means = np.column_stack([x @ theta for x in slopes])
        return augmented(Augmentation(rows.nuisance, rows.y), means, slopes)

    def among(self, kept: Bools) -> "SnmmEquations":
        """The equations in the `kept` (p,) parameters alone, which include all of δ."""
        return replace(self, blip=self.blip[kept[: len(self.blip)]])

    def on(self, rows: SnmmRows, theta: Floats) -> RowEquations:
        residual = self.weigh(rows, rows.residuals(theta)[:, None])[:, 0]
        cross = None
        if fitted := rows.nuisance.propensity:
            slope = rows.slope() * rows.weights * residual
            cross = np.zeros((len(theta), fitted.x.shape[1]))
            cross[: len(self.blip)] = (rows.b * slope[:, None]).T @ fitted.x
        return RowEquations(
            rows.starts,
            rows.instrument,
            residual,
            lambda: self.weigh(rows, rows.response[:, :-1]),
            rows.nuisance.terms(rows.instrument, residual, cross),
        )

    def weigh(self, rows: SnmmRows, values: Floats) -> Floats:
        return self.correlation.weigh(values, rows.starts, rows.steps, self.alpha) / self.sigma2
