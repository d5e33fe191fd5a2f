"""`model: rule`, from a problem to an estimate, and from a stored fit back to its equations."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Json
from pgest.errors import EstimationError
from pgest.models.base import Estimate, Model, Problem
from pgest.models.nuisance import Nuisance
from pgest.models.outcome_layout import require_outcome_by_visit
from pgest.models.rule import checks, exposure
from pgest.models.rule.formula import printed_rule
from pgest.models.rule.no_event import treatment_model
from pgest.models.rule.rows import RuleEquations, Smoothing
from pgest.models.rule.select import select
from pgest.models.rule.setup import Setup, rule_nuisance, rule_system
from pgest.models.rule.value import cross_fitted_value, value_title
from pgest.models.screen import without_thin_modifiers
from pgest.models.system import System
from pgest.models.targets import POPULATION_EFFECT, as_ratios, blip_targets, raw_coefficients
from pgest.models.wording import schedule_notes, visit_effect_estimand
from pgest.spec.base import METHODS
from pgest.spec.rule import RuleSpec

SCALES = {"gaussian": "differences", "poisson": "log rate ratios", "binomial": "log odds ratios"}


def fit(problem: Problem[RuleSpec], warnings: list[str], diagnose: bool) -> Estimate:
    require_outcome_by_visit(problem)
    nuisance = rule_nuisance(problem, warnings)
    selects = problem.spec.penalty != "none"
    problem = without_thin_modifiers(problem, nuisance.compared, selects, warnings)
    setup = Setup.of(problem, nuisance, warnings)
    spec, designs = setup.problem.spec, problem.sample.designs
    if spec.models_treatment_without_event and spec.propensity.known:
        warnings.append(
            "With a binary outcome the known propensity stands for P(treated | no event), which "
            "randomization does not fix. The rule then rests on the outcome model alone. For "
            "double robustness, give propensity.covariates instead."
        )
    chosen, k, rows = select(setup, warnings), setup.layout.k, setup.rows
    mean_row = rows.base @ rows.b / rows.base.sum()
    targets = blip_targets(setup.layout.names[0], designs["modifiers"], chosen.active[:k], mean_row)
    nuisance = setup.equations.nuisance
    state = {
        "theta": chosen.theta,
        "active": chosen.active,
        "nuisance": nuisance.to_json(),
        "exposure_weights": spec.exposure_weights,
        "smoothing": setup.equations.smoothing._asdict(),
        "given": setup.equations.given,
        "unused": list(setup.equations.unused),
    }
    formula = printed_rule(designs["modifiers"], rows.b, chosen.theta[:k], spec.goal)
    estimate = Estimate(
        chosen.theta[:k],
        targets + as_ratios(targets, spec.family),
        {
            "treatment_free": raw_coefficients(designs["covariates"], chosen.theta[k:]),
            **nuisance.coefficients(problem.sample),
        },
        state,
        restore(problem, state),
        float(chosen.lambda_),
        chosen.path,
        {"rule": formula, "dispersion": chosen.dispersion},
        _notes(spec, formula),
        estimand=visit_effect_estimand(problem, nuisance),
        problem=problem,
    )
    return _with_checks(estimate, setup, warnings) if diagnose else estimate


def restore(problem: Problem[RuleSpec], state: Json) -> System:
    spec, given = problem.spec, state.get("given", 0)
    nuisance = Nuisance.from_json(spec, state["nuisance"], treatment_model(spec, given))
    equations = replace(
        RuleEquations.of(problem, nuisance, given),
        per_exposure=state.get("exposure_weights", "time") == "equal",
        smoothing=Smoothing(**state.get("smoothing", {})),
        unused=tuple(state.get("unused", ())),
    )
    return rule_system(problem, equations, np.array(state["theta"]), np.array(state["active"]))


def describe(spec: RuleSpec) -> str:
    link = {"gaussian": "identity", "poisson": "log", "binomial": "logit"}[spec.family]
    if spec.penalty == "none":
        how = "A-learning" if spec.initial == "a-learning" else "a weighted GLM"
    else:
        by = "cross-validation" if spec.criterion == "cv" else "an information criterion"
        how = f"{spec.penalty.replace('-', ' ')} and {by}"
    weights = ", bounded weights" if spec.bounds_weights else ""
    if spec.estimand == "population":
        weights += ", weighted to the population"
    return f"Doubly robust treatment rule, {link} link{weights}, by {how}"


def _notes(spec: RuleSpec, formula: str) -> list[str]:
    notes = [
        f"Rule, to {spec.goal} {spec.outcome}: {formula}.",
        f"Terms are {SCALES[spec.family]}.",
    ]
    if spec.exposure:
        notes.append(exposure.note(spec))
    return notes


def _with_checks(estimate: Estimate, setup: Setup, warnings: list[str]) -> Estimate:
    problem, system = setup.problem, estimate.system
    assert system
    estimate = replace(
        estimate,
        diagnostics=checks.diagnose(setup, warnings),
        notes=estimate.notes + schedule_notes(problem, setup.equations.nuisance),
    )
    try:
        population = checks.population_effect(setup, system, warnings)
        estimate = replace(estimate, population=population)
    except EstimationError as error:
        warnings.append(f"The {POPULATION_EFFECT} is not given. {error.cause}")
    try:
        value = cross_fitted_value(problem)
    except EstimationError as error:
        warnings.append(f"The rule's value is not given. Without one fold: {error.cause}")
        return estimate
    tables = {value_title(problem.spec): value}
    return replace(estimate, details=estimate.details | {"value": value}, tables=tables)


MODEL = Model(fit, restore, tuple(method for method in METHODS if method != "upos"), describe)
