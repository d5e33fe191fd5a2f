"""`model: rule`, from a problem to an estimate, and from a stored fit back to its equations."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Floats, Json
from pgest.errors import EstimationError
from pgest.models import diagnostics
from pgest.models.base import Estimate, Model, Problem
from pgest.models.nuisance import Nuisance
from pgest.models.rule import exposure
from pgest.models.rule.formula import printed_rule
from pgest.models.rule.rows import RuleEquations, Smoothing, has_choice
from pgest.models.rule.select import select
from pgest.models.rule.setup import Setup, rule_system, treatment_model
from pgest.models.rule.value import cross_fitted_value, value_title
from pgest.models.system import System
from pgest.models.targets import as_ratios, blip_targets, raw_coefficients
from pgest.spec.base import METHODS
from pgest.spec.rule import RuleSpec

SCALES = {"gaussian": "differences", "poisson": "log rate ratios", "binomial": "log odds ratios"}


def fit(problem: Problem[RuleSpec], warnings: list[str], diagnose: bool) -> Estimate:
    setup = Setup.of(problem, warnings)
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
    )
    return _with_checks(estimate, setup, warnings) if diagnose else estimate


def restore(problem: Problem[RuleSpec], state: Json) -> System:
    spec = problem.spec
    nuisance = Nuisance.from_json(spec, state["nuisance"], treatment_model(spec))
    equations = replace(
        RuleEquations.of(problem, nuisance),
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
    if spec.estimand == "population":
        notes.append("The effect is that which a 50:50 trial of this population would estimate.")
    if spec.exposure:
        notes.append(exposure.note(spec))
    return notes


def _with_checks(estimate: Estimate, setup: Setup, warnings: list[str]) -> Estimate:
    problem, rows, designs = setup.problem, setup.rows, setup.problem.sample.designs
    support = diagnostics.support_sums(rows.b, rows.a, rows.base)
    diagnostics.warn_of_few_subjects(problem.sample.n_subjects, setup.layout.k, warnings)
    found = _balance(setup, warnings)
    found |= diagnostics.judge_support(support, designs["modifiers"].columns, warnings)
    exposure.warn_of_follow_up(problem.spec, rows, warnings)
    estimate = replace(estimate, diagnostics=found)
    try:
        value = cross_fitted_value(problem)
    except EstimationError as error:
        warnings.append(f"The rule's value is not given. Without one fold: {error.cause}")
        return estimate
    tables = {value_title(problem.spec): value}
    return replace(estimate, details=estimate.details | {"value": value}, tables=tables)


def _balance(setup: Setup, warnings: list[str]) -> Json:
    """Overlap, and the covariates' balance under the estimand's own weights."""
    spec, rows = setup.problem.spec, setup.rows
    base = treatment_model(spec)(rows.block)[1] * has_choice(rows.nuisance)
    p = np.where(base > 0, rows.nuisance.probability, 0.5)
    if spec.estimand == "population":
        weights: Floats = base / np.where(rows.a > 0, p, 1 - p)
        tolerated = diagnostics.UNDER_INVERSE_WEIGHTS
    else:
        weights = base * np.abs(rows.a - p)
        tolerated = diagnostics.UNDER_OVERLAP_WEIGHTS
    sums = diagnostics.WeightSums.of(rows.h, rows.a, p, base, weights)
    return sums.judge(setup.problem.sample.designs["covariates"].columns, tolerated, warnings)


MODEL = Model(fit, restore, tuple(method for method in METHODS if method != "upos"), describe)
