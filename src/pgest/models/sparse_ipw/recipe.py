"""`model: sparse-ipw`: weighted and doubly robust lasso, for a point treatment with many arms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Columns, Floats, Json
from pgest.data import Block, Problem
from pgest.data.budget import Workload
from pgest.data.holders import every_row
from pgest.engine.population import population_effects
from pgest.engine.recipe import Checks, Estimate, Recipe, Solution
from pgest.engine.record import FitRecord
from pgest.engine.screen import without_thin_modifiers
from pgest.engine.selection import Choice, Path, Selection
from pgest.engine.system import System
from pgest.engine.targets import (
    AVERAGE_EFFECT,
    POPULATION_EFFECT,
    Comparison,
    Target,
    as_ratios,
    blip_targets,
    candidate_names,
    candidate_terms,
)
from pgest.engine.wording import Wording, arms_phrase, penalty_name, population_phrase, scale_phrase
from pgest.errors import some
from pgest.learning.evidence import Chances
from pgest.learning.examples import Task
from pgest.learning.tasks import many_arm_tasks, outcome_task
from pgest.models.sparse_ipw import checks
from pgest.models.sparse_ipw.coordinates import Basis, Coordinates, contrast_of
from pgest.models.sparse_ipw.criteria import Criteria
from pgest.models.sparse_ipw.equation import ArmEquations, ArmRows
from pgest.models.sparse_ipw.passes import ArmData
from pgest.models.sparse_ipw.path import penalized_path
from pgest.nuisance.known import known_probabilities
from pgest.nuisance.many_arms import ArmModels, Baseline
from pgest.nuisance.pooling import fit_with_pooling
from pgest.numerics.moments import Moments
from pgest.spec.sparse_ipw import CRITERIA, SparseIpwSpec
from pgest.terms.design import Design

SOURCE = "Ninomiya Y. Information criteria for sparse methods in causal inference."
NAMES = {"ipcp": "IPCp", "ipic": "IPIC", "aic": "AIC", "dric": "DRIC", "qicw": "QICw", "bic": "BIC"}


@dataclass(frozen=True)
class ArmSolution(Solution):
    coordinates: Coordinates
    criteria: Criteria


class SparseIpw(Recipe[SparseIpwSpec, ArmSolution]):
    methods = ("sandwich", "onestep-full", "bootstrap", "split")
    has_e_values = True
    first_release_state = {"beta": "theta", "models": "nuisance"}

    def workload(self, problem: Problem[SparseIpwSpec]) -> Workload:
        """Every arm has its own coefficients, and a subject has a row of them all for each arm."""
        usual, n_arms = super().workload(problem), len(problem.sample.arms)
        effects = n_arms * len(problem.designs["modifiers"].columns)
        nuisance = n_arms * usual.width - effects
        return Workload(n_arms * effects + nuisance, max(effects, nuisance))

    def learning_tasks(self, problem: Problem[SparseIpwSpec]) -> list[Task]:
        return [*many_arm_tasks(problem), outcome_task(problem)]

    def chances(self, problem: Problem[SparseIpwSpec]) -> Chances:
        fit = partial(ArmModels.fit, known=known_probabilities(problem), outcomes=False)
        used, models = fit_with_pooling(problem, every_row, fit)
        return partial(_chances, models, used.designs)

    def solve(self, problem: Problem[SparseIpwSpec], advise: bool) -> ArmSolution:
        spec = problem.spec
        checks.require_arms(problem)
        problem = without_thin_modifiers(problem, every_row, spec.penalty != "none")
        known, robust = known_probabilities(problem), spec.used_estimator == "doubly-robust"
        fit_models = partial(ArmModels.fit, known=known, outcomes=robust)
        problem, models = fit_with_pooling(problem, every_row, fit_models)
        if spec.used_estimator == "ipw" and spec.used_penalize == "differences":
            models = replace(models, baseline=Baseline.fit(problem))
        coordinates = Coordinates.of(problem)
        sample, origin = problem.sample, 0.0
        if spec.standardize:
            origin = sample.total(lambda block: Moments.of(block.outcome)).mean
        data = ArmData(sample, _equations(spec, coordinates, models, origin))
        checks.require_probabilities(data)
        criteria = Criteria(problem, data)
        selection = _select(criteria, coordinates)
        path, best = selection.path, selection.choice.best
        system = _system(problem, data.equations, path.theta[best], path.active[best])
        return ArmSolution(problem, models, system, selection, coordinates, criteria)

    def candidate_groups(self, solution: ArmSolution) -> list[str]:
        names, differs = candidate_names(solution.problem), solution.coordinates.differs
        if differs.any():
            return [name if on else "" for on in differs for name in names]
        return [name and f"{name} in {arm}" for arm in range(len(differs)) for name in names]

    def estimate(self, solution: ArmSolution) -> Estimate:
        problem, coordinates, data = solution.problem, solution.coordinates, solution.criteria.data
        mean_row = data.census.modifiers / data.census.weight
        active = solution.system.active.reshape(-1, len(mean_row))
        compared = _comparisons(problem, coordinates)
        tables = {}
        if solution.selection and len(solution.selection.path.lambdas) > 1:
            tables["What each criterion would select"] = _choices(problem, solution.selection)
        return Estimate(
            solution.system.theta,
            _targets(problem, coordinates, active, mean_row),
            data.equations.models.coefficients(problem.sample),
            _estimand(problem),
            {"basis": coordinates.arms, "origin": data.equations.origin},
            {"sigma2": solution.criteria.sigma2} if problem.spec.family == "gaussian" else {},
            _notes(problem.spec, coordinates, compared),
            tables,
            compared,
        )

    def check(self, solution: ArmSolution) -> Checks:
        problem, data = solution.problem, solution.criteria.data
        found = checks.diagnose(problem, data)
        compared, contrasts = _comparisons(problem, solution.coordinates), {}
        for one in compared:
            pair = f" [{one.arm} vs {one.against}]" if len(compared) > 1 else ""
            contrasts[POPULATION_EFFECT + pair] = solution.coordinates.arms @ one.blocks
        predict, family = data.equations.predictions, problem.spec.family
        return Checks(found, population_effects(solution.system, predict, family, False, contrasts))

    def system(
        self, problem: Problem[SparseIpwSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        coordinates = Coordinates.of(problem)
        coordinates = replace(coordinates, arms=np.array(state.get("basis", coordinates.arms)))
        models = ArmModels.from_json(state["nuisance"])
        equations = _equations(problem.spec, coordinates, models, state["origin"])
        return _system(problem, equations, theta, active)

    def title(self, spec: SparseIpwSpec) -> str:
        kind = {
            "ipw": "Inverse-probability-weighted least squares",
            "likelihood": "Inverse-probability-weighted likelihood",
            "doubly-robust": "Doubly robust likelihood",
        }[spec.used_estimator]
        if spec.penalty == "none":
            return kind
        return f"{kind} ({penalty_name(spec)}, by {NAMES[spec.used_criterion]})"

    def wording(self, spec: SparseIpwSpec, fit: FitRecord) -> Wording:
        how = {
            "ipw": "least squares on the inverse-probability-weighted outcome",
            "likelihood": "inverse-probability-weighted likelihood",
            "doubly-robust": "doubly robust likelihood",
        }[spec.used_estimator]
        return Wording(
            f"We fitted a {spec.family} model of the effect by {how}",
            SOURCE,
            has_outcome_model=spec.used_estimator == "doubly-robust",
            selects_predictors=spec.used_penalize == "arms",
        )


def _chances(
    models: ArmModels, designs: Mapping[str, Design], block: Block
) -> tuple[Floats, Floats]:
    """Pooling may have left the propensity fewer columns than the block's own design has."""
    return block.weights, models.probabilities(Block(block.panel, designs, 1.0))


def _equations(
    spec: SparseIpwSpec, coordinates: Coordinates, models: ArmModels, origin: float
) -> ArmEquations:
    mix, basis = coordinates.mix, Basis(coordinates.arms)
    return ArmEquations(
        models, spec.used_estimator, spec.family, spec.needs.trials, mix, basis, origin
    )


def _system(
    problem: Problem[SparseIpwSpec], equations: ArmEquations, theta: Floats, active: Bools
) -> System:
    if len(equations.models.gamma):
        information = ArmData(problem.sample, equations).rows.total(ArmRows.outcome_information)
        equations = replace(equations, outcome_bread=np.linalg.inv(information))
    candidate = Coordinates.of(problem).candidates(problem)
    system = System(problem.sample, equations, theta, len(theta), active, candidate)
    leaves_out = equations.outcome_bread is not None
    return replace(system, residual_dof=checks.residual_dof(problem), leaves_out=leaves_out)


def _select(criteria: Criteria, coordinates: Coordinates) -> Selection:
    """The path, every criterion along it, and the choice by the spec's own."""
    problem, spec, data = criteria.problem, criteria.spec, criteria.data
    lambdas, points = penalized_path(problem, data, coordinates)
    theta = np.full((len(lambdas), len(coordinates.arms) * len(data.census.gram)), np.nan)
    path = Path(lambdas, theta, np.zeros(theta.shape, dtype=bool))
    parts = {name: np.full((len(lambdas), 2), np.nan) for name in CRITERIA[spec.used_estimator]}
    reached = np.zeros(len(lambdas), dtype=bool)
    for j, point in enumerate(points):
        reached[j] = True
        if point is not None:
            path.theta[j] = point.basis.effects(point.psi) + 0.0
            path.active[j] = point.active
            for name, fit_and_charge in criteria.at(point).items():
                parts[name][j] = fit_and_charge
    columns = {name: part.sum(axis=1) for name, part in parts.items()}
    columns |= {f"{name}_penalty": part[:, 1] for name, part in parts.items()}
    choice = Choice.lowest(
        spec.used_criterion, columns[spec.used_criterion], path.usable("", ~reached)
    )
    slopes = coordinates.candidates(problem)
    if spec.used_penalize == "arms":
        slopes = np.tile(candidate_terms(problem) >= 0, len(coordinates.arms))
    path.warn_at_end(spec, choice.best, slopes)
    return Selection(path, choice, columns, coordinates.selected(path.active))


def _choices(problem: Problem[SparseIpwSpec], selection: Selection) -> Columns:
    design, path = problem.designs["modifiers"], selection.path
    assert selection.modifiers is not None
    best = {
        name: Choice.lowest(name, values, path.converged).best
        for name, values in selection.columns.items()
        if name in NAMES and np.isfinite(values).any()
    }
    chosen = (np.unique(design.term_of_column[selection.modifiers[j]])[1:] for j in best.values())
    return {
        "criterion": list(best),
        "lambda": path.lambdas[list(best.values())].tolist(),
        "coefficients": [int(path.df[j]) for j in best.values()],
        "modifiers": [some([design.terms[t] for t in own], 12) or "none" for own in chosen],
    }


def _comparisons(problem: Problem[SparseIpwSpec], coordinates: Coordinates) -> list[Comparison]:
    """The contrast, or else each arm against the first."""
    arms, contrast = problem.sample.arms, contrast_of(problem)
    rows = np.eye(len(arms))[1:] - np.eye(len(arms))[0] if contrast is None else [contrast]
    return [
        Comparison(
            " + ".join(arm for arm, weight in zip(arms, c, strict=True) if weight > 0),
            " + ".join(arm for arm, weight in zip(arms, c, strict=True) if weight < 0),
            coordinates.blocks(c).tolist(),
        )
        for c in rows
    ]


def _targets(
    problem: Problem[SparseIpwSpec], coordinates: Coordinates, active: Bools, mean_row: Floats
) -> list[Target]:
    """For θ's support `active` (G, k).

    One comparison has the treatment's name, and an arm has `name[arm]`. Under `differences`
    several comparisons have `name[arm vs first]`, and an arm's own slope is not a modifier's.
    """
    name, design = problem.spec.treatment.column, problem.designs["modifiers"]
    differences = problem.spec.used_penalize == "differences"

    def terms(label: str, blocks: Floats) -> list[Target]:
        own = blip_targets(label, design, active[blocks != 0].any(axis=0), mean_row)
        return [replace(t, weights=np.kron(blocks, t.weights)) for t in own]

    compared = _comparisons(problem, coordinates)
    targets, averages = [], []
    for one in compared:
        if len(compared) == 1:
            *own, average = terms(name, np.array(one.blocks))
        else:
            pair = f"[{one.arm} vs {one.against}]"
            *own, average = terms(name + pair, np.array(one.blocks))
            average = replace(average, name=f"{AVERAGE_EFFECT} {pair}")
        if len(compared) == 1 or differences:
            targets += own
        averages.append(average)
    if len(active) > 1:
        for arm, blocks in zip(problem.sample.arms, coordinates.arms, strict=True):
            level, *slopes, _ = terms(f"{name}[{arm}]", blocks)
            if differences:
                slopes = [replace(slope, modifier=None) for slope in slopes]
            targets += [replace(level, tested=False), *slopes]
    return targets + averages + as_ratios(averages, problem.spec.ratio)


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
