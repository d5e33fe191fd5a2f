"""`model: sparse-ipw`, from a problem to an estimate, and from a stored fit to its equations."""

import numpy as np

from pgest.arrays import Bools, Columns, Floats, Json
from pgest.errors import some
from pgest.models import grid
from pgest.models.base import Estimate, LambdaPath, Model, Problem
from pgest.models.identify import candidate_terms
from pgest.models.sparse_ipw import checks
from pgest.models.sparse_ipw.criteria import Criteria
from pgest.models.sparse_ipw.nuisance import ArmModels
from pgest.models.sparse_ipw.path import Penalty
from pgest.models.sparse_ipw.rows import ArmEquations, ArmRows
from pgest.models.sparse_ipw.terms import arm_targets, comparisons, contrast_of
from pgest.models.system import System
from pgest.spec.sparse_ipw import CRITERIA, SparseIpwSpec

NAMES = {"ipcp": "IPCp", "ipic": "IPIC", "aic": "AIC", "dric": "DRIC", "qicw": "QICw"}


def fit(problem: Problem[SparseIpwSpec], warnings: list[str], diagnose: bool) -> Estimate:
    spec, block = problem.spec, problem.sample.whole()
    checks.require_arms(problem, block)
    models = ArmModels.fit(problem, block, warnings)
    origin = float(block.outcome.mean()) * spec.standardize
    rows = ArmRows(_equations(problem, models, origin), block)
    checks.require_probabilities(problem, rows, warnings)
    criteria = Criteria(spec, rows)
    lambdas, beta, active, parts = _path(problem, criteria)
    converged, values = np.isfinite(beta[:, 0]), {n: part.sum(axis=1) for n, part in parts.items()}
    grid.warn_unconverged(lambdas, converged, "", warnings)
    index, k = grid.lowest(values[spec.used_criterion], converged), rows.x.shape[1]
    by_arm = active.reshape(len(lambdas), -1, k)
    own_grid = isinstance(spec.lambda_, tuple)
    slopes = by_arm[index][:, candidate_terms(problem.sample.designs) >= 0]
    grid.warn_at_grid_end(lambdas, index, slopes.ravel(), own_grid, warnings)
    terms = problem.sample.designs["modifiers"].term_of_column
    counts, df = grid.count_selected(by_arm.max(axis=1), terms), active.sum(axis=1) * 1.0
    columns = grid.path_columns(lambdas, np.where(converged, df, np.nan), counts, converged, values)
    columns |= {f"{name}_penalty": part[:, 1].tolist() for name, part in parts.items()}
    state = {"beta": beta[index], "active": active[index], "models": vars(models), "origin": origin}
    details = {"sigma2": criteria.sigma2} if spec.family == "gaussian" else {}
    choices = _choices(problem, lambdas, by_arm, values) if len(lambdas) > 1 else None
    return Estimate(
        beta[index],
        arm_targets(problem, by_arm[index], block.weights @ rows.x / block.weights.sum()),
        models.coefficients(problem),
        state,
        restore(problem, state),
        float(lambdas[index]),
        LambdaPath(columns, beta, spec.used_criterion),
        details,
        _notes(problem, by_arm.shape[1]),
        {"What each criterion would select": choices} if choices else {},
        checks.diagnose(problem, rows, warnings) if diagnose else {},
        comparisons(problem, by_arm.shape[1]),
    )


def restore(problem: Problem[SparseIpwSpec], state: Json) -> System:
    equations = _equations(problem, ArmModels.from_json(state["models"]), state["origin"])
    beta, active = np.array(state["beta"]), np.array(state["active"])
    return System(problem.sample, equations, beta, len(beta), active, np.zeros_like(active))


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


def _equations(problem: Problem[SparseIpwSpec], models: ArmModels, origin: float) -> ArmEquations:
    spec, contrast = problem.spec, contrast_of(problem)
    mix: Floats = np.eye(len(problem.sample.arms))
    if contrast is not None and spec.used_estimator == "ipw":
        mix = contrast[:, None]
    return ArmEquations(models, spec.used_estimator, spec.family, spec.fixed_trials(), mix, origin)


def _path(
    problem: Problem[SparseIpwSpec], criteria: Criteria
) -> tuple[Floats, Floats, Bools, dict[str, Floats]]:
    """λ (L,), β and its support (L, P), and each criterion's fit and optimism (L, 2)."""
    penalty = Penalty.of(problem, criteria.rows)
    lambdas, points = penalty.path(problem)
    beta = np.full((len(lambdas), len(penalty.order)), np.nan)
    active = np.zeros(beta.shape, dtype=bool)
    names = CRITERIA[problem.spec.used_estimator]
    parts: dict[str, Floats] = {name: np.full((len(lambdas), 2), np.nan) for name in names}
    for j, point in enumerate(points):
        if point is not None:
            beta[j] = point.beta + 0.0
            active[j] = point.active
            for name, pair in criteria.at(point).items():
                parts[name][j] = pair
    return lambdas, beta, active, parts


def _choices(
    problem: Problem[SparseIpwSpec], lambdas: Floats, active: Bools, values: dict[str, Floats]
) -> Columns:
    design = problem.sample.designs["modifiers"]
    best = {n: grid.lowest(v, np.isfinite(v)) for n, v in values.items() if np.isfinite(v).any()}
    chosen = (np.unique(design.term_of_column[active[j].any(axis=0)])[1:] for j in best.values())
    return {
        "criterion": list(best),
        "lambda": lambdas[list(best.values())].tolist(),
        "coefficients": [int(active[j].sum()) for j in best.values()],
        "modifiers": [some([design.terms[t] for t in own], 12) or "none" for own in chosen],
    }


def _notes(problem: Problem[SparseIpwSpec], n_fits: int) -> list[str]:
    name, compared = problem.spec.treatment.column, comparisons(problem, n_fits)
    scale = {"gaussian": "mean", "poisson": "log mean", "binomial": "log odds"}[problem.spec.family]
    notes = [f"'{name}[arm]' and its terms give the {scale} under that arm."] * (n_fits > 1)
    if len(compared) == 1:
        notes.append(f"'{name}' and its terms set {compared[0].arm} against {compared[0].against}.")
    if problem.spec.penalty not in ("none", "scad", "mcp"):
        notes.append("The penalty shrinks the estimates towards 0, and their intervals with them.")
    return notes


MODEL = Model(fit, restore, ("sandwich", "bootstrap"), describe)
