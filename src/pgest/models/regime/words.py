"""What a regime says of itself, and its rules as they are applied by hand."""

import numpy as np

from pgest.arrays import Json
from pgest.data import Problem, Sample
from pgest.engine.formulas import formula, rule_as_text
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT
from pgest.engine.wording import Wording, penalty_name, scale_phrase
from pgest.errors import some
from pgest.models.regime.options import Rule
from pgest.models.regime.value import REGIME, USUAL
from pgest.models.snmm.recipe import CRITERIA
from pgest.spec.regime import RegimeSpec

SOURCE = (
    "Robins JM. Optimal structural nested models for optimal sequential decisions. In: Proceedings "
    "of the Second Seattle Symposium in Biostatistics. Springer; 2004."
)
NAMES_SAID = 15


def rule_text(sample: Sample, rule: Rule, goal: str, names_arms: bool) -> str:
    """For a stage's `sample`. With `names_arms`, even two arms are called by their names."""
    options, m = rule.options, len(rule.design.columns)
    count, scale = options.amounts.n_arms - 1, options.amounts.scale
    slopes, bend = rule.psi[: m * count].reshape(m, count) / scale, rule.psi[m * count :].sum()
    if options.span:
        (low, high), bend = options.span, bend / scale**2
        if options.sign * bend < 0:
            peak = formula(sample, slopes[:, 0] / (-2 * bend))
            return f"give the dose {peak}, but at least {low:g} and at most {high:g}"
        mean_slope = slopes[:, 0] + np.eye(m)[0] * bend * (low + high)
        return rule_as_text(sample, mean_slope, goal, (f"the dose {high:g}", f"{low:g}"))
    reference, *others = sample.arms
    if count == 1:
        return rule_as_text(
            sample, slopes[:, 0], goal, (others[0], reference) if names_arms else None
        )
    if not slopes[1:].any():
        return f"give everyone {sample.arms[np.append(0, options.sign * slopes[0]).argmax()]}"
    scores = [f"{arm}: {formula(sample, psi)}" for arm, psi in zip(others, slopes.T, strict=True)]
    which = "highest" if options.sign > 0 else "lowest"
    return f"give the arm with the {which} score, of {reference}: 0; {'; '.join(scores)}"


def title(spec: RegimeSpec) -> str:
    how = "backward G-estimation"
    if spec.penalty != "none":
        how = (
            f"backward penalized G-estimation ({penalty_name(spec)}, by {CRITERIA[spec.criterion]})"
        )
    return f"A treatment regime to {spec.goal} {spec.outcome}, by {how}"


def estimand(problem: Problem[RegimeSpec]) -> str:
    spec, arms, name = problem.spec, problem.sample.arms, problem.spec.treatment.column
    what = f"{name} = {arms[1]} against {arms[0]}"
    if problem.summary.treatment.dose:
        what = f"each unit of {name}"
    elif len(arms) > 2:
        what = f"each arm of {name} against that stage's reference"
    outcome = "total of the stages' outcomes" if spec.outcome_at == "sum" else "final outcome"
    lean = "it and the terms lean to those whose treatment is most uncertain"
    return (
        f"This is the effect of {what} at one stage on the {outcome}, when every later stage "
        f"follows its rule, {scale_phrase(problem)}. The later stages are allowed for by their "
        "models, so a modifier that one of those lacks can bias the earlier ones. An "
        f"{AVERAGE_EFFECT} is the model's mean over the subjects who had a choice at that stage, "
        "taken as fixed. Where the modifiers miss some variation, "
        f"{'all count alike' if spec.estimand == 'population' else lean}."
    )


def wording(spec: RegimeSpec, fit: FitRecord) -> Wording:
    stages, rules = fit.state["stages"], fit.document["rules"]
    selection = [
        f"Modifiers were selected at each stage with the {penalty_name(spec)} penalty, which acted "
        "on the unpenalized estimates, and the chosen terms were refitted"
    ]
    models = [_models(stage, bool(fit.data.treatment.dose)) for stage in stages]
    findings = [f"To {spec.goal} {spec.outcome}:"]
    findings += [f"At stage {name}, {rule}." for name, rule in rules.items()]
    if value := fit.document.get("value"):
        models.append(f"The regime's value was cross-fitted over {spec.folds} folds of subjects")
        findings += _gain(spec, value)
    qualifier = f"That is at {fit.stages[0].name}, if the later stages follow their rules."
    if spec.outcome_at == "sum":
        qualifier += " The outcome is the total over the stages."
    return Wording(
        f"We estimated a treatment regime of {len(stages)} stage{'s' * (len(stages) > 1)} by "
        "backward, doubly robust G-estimation",
        SOURCE,
        cause=f"one unit more of {spec.treatment.column}" if fit.data.treatment.dose else "",
        selection=selection,
        findings=findings,
        qualifier=qualifier * (len(stages) > 1),
        stage_models=models,
    )


def _models(stage: Json, is_dose: bool) -> str:
    terms = {
        name: some(design["terms"], NAMES_SAID) or "an intercept alone"
        for name, design in stage["designs"].items()
    }
    treatment = "the probability of treatment was taken as known"
    if "propensity" in terms:
        kind = "linear" if is_dose else "logistic"
        treatment = f"treatment was modelled by {kind} regression on {terms['propensity']}"
    return f"At stage {stage['name']}, {treatment}, and the outcome model had {terms['covariates']}"


def _gain(spec: RegimeSpec, value: Json) -> list[str]:
    at = value["policy"].index(f"{REGIME} less {USUAL}")
    gain, lower, upper = (value[key][at] for key in ("value", "lower", "upper"))
    if gain is None:
        return []
    return [
        f"Against {USUAL}, following these rules is estimated to change the mean of {spec.outcome} "
        f"by {gain:,.3g} ({100 * spec.inference.level:g}% interval: {lower:,.3g} to {upper:,.3g})."
    ]
