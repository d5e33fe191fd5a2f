"""Solving the rule's equations without selection: a weighted GLM, and weighting again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.caveats import warn
from pgest.engine.targets import Layout
from pgest.errors import EstimationError, some
from pgest.models.rule.equation import RuleRows, Smoothing, Weigh, base_weights, weights_at
from pgest.models.rule.passes import RuleData
from pgest.nuisance.glms import likelihood_of
from pgest.numerics.glm import Curvature, GlmRows, NoMaximumError, maximize
from pgest.numerics.identify import require_independent, require_rows, separation
from pgest.numerics.roots import find_root
from pgest.terms.design import Design

WHERE = "the outcome model"
REMEDY = "Remove or merge such terms in covariates, modifiers and keep, or penalize them."
ROUNDS = 200
TOLERANCE = 1e-8
SLIVER = 1e-4
# With ten times the sliver, a separated row's linear predictor moves by log 10, and others' barely.
MOVED = 0.1


@dataclass(frozen=True)
class RootFinder:
    """Each method moves the `free` (p,) coefficients of θ (p,), and leaves the others as given.

    A `ridge` R (p, p) takes θ′Rθ/2 off the log-likelihood, and needs every coefficient free.
    """

    data: RuleData
    layout: Layout

    def require_identified(self, free: Bools) -> None:
        """Refuse columns that outnumber the rows, or that determine each other."""
        needed = np.flatnonzero(free & self.data.estimable)
        needed = np.roll(needed, -int((needed < self.layout.k).sum()))  # blame the blip last
        require_rows(self.data.sample.n_rows, len(needed), WHERE, REMEDY)
        gram = self.data.census.gram[np.ix_(needed, needed)]
        require_independent(gram, [self.layout.names[j] for j in needed], WHERE, REMEDY)

    def glm(self, weigh: Weigh, start: Floats, free: Bools) -> Floats:
        """The GLM under fixed weights. Separation is refused, with its terms named."""
        try:
            return self.maximum(weigh, start, free)
        except NoMaximumError as error:
            raise separation(error, self.layout.names, WHERE, REMEDY) from None

    def maximum(
        self, weigh: Weigh, start: Floats, free: Bools, ridge: Floats | None = None
    ) -> Floats:
        """As `glm`, but separation is a NoMaximumError, with its direction (p,)."""
        data, equations = self.data, self.data.equations
        free = free & data.estimable
        if ridge is not None:
            ridge = ridge[np.ix_(free, free)]
        likelihood = likelihood_of(data.rows.then(partial(_in_free, weigh, start, free)))
        # Separation is judged by the likelihood's gain, which must be free of the exposure's unit.
        unit = data.census.inverse_exposure / data.sample.n_rows if equations.per_exposure else 1.0

        def evaluate(beta: Floats) -> Curvature:
            value, score, information = likelihood(beta)
            if ridge is not None:
                value -= float(beta @ ridge @ beta) / 2
                score = score - ridge @ beta
                information = information + ridge
            return Curvature(value / unit, score / unit, information / unit)

        theta = start.copy()
        try:
            theta[free] = maximize(evaluate, start[free], quadratic=equations.family == "gaussian")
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
                step = self.maximum(weights_at(theta), theta, free, ridge) - theta
            except NoMaximumError:  # the plain GLM had a maximum, so the weights have run away
                break
            if (size := np.abs(step).max()) < TOLERANCE or self.data.equations.family == "gaussian":
                return theta + step
            if size > last / 2:
                break
            theta = theta + step
            last = size
        return self.newton(theta, free, ridge)

    def newton(self, start: Floats, free: Bools, ridge: Floats | None = None) -> Floats | None:
        """The root of Σ instrument·w(θ)·(y − μ) − Rθ, or None."""
        shrink = np.zeros((len(start), len(start))) if ridge is None else ridge

        def linearize(theta: Floats) -> tuple[Floats, Floats]:
            score, jacobian = self.data.rows.total(partial(_linearize, theta, ridge is None))
            return score - shrink @ theta, jacobian + shrink

        return find_root(linearize, start, free & self.data.estimable)


def _in_free(weigh: Weigh, start: Floats, free: Bools, rows: RuleRows) -> GlmRows:
    """The GLM in the `free` coefficients, with the others as an offset."""
    glm = rows.glm(weigh(rows))
    if free.all():
        return glm
    return glm._replace(x=rows.x[:, free], offset=rows.offset + rows.x @ (start * ~free))


def _linearize(theta: Floats, centred: bool, rows: RuleRows) -> tuple[Floats, Floats]:
    instrument = rows.instrument if centred else rows.x
    score = (rows.weights(theta) * (rows.y - rows.mean(theta))) @ instrument
    return score, instrument.T @ rows.gradient(theta)


def no_solution() -> EstimationError:
    return EstimationError(
        "The doubly robust equations did not converge. They may have no solution here.",
        "Use a penalty or fewer modifiers, and look for outliers in the modifiers. For a "
        "count, set count_weights: bounded.",
    )


def smoothing_for(solver: RootFinder, design: Design) -> Smoothing | None:
    """For an unpenalized fit where a level of a covariate, and of no modifier, has no events.

    Its coefficient is infinite, and its rows say nothing of the blip. Moving every outcome a sliver
    toward the mean leaves the others at their limits to about four digits, and keeps the root that
    inference needs. None unless there is such separation.
    """
    data, layout = solver.data, solver.layout
    every = np.ones(len(layout.names), dtype=bool)
    zero = np.zeros(len(every))
    solver.require_identified(every)
    try:
        solver.maximum(base_weights, zero, every)
        return None
    except NoMaximumError:
        smoothing = Smoothing(SLIVER, data.census.outcome_total / data.census.weight)
    fits = []
    for trial in (smoothing, smoothing._replace(share=10 * SLIVER)):
        smoothed = RuleData(data.sample, replace(data.equations, smoothing=trial))
        try:
            fits.append(RootFinder(smoothed, layout).maximum(base_weights, zero, every))
        except NoMaximumError:
            return None
    change = fits[0] - fits[1]
    ends, separated = data.rows.total(partial(_moved_rows, change))
    moved = np.abs(change) * np.ptp(ends, axis=0) > MOVED
    if moved[: layout.k].any() or moved[layout.k + layout.blip].any() or not separated:
        return None
    terms = np.unique(design.term_of_column[moved[layout.k :]])
    names = some([f"'{design.terms[term]}'" for term in terms])
    warn(
        "outcome-separation",
        f"The outcome of {separated:,} rows is predicted perfectly by {names}, as at a level "
        "with no events. They say nothing of the effect, and the treatment-free coefficients of "
        "such a term are not to be read. Merge its rare levels to avoid this.",
    )
    return smoothing


def _moved_rows(change: Floats, rows: RuleRows) -> tuple[list[Floats], int]:
    """The columns' least and greatest values (p,), and how many rows the `change` moves far."""
    x = rows.x[rows.base > 0]
    ends = [x.min(axis=0), x.max(axis=0)] if len(x) else []
    return ends, int((np.abs(x @ change) > 10 * MOVED).sum())
