"""All that comes before selection: the nuisance models, the weights and the initial estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.identify import require_events
from pgest.models.layout import Layout
from pgest.models.nuisance import Nuisance
from pgest.models.nuisance_fit import fit_nuisance
from pgest.models.rule.coordinates import Coordinates
from pgest.models.rule.empty_levels import smoothing_for
from pgest.models.rule.exposure import choose_weights
from pgest.models.rule.no_event import among_outcome, outcome_to_give
from pgest.models.rule.penalized import as_published, sparing_confounders
from pgest.models.rule.rows import RuleEquations, RuleRows
from pgest.models.rule.solve import Solver
from pgest.models.rule.start import initial_estimate
from pgest.models.system import System
from pgest.numerics.linalg import first_dependence
from pgest.spec.rule import RuleSpec


def rule_nuisance(problem: Problem[RuleSpec], warnings: list[str]) -> Nuisance:
    """The nuisance models of all rows, whatever their outcome."""
    if problem.spec.family != "gaussian":
        block = problem.sample.whole()
        arms = np.stack([1 - block.treatment, block.treatment])
        y = np.nan_to_num(block.outcome)
        require_events(problem, arms @ np.column_stack([y, 1 - y]))
    return fit_nuisance(problem, warnings)


def rule_system(
    problem: Problem[RuleSpec], equations: RuleEquations, theta: Floats, active: Bools
) -> System:
    layout, linear = Layout.of(problem), problem.spec.family == "gaussian"
    return System(problem.sample, equations, theta, layout.k, active, layout.modifiers, linear)


@dataclass(frozen=True)
class Setup:
    """In `problem`, `exposure_weights` is no longer `auto`, so folds made from it keep the choice.

    `penalized` (p,) marks the penalized coefficients, and `initial` (p,) is θ with every term.
    `of_all_rows` weights to the population. A binary rule's equations have another propensity.
    """

    problem: Problem[RuleSpec]
    layout: Layout
    of_all_rows: Nuisance
    equations: RuleEquations
    rows: RuleRows
    wide: bool
    penalized: Bools
    coordinates: Coordinates
    initial: Floats
    starts_from_ridge: bool

    @classmethod
    def of_fold(cls, problem: Problem[RuleSpec]) -> "Setup":
        """With its own nuisance models. Its warnings would only repeat the whole fit's."""
        return cls.of(problem, rule_nuisance(problem, []), [])

    @classmethod
    def of(cls, problem: Problem[RuleSpec], nuisance: Nuisance, warnings: list[str]) -> "Setup":
        layout, own, given = Layout.of(problem), nuisance, outcome_to_give(problem)
        if problem.spec.models_treatment_without_event:
            own = among_outcome(problem, nuisance, given, warnings)
        problem, equations, rows = _equations(problem, own, given, layout, warnings)
        spec = problem.spec
        solver = Solver(rows, layout)
        wide = _is_wide(rows)
        if spec.penalty == "none" or problem.first_release:
            penalized = as_published(layout)
        else:
            penalized = sparing_confounders(problem, solver, wide, warnings)
        terms = problem.sample.designs["covariates"].term_of_column
        neutral = spec.standardize and not problem.first_release
        coordinates = Coordinates.of(rows, layout, terms, penalized, neutral)
        start = initial_estimate(spec, solver, penalized, coordinates, wide, warnings)
        return cls(problem, layout, nuisance, equations, rows, wide, penalized, coordinates, *start)

    @property
    def solver(self) -> Solver:
        return Solver(self.rows, self.layout)

    @property
    def most_terms(self) -> float:
        """In a model that may be chosen. With nearly as many terms as rows, it would fit noise."""
        return len(self.rows.y) / 2 if self.wide else np.inf

    @cached_property
    def unit(self) -> float:
        """The size of a coefficient of order one."""
        if self.problem.spec.family != "gaussian":
            return 1.0
        if not (spread := float(self.rows.y[self.rows.base > 0].std())):
            raise EstimationError("The outcome is constant.", "Check the outcome.")
        return spread


def _equations(
    problem: Problem[RuleSpec], nuisance: Nuisance, given: int, layout: Layout, warnings: list[str]
) -> tuple[Problem[RuleSpec], RuleEquations, RuleRows]:
    """Settle all that the data decide about the equations."""
    spec, block = problem.spec, problem.sample.whole()
    if spec.exposure_weights == "auto" or not spec.exposure:
        choice = "time"
        if spec.exposure and not problem.first_release:
            choice = choose_weights(RuleRows(RuleEquations.of(problem, nuisance, given), block))
        problem = replace(problem, spec=spec.model_copy(update={"exposure_weights": choice}))
    equations = RuleEquations.of(problem, nuisance, given)
    rows = RuleRows(equations, block)
    if unused := _unused_columns(rows, layout):
        equations = replace(equations, unused=unused)
        rows = RuleRows(equations, block)
    if spec.penalty == "none" and spec.family != "gaussian":
        design = problem.sample.designs["covariates"]
        if smoothing := smoothing_for(equations, Solver(rows, layout), design, warnings):
            equations = replace(equations, smoothing=smoothing)
            rows = RuleRows(equations, block)
    return problem, equations, rows


def _unused_columns(rows: RuleRows, layout: Layout) -> tuple[int, ...]:
    """The columns of H, no modifiers, that others determine once the set-aside rows are gone.

    A site that treats everyone is the usual case. Any other collinearity is left to be reported.
    """
    if not rows.nuisance.undecided.any() or _is_wide(rows):
        return ()
    used = rows.h[rows.base > 0]
    gram, whole_gram = used.T @ used, rows.h.T @ rows.h
    order = np.concatenate([layout.blip, np.setdiff1d(np.arange(len(gram)), layout.blip)])
    unused = []
    while found := first_dependence(gram[np.ix_(order, order)]):
        columns = order[found]
        if found[0] < layout.k or first_dependence(whole_gram[np.ix_(columns, columns)]):
            break
        unused.append(int(columns[0]))
        order = np.delete(order, found[0])
    return tuple(unused)


def _is_wide(rows: RuleRows) -> bool:
    """Whether the columns outnumber the rows, or the blip's those of one arm."""
    fewest = min(np.count_nonzero(rows.base * arm) for arm in (rows.a, 1 - rows.a))
    return bool(np.count_nonzero(rows.base) <= rows.x.shape[1] or fewest <= rows.b.shape[1])
