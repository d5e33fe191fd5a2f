"""All that comes before selection: the nuisance models, the weights and the initial estimate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.engine.screen import require_events
from pgest.engine.targets import Layout
from pgest.errors import EstimationError
from pgest.models.rule.equation import RuleEquations, base_weights, untreated_weights, weights_at
from pgest.models.rule.exposure import choose_weights
from pgest.models.rule.passes import Census, RuleData
from pgest.models.rule.penalized import Coordinates, as_published, sparing_confounders
from pgest.models.rule.solve import RootFinder, no_solution, smoothing_for
from pgest.nuisance.fit import fit_nuisance
from pgest.nuisance.logistic import Logistic, fit_logistic
from pgest.nuisance.schedule import Decisions, Response
from pgest.nuisance.two_arms import PROPENSITY_REMEDY, Nuisance, treated_when_available
from pgest.numerics.linalg import first_dependence
from pgest.spec.rule import RuleSpec

LARGEST_RIDGE = 0.3  # of a coefficient's own information; below that, the share is p/N
RIDGE = 1.0
ROWS_PER_TERM = 10  # in the smaller arm
NEARLY_ALL = 0.75


def rule_nuisance(problem: Problem[RuleSpec]) -> Nuisance:
    """The nuisance models of all rows, whatever their outcome."""
    if problem.spec.family != "gaussian":
        require_events(problem, problem.sample.total(_events))
    return fit_nuisance(problem)


def _events(block: Block) -> Floats:
    """(2, 2): Σy and Σ(1 − y) in each arm."""
    y = np.nan_to_num(block.outcome)
    return np.stack([1 - block.treatment, block.treatment]) @ np.column_stack([y, 1 - y])


@dataclass(frozen=True)
class Setup:
    """In `problem`, `exposure_weights` is no longer `auto`, so folds made from it keep the choice.

    `penalized` (p,) marks the penalized coefficients, and `initial` (p,) is θ with every term.
    `of_all_rows` weights to the population. A binary rule's equations have another propensity.
    """

    problem: Problem[RuleSpec]
    layout: Layout
    of_all_rows: Nuisance
    data: RuleData
    wide: bool
    penalized: Bools
    coordinates: Coordinates
    initial: Floats
    starts_from_ridge: bool

    @classmethod
    def of(cls, problem: Problem[RuleSpec], nuisance: Nuisance) -> "Setup":
        layout = Layout.of(problem)
        given = outcome_to_give(problem)
        own = nuisance
        if problem.spec.models_treatment_without_event:
            own = among_outcome(problem, nuisance, given)
        problem, data = _equations(problem, own, given, layout)
        spec = problem.spec
        solver = RootFinder(data, layout)
        wide = _is_wide(data.census)
        if spec.penalty == "none" or problem.first_release:
            penalized = as_published(layout)
        else:
            penalized = sparing_confounders(problem, solver, wide)
        terms = problem.designs["covariates"].term_of_column
        neutral = spec.standardize and not problem.first_release
        coordinates = Coordinates.of(data, layout, terms, penalized, neutral)
        start = initial_estimate(spec, solver, penalized, coordinates, wide)
        return cls(problem, layout, nuisance, data, wide, penalized, coordinates, *start)

    @property
    def equations(self) -> RuleEquations:
        return self.data.equations

    @property
    def solver(self) -> RootFinder:
        return RootFinder(self.data, self.layout)

    @cached_property
    def total_weight(self) -> float:
        """Σ w, at the initial estimate."""
        return self.data.weight(weights_at(self.initial))

    @property
    def most_terms(self) -> float:
        """In a model that may be chosen. With nearly as many terms as rows, it would fit noise."""
        return self.data.sample.n_rows / 2 if self.wide else np.inf

    @cached_property
    def unit(self) -> float:
        """The size of a coefficient of order one."""
        if self.problem.spec.family != "gaussian":
            return 1.0
        if not (spread := self.data.census.outcomes.std):
            raise EstimationError("The outcome is constant.", "Check the outcome.")
        return spread


def _equations(
    problem: Problem[RuleSpec], nuisance: Nuisance, given: int, layout: Layout
) -> tuple[Problem[RuleSpec], RuleData]:
    """Settle all that the data decide about the equations."""
    spec, sample = problem.spec, problem.sample
    if spec.exposure_weights == "auto" or not spec.exposure:
        choice = "time"
        if spec.exposure and not problem.first_release:
            choice = choose_weights(RuleData(sample, RuleEquations.of(problem, nuisance, given)))
        problem = problem.with_keys(exposure_weights=choice)
    data = RuleData(sample, RuleEquations.of(problem, nuisance, given))
    if unused := _unused_columns(data.census, layout):
        data = RuleData(sample, replace(data.equations, unused=unused))
    if spec.penalty == "none" and spec.family != "gaussian":
        if smoothing := smoothing_for(RootFinder(data, layout), problem.designs["covariates"]):
            data = RuleData(sample, replace(data.equations, smoothing=smoothing))
    return problem, data


def _unused_columns(census: Census, layout: Layout) -> tuple[int, ...]:
    """The columns of H, no modifiers, that others determine once the set-aside rows are gone.

    A site that treats everyone is the usual case. Any other collinearity is left to be reported.
    """
    if not census.undecided or _is_wide(census):
        return ()
    gram, whole_gram = census.gram[layout.k :, layout.k :], census.h_gram
    order = np.concatenate([layout.blip, np.setdiff1d(np.arange(len(gram)), layout.blip)])
    unused = []
    while found := first_dependence(gram[np.ix_(order, order)]):
        columns = order[found]
        if found[0] < layout.k or first_dependence(whole_gram[np.ix_(columns, columns)]):
            break
        unused.append(int(columns[0]))
        order = np.delete(order, found[0])
    return tuple(unused)


def _is_wide(census: Census) -> bool:
    """Whether the columns outnumber the rows, or the blip's those of one arm."""
    return bool(census.used.sum() <= len(census.gram) or census.used.min() <= len(census.modifiers))


def initial_estimate(
    spec: RuleSpec, solver: RootFinder, penalized: Bools, coordinates: Coordinates, wide: bool
) -> tuple[Floats, bool]:
    """θ (p,) with every term, and whether that had to be a ridge fit."""
    may_shrink = spec.penalty != "none" and (penalized & solver.data.estimable).any()
    solver.require_identified(~penalized if may_shrink else np.ones_like(penalized))
    null = solver.glm(base_weights, np.zeros(len(penalized)), ~penalized)
    if not may_shrink:
        if (theta := _unpenalized(spec, solver, null)) is None:
            raise no_solution()
        return theta, False
    if spec.initial != "ridge":
        found = "the columns outnumber the rows" if wide else _attempt(spec, solver, null)
        if not isinstance(found, str):
            return found, False
        warn("ridge-start", f"The initial estimate is a ridge fit, because {found}.")
    share = min(len(null) / solver.data.sample.n_rows, LARGEST_RIDGE)
    information = solver.data.likelihood(weights_at(null))(null).information
    ridge = coordinates.ridge(information, share * penalized)
    if (theta := solver.iterate(null, np.ones_like(penalized), ridge)) is None:
        raise no_solution()
    return theta, True


def _attempt(spec: RuleSpec, solver: RootFinder, null: Floats) -> Floats | str:
    """The unpenalized θ (p,), or why there is none."""
    try:
        solver.require_identified(np.ones(len(null), dtype=bool))
        theta = _unpenalized(spec, solver, null)
    except EstimationError as error:
        return f"the fit with every term failed. {error.cause.removesuffix('.')}"
    return "the equations with every term did not converge" if theta is None else theta


def _unpenalized(spec: RuleSpec, solver: RootFinder, null: Floats) -> Floats | None:
    every = np.ones(len(null), dtype=bool)
    blip = np.arange(len(null)) < solver.layout.k
    plain = solver.glm(base_weights, null, every)
    if spec.initial != "a-learning":
        return solver.iterate(plain, every)
    theta = solver.newton(solver.glm(untreated_weights, plain, ~blip), blip)
    if theta is None or spec.penalty == "none":
        return theta
    return solver.iterate(theta, ~blip)  # the penalized equations weight β too


def _treated_given_outcome(outcome: int, block: Block) -> tuple[Floats, Floats]:
    treatment, weights = treated_when_available(block)
    return treatment, weights * (block.outcome == outcome)


def treatment_model(spec: RuleSpec, given: int) -> Response:
    """An odds ratio is doubly robust through P(A = 1 | Y = given), and not the propensity."""
    if spec.models_treatment_without_event:
        return partial(_treated_given_outcome, given)
    return treated_when_available


def outcome_to_give(problem: Problem[RuleSpec]) -> int:
    """0, unless nearly all have the event and the rest are few for the propensity's terms.

    A model of so few follows their own treatments, which biases ψ. The odds ratio is symmetric, so
    P(A = 1 | Y = 1) serves as well.
    """
    spec, sample = problem.spec, problem.sample
    if problem.first_release or spec.propensity.known or not spec.models_treatment_without_event:
        return 0
    without_event, censored = sample.total(_count_without_event)
    are_few = without_event.min() < ROWS_PER_TERM * len(sample.designs["propensity"].columns)
    return int(are_few and 1 - without_event.sum() / (sample.n_rows - censored) > NEARLY_ALL)


def _count_without_event(block: Block) -> tuple[Ints, int]:
    """The rows with outcome 0 in each arm, (2,), and the rows with no outcome."""
    arms = block.treatment[block.outcome == 0].astype(int)
    return np.bincount(arms, minlength=2), int(np.isnan(block.outcome).sum())


def among_outcome(problem: Problem[RuleSpec], nuisance: Nuisance, given: int) -> Nuisance:
    """Fit the propensity of all rows again, on those with the `given` outcome.

    The rows that are set aside stay those of the first fit. To set more aside, where only the rows
    with that outcome are of one arm, would choose rows by their outcome.
    """
    if not isinstance(whole := nuisance.propensity, Logistic):
        return nuisance
    sample, what = problem.sample, f"the propensity model among those with outcome {given}"
    response = Decisions(treatment_model(problem.spec, given), nuisance.treatment_times)
    fit = partial(fit_logistic, sample, "propensity", response, what, PROPENSITY_REMEDY)
    try:
        model = fit(whole.ridge * sample.n_subjects, whole.extras, whole.directions)
        if len(model.directions) == len(whole.directions):
            return replace(nuisance, propensity=model)
    except EstimationError:
        pass  # the fit to all rows stood, so these rows are just too few, which a ridge mends
    warn(
        "nuisance-ridge",
        f"Among those with {problem.spec.outcome} = {given}, some terms predict treatment "
        "perfectly. The propensity model there has a ridge, so the estimate leans on the outcome "
        "model. Compare it with that of estimand: population.",
    )
    return replace(nuisance, propensity=fit(RIDGE, whole.extras, whole.directions))
