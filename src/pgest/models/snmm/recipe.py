"""`model: snmm`: penalized G-estimation of a structural nested mean model."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.caveats import warn
from pgest.data import Problem
from pgest.data.budget import Workload
from pgest.engine.blip import BlipRecipe
from pgest.engine.linear_form import LinearForm
from pgest.engine.population import leverage_counts, population_effects
from pgest.engine.recipe import Checks, Estimate
from pgest.engine.record import FitRecord
from pgest.engine.system import Equations, System
from pgest.engine.targets import Layout, PopulationEffect
from pgest.engine.wording import Wording, penalty_name, schedule_notes
from pgest.errors import EstimationError
from pgest.methods import METHODS
from pgest.models.snmm import checks
from pgest.models.snmm.equation import SnmmEquations
from pgest.models.snmm.linear_form import LINEAR_FORM
from pgest.models.snmm.select import SnmmSolution, select_with_fallback
from pgest.models.snmm.setup import count_stacks, snmm_system, working_correlation
from pgest.nuisance.checks import check_nuisance
from pgest.nuisance.fit import refit_nuisance
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.glm import NoMaximumError
from pgest.spec.snmm import SnmmSpec

SOURCE = (
    "Jaman A, Wang G, Ertefaie A, Bally M, Lévesque R, Platt RW, Schnitzer ME. Penalized "
    "G-estimation for effect modifier selection in a structural nested mean model for repeated "
    "outcomes."
)
CRITERIA = {"dric": "DRIC", "wald": "the Wald criterion", "cv": "cross-validation"}
USUAL_STACKS, TABLE_STACKS = 3, 10


class Snmm(BlipRecipe[SnmmSpec, SnmmSolution]):
    methods = METHODS

    def workload(self, problem: Problem[SnmmSpec]) -> Workload:
        """With the correlation's cross-products, and the path's table of the candidates."""
        usual, k = super().workload(problem), len(problem.designs["modifiers"].columns)
        if problem.spec.correlation == "independence" or problem.sample.budget.limit is None:
            return usual  # only a limit makes the count worth its pass
        table = TABLE_STACKS * k // usual.order
        return usual._replace(stacks=max(count_stacks(problem) - USUAL_STACKS, 0) + table)

    def fit_nuisance(self, problem: Problem[SnmmSpec]) -> Nuisance:
        if problem.sample.n_subjects < 3:
            raise EstimationError(
                f"There are only {problem.sample.n_subjects} subjects.",
                "Check that id names the column that tells subjects apart.",
            )
        return super().fit_nuisance(problem)

    def select(self, problem: Problem[SnmmSpec], nuisance: Nuisance, advise: bool) -> SnmmSolution:
        return select_with_fallback(problem, nuisance, advise)

    def refit(self, problem: Problem[SnmmSpec], whole: Equations, counts: Ints) -> Floats:
        """The cross-products are linear in the subjects' weights, so the counts serve as weights.

        That would not do for a variance, which `wald` and the search of the history need.
        """
        assert isinstance(whole, SnmmEquations)
        spec, sample = problem.spec, problem.sample.reweighted(counts)
        searches = spec.models_history() or (spec.censoring and spec.censoring.history)
        if not searches and spec.criterion != "wald":
            with suppress(NoMaximumError):
                nuisance = refit_nuisance(sample, whole.nuisance)
                system = self.select(replace(problem, sample=sample), nuisance, False).system
                return system.theta[: system.n_effects]
        return super().refit(problem, whole, counts)

    def estimate(self, solution: SnmmSolution) -> Estimate:
        equations = solution.system.equations
        assert isinstance(equations, SnmmEquations)
        details, notes = _working_covariance(solution.problem.spec, equations)
        constants = {"sigma2": equations.sigma2, "alpha": equations.alpha}
        estimate = super().estimate(solution)
        return replace(estimate, constants=constants, details=details, notes=notes)

    def check(self, solution: SnmmSolution) -> Checks:
        problem, system = solution.problem, solution.system
        found = checks.diagnose(solution.setup, system) | {"wald_selected": solution.wald_selected}
        found |= check_nuisance(problem, solution.nuisance)
        population = _population(problem.spec, system)
        notes = schedule_notes(problem, solution.nuisance)
        if not problem.spec.compare_correlations:
            return Checks(found, population, notes)
        table, best = checks.compare_correlations(solution.setup, system)
        notes.append(f"Recommended working correlation: {best}.")
        tables = {"Working correlations (variance relative to independence)": table}
        return Checks(found, population, notes, {"recommended_correlation": best}, tables)

    def system(
        self, problem: Problem[SnmmSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        equations = SnmmEquations(
            Nuisance.from_json(problem.spec, state["nuisance"]),
            Layout.of(problem).blip,
            working_correlation(problem),
            state["sigma2"],
            np.array(state["alpha"], dtype=float),
            problem.spec.estimand == "population",
        )
        return snmm_system(problem, equations, theta, active)

    def linear_form(self, spec: SnmmSpec) -> LinearForm:
        return LINEAR_FORM

    def title(self, spec: SnmmSpec) -> str:
        correlation = f"{spec.correlation} working correlation"
        if spec.weighting == "sequential":
            correlation += ", sequential weighting"
        if spec.penalty == "none" or spec.modifiers == ():
            return f"G-estimation, {correlation}"
        by = CRITERIA[spec.criterion]
        return f"Penalized G-estimation ({penalty_name(spec)}, by {by}), {correlation}"

    def wording(self, spec: SnmmSpec, fit: FitRecord) -> Wording:
        method = (
            "We fitted a structural nested mean model by doubly robust G-estimation, with an "
            f"{spec.correlation.replace('ar1', 'AR(1)')} working correlation"
        )
        if spec.weighting == "sequential":
            method += " and sequential weighting"
        return Wording(method, SOURCE, has_outcome_model=True)


def _population(spec: SnmmSpec, system: System) -> list[PopulationEffect]:
    """With leverage, inference cannot reuse this pass, which then needs only the selected terms."""
    if leverage_counts(system):
        system = system.selected()
    assert isinstance(system.equations, SnmmEquations)
    predict = system.equations.predictions
    return population_effects(system, predict, "gaussian", spec.estimand == "overlap")


def _working_covariance(spec: SnmmSpec, equations: SnmmEquations) -> tuple[Json, list[str]]:
    """The details and the note that state σ² and α."""
    alpha, note = equations.alpha, f"Residual variance {equations.sigma2:.4g}"
    details: Json = {"sigma2": equations.sigma2, "alpha": alpha.tolist()}
    if spec.correlation == "unstructured":
        size = len(equations.correlation.occasions)
        matrix = alpha.reshape(size, size)
        alpha = matrix[np.tril_indices(size, -1)]
        details |= {"alpha": alpha.tolist(), "covariance": (equations.sigma2 * matrix).tolist()}
    if alpha.any():
        ends = dict.fromkeys(f"{value:.3f}" for value in (alpha.min(), alpha.max()))
        note += f"; working correlation {' to '.join(ends)}"
    elif spec.correlation != "independence":
        pairs = "rows one time step apart" if spec.correlation == "ar1" else "two rows"
        warn(
            "correlation-unused",
            f"No subject has {pairs}, so correlation: {spec.correlation} acts as independence. "
            "Check id and time.",
        )
    return details, [f"{note}."]
