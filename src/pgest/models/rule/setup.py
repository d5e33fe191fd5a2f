"""All that comes before selection: the nuisance models, and the initial estimate."""

from dataclasses import dataclass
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
from pgest.numerics.roots import find_root
from pgest.spec.rule import RuleSpec

WHERE = "the outcome model"
REMEDY = "Remove or merge such terms in covariates and modifiers, or set initial: ridge."
LARGEST_RIDGE = 0.3  # of a coefficient's own information; below that, the share is p/N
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
        equations = RuleEquations.of(problem, nuisance)
        return cls(problem, layout, equations, RuleRows(equations, block))

    @cached_property
    def penalized(self) -> Bools:
        """(p,): all but the intercept, the main effect, and the terms in `keep` on both sides."""
        k, penalized = self.layout.k, np.ones(len(self.layout.terms), dtype=bool)
        penalized[:k] = penalized[k + self.layout.blip] = self.layout.penalized[:k]
        return penalized

    @cached_property
    def wide(self) -> bool:
        """Whether the columns outnumber the rows, or the blip's those of one arm."""
        rows = self.rows
        fewest = min(np.count_nonzero(rows.base * arm) for arm in (rows.a, 1 - rows.a))
        return bool(np.count_nonzero(rows.base) <= rows.x.shape[1] or fewest <= self.layout.k)

    @cached_property
    def unit(self) -> float:
        """The size of a coefficient of order one."""
        if self.problem.spec.family != "gaussian":
            return 1.0
        if not (spread := float(self.rows.y[self.rows.base > 0].std())):
            raise EstimationError("The outcome is constant.", "Check the outcome.")
        return spread

    @property
    def initial(self) -> Floats:
        """θ (p,) with every term."""
        return self._start[0]

    @property
    def why_ridge(self) -> str | None:
        """Why the initial estimate is a ridge fit, if it is."""
        return self._start[1]

    @cached_property
    def _start(self) -> tuple[Floats, str | None]:
        spec, rows = self.problem.spec, self.rows
        penalized = spec.penalty != "none" and self.layout.penalized.any()
        why = "the columns outnumber the rows" if self.wide and penalized else None
        why = "the spec asks for it" if spec.initial == "ridge" else why
        needed = np.flatnonzero(~self.penalized | (why is None))
        needed = np.roll(needed, -int((needed < self.layout.k).sum()))  # blame the blip last
        require_rows(len(rows.y), len(needed), WHERE, REMEDY)
        x = rows.x[rows.base > 0][:, needed]
        require_independent(x.T @ x, [self.layout.names[j] for j in needed], WHERE, REMEDY)
        null = self.glm(rows.base, np.zeros(len(self.penalized)), ~self.penalized)
        theta = None if why else self._unpenalized(null)
        if theta is None and (why or penalized):
            why = why or "the equations with every term did not converge"
            share = min(len(null) / len(rows.y), LARGEST_RIDGE)
            ridge = share * np.diag(rows.curvature(rows.weights(null), null).information)
            theta = self._iterate(null, np.ones(len(null), dtype=bool), ridge * self.penalized)
        if theta is None:
            raise EstimationError(
                "The doubly robust equations did not converge. They may have no solution here.",
                "Use a penalty or fewer modifiers, and look for outliers in the modifiers. For a "
                "count, set count_weights: bounded.",
            )
        return theta, why

    def _unpenalized(self, null: Floats) -> Floats | None:
        spec, rows, blip = self.problem.spec, self.rows, np.arange(len(null)) < self.layout.k
        plain = self.glm(rows.base, null, blip | ~blip)
        if spec.initial == "glm":
            return self._iterate(plain, blip | ~blip)
        theta = self._newton(self.glm(rows.base * (1 - rows.a), plain, ~blip), blip)
        if theta is None or spec.penalty == "none":
            return theta
        return self._iterate(theta, ~blip)  # the penalized equations weight β too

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

    def _iterate(self, theta: Floats, free: Bools, ridge: Floats | float = 0) -> Floats | None:
        """Algorithms 1 and 2: fit, weight again, and repeat. Where that slows, Newton finishes."""
        last = np.inf
        for _ in range(ROUNDS):
            try:
                step = self.glm(self.rows.weights(theta), theta, free, ridge) - theta
            except EstimationError:  # the plain GLM had a maximum, so the weights have run away
                break
            if (size := np.abs(step).max()) < TOLERANCE or self.rows.link == "gaussian":
                return theta + step
            if size > last / 2:
                break
            theta, last = theta + step, size
        return self._newton(theta, free, ridge)

    def _newton(self, start: Floats, free: Bools, ridge: Floats | float = 0) -> Floats | None:
        rows, shrink = self.rows, ridge * np.ones(len(start))
        instrument = rows.x if shrink.any() else rows.instrument

        def linearize(theta: Floats) -> tuple[Floats, Floats]:
            score = (rows.weights(theta) * (rows.y - rows.mean(theta))) @ instrument
            return score - shrink * theta, instrument.T @ rows.gradient(theta) + np.diag(shrink)

        return find_root(linearize, start, free)
