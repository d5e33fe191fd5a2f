"""The equations as functions of a few cross-product matrices, which one pass gives."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.sample import Block, Sample
from pgest.models.nuisance import Nuisance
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


def gather(
    sample: Sample, nuisance: Nuisance, blip: Ints, origin: float, correlation: Correlation
) -> Sums:
    return sample.total(partial(_block_sums, nuisance, blip, origin, correlation))


def _block_sums(
    nuisance: Nuisance, blip: Ints, origin: float, correlation: Correlation, block: Block
) -> Sums:
    rows = SnmmRows(block, nuisance, blip, origin)
    share = to_rows(1 / block.sizes, block.starts)
    return Sums(
        len(block.sizes),
        *rows.independence_products(),
        rows.gram(share),
        float(rows.weights @ share),
        correlation.products(rows),
    )


@dataclass(frozen=True)
class CrossProducts:
    """The equations per subject. Methods take a batch of L values of θ, (L, p).

    `weighting` (1 + k, p, p + 1) is combined by the correlation's coefficients. `moments`
    (1 + a, p + 1, p + 1) are quadratic forms in (−θ, 1): σ², then the covariances behind α.
    """

    correlation: Correlation
    keys: list[Any]
    weighting: Floats
    moments: Floats
    loss_gram: Floats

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
        return cls(correlation, keys, stacks, squares, sums.loss / total_weight)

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
