"""The equations as functions of a few cross-product matrices, which one pass gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block, Sample
from pgest.models.snmm.equation import SnmmRows
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.correlation.base import Correlation, Products
from pgest.numerics.linalg import side_by_side, solve_each
from pgest.subjects import subject_sums, take_rows, to_rows

REFIT_STEPS = 500


class GramRows(SnmmRows):
    """The rows' products that a `Correlation` asks for, with the outcome less `origin`."""

    def __init__(
        self, block: Block, nuisance: Nuisance, blip: Ints, population: bool, origin: float
    ) -> None:
        super().__init__(block, nuisance, blip, population)
        self.y = np.where(np.isnan(block.outcome), 0, self.y - origin)

    @cached_property
    def instrument(self) -> Floats:
        """D times the weights, (N, p)."""
        return side_by_side((self.weights * self.r, self.b), (self.weights, self.h))

    @cached_property
    def response(self) -> Floats:
        """Z = [X | y] with X = [A·B, H], (N, p + 1)."""
        return side_by_side((self.a, self.b), (1.0, self.h), (1.0, self.y[:, None]))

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


class Sums(NamedTuple):
    """What adds over subjects. Z = [X | y], and w are the row weights."""

    n_subjects: int
    plain: Floats  # (p, p + 1), D′Z
    loss: Floats  # (p + 1, p + 1), Z′ diag(w·|r|) Z
    variance: Floats  # (p + 1, p + 1), Z′ diag(w/J) Z for a subject's J rows
    subject_weight: float  # Σ w/J
    correlation: Products
    compared: Floats  # (k,), Σ w·B over the rows on which either treatment was possible
    undecided: Floats | None  # (p + 1, p + 1), Z′ diag(w) Z over the other rows, if there are any


def gather(sample: Sample, rows_of: Callable[[Block], GramRows], correlation: Correlation) -> Sums:
    """The one pass over the data that selection needs."""
    return sample.total(partial(_block_sums, rows_of, correlation))


def _block_sums(
    rows_of: Callable[[Block], GramRows], correlation: Correlation, block: Block
) -> Sums:
    rows = rows_of(block)
    share, undecided = to_rows(1 / block.sizes, block.starts), rows.nuisance.undecided
    return Sums(
        block.n_subjects,
        *rows.independence_products(),
        rows.gram(share),
        float(rows.weights @ share),
        correlation.products(rows),
        np.dot(rows.weights * ~undecided, rows.b),
        rows.gram(1.0 * undecided) if undecided.any() else None,
    )


@dataclass(frozen=True)
class CrossProducts:
    """The equations per subject. Methods take a batch of L values of θ, (L, p).

    `weighting` (1 + k, p, p + 1) is combined by the correlation's coefficients. `moments`
    (1 + a, p + 1, p + 1) are quadratic forms in (−θ, 1): σ², then the covariances behind α.
    `informed_gram` is `loss_gram`, plus the part of the undecided rows that informs δ alone.
    `mean_row` (k,) is the mean of B over the other rows.
    """

    correlation: Correlation
    keys: list[Any]
    weighting: Floats
    moments: Floats
    loss_gram: Floats
    informed_gram: Floats
    mean_row: Floats

    @classmethod
    def of(cls, sums: Sums, correlation: Correlation, n_effects: int) -> "CrossProducts":
        weighting, moments, counts = sums.correlation
        keys, pairs = sorted(weighting), sorted(moments)
        stacks = np.concatenate([sums.plain[None], *(weighting[key] for key in keys)])
        squares = np.concatenate([sums.variance[None], *(moments[key] for key in pairs)])
        divisors = np.concatenate([[sums.subject_weight], *(counts[key] for key in pairs)])
        # Where no subject has the pair, the moment's sum is 0 and so is the correlation.
        squares /= np.where(divisors > 0, divisors, 1)[:, None, None]
        stacks /= sums.n_subjects
        total_weight = sums.plain[n_effects, n_effects]
        loss, mean_row = sums.loss / total_weight, sums.compared / sums.compared[0]
        informed = loss.copy()
        if sums.undecided is not None:
            own = slice(n_effects, None)
            informed[own, own] += sums.undecided[own, own] / total_weight
        return cls(correlation, keys, stacks, squares, loss, informed, mean_row)

    def covariance(self, theta: Floats) -> tuple[Floats, Floats]:
        """σ² (L,) and α (L, a), by the method of moments."""
        moments = _quadratic(self.moments, theta)
        return moments[:, 0], self.correlation.alpha(moments[:, 1:] / moments[:, :1])

    def augmented(self, theta: Floats) -> Floats:
        """[W | G] (L, p, p + 1) = Σ Dᵢ′Vᵢ⁻¹[Xᵢ | yᵢ]/n. NaN unless V is positive definite."""
        sigma2, alpha = self.covariance(theta)
        return self.system(alpha, sigma2[:, None])

    def system(self, alpha: Floats, sigma2: Floats | float = 1.0) -> Floats:
        """The same at α (L, a) and σ² (L, 1)."""
        with np.errstate(all="ignore"):
            coefficients = self.correlation.coefficients(self.keys, alpha) / sigma2
        flat = coefficients @ self.weighting.reshape(len(self.weighting), -1)
        return flat.reshape(len(alpha), *self.weighting.shape[1:])

    def loss(self, theta: Floats) -> Floats:
        """Σ w·|r|·e² / Σ w, (L,)."""
        return _quadratic(self.loss_gram[None], theta)[:, 0]

    def refit(self, start: Floats, active: Bools) -> Floats | None:
        """The unpenalized θ (p,) in the `active` terms, with V estimated again at each step."""
        theta, unit = start * active, np.sqrt(self.moments[0, -1, -1])
        for _ in range(REFIT_STEPS):
            new = solve_among(self.augmented(theta[None])[0], active)
            if not np.isfinite(new).all():
                break
            if np.abs(new - theta).max() <= 1e-9 * max(unit, np.abs(new).max()):
                return new
            theta = new
        return None

    def rebase(self, order: Ints, scaling: Floats) -> "CrossProducts":
        """The equations and moments in φ, where θ[order] is φ with `scaling` (m, m) times its
        first m entries. The losses stay in θ.
        """
        m, columns = len(scaling), np.append(order, len(order))

        def rebased(stacks: Floats, rows: Ints) -> Floats:
            moved = stacks.take(rows, axis=1).take(columns, axis=2)
            moved[:, :m] = scaling.T @ moved[:, :m]
            moved[:, :, :m] = moved[:, :, :m] @ scaling
            return moved

        weighting, moments = rebased(self.weighting, order), rebased(self.moments, columns)
        return replace(self, weighting=weighting, moments=moments)


def solve_among(system: Floats, active: Bools) -> Floats:
    """θ (p,) that solves the `active` rows of [W | G] (p, p + 1), and is 0 elsewhere."""
    at = np.flatnonzero(active)
    theta = np.zeros(len(active))
    theta[at] = solve_each(system[np.ix_(at, at)][None], system[at, -1:][None])[0, :, 0]
    return theta


def _quadratic(forms: Floats, theta: Floats) -> Floats:
    """v′Mv (L, a) for each M of (a, p + 1, p + 1), at v = (−θ, 1)."""
    v = np.concatenate([-theta, np.ones((len(theta), 1))], axis=1)
    return np.asarray(np.einsum("alp,lp->la", v @ forms, v))
