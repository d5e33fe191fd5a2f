"""What a marginal structural model has taken the data to mean, in plain words."""

from pgest.arrays import Json
from pgest.data.problem import Problem
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT, POPULATION_EFFECT
from pgest.engine.wording import (
    LOK,
    Wording,
    arms_phrase,
    population_phrase,
    scale_phrase,
    schedule_notes,
)
from pgest.errors import some
from pgest.models.msm.equation import MsmEquations
from pgest.models.msm.layout import Outcomes
from pgest.spec.msm import MsmSpec


def for_report(spec: MsmSpec, fit: FitRecord) -> Wording:
    kind = "stabilised inverse" if spec.stabilize else "inverse"
    forms = {"current": " of the current treatment", "ever": " of having ever been treated"}
    model = f"{spec.family} marginal structural model{forms.get(spec.effect_of, '')}"
    method = f"We fitted a {model} with {kind} probability of treatment weights"
    if spec.truncate:
        method += f", truncated at the outer {100 * spec.truncate:.10g}% on each side"
    words = Wording(method, LOK, held_fixed="baseline")
    if fit.document.get("hazard"):
        words = words._replace(risk_set="at a visit, among those with no event before it")
    if not fit.data.is_panel:
        return words
    each_visit = f"each visit with {spec.treatment.column} = {fit.data.treatment.arms[1]}"
    return words._replace(cause=fit.document.get("cause", each_visit))


def cause(problem: Problem[MsmSpec]) -> str:
    """What the treatment's term is the effect of."""
    treated = f"{problem.spec.treatment.column} = {problem.sample.arms[1]}"
    if not problem.summary.is_panel:
        return arms_phrase(problem)
    return {
        "cumulative": f"each visit with {treated} so far",
        "current": f"{treated} at the current visit",
        "ever": f"having had {treated} at any visit so far",
    }[problem.spec.effect_of]


def estimand(problem: Problem[MsmSpec], rows: Outcomes, has_population_row: bool) -> str:
    spec, designs = problem.spec, problem.designs
    if not problem.summary.is_panel:
        outcome = ""
    elif problem.summary.final_outcome:
        outcome = " on the final outcome"
    elif rows.end_at_event:
        outcome = " on the hazard, which is a visit's risk among those with no event before it"
    else:
        outcome = " on the outcome at each visit"
    said = [
        f"This is the effect of {cause(problem)}{outcome}, {scale_phrase(problem)}, if treatment "
        f"were set for everyone in {population_phrase(problem)}."
    ]
    if designs["baseline"].terms and spec.family != "gaussian":
        said.append(
            f"The terms compare subjects who have the same {some(designs['baseline'].terms)}."
        )
    if designs["modifiers"].terms:
        said.append(f"The {AVERAGE_EFFECT} takes the analysed subjects' modifiers as fixed.")
    if has_population_row and designs["baseline"].terms:
        said.append(f"The {POPULATION_EFFECT} compares the means over the whole population.")
    return " ".join(said)


def notes(
    problem: Problem[MsmSpec], equations: MsmEquations, weights: Json, long_tail: bool
) -> list[str]:
    weighting, trend = equations.weighting, equations.trend
    said = [
        f"Weights: mean {weights['mean']:.3g}, from {weights['min']:.3g} to {weights['max']:.3g}; "
        f"effective sample size {weights['effective_sample_size']:,.0f}."
    ]
    if long_tail:
        said.append(
            "The weights have a long tail. The default intervals allow for that by counting on "
            "fewer subjects than the sample suggests."
        )
    if problem.summary.is_panel and not weighting.stops:
        said.append("Treatment never stops, so the propensity model is that of starting it.")
    if trend.empty:
        visits = some([str(visit + 1) for visit in trend.empty])
        said.append(f"The outcome is the same for all at visit {visits}, which compares nothing.")
    if trend.periods:
        said.append(
            "In some periods of the study there was no choice of treatment, so the marginal model "
            "also has a trend in the study's own time."
        )
    if trend.own:
        said.append("The marginal model gives each modifier a quadratic trend of its own.")
    return said + schedule_notes(problem, weighting.nuisance)
