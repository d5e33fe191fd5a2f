"""Penalized estimating equations by local quadratic approximation (Hunter and Li, 2005).

The equations are G(θ) − W(θ)·θ = q(|b|)·sign(b), where b is the first m entries of θ and only
they are penalized. W and G depend on θ slowly, through a working covariance. Many λ are solved
at once, each from the same start, so a solution never depends on the rest of the grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.numerics.linalg import solve_each
from pgest.numerics.penalties import Derivative, Groups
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
BATCH_BYTES = 4_000_000


class Iterates(NamedTuple):
    """One row for each λ."""

    iterate: Floats  # (L, p), where dropped coefficients are near zero
    theta: Floats  # (L, p), with those at zero and the unpenalized ones solved again
    selected: Bools  # (L, m)
    ridge: Floats  # (L, m), E of the last step
    df: Floats  # (L,), trace((W + E)⁻¹W)
    converged: Bools  # (L,)


@dataclass(frozen=True)
class PenalizedEquations:
    """`augmented` maps θ (L, p) to [W | G] (L, p, p + 1), NaN where they do not exist.

    `factors` (m,) multiply λ. `unit` is the size of an unpenalized coefficient of order one.
    """

    augmented: Callable[[Floats], Floats]
    start: Floats
    derivative: Derivative
    groups: Groups
    factors: Floats
    unit: float

    def solve(self, lambdas: Floats) -> Iterates:
        size = max(1, BATCH_BYTES // (8 * len(self.start) ** 2))
        batches = [lambdas[i : i + size] for i in range(0, len(lambdas), size)]
        with np.errstate(all="ignore"):
            parts = [self._solve_batch(batch) for batch in track(batches, len(batches), "λ path")]
        return Iterates(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def largest_lambda(self, null: Floats) -> float:
        """The first λ on a rising ladder that removes every group; NaN if none does.

        The ladder starts where the null fit θ = `null` (p,) first solves the equations. That is
        enough for the lasso, but a concave penalty does not reach a start beyond bλ.
        """
        system = self.augmented(null[None])[0]
        score = (system[:, -1] - system[:, :-1] @ null)[: len(self.factors)]
        low = 1.02 * (self.groups.size(score) / self.factors).max()
        for rung in range(0, 200, 5):
            ladder = low * 1.2 ** np.arange(rung, rung + 5)
            fits = self.solve(ladder)
            empty = fits.converged & ~fits.selected.any(axis=1)
            if empty.any():
                return float(ladder[empty.argmax()])
        return float("nan")

    def _solve_batch(self, lambdas: Floats) -> Iterates:
        """Algorithm 1 of Jaman et al.: θ ← (W + E)⁻¹G, their equation 7, until θ settles."""
        count, m = len(lambdas), len(self.factors)
        theta = np.tile(self.start, (count, 1))
        cleaned, ridge = theta.copy(), np.zeros((count, m))
        df, converged = np.full(count, np.nan), np.zeros(count, dtype=bool)
        live = np.arange(count)
        for round_ in range(MAX_ROUNDS):
            lam = lambdas[live, None] * self.factors
            old = theta[live]
            # Every λ has the same start, so the first round's equations are formed once.
            parts = _profile(self.augmented(old if round_ else old[:1]), m)
            w, g, rest = (np.broadcast_to(x, (len(live), *x.shape[1:])) for x in parts)
            b = old[:, :m]
            for _ in range(1 if round_ < LITERAL_ROUNDS else STEPS_PER_ROUND):
                before = b
                e = self._ridge(b, w, g, lam, round_ in LOOK_AHEAD_ROUNDS)
                b = solve_each(_plus_diagonal(w, e), g[..., None])[..., 0]
                if not (np.abs(b - before) > TOLERANCE).any():
                    break
            new = _complete(b, rest)
            theta[live] = new
            moved = np.abs(new - old)
            moved[:, m:] /= self.unit
            done = (moved <= TOLERANCE + 1e-10 * np.abs(new) / self._units).all(axis=1)
            if done.any():
                finished = live[done]
                kept = b[done] * self._selected(b[done], lambdas[finished])
                cleaned[finished] = _complete(kept, rest[done])
                ridge[finished], converged[finished] = e[done], True
                hat = solve_each(_plus_diagonal(w[done], e[done]), w[done])
                df[finished] = len(self.start) - m + np.trace(hat, axis1=1, axis2=2)
            live = live[~done & np.isfinite(new).all(axis=1)]
            if not len(live):
                break
        theta[~converged] = cleaned[~converged] = np.nan
        selected = self._selected(theta[:, :m], lambdas)
        return Iterates(theta, cleaned, selected, ridge, df, converged)

    def _selected(self, b: Floats, lambdas: Floats) -> Bools:
        return np.asarray((self.groups.size(b) > SELECTED_ABOVE) | (lambdas == 0)[:, None])

    @property
    def _units(self) -> Floats:
        return np.where(np.arange(len(self.start)) < len(self.factors), 1, self.unit)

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


def _profile(system: Floats, m: int) -> tuple[Floats, Floats, Floats]:
    """Eliminate the unpenalized block: W̃ (L, m, m), G̃ (L, m) and W₂₂⁻¹[W₂₁ | G₂]."""
    right = np.concatenate([system[:, :, :m], system[:, :, -1:]], axis=2)
    rest = solve_each(system[:, m:, m:-1], right[:, m:])
    reduced = right[:, :m] - system[:, :m, m:-1] @ rest
    return reduced[:, :, :m], reduced[:, :, m], rest


def _complete(b: Floats, rest: Floats) -> Floats:
    return np.hstack([b, rest[:, :, -1] - (rest[:, :, :-1] @ b[..., None])[..., 0]])


def _plus_diagonal(matrices: Floats, diagonals: Floats) -> Floats:
    total = np.array(matrices, order="C")
    total.reshape(len(total), -1)[:, :: total.shape[1] + 1] += diagonals
    return total
