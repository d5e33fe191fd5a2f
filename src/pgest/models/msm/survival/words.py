"""What the results of a survival model mean, in sentences."""

from collections.abc import Sequence

from pgest.arrays import Json
from pgest.data import Problem
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT
from pgest.engine.wording import RiskCurves, Wording, population_phrase
from pgest.errors import some
from pgest.models.msm.equation import Trend
from pgest.models.msm.survival.follow_up import FollowUp, Timeline
from pgest.models.msm.survival.risks import point_name
from pgest.spec.msm import MsmSpec

SOURCE = (
    "Hernán MA, Brumback B, Robins JM. Marginal structural models to estimate the causal effect of "
    "zidovudine on the survival of HIV-positive men. Epidemiology. 2000."
)
COMPETING = (
    "Any competing event counts as censoring. The hazard is then cause-specific, and the risks are "
    "those if no competing event could occur, which overstate the share who will have the event."
)


def cause(problem: Problem[MsmSpec]) -> str:
    """What the treatment's term is the effect of."""
    treated = f"{problem.spec.treatment.column} = {problem.sample.arms[1]}"
    return {
        "cumulative": f"each interval with {treated} so far",
        "current": f"{treated} in the current interval",
        "ever": f"having had {treated} in any interval so far",
    }[problem.spec.effect_of]


def estimand(problem: Problem[MsmSpec], timeline: Timeline) -> str:
    spec, designs = problem.spec, problem.designs
    never, always = (f"{spec.treatment.column} = {arm}" for arm in problem.sample.arms)
    said = [
        f"This is the effect of {cause(problem)} on the hazard of {spec.outcome}, as a log hazard "
        f"ratio, if treatment were set for everyone in {population_phrase(problem)}, and nobody "
        "dropped out."
    ]
    if designs["baseline"].terms:
        said.append(
            f"The terms compare subjects who have the same {some(designs['baseline'].terms)}."
        )
    if designs["modifiers"].terms:
        said.append(f"The {AVERAGE_EFFECT} takes the analysed subjects' modifiers as fixed.")
    said.append(
        f"The risks and the restricted mean times without the event are the whole population's, "
        f"over {timeline.horizon} from the start of a subject's first analysed row. They compare "
        f"{always} in every interval with {never} in every interval."
    )
    return " ".join(said)


def notes(follow_up: FollowUp, timeline: Timeline, trend: Trend) -> list[str]:
    said = [
        f"There are {follow_up.events.sum():,} events in {follow_up.at_risk.sum():,} intervals at "
        "risk. The hazard ratio is the pooled logistic model's odds ratio, which is near a Cox "
        "model's if the event is rare in each interval.",
        COMPETING,
    ]
    if early := follow_up.unweighted[: timeline.intervals - 1].sum():
        said.append(
            f"The rows of {early:,} subjects end before the horizon's interval with an outcome of "
            "0. No weight makes up for them, so their leaving must be unrelated to their "
            "prognosis, given the baseline terms. For a study's closing date, put the time of "
            "entry in baseline if prognosis has changed with it. For dropout, leave the last "
            "outcome empty, and set censoring."
        )
    if trend.periods:
        said.append("Beyond the study's last period, the risks keep that period's level.")
    return said


def wording(spec: MsmSpec, fit: FitRecord, general: Wording) -> Wording:
    """`general` is the wording of any marginal structural model."""
    stored = fit.document["risks"]
    timeline = Timeline(**stored["timeline"])
    never, always = (f"{100 * curve[-1]:.3g}%" for curve in stored["curves"])
    method = general.method
    if spec.stabilize and fit.data.n_censored:
        method += ". The censoring weights were stabilised too"
    method += (
        f". Risks and restricted means over {timeline.horizon} were standardised to the subjects' "
        "baseline terms, and any competing event was treated as censoring"
    )
    finding = (
        f"Over {timeline.horizon}, the risk of {fit.data.outcome} is estimated at {always} if "
        f"everyone were always treated, and {never} if nobody ever were."
    )
    curves = _curves(fit, timeline, stored)
    return general._replace(
        method=method, source=SOURCE, findings=[finding, COMPETING], risk_curves=curves
    )


def _curves(fit: FitRecord, timeline: Timeline, stored: Json) -> RiskCurves:
    treatment = fit.data.treatment
    points = [timeline.time(t) for t in timeline.points]
    risks: dict[str, Sequence[float]] = {}
    targets: dict[str, dict[float, str]] = {}
    strategies = ("Never treated", "Always treated")
    for strategy, arm, curve in zip(strategies, treatment.arms, stored["curves"], strict=True):
        label = f"{strategy} ({treatment.column} = {arm})"
        risks[label] = [0.0, *curve]
        targets[label] = {time: point_name(arm, time) for time in points}
    return RiskCurves(
        [timeline.time(t) for t in range(timeline.intervals + 1)],
        risks,
        targets,
        f"Follow-up, in {timeline.unit}",
        "The share who would have had the event, with no dropout and no competing event.",
    )
