"""`model: rule`, from a problem to an estimate, and from a stored fit back to its equations."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Floats, Json
from pgest.errors import EstimationError
from pgest.models import diagnostics
from pgest.models.base import Estimate, Model, Problem
from pgest.models.nuisance import Nuisance
from pgest.models.rule.rows import RuleEquations
from pgest.models.rule.select import select
from pgest.models.rule.setup import Setup, rule_system, treatment_model
from pgest.models.rule.value import cross_fitted_value
from pgest.models.system import System
from pgest.models.targets import Target, as_ratios, blip_targets, raw_coefficients
from pgest.spec.base import METHODS
from pgest.spec.rule import RuleSpec

SCALES = {"gaussian": "differences", "poisson": "log rate ratios", "binomial": "log odds ratios"}


def fit(problem: Problem[RuleSpec], warnings: list[str], diagnose: bool) -> Estimate:
    spec, designs, setup = problem.spec, problem.sample.designs, Setup.of(problem, warnings)
    if spec.family == "binomial" and spec.propensity.known:
        warnings.append(
            "With a binary outcome the known propensity stands for P(treated | no event), which "
            "randomization does not fix. The rule then rests on the outcome model alone. For "
            "double robustness, give propensity.covariates instead."
        )
    chosen, k, rows = select(setup, warnings), setup.layout.k, setup.rows
    mean_row = rows.base @ rows.b / rows.base.sum()
    targets = blip_targets(setup.layout.names[0], designs["modifiers"], chosen.active[:k], mean_row)
    nuisance = setup.equations.nuisance
    state = {"theta": chosen.theta, "active": chosen.active, "nuisance": nuisance.to_json()}
    formula = _formula(problem, targets, chosen.theta[:k])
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
        [f"Rule, to {spec.goal} {spec.outcome}: {formula}.", f"Terms are {SCALES[spec.family]}."],
    )
    return _with_checks(estimate, setup, warnings) if diagnose else estimate


def restore(problem: Problem[RuleSpec], state: Json) -> System:
    spec = problem.spec
    nuisance = Nuisance.from_json(spec, state["nuisance"], treatment_model(spec))
    equations = RuleEquations.of(problem, nuisance)
    return rule_system(problem, equations, np.array(state["theta"]), np.array(state["active"]))


def describe(spec: RuleSpec) -> str:
    link = {"gaussian": "identity", "poisson": "log", "binomial": "logit"}[spec.family]
    if spec.penalty == "none":
        how = "A-learning" if spec.initial == "a-learning" else "a weighted GLM"
    else:
        by = "cross-validation" if spec.criterion == "cv" else "an information criterion"
        how = f"{spec.penalty.replace('-', ' ')} and {by}"
    weights = ", bounded weights" * spec.bounds_weights
    return f"Doubly robust treatment rule, {link} link{weights}, by {how}"


def _formula(problem: Problem[RuleSpec], targets: list[Target], psi: Floats) -> str:
    columns, sign = problem.sample.designs["modifiers"].columns, 1
    if problem.spec.goal == "minimize":
        sign = -1
    main, *slopes = (target.value(psi) for target in targets[: len(columns)])
    if not any(slopes):
        return "treat everyone" if sign * main > 0 else "treat no one"
    terms = "".join(
        f" {'+' if slope > 0 else '-'} {abs(slope):.4g}*{name}"
        for slope, name in zip(slopes, columns[1:], strict=True)
        if slope
    )
    return f"treat if {main:.4g}{terms} {'>' if sign > 0 else '<'} 0"


def _with_checks(estimate: Estimate, setup: Setup, warnings: list[str]) -> Estimate:
    problem, rows, designs = setup.problem, setup.rows, setup.problem.sample.designs
    base, p = treatment_model(problem.spec)(rows.block)[1], rows.nuisance.probability
    balance = diagnostics.WeightSums.of(rows.h, rows.a, p, base, base * np.abs(rows.a - p))
    support = diagnostics.support_sums(rows.b, rows.a, rows.base)
    diagnostics.warn_of_few_subjects(problem.sample.n_subjects, setup.layout.k, warnings)
    found = balance.judge(
        designs["covariates"].columns, diagnostics.UNDER_OVERLAP_WEIGHTS, warnings
    )
    found |= diagnostics.judge_support(support, designs["modifiers"].columns, warnings)
    estimate = replace(estimate, diagnostics=found)
    try:
        value = cross_fitted_value(problem)
    except EstimationError as error:
        warnings.append(f"The rule's value is not given. Without one fold: {error.cause}")
        return estimate
    what = "rate" if problem.spec.exposure else "mean"
    title = f"The {what} of {problem.spec.outcome} under each policy, cross-fitted"
    return replace(estimate, details=estimate.details | {"value": value}, tables={title: value})


MODEL = Model(fit, restore, tuple(method for method in METHODS if method != "upos"), describe)
