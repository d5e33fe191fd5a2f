"""Whether the ways in which follow-up ends can bias the hazards."""

from functools import partial
from itertools import compress

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.errors import some
from pgest.models.msm.survival.follow_up import FollowUp, Timeline
from pgest.numerics.distributions import two_sided_p
from pgest.spec.msm import MsmSpec
from pgest.subjects import last_rows, positions

MUCH_DROPOUT = 0.1  # of an interval's subjects, which can raise its hazard by a twentieth
FEWEST_LEAVING = 20
RELATED = 0.002  # a p-value, times the number of covariates


def judge_leaving(problem: Problem[MsmSpec], follow_up: FollowUp, timeline: Timeline) -> None:
    untimed = problem.sample.total(_untimed_dropouts)
    if (share := untimed / (untimed + follow_up.at_risk.sum())) > MUCH_DROPOUT:
        warn(
            "coarse-dropout",
            f"In an average interval {share:.0%} drop out. If an event before a dropout in the "
            f"same interval would have been counted, the hazards are about {share / 2:.0%} too "
            "high. Give the exact times, with time: {start, stop}, or use shorter intervals.",
        )
    if follow_up.unweighted[: timeline.intervals - 1].sum() < FEWEST_LEAVING:
        return
    if related := _related_to_leaving(problem, timeline.intervals - 1):
        warn(
            "unweighted-leaving",
            f"Whose rows end early on an outcome of 0 depends on {some(related)}. If that predicts "
            "the event, the risks are biased. Add it to baseline if it is fixed at entry, as the "
            "year of entry is. Otherwise leave those last outcomes empty, and set censoring.",
        )


def _untimed_dropouts(block: Block) -> int:
    return int((np.isnan(block.outcome) & (block.panel.roles.get("share", 0.0) == 0)).sum())


def _related_to_leaving(problem: Problem[MsmSpec], intervals: int) -> list[str]:
    """The covariates' columns, other than the baseline's, that predict an unweighted end.

    Each has a log-rank score over the first `intervals`: Σ (e − ē)·x among an interval's survivors,
    where e marks those who end there. Its variance is Σ ē(1 − ē)·(x − x̄)².
    """
    sums = problem.sample.total(partial(_interval_sums, intervals))
    x, squares, leaving = sums[:, sums[0, :, 0] > 0]
    n, rate = x[:, :1], leaving[:, :1] / x[:, :1]  # the first column is the intercept
    score = (leaving - rate * x).sum(axis=0)
    variance = (rate * (1 - rate) * (squares - x**2 / n)).sum(axis=0)
    names, modelled = problem.designs["covariates"].columns, problem.designs["baseline"].columns
    p_values = two_sided_p(score / np.sqrt(np.where(variance > 1e-8, variance, np.inf)))
    return [
        name for name in compress(names, len(names) * p_values < RELATED) if name not in modelled
    ]


def _interval_sums(intervals: int, block: Block) -> Floats:
    """(3, intervals, p): Σ x, Σ x² and Σ e·x over those who survive each interval."""
    interval = positions(block.starts)
    ends = last_rows(block.starts)
    used = (block.outcome == 0) & (interval < intervals)
    total = partial(np.bincount, interval[used], minlength=intervals)
    columns = (x[used] for x in block.matrix("covariates").T)
    sums = [[total(x), total(x**2), total(x * ends[used])] for x in columns]
    return np.moveaxis(np.array(sums), 0, -1)
