"""The equations as functions of a few cross-product matrices, which one pass gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.data.sample import Block, Sample
from pgest.models.snmm.rows import SnmmRows
from pgest.numerics.correlation.base import Correlation, Products
from pgest.numerics.linalg import solve_each
from pgest.subjects import to_rows

REFIT_STEPS = 500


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


def gather(sample: Sample, rows_of: Callable[[Block], SnmmRows], correlation: Correlation) -> Sums:
    return sample.total(partial(_block_sums, rows_of, correlation))


def _block_sums(
    rows_of: Callable[[Block], SnmmRows], correlation: Correlation, block: Block
) -> Sums:
    rows = rows_of(block)
    share, undecided = to_rows(1 / block.sizes, block.starts), rows.nuisance.undecided
    return Sums(
        len(block.sizes),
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
        with np.errstate(all="ignore"):
            coefficients = self.correlation.coefficients(self.keys, alpha) / sigma2[:, None]
        return np.tensordot(coefficients, self.weighting, axes=1)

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

    def rebase(self, basis: Floats) -> "CrossProducts":
        """The same equations in φ, where θ = basis·φ for `basis` (p, p)."""
        both = np.eye(len(basis) + 1)
        both[:-1, :-1] = basis
        return replace(
            self,
            weighting=basis.T @ self.weighting @ both,
            moments=both.T @ self.moments @ both,
            loss_gram=both.T @ self.loss_gram @ both,
        )


def solve_among(system: Floats, active: Bools) -> Floats:
    """θ (p,) that solves the `active` rows of [W | G] (p, p + 1), and is 0 elsewhere."""
    at = np.flatnonzero(active)
    theta = np.zeros(len(active))
    theta[at] = solve_each(system[np.ix_(at, at)][None], system[at, -1:][None])[0, :, 0]
    return theta


def _quadratic(forms: Floats, theta: Floats) -> Floats:
    """v′Mv (L, a) for each M of (a, p + 1, p + 1), at v = (−θ, 1)."""
    v = np.hstack([-theta, np.ones((len(theta), 1))])
    return np.asarray(np.einsum("alp,lp->la", v @ forms, v))
