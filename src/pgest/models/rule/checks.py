"""The diagnostics of a fitted rule, and its population average effect."""

from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block
from pgest.models import diagnostics
from pgest.models.nuisance import Nuisance
from pgest.models.nuisance_checks import check_nuisance
from pgest.models.population import Augmentation, Predictions, augmented, population_effects
from pgest.models.rule import exposure
from pgest.models.rule.no_event import treatment_model
from pgest.models.rule.rows import RuleEquations, RuleRows
from pgest.models.rule.setup import Setup
from pgest.models.system import System
from pgest.models.targets import POPULATION_EFFECT, PopulationEffect


def diagnose(setup: Setup, warnings: list[str]) -> Json:
    problem, rows = setup.problem, setup.rows
    diagnostics.warn_of_few_subjects(problem.sample.n_subjects, setup.layout.k, warnings)
    support = diagnostics.support_sums(rows.b, rows.a, rows.base)
    found = _balance(setup, warnings)
    found |= diagnostics.modifier_rows(support, problem.sample.designs["modifiers"].columns)
    found |= check_nuisance(problem, setup.equations.nuisance, warnings)
    exposure.warn_of_follow_up(problem.spec, rows, warnings)
    return found


def population_effect(setup: Setup, system: System, warnings: list[str]) -> list[PopulationEffect]:
    spec = setup.problem.spec
    predict = partial(_predictions, setup.equations, setup.of_all_rows)
    contrast = {POPULATION_EFFECT: np.array([-1.0, 1.0])}
    return population_effects(
        system, predict, spec.family, contrast, warnings, spec.estimand == "overlap"
    )


def _balance(setup: Setup, warnings: list[str]) -> Json:
    """Overlap, and the covariates' balance under the estimand's own weights."""
    problem, rows = setup.problem, setup.rows
    base = rows.base
    if rows.nuisance.propensity:
        base = base * (treatment_model(problem.spec, rows.given)(rows.block)[1] > 0)
    if problem.spec.estimand == "population":
        weights: Floats = base * rows.nuisance.inverse_weights
    else:
        weights = base * np.abs(rows.a - rows.propensity)
    usual = diagnostics.treated_share(problem.summary)
    sums = diagnostics.WeightSums.of(rows.h, rows.a, rows.propensity, base, weights, usual)
    return diagnostics.judge_weights(problem, setup.equations.nuisance, sums, warnings)


def _predictions(
    equations: RuleEquations, nuisance: Nuisance, block: Block, theta: Floats
) -> Predictions:
    """Each arm's mean or rate. Rows count by their exposure if they do so in the fit."""
    rows = RuleRows(equations, block)
    designs = [np.hstack([arm * rows.b, rows.h]) for arm in (0, 1)]
    means = [rows.family.mean(x @ theta) for x in designs]
    slopes = [x * rows.family.variance(m)[:, None] for x, m in zip(designs, means, strict=True)]
    rates = np.nan_to_num(block.outcome) / rows.exposure
    own = Augmentation(nuisance.at(block), rates, stacked=nuisance is equations.nuisance)
    found = augmented(own, np.column_stack(means), slopes)
    if equations.per_exposure:
        return found
    return found._replace(weights=found.weights * rows.exposure)
