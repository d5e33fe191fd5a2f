"""What a marginal structural model has taken the data to mean, in plain words."""

from pgest.arrays import Json
from pgest.errors import some
from pgest.models.base import Problem
from pgest.models.msm.layout import Rows
from pgest.models.msm.trend import Trend
from pgest.models.msm.weights import Weighting
from pgest.models.targets import AVERAGE_EFFECT, POPULATION_EFFECT
from pgest.models.wording import arms_phrase, population_phrase, scale_phrase
from pgest.spec.msm import MsmSpec


def describe(spec: MsmSpec) -> str:
    link = {"gaussian": "Linear", "poisson": "Log-linear", "binomial": "Logistic"}[spec.family]
    weights = "stabilised " * spec.stabilize + "inverse probability weights"
    return f"{link} marginal structural model, by {weights}"


def cause(problem: Problem[MsmSpec]) -> str:
    """What the treatment's term is the effect of."""
    treated = f"{problem.spec.treatment.column} = {problem.sample.arms[1]}"
    if problem.summary["occasions"]["max"] == 1:
        return arms_phrase(problem)
    return {
        "cumulative": f"each visit with {treated} so far",
        "current": f"{treated} at the current visit",
        "ever": f"having had {treated} at any visit so far",
    }[problem.spec.effect_of]


def estimand(problem: Problem[MsmSpec], rows: Rows, has_population_row: bool) -> str:
    spec, designs = problem.spec, problem.sample.designs
    if problem.summary["occasions"]["max"] == 1:
        outcome = ""
    elif problem.summary["final_outcome"]:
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
    problem: Problem[MsmSpec], weighting: Weighting, weights: Json, long_tail: bool
) -> list[str]:
    said = [
        f"Weights: mean {weights['mean']:.3g}, from {weights['min']:.3g} to {weights['max']:.3g}; "
        f"effective sample size {weights['effective_sample_size']:,.0f}."
    ]
    if long_tail:
        said.append(
            "The weights have a long tail. The default intervals allow for that by counting on "
            "fewer subjects than the sample suggests."
        )
    if problem.summary["occasions"]["max"] > 1 and not weighting.stops:
        said.append("Treatment never stops, so the propensity model is that of starting it.")
    return said


def trend_notes(trend: Trend) -> list[str]:
    said = []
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
    return said
