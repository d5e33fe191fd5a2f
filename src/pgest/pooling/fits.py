"""The fit of each imputation, all with the same terms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pgest.caveats import Caveat, collected, warn
from pgest.data import Problem
from pgest.engine.adapt import adapted, check_linear_terms
from pgest.engine.recipe import Checks, Fitted, Solution, find_recipe, within_memory
from pgest.engine.record import FitRecord
from pgest.engine.selection import Selection
from pgest.errors import EstimationError, some
from pgest.imputation.completed import Completed
from pgest.pooling.select import select_pooled, without
from pgest.runtime.progress import track
from pgest.spec.base import PenalizedSpec

SHORT_GRID, SAME = 10, 1e-6
# These concern a selection on one imputation alone, which is not the one that is reported.
OF_OWN_SELECTION = (
    *("ridge-start", "not-converged", "saturated-path", "grid-end", "shrinkage", "small-units"),
    *("criteria-disagree", "criterion-replaced", "confounder-penalized"),
)
# These are tests, of which one in many may fail by chance.
BY_CHANCE = (
    *("nuisance-misses-term", "imbalance", "averages-differ", "feedback", "effect-form"),
    *("modifier-trend", "influential-subject", "follow-up-differs", "covariate-after-treatment"),
)


@dataclass(frozen=True)
class Fits:
    """`dropped` names the candidates' groups that none of them has."""

    each: list[Fitted]
    complete_rows: Fitted | None
    selection: Selection | None
    dropped: set[str]


def fit_each(completed: Completed, diagnose: bool, dropped: set[str] | None = None) -> Fits:
    """With what a stored fit `dropped`, or else with a selection of its own."""
    spec, found = completed.problems[0].spec, list[list[Caveat]]()
    solutions, recipe = _solve_alike(completed.problems, found), find_recipe(spec)
    groups, selection = recipe.candidate_groups(solutions[0]), None
    if dropped is None and spec.penalty != "none" and any(groups):
        assert isinstance(spec, PenalizedSpec)
        selection, dropped = select_pooled(
            _on_own_scale(spec), [s.system for s in solutions], groups
        )
    each, dropped = [], dropped or set()
    for solution, warnings in zip(solutions, found, strict=True):
        with collected() as more:
            each.append(_finish(solution, dropped, diagnose))
        warnings += more
    pass_on(found)
    if diagnose:
        check_linear_terms(each[0].solution.problem)
    return Fits(
        each, _fit_complete_rows(completed.complete_rows, dropped, diagnose), selection, dropped
    )


def fit_again(completed: Completed, record: FitRecord) -> Fits:
    """A results folder holds no imputed value, so they are drawn again from the seed."""
    assert record.imputation
    with collected():  # the fit has stored these
        fits = fit_each(completed, bool(record.population), set(record.imputation["dropped"]))
    effects = np.mean([one.estimate.effects for one in fits.each], axis=0)
    if effects.shape != record.effects.shape:
        raise EstimationError("The imputations no longer give the fit's terms.", "Fit again.")
    if np.abs(effects - record.effects).max() > SAME * np.abs(record.effects).max():
        warn(
            "imputations-differ",
            "The imputations are not those of the fit, so these intervals are not exactly its own. "
            "A library or the machine may have changed. Fit again before you publish.",
        )
    return fits


def pass_on(by_imputation: Sequence[Sequence[Caveat]]) -> None:
    """Warn once of each kind, in the words of the first imputation that has it."""
    count = len(by_imputation)
    for code in dict.fromkeys(one.code for own in by_imputation for one in own):
        having = [own for own in by_imputation if any(one.code == code for one in own)]
        if code in BY_CHANCE and 2 * len(having) < count:
            continue
        where = f"In {len(having)} of the {count} imputations: " * (len(having) < count)
        for one in (one for one in having[0] if one.code == code):
            warn(code, where + one.text)


def _solve_alike(problems: list[Problem], warnings: list[list[Caveat]]) -> list[Solution]:
    """A modifier's column that some imputation sets aside is set aside in all of them."""
    solutions, recipe = list[Solution](), find_recipe(problems[0].spec)
    for number, problem in enumerate(track(problems, len(problems), "Fitting the imputations"), 1):
        with collected() as own, _in_imputation(number):
            solutions.append(
                _solve(recipe.scaled_as(problem, solutions[0]) if solutions else problem)
            )
        warnings.append([one for one in own if one.code not in OF_OWN_SELECTION])
    if lost := _not_in_all(solutions):
        warn(
            "modifiers-set-aside", f"Some imputations do not inform {some(lost)}, set aside in all."
        )
        alike = [recipe.scaled_as(problem, solutions[0]) for problem in problems]
        with collected():
            solutions = [_solve(_without_modifiers(problem, lost)) for problem in alike]
    if _not_in_all(solutions) or len({tuple(recipe.candidate_groups(s)) for s in solutions}) > 1:
        raise EstimationError(
            "The imputations inform different terms, so they cannot be pooled.",
            "Merge rare categories, or use fewer modifiers.",
        )
    return solutions


def _solve(problem: Problem) -> Solution:
    """Only its equations are of use, so its own path may be short."""
    spec = problem.spec
    if isinstance(spec, PenalizedSpec) and spec.lambda_ == "auto":
        problem = problem.with_keys(lambda_=spec.grid_of(SHORT_GRID))
    solution: Solution = find_recipe(spec).solve(within_memory(adapted(problem)), False)
    return solution


def _not_in_all(solutions: list[Solution]) -> list[str]:
    own = [set(solution.problem.designs["modifiers"].columns) for solution in solutions]
    return sorted(set.union(*own) - set.intersection(*own))


def _without_modifiers(problem: Problem, columns: list[str]) -> Problem:
    names = [name for name in problem.designs if name.startswith(("modifiers", "keep"))]
    designs = {name: problem.designs[name].without(columns) for name in names}
    return replace(problem, as_read={**problem.as_read, **designs}).with_designs(designs)


def _finish(solution: Solution, dropped: set[str], diagnose: bool) -> Fitted:
    recipe = find_recipe(solution.problem.spec)
    if solution.problem.spec.penalty != "none":
        system = without(solution.system, recipe.candidate_groups(solution), dropped)
        solution = recipe.with_system(solution, system)
    estimate = recipe.estimate(solution)
    return Fitted(solution, estimate, recipe.check(solution) if diagnose else Checks())


def _fit_complete_rows(problem: Problem | None, dropped: set[str], diagnose: bool) -> Fitted | None:
    if problem is None:
        return None
    try:
        with collected():
            return _finish(_solve(problem), dropped, diagnose)
    except EstimationError as error:
        warn("no-complete-cases", f"The complete rows alone cannot be fitted. {error.cause}")
        return None


def _on_own_scale(spec: PenalizedSpec) -> PenalizedSpec:
    """The pooled path is in standard errors, where a list of the model's own λ means nothing."""
    asked = "criterion" in spec.model_fields_set and getattr(spec, "criterion", None) != "wald"
    if asked or isinstance(spec.lambda_, tuple):
        warn(
            "criterion-replaced",
            "Modifiers are selected from imputed data by the Wald criterion, on a grid of its own, "
            "so criterion and any list of lambda were not used.",
        )
    return spec.model_copy(update={"lambda_": "auto"}) if isinstance(spec.lambda_, tuple) else spec


@contextmanager
def _in_imputation(number: int) -> Iterator[None]:
    try:
        yield
    except EstimationError as error:
        raise EstimationError(f"In imputation {number}: {error.cause}", error.remedy) from None
