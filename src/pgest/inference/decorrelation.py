"""Sparse vectors v_j = (1, −w) with v_j′Γ ≈ 0 off column j, tuned over folds of subjects."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.errors import EstimationError
from pgest.numerics.dantzig import DantzigSelector
from pgest.numerics.lasso import solve_lasso
from pgest.numerics.linalg import solve_each
from pgest.runtime.local import map_here
from pgest.runtime.progress import track

MULTIPLIERS = np.geomspace(0.64, 0.0025, 9)
TUNING_TERMS = 20
SWEEPS = 4500  # over all the thresholds

Solver = Callable[[Floats, Ints, Floats, Bools], Iterator[Floats]]
"""Given Γ (F, k, k), t terms, thresholds (G, t) and the columns (k,) where v′Γ must be exactly 0:
w (F, t, k) at each threshold, or NaN.
"""


def by_lasso(gammas: Floats, terms: Ints, thresholds: Floats, exact: Bools) -> Iterator[Floats]:
    """A `Solver`, by the lasso."""
    target = gammas[:, terms]
    own = terms[:, None] == np.arange(gammas.shape[1])
    w, sweeps = np.zeros_like(target), SWEEPS // len(thresholds)
    for row in thresholds:
        limits = np.where(own, np.inf, row[:, None] * ~exact)
        w, converged = solve_lasso(gammas.transpose(0, 2, 1), target, limits, w, None, 1e-7, sweeps)
        yield np.where(converged[..., None], w, np.nan)


def by_dantzig(gammas: Floats, terms: Ints, thresholds: Floats, exact: Bools) -> Iterator[Floats]:
    """A `Solver`, by the Dantzig selector."""
    selectors = [DantzigSelector(gamma.T) for gamma in gammas]

    def solve(row: Floats, selector: DantzigSelector) -> list[Floats]:
        return [selector.solve(j, t * ~exact) for j, t in zip(terms, row, strict=True)]

    for row in thresholds:
        yield np.array(list(map_here(partial(solve, row), selectors)))


def sparse_rows(by_fold: Floats, solver: Solver, exact: Bools) -> tuple[Floats, float]:
    """The rows v_j (k, k) for Γ = Σ `by_fold` (F, k, k), and the multiplier that was chosen.

    Γ is scaled to a unit diagonal. Term j's threshold is the multiplier times its residual spread
    given the other terms, so a nearly collinear term is decorrelated more exactly. The multiplier
    minimizes the held-out v′Γv, relative to the spread, over up to TUNING_TERMS terms.

    What is left of v′Γ multiplies the error of ψ̂, which is largest in the selected terms, since
    the penalty shrinks them. Those are `exact` (k,): they are decorrelated with no threshold.
    """
    total = by_fold.sum(axis=0)
    k, size = len(total), np.sqrt(np.abs(np.diag(total)))
    held_out, whole = by_fold / np.outer(size, size), total / np.outer(size, size)
    training = (whole - held_out) * len(by_fold) / (len(by_fold) - 1)
    inflation = np.abs(np.diag(solve_each(whole[None], np.eye(k)[None])[0]))
    spread = 1 / np.sqrt(inflation) if inflation.max() < 1e8 else np.ones(k)
    thresholds = MULTIPLIERS[:, None] * spread
    some = np.unique(np.linspace(0, k - 1, TUNING_TERMS).round().astype(int))
    losses: list[float] = []
    for w in track(
        solver(training, some, thresholds[:, some], exact), len(MULTIPLIERS), "Tuning weights"
    ):
        v = (np.eye(k)[some] - w) / spread[some, None]
        losses.append(float(((v @ held_out) * v).sum()))
        if np.isnan(losses[-1]) or len(losses) - np.argmin(losses) > 2:
            break
    # Ties, as when every weight is 0, go to the smaller threshold and so to the smaller bias.
    best = len(losses) - 1 - int(np.nan_to_num(losses[::-1], nan=np.inf).argmin())
    (w,) = solver(whole[None], np.arange(k), thresholds[best : best + 1], exact)
    if np.isnan(w).any():
        raise EstimationError(
            "The sparse weights did not converge.",
            "Use another one-step method, or fewer modifiers.",
        )
    return (np.eye(k) - w[0]) / size, float(MULTIPLIERS[best])
