"""All that comes before selection: the nuisance models, and the initial estimate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.identify import require_events, require_independent, require_rows, separation
from pgest.models.layout import Layout
from pgest.models.logistic import Response
from pgest.models.nuisance import Nuisance, treated_when_available
from pgest.models.rule.rows import RuleEquations, RuleRows, treated_without_event
from pgest.models.system import System
from pgest.numerics.glm import Curvature, NoMaximumError, curvature, maximize
from pgest.spec.rule import RuleSpec

WHERE = "the outcome model"
REMEDY = "Remove or merge such terms in covariates and modifiers, or set initial: ridge."
RIDGE = 0.3  # as a share of each coefficient's own information
ROUNDS = 200
TOLERANCE = 1e-8


def treatment_model(spec: RuleSpec) -> Response:
    return treated_without_event if spec.family == "binomial" else treated_when_available


def rule_system(
    problem: Problem[RuleSpec], equations: RuleEquations, theta: Floats, active: Bools
) -> System:
    layout, linear = Layout.of(problem), problem.spec.family == "gaussian"
    return System(problem.sample, equations, theta, layout.k, active, layout.modifiers, linear)


@dataclass(frozen=True)
class Setup:
    problem: Problem[RuleSpec]
    layout: Layout
    equations: RuleEquations
    rows: RuleRows

    @classmethod
    def of(cls, problem: Problem[RuleSpec], warnings: list[str]) -> "Setup":
        spec, block, layout = problem.spec, problem.sample.whole(), Layout.of(problem)
        if spec.family != "gaussian":
            arms = np.stack([1 - block.treatment, block.treatment])
            y = np.nan_to_num(block.outcome)
            require_events(problem, arms @ np.column_stack([y, 1 - y]))
        nuisance = Nuisance.fit(spec, problem.sample, warnings, treatment_model(spec))
        equations = RuleEquations(nuisance, spec.family, layout.blip)
        return cls(problem, layout, equations, RuleRows(equations, block))

    @cached_property
    def penalized(self) -> Bools:
        """(p,): all but the intercept, the main effect, and the terms in `keep` on both sides."""
        k, penalized = self.layout.k, np.ones(len(self.layout.terms), dtype=bool)
        penalized[:k] = penalized[k + self.layout.blip] = self.layout.penalized[:k]
        return penalized

    @cached_property
    def uses_ridge(self) -> bool:
        """Asked for, or needed because the columns outnumber the rows, or those of one arm."""
        spec, rows = self.problem.spec, self.rows
        fewest = min(np.count_nonzero(rows.base * arm) for arm in (rows.a, 1 - rows.a))
        wide = np.count_nonzero(rows.base) <= rows.x.shape[1] or fewest <= self.layout.k
        return spec.penalty != "none" and (spec.initial == "ridge" or bool(wide))

    @cached_property
    def unit(self) -> float:
        """The size of a coefficient of order one."""
        if self.problem.spec.family != "gaussian":
            return 1.0
        if not (spread := float(self.rows.y[self.rows.base > 0].std())):
            raise EstimationError("The outcome is constant.", "Check the outcome.")
        return spread

    @cached_property
    def initial(self) -> Floats:
        """θ (p,) with every term."""
        rows, every = self.rows, np.ones(len(self.penalized), dtype=bool)
        needed = np.flatnonzero(~self.penalized if self.uses_ridge else every)
        needed = np.roll(needed, -int((needed < self.layout.k).sum()))  # blame the blip last
        require_rows(len(rows.y), len(needed), WHERE, REMEDY)
        x = rows.x[rows.base > 0][:, needed]
        require_independent(x.T @ x, [self.layout.names[j] for j in needed], WHERE, REMEDY)
        null = self.glm(rows.base, np.zeros(len(every)), ~self.penalized)
        if self.uses_ridge:
            information = rows.curvature(rows.weights(null), null).information
            return self._iterate(null, every, RIDGE * np.diag(information) * self.penalized)
        plain = self.glm(rows.base, null, every)
        if self.problem.spec.initial == "glm":
            return self._iterate(plain, every)
        theta = self._newton(replace(self.equations, a_learning=True), plain)
        if self.problem.spec.penalty == "none":
            return theta
        # The penalized equations weight β too, so their start needs that β.
        return self._iterate(theta, np.arange(len(every)) >= self.layout.k)

    def glm(self, weights: Floats, start: Floats, free: Bools, ridge: Floats | float = 0) -> Floats:
        """The weighted GLM in the `free` (p,) coefficients. The others stay as in `start`."""
        rows, theta = self.rows, start.copy()
        x, offset = rows.x[:, free], rows.offset + rows.x @ (start * ~free)
        evaluate: partial[Curvature] = partial(
            curvature, rows.family, x, rows.y, weights, offset=offset
        )
        try:
            theta[free] = maximize(evaluate, start[free], ridge, rows.link == "gaussian")
        except NoMaximumError as error:
            names = [self.layout.names[j] for j in np.flatnonzero(free)]
            raise separation(error, names, WHERE, REMEDY) from None
        return theta

    def _iterate(self, theta: Floats, free: Bools, ridge: Floats | float = 0) -> Floats:
        """Algorithms 1 and 2: fit, weight again, and repeat. Steps that grow are damped."""
        share, last = 1.0, np.inf
        for _ in range(ROUNDS):
            with np.errstate(over="ignore", invalid="ignore"):
                weights = self.rows.weights(theta)
            if not np.isfinite(weights).all():
                break
            try:
                step = self.glm(weights, theta, free, ridge) - theta
            except EstimationError:  # the plain GLM had a maximum, so the weights have run away
                break
            size = np.abs(step).max()
            if size < TOLERANCE or self.rows.link == "gaussian":
                return theta + step
            share = max(share / 2, 0.1) if size > last else min(1.25 * share, 1)
            theta, last = theta + share * step, size
        raise _no_root()

    def _newton(self, equations: RuleEquations, start: Floats) -> Floats:
        every = np.ones(len(start), dtype=bool)
        try:
            with np.errstate(all="ignore"):
                return rule_system(self.problem, equations, start, every).refit(every).theta
        except EstimationError:
            raise _no_root() from None


def _no_root() -> EstimationError:
    return EstimationError(
        "The doubly robust equations did not converge. They may have no solution on these data.",
        "Use fewer modifiers, look for outliers in them, or set initial: ridge.",
    )
