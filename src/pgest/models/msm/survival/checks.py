"""What the hazard ratio and the risks assume beyond any marginal model, put to the data."""

from functools import partial

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.models.msm.checks import MISFIT, rivals_p_value
from pgest.models.msm.equation import MsmEquations, treatment_summary
from pgest.models.msm.survival.follow_up import FollowUp, Timeline
from pgest.nuisance.cumulative import Weighting, WeightRows
from pgest.spec.msm import MsmSpec
from pgest.subjects import positions, previous

COMMON = 0.1  # a hazard above which its odds are no longer near it
FEW_FOLLOWERS = 5


def check_hazards(problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats) -> Json:
    """Score tests of an effect that changes linearly with time, and of a smooth trend's shape."""
    trend = equations.trend
    last = max(trend.visits[-1], 1)
    drift = partial(_effect_over_time, equations.form, last)
    proportional = rivals_p_value(problem, equations, theta, [drift])
    if proportional is not None and proportional < MISFIT:
        warn(
            "hazards-not-proportional",
            f"The hazard ratio changes over follow-up (p = {proportional:.2g}). The one that is "
            "given is an average, and the risks, which take it as constant, may be biased. Try "
            "another effect_of, or fit a shorter follow-up.",
        )
    shape = None
    if trend.degree is not None:
        powers = [partial(_power_of_time, trend.degree + more, last) for more in (1, 2)]
        shape = rivals_p_value(problem, equations, theta, [_is_first, *powers])
    if shape is not None and shape < MISFIT:
        warn(
            "hazard-trend",
            f"The hazard does not follow the model's smooth trend over time (p = {shape:.2g}), "
            "which can bias the risks. Set time_trend: categories.",
        )
    return {"proportional_hazards_test": proportional, "trend_test": shape}


def _power_of_time(power: int, last: int, block: Block) -> Floats:
    """(N,), of the time as it runs from −1 in the first interval to 1 in the `last`."""
    return (2 * positions(block.starts) / last - 1) ** power


def _effect_over_time(form: str, last: int, block: Block) -> Floats:
    return treatment_summary(form, block) * _power_of_time(1, last, block)


def _is_first(block: Block) -> Floats:
    return 1.0 * (positions(block.starts) == 0)


def judge_decisions(problem: Problem[MsmSpec], weighting: Weighting) -> None:
    """Rows that span several intervals may be visits, between which nothing is decided."""
    within, unchanged = problem.sample.total(partial(_count_decisions, weighting))
    if within and unchanged:
        warn(
            "decisions-within-rows",
            "Treatment was taken to be decided in every interval, also within a row. If each row "
            "begins at a visit, and treatment can change only there, the weights are wrong: set "
            "time.decisions: rows. Otherwise set time.decisions: intervals, to confirm.",
        )


def _count_decisions(weighting: Weighting, block: Block) -> tuple[int, int]:
    """Of the decisions after entry: those within a row, and those that open one with no change."""
    if "opens" not in block.panel.roles:
        return 0, 0
    opens = block.panel.roles["opens"] > 0
    later = WeightRows(weighting, block).decided & (positions(block.starts) > 0)
    unchanged = block.treatment == previous(block.treatment, block.starts)
    return int((later & ~opens).sum()), int((later & opens & unchanged).sum())


def judge_follow_up(problem: Problem[MsmSpec], follow_up: FollowUp, timeline: Timeline) -> None:
    """Warn where the rows do not bear out the usual reading of the results."""
    if (hazard := follow_up.events.sum() / follow_up.at_risk.sum()) > COMMON:
        warn(
            "common-events",
            f"In an average interval {hazard:.0%} of those at risk have the event. The hazard "
            "ratio is a ratio of the odds of that, and so is further from 1 than a Cox model's. "
            "Report the risks, which are not affected, or use shorter intervals.",
        )
    followers = follow_up.followers[:, timeline.intervals - 1]
    for strategy, count in zip(("never", "always"), followers, strict=True):
        if count < FEW_FOLLOWERS:
            warn(
                "extrapolation",
                f"Fewer than {FEW_FOLLOWERS} subjects were {strategy} treated and are still at "
                f"risk at the horizon of {timeline.horizon}. The risk under that strategy rests on "
                "the form of the model. Consider an earlier horizon.",
            )
    time, entries = problem.summary.time, follow_up.entries
    if time and not time["dates"] and len(entries) > 1:
        late = sum(entries.values()) - entries[min(entries)]
        warn(
            "late-entry",
            f"{late:,} subjects begin at a later '{time['column']}' than the others. Follow-up is "
            "counted from each subject's own first row, which is right for calendar time. If they "
            "were already at risk before it, the risks are biased: leave them out.",
        )
