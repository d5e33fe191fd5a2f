"""Penalized estimating equations by local quadratic approximation (Hunter and Li, 2005).

The equations are G(θ) − W(θ)·θ = q(|b|)·sign(b), where b is the first m entries of θ and only
they are penalized. W and G depend on θ slowly, through a working covariance. Many λ are solved
at once, each from the same start, so a solution never depends on the rest of the grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.numerics.elimination import Elimination
from pgest.numerics.linalg import solve_each
from pgest.numerics.penalties import Derivative, Groups
from pgest.runtime.local import map_here
from pgest.runtime.progress import track

EPSILON = 1e-6
TOLERANCE = 1e-6
SELECTED_ABOVE = 1e-3

# A concave penalty has several solutions, and the first steps decide which is reached. They are
# the published ones. Later rounds take several steps for each update of the covariance.
LITERAL_ROUNDS = 6
STEPS_PER_ROUND = 4
# Looking ahead removes the slow tail near zero, but can cycle where plain steps would not.
LOOK_AHEAD_ROUNDS = range(8, 40)
MAX_ROUNDS = 1000
# With more terms than rows, a small λ lets σ² fall, which weakens the penalty, until the fit is
# exact and the steps are rounding noise. This share of the first σ² marks that.
NO_RESIDUAL = 1e-8
# With this many candidates, one whose ridge dwarfs its row of W is left out of the linear system.
MANY = 100
DWARFS, DWARFS_IN_TRACE = 10, 1000


class Iterates(NamedTuple):
    """One row for each λ."""

    iterate: Floats  # (L, p), where dropped coefficients are near zero
    theta: Floats  # (L, p), with those at zero and the unpenalized ones solved again
    selected: Bools  # (L, m)
    ridge: Floats  # (L, m), E of the last step
    df: Floats  # (L,), trace((W + E)⁻¹W)
    converged: Bools  # (L,)
    saturated: Bools  # (L,), where the steps were given up, as they had left no residual


@dataclass(frozen=True)
class PenalizedEquations:
    """`factors` (m,) multiply λ. `unit` is the size of an unpenalized coefficient of order one.

    A batch of λ holds about `batch_bytes` in each of a few arrays.
    """

    elimination: Elimination
    start: Floats
    derivative: Derivative
    groups: Groups
    factors: Floats
    unit: float
    batch_bytes: int

    def solve(self, lambdas: Floats) -> Iterates:
        size = max(1, self.batch_bytes // (8 * len(self.start) * len(self.factors)))
        if size >= len(lambdas):
            return self._solve_batch(lambdas)
        batches = [lambdas[i : i + size] for i in range(0, len(lambdas), size)]
        parts = track(map_here(self._solve_batch, batches), len(batches), "λ path")
        return Iterates(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def largest_lambda(self, null: Floats) -> float:
        """The first λ on a rising ladder that removes every group; NaN if none does.

        The ladder starts where the null fit θ = `null` (p,) first solves the equations. That is
        enough for the lasso, but a concave penalty does not reach a start beyond bλ.
        """
        sigma2, alpha = self.elimination.covariance(null[None])
        rows = self.elimination.system(alpha)[0, : len(self.factors)]
        score = (rows[:, -1] - rows[:, :-1] @ null) / sigma2
        low = 1.02 * (self.groups.size(score) / self.factors).max()
        for rung in range(0, 200, 5):
            ladder = low * 1.2 ** np.arange(rung, rung + 5)
            fits = self.solve(ladder)
            empty = fits.converged & ~fits.selected.any(axis=1)
            if empty.any():
                return float(ladder[empty.argmax()])
        return float("nan")

    @np.errstate(all="ignore")
    def _solve_batch(self, lambdas: Floats) -> Iterates:
        """Algorithm 1 of Jaman et al.: θ ← (W + E)⁻¹G, their equation 7, until θ settles."""
        count, m = len(lambdas), len(self.factors)
        theta = np.tile(self.start, (count, 1))
        cleaned, ridge = theta.copy(), np.zeros((count, m))
        df, converged = np.full(count, np.nan), np.zeros(count, dtype=bool)
        tolerance = TOLERANCE * np.where(np.arange(len(self.start)) < m, 1, self.unit)
        live, saturated = np.arange(count), np.zeros(count, dtype=bool)
        for round_ in range(MAX_ROUNDS):
            lam = lambdas[live, None] * self.factors
            old = theta[live]
            sigma2, w, g, others = self.elimination.at(old)
            saturated[live] = is_exact = sigma2 < NO_RESIDUAL * self.unit**2
            b, step = old[:, :m], _Step(w, g)
            for _ in range(1 if round_ < LITERAL_ROUNDS else STEPS_PER_ROUND):
                before = b
                e = self._ridge(b, w, g, lam, round_ in LOOK_AHEAD_ROUNDS)
                b = step.take(e, b)
                if round_ < LITERAL_ROUNDS or not (np.abs(b - before) > TOLERANCE).any():
                    break
            new = np.concatenate([b, others(b, np.ones(len(b), dtype=bool))], axis=1)
            theta[live] = new
            done = (np.abs(new - old) <= tolerance + 1e-10 * np.abs(new)).all(axis=1) & ~is_exact
            if done.any():
                finished = live[done]
                kept = b[done] * self._selected(b[done], lambdas[finished])
                cleaned[finished, :m], cleaned[finished, m:] = kept, others(kept, done)
                ridge[finished], converged[finished] = e[done], True
                df[finished] = len(self.start) - m + _trace(w[done], e[done])
            live = live[~done & ~is_exact & np.isfinite(new).all(axis=1)]
            if not len(live):
                break
        theta[~converged] = cleaned[~converged] = np.nan
        selected = self._selected(theta[:, :m], lambdas)
        return Iterates(theta, cleaned, selected, ridge, df, converged, saturated)

    def _selected(self, b: Floats, lambdas: Floats) -> Bools:
        return np.asarray((self.groups.size(b) > SELECTED_ABOVE) | (lambdas == 0)[:, None])

    def _ridge(self, b: Floats, w: Floats, g: Floats, lam: Floats, look_ahead: bool) -> Floats:
        """E = q(t)/(ε + t) at the groups' sizes t, (L, m).

        Looking ahead divides instead by the size that a group would reach if it alone moved,
        (|d·b + score| − q)₊/d with d its diagonal of W. At a solution that is t.
        """
        size = self.groups.size(b)
        slope = self.derivative(size, lam)
        if look_ahead:
            d = self.groups.mean(np.diagonal(w, axis1=1, axis2=2))
            pull = self.groups.size(d * b + g - (w @ b[..., None])[..., 0])
            size = np.where(d > 0, np.maximum(pull - slope, 0) / d, size)
        return slope / (EPSILON + size)


class _Step:
    """b ← (W + E)⁻¹G for W (L, m, m) and G (L, m), where coefficients near zero cost little."""

    def __init__(self, w: Floats, g: Floats) -> None:
        self.w, self.g = w, g
        self.row_sizes = [np.abs(one).sum(axis=1) for one in w] if g.shape[1] >= MANY else []

    def take(self, e: Floats, b: Floats) -> Floats:
        """The new b (L, m), from the ridges E (L, m) and the last b."""
        if not self.row_sizes:
            return solve_each(_plus_diagonal(self.w, e), self.g[..., None])[..., 0]
        return np.array(list(map(_step_by_parts, self.w, self.g, self.row_sizes, e, b)))


def _step_by_parts(w: Floats, g: Floats, row_sizes: Floats, e: Floats, b: Floats) -> Floats:
    """One λ. A coefficient that its ridge holds near zero hardly moves the others, so it is solved
    for alone, before and after them. That has the same fixed point as the whole system.
    """
    held = e > DWARFS * row_sizes
    free, alone = np.flatnonzero(~held), held / (w.diagonal() + e)
    b = b + alone * (g - w @ b - e * b)
    among = _plus_diagonal(w[free][None, :, free], e[None, free])
    b[free] += solve_each(among, (g - w @ b - e * b)[None, free, None])[0, :, 0]
    return b + alone * (g - w @ b - e * b)


def _trace(w: Floats, e: Floats) -> Floats:
    """trace((W + E)⁻¹W), (L,). Among many, a coefficient near zero adds only Wⱼⱼ/(Wⱼⱼ + Eⱼ)."""
    if e.shape[1] < MANY:
        return np.trace(solve_each(_plus_diagonal(w, e), w), axis1=1, axis2=2)
    traces = []
    for own, ridge in zip(w, e, strict=True):
        held = ridge > DWARFS_IN_TRACE * np.abs(own.diagonal())
        among = own[~held][None, :, ~held]
        hat = solve_each(_plus_diagonal(among, ridge[None, ~held]), among)[0]
        traces.append(np.trace(hat) + (own.diagonal() / (own.diagonal() + ridge))[held].sum())
    return np.array(traces)


def _plus_diagonal(matrices: Floats, diagonals: Floats) -> Floats:
    total = np.array(matrices, order="C")
    total.reshape(len(total), total.shape[1] ** 2)[:, :: total.shape[1] + 1] += diagonals
    return total
