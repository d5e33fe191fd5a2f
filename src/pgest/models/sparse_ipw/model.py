"""`model: sparse-ipw`, from a problem to an estimate, and from a stored fit to its equations."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Columns, Floats, Json
from pgest.data.sample import Block
from pgest.errors import some
from pgest.models import grid
from pgest.models.base import Estimate, LambdaPath, Model, Problem
from pgest.models.holders import every_row
from pgest.models.identify import candidate_terms
from pgest.models.pooling import fit_with_pooling
from pgest.models.population import population_effects
from pgest.models.screen import without_thin_modifiers
from pgest.models.sparse_ipw import checks
from pgest.models.sparse_ipw.baseline import Baseline
from pgest.models.sparse_ipw.coordinates import Basis, Coordinates, contrast_of
from pgest.models.sparse_ipw.criteria import Criteria
from pgest.models.sparse_ipw.nuisance import ArmModels
from pgest.models.sparse_ipw.path import penalized_path
from pgest.models.sparse_ipw.rows import ArmEquations, ArmRows
from pgest.models.sparse_ipw.terms import arm_targets, comparisons
from pgest.models.system import System
from pgest.models.targets import AVERAGE_EFFECT, POPULATION_EFFECT, Comparison, PopulationEffect
from pgest.models.wording import arms_phrase, population_phrase, scale_phrase
from pgest.spec.sparse_ipw import CRITERIA, SparseIpwSpec

NAMES = {"ipcp": "IPCp", "ipic": "IPIC", "aic": "AIC", "dric": "DRIC", "qicw": "QICw", "bic": "BIC"}


class Fits(NamedTuple):
    """The fits at L values of λ. One that has not converged is NaN, with nothing active."""

    lambdas: Floats  # (L,)
    theta: Floats  # (L, P)
    active: Bools  # (L, P)
    selected: Bools  # (L, k), the modifiers' columns
    parts: dict[str, Floats]  # (L, 2), each criterion's fit and its charge

    @property
    def converged(self) -> Bools:
        return np.asarray(np.isfinite(self.theta[:, 0]))

    @property
    def values(self) -> dict[str, Floats]:
        return {name: part.sum(axis=1) for name, part in self.parts.items()}


def fit(problem: Problem[SparseIpwSpec], warnings: list[str], diagnose: bool) -> Estimate:
    checks.require_arms(problem, problem.sample.whole())
    problem = without_thin_modifiers(problem, every_row, problem.spec.penalty != "none", warnings)
    problem, models = fit_with_pooling(problem, every_row, ArmModels.fit, warnings)
    spec, block = problem.spec, problem.sample.whole()
    coordinates = Coordinates.of(problem)
    origin = float(block.outcome.mean()) if spec.standardize else 0.0
    baseline = None
    if spec.used_estimator == "ipw" and spec.used_penalize == "differences":
        baseline = Baseline.fit(problem, block, warnings)
    equations = _equations(spec, coordinates, models, origin, baseline)
    rows = ArmRows(equations, block)
    checks.require_probabilities(problem, rows, warnings)
    criteria = Criteria(problem, rows)
    fits = _fits(criteria, coordinates, warnings)
    index = _choose(problem, coordinates, fits, warnings)
    theta, active = fits.theta[index], fits.active[index]
    state = {
        "beta": theta,
        "active": active,
        "basis": coordinates.arms,
        "models": vars(models),
        "origin": origin,
        "baseline": None if baseline is None else vars(baseline),
    }
    mean_row = block.weights @ rows.x / block.weights.sum()
    compared = comparisons(problem, coordinates)
    tables = {}
    if len(fits.lambdas) > 1:
        tables["What each criterion would select"] = _choices(problem, fits)
    system = restore(problem, state)
    return Estimate(
        theta,
        arm_targets(problem, coordinates, active.reshape(-1, len(mean_row)), mean_row),
        models.coefficients(problem),
        state,
        system,
        float(fits.lambdas[index]),
        LambdaPath(_path_columns(problem, fits), fits.theta, spec.used_criterion),
        {"sigma2": criteria.sigma2} if spec.family == "gaussian" else {},
        _notes(spec, coordinates, compared),
        tables,
        checks.diagnose(problem, rows, warnings) if diagnose else {},
        compared,
        _estimand(problem),
        _population(problem, system, compared, warnings) if diagnose else [],
        problem,
    )


def restore(problem: Problem[SparseIpwSpec], state: Json) -> System:
    """`beta` holds the effects θ. A state of the first release has no `basis` or `baseline`."""
    coordinates = Coordinates.of(problem)
    if "basis" in state:
        coordinates = replace(coordinates, arms=np.array(state["basis"]))
    baseline = Baseline.from_json(state["baseline"]) if state.get("baseline") else None
    models = ArmModels.from_json(state["models"])
    equations = _equations(problem.spec, coordinates, models, state["origin"], baseline)
    theta, active = np.array(state["beta"]), np.array(state["active"])
    candidate = coordinates.candidates(problem)
    if len(models.gamma):
        information = problem.sample.total(partial(_outcome_information, equations))
        equations = replace(equations, outcome_bread=np.linalg.inv(information))
    left = checks.residual_dof(problem)
    return System(
        problem.sample, equations, theta, len(theta), active, candidate, residual_dof=left
    )


def _outcome_information(equations: ArmEquations, block: Block) -> Floats:
    return ArmRows(equations, block).outcome_information()


def _population(
    problem: Problem[SparseIpwSpec], system: System, compared: list[Comparison], warnings: list[str]
) -> list[PopulationEffect]:
    assert isinstance(system.equations, ArmEquations)
    contrasts = {}
    for one in compared:
        pair = f" [{one.arm} vs {one.against}]" if len(compared) > 1 else ""
        contrasts[POPULATION_EFFECT + pair] = system.equations.basis.arms @ one.blocks
    family = problem.spec.family
    return population_effects(system, system.equations.predictions, family, contrasts, warnings)


def _estimand(problem: Problem[SparseIpwSpec]) -> str:
    spec, arms = problem.spec, problem.sample.arms
    what = f"each arm of {spec.treatment.column} against {arms[0]}"
    if (contrast := contrast_of(problem)) is not None:
        weights = ", ".join(f"{c:g} for {arm}" for arm, c in zip(arms, contrast, strict=True) if c)
        what = f"{spec.treatment.column}, its arms weighted by {weights}"
        if sorted(contrast[contrast != 0]) == [-1, 1]:
            pair = f"{arms[contrast.argmax()]} against {arms[contrast.argmin()]}"
            what = f"{spec.treatment.column} = {pair}"
    elif len(arms) == 2:
        what = arms_phrase(problem)
    return (
        f"This is the effect of {what}, {scale_phrase(problem)}. The terms compare subjects who "
        f"have the same modifiers, and the {AVERAGE_EFFECT} is their mean over the analysed "
        f"subjects, taken as fixed. The {POPULATION_EFFECT} compares the arms' means in "
        f"{population_phrase(problem)}."
    )


def describe(spec: SparseIpwSpec) -> str:
    kind = {
        "ipw": "Inverse-probability-weighted least squares",
        "likelihood": "Inverse-probability-weighted likelihood",
        "doubly-robust": "Doubly robust likelihood",
    }[spec.used_estimator]
    if spec.penalty == "none":
        return kind
    penalty = spec.penalty.upper() if spec.penalty in ("scad", "mcp") else spec.penalty
    return f"{kind} ({penalty.replace('-', ' ')}, by {NAMES[spec.used_criterion]})"


def _equations(
    spec: SparseIpwSpec,
    coordinates: Coordinates,
    models: ArmModels,
    origin: float,
    baseline: Baseline | None,
) -> ArmEquations:
    return ArmEquations(
        models,
        spec.used_estimator,
        spec.family,
        spec.fixed_trials(),
        coordinates.mix,
        Basis(coordinates.arms),
        origin,
        baseline,
    )


def _fits(criteria: Criteria, coordinates: Coordinates, warnings: list[str]) -> Fits:
    problem, rows = criteria.problem, criteria.rows
    lambdas, points = penalized_path(problem, rows, coordinates, warnings)
    theta = np.full((len(lambdas), len(coordinates.arms) * rows.x.shape[1]), np.nan)
    active = np.zeros(theta.shape, dtype=bool)
    names = CRITERIA[problem.spec.used_estimator]
    parts: dict[str, Floats] = {name: np.full((len(lambdas), 2), np.nan) for name in names}
    for j, point in enumerate(points):
        if point is not None:
            theta[j] = point.basis.effects(point.psi) + 0.0
            active[j] = point.active
            for name, pair in criteria.at(point).items():
                parts[name][j] = pair
    return Fits(lambdas, theta, active, coordinates.selected(active), parts)


def _choose(
    problem: Problem[SparseIpwSpec], coordinates: Coordinates, fits: Fits, warnings: list[str]
) -> int:
    """The position of the λ that the spec's criterion prefers."""
    grid.warn_unconverged(fits.lambdas, fits.converged, "", warnings)
    index = grid.lowest(fits.values[problem.spec.used_criterion], fits.converged)
    slopes = coordinates.candidates(problem)
    if problem.spec.used_penalize == "arms":
        slopes = np.tile(candidate_terms(problem.sample.designs) >= 0, len(coordinates.arms))
    own_grid = isinstance(problem.spec.lambda_, tuple)
    grid.warn_at_grid_end(fits.lambdas, index, fits.active[index, slopes], own_grid, warnings)
    return index


def _path_columns(problem: Problem[SparseIpwSpec], fits: Fits) -> Columns:
    counts = grid.count_selected(fits.selected, problem.sample.designs["modifiers"].term_of_column)
    df = np.where(fits.converged, fits.active.sum(axis=1), np.nan)
    columns = grid.path_columns(fits.lambdas, df, counts, fits.converged, fits.values)
    return columns | {f"{name}_penalty": part[:, 1].tolist() for name, part in fits.parts.items()}


def _choices(problem: Problem[SparseIpwSpec], fits: Fits) -> Columns:
    design = problem.sample.designs["modifiers"]
    best = {
        name: grid.lowest(values, np.isfinite(values))
        for name, values in fits.values.items()
        if np.isfinite(values).any()
    }
    chosen = (np.unique(design.term_of_column[fits.selected[j]])[1:] for j in best.values())
    return {
        "criterion": list(best),
        "lambda": fits.lambdas[list(best.values())].tolist(),
        "coefficients": [int(fits.active[j].sum()) for j in best.values()],
        "modifiers": [some([design.terms[t] for t in own], 12) or "none" for own in chosen],
    }


def _notes(spec: SparseIpwSpec, coordinates: Coordinates, compared: list[Comparison]) -> list[str]:
    name, by_arm = spec.treatment.column, len(coordinates.arms) > 1
    scale = {"gaussian": "mean", "poisson": "log mean", "binomial": "log odds"}[spec.family]
    notes = []
    if by_arm:
        notes.append(f"'{name}[arm]' and its terms give the {scale} under that arm.")
    if len(compared) == 1:
        notes.append(f"'{name}' and its terms set {compared[0].arm} against {compared[0].against}.")
    if spec.penalty != "none" and spec.used_penalize == "arms":
        notes.append(
            "With penalize: arms, a selected term predicts the outcome under some arm, and need "
            "not modify the effect. To select modifiers, use penalize: differences."
        )
    elif spec.penalty != "none" and by_arm:
        notes.append(
            "A term is selected if the effect differs with it. One that is not may still predict "
            "the outcome, and so have a slope under each arm."
        )
    if spec.penalty not in ("none", "scad", "mcp"):
        notes.append("The penalty shrinks any selected term, with its interval, towards 0.")
    return notes


MODEL = Model(fit, restore, ("sandwich", "onestep-full", "bootstrap"), describe)
