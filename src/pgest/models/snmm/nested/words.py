"""What a nested fit says of itself."""

from pgest.data import Problem
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT
from pgest.engine.wording import Wording, penalty_name, scale_phrase
from pgest.models.snmm.recipe import CRITERIA, SOURCE
from pgest.spec.snmm import SnmmSpec


def title(spec: SnmmSpec) -> str:
    parts = [
        spec.lags and f"lags 0 to {spec.lags}",
        spec.outcome_at == "last" and f"a final outcome, {'by time' if spec.by_time else 'pooled'}",
        spec.is_dose and f"{'quadratic' if spec.degree == 2 else 'linear'} in the dose",
        spec.needs.many_arms and f"each arm against {spec.treatment.reference}",
        spec.link == "log" and "log link",
    ]
    start = "G-estimation"
    if spec.penalty != "none" and spec.modifiers != ():
        start = f"Penalized G-estimation ({penalty_name(spec)}, by {CRITERIA[spec.criterion]})"
    return ", ".join([start, *(part for part in parts if isinstance(part, str))])


def estimand(problem: Problem[SnmmSpec], is_chosen_once: bool) -> str:
    spec, arms, name = problem.spec, problem.sample.arms, problem.spec.treatment.column
    what, rest = f"{name} = {arms[1]} against {arms[0]}", f"{name} = {arms[0]}"
    if dose := problem.summary.treatment.dose:
        what, rest = f"each unit of {name}", f"{name} = {dose['reference']:g}"
    elif len(arms) > 2:
        what = f"each arm of {name} against {arms[0]}"
    where = ""
    if spec.lags:
        where = f" at one visit on the outcome 0 to {spec.lags} steps later, with {rest} in between"
    elif spec.outcome_at == "last":
        where = f" at one visit on the final outcome, with {rest} at all later visits"
    elif is_chosen_once:
        where = " on the outcome at a visit, with whatever the earlier visits' treatments add"
    elif problem.summary.is_panel:
        where = " at one visit on the outcome at that visit, given the history"
    said = [f"This is the effect of {what}{where}, {scale_phrase(problem)}."]
    if spec.outcome_at == "last" and not spec.by_time:
        said.append("It is taken to be the same at every visit.")
    if spec.looks_ahead:
        said.append(
            "The later visits' effects are taken out by the model, so a modifier that it lacks "
            "there can bias the others."
        )
    average = "mean slope at the doses that were given" if spec.degree == 2 else "model's mean"
    lean = "it and the terms lean to those whose treatment is most uncertain"
    if spec.link == "log" and spec.modifiers != ():
        said.append("With modifiers, the mean of the log ratios is not the whole population's.")
    if spec.estimand == "population":
        lean = "all count alike"
    said.append(
        f"An {AVERAGE_EFFECT} is the {average}, over the rows that inform it, taken as fixed. "
        f"Where the modifiers miss some variation, {lean}."
    )
    return " ".join(said)


def exposure_note(spec: SnmmSpec) -> list[str]:
    if not spec.exposure:
        return []
    if spec.exposure_weights == "equal":
        return [
            f"Rows count equally, whatever their {spec.exposure} (exposure_weights: equal). That "
            "allows it to depend on treatment, but not to be ended by the events."
        ]
    return [
        f"Rows count in proportion to {spec.exposure} (exposure_weights: time). If that depends on "
        "treatment, the estimate rests on the outcome model."
    ]


def wording(spec: SnmmSpec, fit: FitRecord) -> Wording:
    kind = "multiplicative structural" if spec.link == "log" else "structural"
    method = f"We fitted a {kind} nested mean model by doubly robust G-estimation"
    if spec.lags:
        method += f", with effects on the outcome 0 to {spec.lags} steps later"
    elif spec.outcome_at == "last":
        which = "each time's" if spec.by_time else "one pooled"
        method += f", with {which} effect on the final outcome"
    if spec.is_dose:
        method += f", {'quadratic' if spec.degree == 2 else 'linear'} in the dose"
    qualifier = "That is for each visit." if spec.outcome_at == "last" else ""
    if spec.lags:
        qualifier = "That is at the same visit."
    elif spec.by_time:
        qualifier = f"That is for {fit.stages[0].name} alone."
    if spec.is_dose and spec.degree == 2:
        qualifier += " The effect is curved, and that is its mean slope at the doses given."
    return Wording(
        method,
        SOURCE,
        cause=f"one unit more of {spec.treatment.column}" if spec.is_dose else "",
        has_outcome_model=True,
        selection=[
            "The penalty acted on the unpenalized estimates, and the chosen terms were refitted"
        ],
        qualifier=qualifier.strip(),
    )
