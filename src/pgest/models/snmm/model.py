"""`model: snmm`, from a problem to an estimate, and from a stored fit back to its equations."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Json
from pgest.errors import EstimationError
from pgest.models.base import Estimate, Model, Problem
from pgest.models.layout import Layout
from pgest.models.nuisance import Nuisance
from pgest.models.nuisance_checks import check_nuisance
from pgest.models.nuisance_fit import fit_nuisance
from pgest.models.outcome_layout import require_outcome_by_visit
from pgest.models.population import population_effects
from pgest.models.screen import without_thin_modifiers
from pgest.models.snmm import checks
from pgest.models.snmm.compare import compare_correlations
from pgest.models.snmm.rows import SnmmEquations
from pgest.models.snmm.setup import Setup, snmm_system, working_correlation
from pgest.models.snmm.weighting import select_with_fallback
from pgest.models.system import System
from pgest.models.targets import POPULATION_EFFECT, PopulationEffect, blip_targets, raw_coefficients
from pgest.models.wording import schedule_notes, visit_effect_estimand
from pgest.spec.base import METHODS
from pgest.spec.snmm import SnmmSpec


def fit(problem: Problem[SnmmSpec], warnings: list[str], diagnose: bool) -> Estimate:
    if (n_subjects := problem.sample.n_subjects) < 3:
        raise EstimationError(
            f"There are only {n_subjects} subjects.",
            "Check that id names the column that tells subjects apart.",
        )
    require_outcome_by_visit(problem)
    nuisance = fit_nuisance(problem, warnings)
    selects = problem.spec.penalty != "none"
    problem = without_thin_modifiers(problem, nuisance.compared, selects, warnings)
    setup, selection = select_with_fallback(problem, nuisance, warnings, advise=diagnose)
    problem, spec, sample = setup.problem, setup.problem.spec, setup.problem.sample
    system, layout = selection.system, setup.layout
    assert isinstance(system.equations, SnmmEquations)
    psi, delta = np.split(system.theta, [layout.k])
    estimate = Estimate(
        psi,
        blip_targets(
            layout.names[0],
            sample.designs["modifiers"],
            system.active[: layout.k],
            setup.products.mean_row,
        ),
        {
            "treatment_free": raw_coefficients(sample.designs["covariates"], delta),
            **setup.nuisance.coefficients(sample),
        },
        _state(system, system.equations),
        system,
        selection.lambda_,
        selection.path,
        *_working_covariance(spec, system.equations, warnings),
        estimand=visit_effect_estimand(problem, nuisance),
        problem=problem,
    )
    if not diagnose:
        return estimate
    found = checks.diagnose(setup, system, warnings) | {"wald_selected": selection.wald}
    found |= check_nuisance(problem, nuisance, warnings)
    estimate = replace(
        estimate,
        diagnostics=found,
        notes=estimate.notes + schedule_notes(problem, nuisance),
        population=_population(spec, system, warnings),
    )
    return _with_comparison(estimate, setup, system) if spec.compare_correlations else estimate


def restore(problem: Problem[SnmmSpec], state: Json) -> System:
    layout = Layout.of(problem)
    equations = SnmmEquations(
        Nuisance.from_json(problem.spec, state["nuisance"]),
        layout.blip,
        working_correlation(problem),
        state["sigma2"],
        np.array(state["alpha"], dtype=float),
        problem.spec.estimand == "population",
    )
    theta, active = np.array(state["theta"]), np.array(state["active"])
    ridge = np.zeros((layout.k, layout.k))
    ridge.flat[state["ridge"]["at"]] = state["ridge"]["values"]
    return replace(snmm_system(problem, layout, equations, theta, active), ridge=ridge)


def describe(spec: SnmmSpec) -> str:
    correlation = f"{spec.correlation} working correlation"
    if spec.weighting == "sequential":
        correlation += ", sequential weighting"
    if spec.penalty == "none" or spec.modifiers == ():
        return f"G-estimation, {correlation}"
    penalty = spec.penalty.replace("-", " ") if "lasso" in spec.penalty else spec.penalty.upper()
    criterion = {"dric": "DRIC", "wald": "the Wald criterion", "cv": "cross-validation"}
    return f"Penalized G-estimation ({penalty}, by {criterion[spec.criterion]}), {correlation}"


def _population(spec: SnmmSpec, system: System, warnings: list[str]) -> list[PopulationEffect]:
    assert isinstance(system.equations, SnmmEquations)
    active = system.active
    equations, k = system.equations.among(active), int(active[: system.n_effects].sum())
    known = (system.score[active], system.jacobian[np.ix_(active, active)])
    selected = System(
        system.sample,
        equations,
        system.theta[active],
        k,
        active[active],
        ~active[active],
        known=known,
    )
    contrast = {POPULATION_EFFECT: np.array([-1.0, 1.0])}
    return population_effects(
        selected, equations.predictions, "gaussian", contrast, warnings, spec.estimand == "overlap"
    )


def _state(system: System, equations: SnmmEquations) -> Json:
    ridge = np.zeros(0) if system.ridge is None else system.ridge.ravel()
    return {
        "theta": system.theta.tolist(),
        "active": system.active.tolist(),
        "sigma2": equations.sigma2,
        "alpha": equations.alpha.tolist(),
        "ridge": {"at": np.flatnonzero(ridge).tolist(), "values": ridge[ridge != 0].tolist()},
        "nuisance": equations.nuisance.to_json(),
    }


def _working_covariance(
    spec: SnmmSpec, equations: SnmmEquations, warnings: list[str]
) -> tuple[Json, list[str]]:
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
        warnings.append(
            f"No subject has {pairs}, so correlation: {spec.correlation} acts as independence. "
            "Check id and time."
        )
    return details, [f"{note}."]


def _with_comparison(estimate: Estimate, setup: Setup, system: System) -> Estimate:
    table, best = compare_correlations(setup, system)
    return replace(
        estimate,
        details=estimate.details | {"recommended_correlation": best},
        notes=[*estimate.notes, f"Recommended working correlation: {best}."],
        tables={"Working correlations (variance relative to independence)": table},
    )


MODEL = Model(fit, restore, METHODS, describe)
