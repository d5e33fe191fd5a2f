"""The words that several models share, and the form in which each gives a report its own."""

from collections.abc import Sequence
from typing import NamedTuple

from pgest.data import Problem
from pgest.engine.targets import AVERAGE_EFFECT, POPULATION_EFFECT
from pgest.errors import some
from pgest.nuisance.two_arms import Nuisance
from pgest.spec.base import Spec

LOK = (
    "Lok JJ. How estimating nuisance parameters can reduce the variance (with consistent variance "
    "estimation). 2022."
)


class RiskCurves(NamedTuple):
    """By each strategy's label: its `risks` at the `times`, and its targets' names, by time."""

    times: Sequence[float]
    risks: dict[str, Sequence[float]]
    targets: dict[str, dict[float, str]]
    axis: str
    caption: str


class Wording(NamedTuple):
    """A model's own words, which the report and `predict` set into their sentences."""

    method: str  # a sentence of the methods paragraph, without its stop
    source: str = ""  # the work that it cites
    cause: str = ""  # what has the effect, unless it is one arm against another
    risk_set: str = ""  # among whom a rate or odds is, unless it is everyone
    after: str = ""  # when the effect is read, as "12 months", if it grows with time
    held_fixed: str = "modifiers"  # the design that the model's own ratios are conditional on
    has_outcome_model: bool = False
    propensity_rows: str = ""  # among whom treatment is modelled, unless it is everyone
    selects_predictors: bool = False  # whether a selected term need not modify the effect
    selection: Sequence[str] = ()  # more of the methods paragraph, after that on selection
    findings: Sequence[str] = ()  # more of the finding
    qualifier: str = ""  # a sentence on which effect the finding's average is
    stage_models: Sequence[str] = ()  # the nuisance models, if each stage has its own, and its λ
    risk_curves: RiskCurves | None = None


def penalty_name(spec: Spec) -> str:
    is_acronym = spec.penalty in ("scad", "mcp")
    return spec.penalty.upper() if is_acronym else spec.penalty.replace("-", " ")


def arms_phrase(problem: Problem) -> str:
    untreated, treated = problem.sample.arms
    return f"{problem.spec.treatment.column} = {treated} against {untreated}"


def scale_phrase(problem: Problem) -> str:
    """The scale of the effect, as "as a log odds ratio of y"."""
    outcome, exposure = problem.spec.outcome, problem.summary.columns.get("exposure")
    if problem.spec.family == "poisson":
        per = f" for each unit of {exposure}" if exposure else ""
        return f"as a log ratio of the rate of {outcome}{per}"
    if problem.spec.ratio:
        return f"as a log {problem.spec.ratio} of {outcome}"
    return f"as a difference in the mean of {outcome}, in its own units"


def population_phrase(problem: Problem) -> str:
    if problem.spec.weights:
        return f"the population that the weights in {problem.spec.weights} stand for"
    return "the population that the subjects were drawn from"


def visit_effect_estimand(problem: Problem, nuisance: Nuisance) -> str:
    """For a model of the effect of a row's treatment on the same row's outcome."""
    spec, is_panel = problem.spec, problem.summary.is_panel
    arms, scale = arms_phrase(problem), scale_phrase(problem)
    if nuisance.assigned_once:
        said = [
            f"Each subject's treatments follow from one choice, so this is the effect of {arms} on "
            f"the outcome at a visit, with whatever the earlier visits' treatments add, {scale}. "
            "It is not an effect for each treated visit."
        ]
    elif is_panel:
        said = [
            f"This is the effect of {arms} at one visit on the outcome at that visit, given the "
            f"history, {scale}. It leaves out effects on later visits."
        ]
    else:
        said = [f"This is the effect of {arms}, {scale}."]
    if spec.family != "gaussian":
        said.append("The terms compare subjects who have the same covariates.")
    units = "visits" if is_panel else "subjects"
    if nuisance.treatment_times.closed or any(m.directions for m in nuisance.fitted[:1]):
        units += " with either treatment possible"
    elif spec.availability:
        units += " at which treatment was available"
    average = f"The {AVERAGE_EFFECT} is the model's mean over the analysed {units}, taken as fixed."
    if spec.estimand == "population":
        said.append(f"{average} Where the modifiers miss some variation, all count alike.")
    else:
        said.append(
            f"{average} Where the modifiers miss some variation, it and the terms lean to those "
            "whose treatment is most uncertain."
        )
    said.append(
        f"The {POPULATION_EFFECT} compares treating at all such {units.split()[0]} with treating "
        f"at none, in {population_phrase(problem)}."
        if is_panel
        else f"The {POPULATION_EFFECT} compares treating all such subjects with treating none, in "
        f"{population_phrase(problem)}."
    )
    said.append("It needs no modifier, and is unstable where the propensity nears 0 or 1.")
    return " ".join(said)


def schedule_notes(problem: Problem, nuisance: Nuisance) -> list[str]:
    """What the nuisance models were given beyond the spec's terms."""
    notes = []
    if nuisance.treatment_times.closed and problem.spec.needs.whole_histories:
        notes.append(
            "At some visits all who were at risk had the same treatment. Those are no decision, "
            "and have probability 1."
        )
    if nuisance.dropout_times.closed:
        notes.append("The censoring model leaves out the visits at which nobody, or all, drop out.")
    for model in nuisance.fitted:
        if added := model.fitted_extras():
            notes.append(f"The {model.design} model also has {some(added, 8)}.")
    return notes
