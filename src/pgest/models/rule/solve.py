"""Solving the rule's equations without selection: a weighted GLM, and weighting again."""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import EstimationError
from pgest.models.identify import require_independent, require_rows, separation
from pgest.models.layout import Layout
from pgest.models.rule.rows import RuleRows
from pgest.numerics.glm import Curvature, NoMaximumError, curvature, maximize
from pgest.numerics.roots import find_root

WHERE = "the outcome model"
REMEDY = "Remove or merge such terms in covariates, modifiers and keep, or use a penalty."
ROUNDS = 200
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Solver:
    """Each method moves the `free` (p,) coefficients of θ (p,), and leaves the others as given.

    A `ridge` R (p, p) takes θ′Rθ/2 off the log-likelihood, and needs every coefficient free.
    """

    rows: RuleRows
    layout: Layout

    def require_identified(self, free: Bools) -> None:
        """Refuse columns that outnumber the rows, or that determine each other."""
        needed = np.flatnonzero(free & self.rows.estimable)
        needed = np.roll(needed, -int((needed < self.layout.k).sum()))  # blame the blip last
        require_rows(len(self.rows.y), len(needed), WHERE, REMEDY)
        x = self.rows.x[np.ix_(self.rows.base > 0, needed)]
        require_independent(x.T @ x, [self.layout.names[j] for j in needed], WHERE, REMEDY)

    def glm(self, weights: Floats, start: Floats, free: Bools) -> Floats:
        """The GLM under fixed weights (N,). Separation is refused, with its terms named."""
        try:
            return self.maximum(weights, start, free)
        except NoMaximumError as error:
            raise separation(error, self.layout.names, WHERE, REMEDY) from None

    def maximum(
        self, weights: Floats, start: Floats, free: Bools, ridge: Floats | None = None
    ) -> Floats:
        """As `glm`, but separation is a NoMaximumError, with its direction (p,)."""
        rows = self.rows
        free = free & rows.estimable
        if ridge is not None:
            ridge = ridge[np.ix_(free, free)]
        x = rows.x[:, free]
        offset = rows.offset + rows.x @ (start * ~free)
        # Separation is judged by the likelihood's gain, which must be free of the exposure's unit.
        unit = float(np.mean(1 / rows.exposure)) if rows.per_exposure else 1.0

        def evaluate(beta: Floats) -> Curvature:
            value, score, information = curvature(rows.family, x, rows.y, weights, beta, offset)
            if ridge is not None:
                value -= float(beta @ ridge @ beta) / 2
                score = score - ridge @ beta
                information = information + ridge
            return Curvature(value / unit, score / unit, information / unit)

        theta = start.copy()
        try:
            theta[free] = maximize(evaluate, start[free], quadratic=rows.link == "gaussian")
        except NoMaximumError as error:
            direction = np.zeros(len(free))
            direction[free] = error.direction
            raise NoMaximumError(direction) from None
        return theta

    def iterate(self, theta: Floats, free: Bools, ridge: Floats | None = None) -> Floats | None:
        """Algorithms 1 and 2: fit, weight again, and repeat. Where that slows, Newton finishes."""
        last = np.inf
        for _ in range(ROUNDS):
            try:
                step = self.maximum(self.rows.weights(theta), theta, free, ridge) - theta
            except NoMaximumError:  # the plain GLM had a maximum, so the weights have run away
                break
            if (size := np.abs(step).max()) < TOLERANCE or self.rows.link == "gaussian":
                return theta + step
            if size > last / 2:
                break
            theta = theta + step
            last = size
        return self.newton(theta, free, ridge)

    def newton(self, start: Floats, free: Bools, ridge: Floats | None = None) -> Floats | None:
        """The root of Σ instrument·w(θ)·(y − μ) − Rθ, or None."""
        rows = self.rows
        instrument = rows.instrument if ridge is None else rows.x
        shrink = np.zeros((len(start), len(start))) if ridge is None else ridge

        def linearize(theta: Floats) -> tuple[Floats, Floats]:
            score = (rows.weights(theta) * (rows.y - rows.mean(theta))) @ instrument
            return score - shrink @ theta, instrument.T @ rows.gradient(theta) + shrink

        return find_root(linearize, start, free & rows.estimable)


def no_solution() -> EstimationError:
    return EstimationError(
        "The doubly robust equations did not converge. They may have no solution here.",
        "Use a penalty or fewer modifiers, and look for outliers in the modifiers. For a "
        "count, set count_weights: bounded.",
    )
