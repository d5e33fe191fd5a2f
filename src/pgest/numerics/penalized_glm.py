"""A concave log-likelihood less a penalty, by proximal Newton steps from a warm start."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.numerics.glm import Curvature
from pgest.numerics.lasso import solve_warm
from pgest.numerics.penalties import Derivative, Groups, bend, lasso
from pgest.runtime.progress import track

MAX_STEPS = 60
MAX_REWEIGHTS = 2000
TOLERANCE = 1e-5  # of a last Newton step, in units of the linear predictor
SLACK = 1e-10


class Maximum(NamedTuple):
    """β (p,), and the unpenalized log-likelihood there."""

    beta: Floats
    at: Curvature


@dataclass(frozen=True)
class PenalizedLikelihood:
    """Solves score(β) − ridge·β = q(size, λ·factor)·β/size in each group that is not 0.

    `evaluate` is per unit of weight, and `unit` is the size of a coefficient of order one.
    `factors` (p,) are 0 for an unpenalized coefficient. `ridge` acts on the others. A
    `quadratic` log-likelihood is not evaluated again along the path.
    """

    evaluate: Callable[[Floats], Curvature]
    derivative: Derivative
    groups: Groups
    factors: Floats
    unit: Floats | float = 1.0
    ridge: float = 0.0
    quadratic: bool = False

    def at(self, beta: Floats) -> Maximum:
        return Maximum(beta, self.evaluate(beta))

    def largest_lambda(self, null: Maximum) -> float:
        """Just above where the fit with no penalized term stops being a solution."""
        on = self.factors > 0
        return 1.001 * float((self.groups.size(null.at.score)[on] / self.factors[on]).max())

    def path(self, lambdas: Floats, start: Maximum) -> Iterator[Maximum | None]:
        """The solution at each of the falling `lambdas` (L,), from the last one that was found."""
        for lam in track(lambdas.tolist(), len(lambdas), "λ path"):
            with np.errstate(all="ignore"):
                found = self.solve(lam, start)
            start = found or start
            yield found

    def solve(self, lam: float, start: Maximum) -> Maximum | None:
        """None if the steps do not settle, as when a concave penalty lets separation through."""
        beta, here = start
        for _ in range(MAX_STEPS):
            if (found := self._quadratic(lam, beta, here)) is None:
                return None
            step, thresholds = found[0] - beta, found[1]
            change = here.information @ step
            if self.quadratic or (np.abs(step) < TOLERANCE * self.unit).all():
                value = here.value + float(step @ (here.score - change / 2))
                return Maximum(found[0], Curvature(value, here.score - change, here.information))
            before = self._objective(here, beta, thresholds)
            for _ in range(50):
                there = self.evaluate(beta + step)
                if self._objective(there, beta + step, thresholds) >= before - 1e-12 * abs(before):
                    break
                step = step / 2
            beta, here = beta + step, there
        return None

    def hessian(self, lam: float, beta: Floats) -> Floats:
        """The penalty's second derivative (p, p), among the coefficients that are not 0."""
        size, each = self.groups.size(beta), lam * self.factors
        curved = self.groups.hessian(
            beta, self.derivative(size, each), bend(self.derivative, size, each)
        )
        return curved + np.diag(self.ridge * (self.factors > 0))

    def _quadratic(self, lam: float, beta: Floats, here: Curvature) -> tuple[Floats, Floats] | None:
        """The solution under the local quadratic, and its thresholds.

        A concave penalty is a lasso whose thresholds are q at the solution.
        """
        matrix, each = here.information, lam * self.factors
        target = here.score + matrix @ beta
        if not np.isfinite(target).all():
            return None
        if self.ridge:
            matrix = matrix + np.diag(self.ridge * (self.factors > 0))
        slack = SLACK * self.unit * np.diag(matrix) + 1e-14 * np.abs(matrix) @ np.abs(beta)
        thresholds = self.derivative(self.groups.size(beta), each)
        for _ in range(MAX_REWEIGHTS):
            found = solve_warm(matrix, target, thresholds, beta, self.groups, slack)
            if found is None:
                break
            if self.derivative is lasso:
                return found, thresholds
            beta, used = found, thresholds
            thresholds = self.derivative(self.groups.size(beta), each)
            if (np.abs(thresholds - used) <= 100 * slack).all():
                return beta, used
            beta = self._limit(lam, matrix, target, beta)
            thresholds = self.derivative(self.groups.size(beta), each)
        return None

    def _limit(self, lam: float, matrix: Floats, target: Floats, beta: Floats) -> Floats:
        """Where reweighting leads, by one Newton step, if no coefficient leaves its piece of q."""
        size, each = self.groups.size(beta), lam * self.factors
        slopes, bends = self.derivative(size, each), bend(self.derivative, size, each)
        on = np.flatnonzero((size > 0) | (each == 0))
        curved = (matrix + self.groups.hessian(beta, slopes, bends))[np.ix_(on, on)]
        excess = target - matrix @ beta - slopes * beta / np.where(size > 0, size, 1)
        try:
            np.linalg.cholesky(curved)  # else that point is one that reweighting leaves
        except np.linalg.LinAlgError:
            return beta
        new = beta.copy()
        new[on] += np.linalg.solve(curved, excess[on])
        moved = self.groups.size(new)
        gaps = self.derivative(moved, each) - slopes - bends * (moved - size)
        stays = (self.groups.mean(new * beta) > 0) & (np.abs(gaps) <= 1e-6 * each)
        return new if (stays | (size == 0) | (each == 0)).all() else beta

    def _objective(self, at: Curvature, beta: Floats, thresholds: Floats) -> float:
        ridge = self.ridge * (self.factors > 0) @ beta**2 / 2
        return float(at.value - thresholds @ self.groups.size(beta) - ridge)
