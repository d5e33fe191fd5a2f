"""The risks and restricted means under never and always treating, from the fitted hazards.

Subject i has the hazard hᵢ(t) = expit(xᵢ(t)′θ) in interval t, with the treatment set. Its survival
is Sᵢ(t) = Π (1 − hᵢ(s)) over s ≤ t, and the risk is the mean of 1 − Sᵢ(t) over the subjects.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block, Sample
from pgest.data.sums import sum_of
from pgest.errors import EstimationError
from pgest.models.msm.equation import MsmEquations
from pgest.models.msm.means import Derived, Means, Sums, prediction_sums
from pgest.models.msm.survival.follow_up import Timeline
from pgest.nuisance.history import column_major
from pgest.numerics.glm import expit
from pgest.subjects import take_rows


class Risks(NamedTuple):
    """The `rows` of the results, with their `sampling` covariance (d, d) at a fixed θ.

    `curves` (2, H) are the risks after each interval, under never and under always treating.
    """

    rows: list[Derived]
    sampling: Floats
    curves: Floats


def point_name(arm: str, time: float) -> str:
    return f"risk[{arm}] at {time:.7g}"


def find_risks(sample: Sample, equations: MsmEquations, theta: Floats, timeline: Timeline) -> Risks:
    sums, curves = sample.total(partial(_block_sums, equations, theta, timeline))
    means = Means.of(sums)
    # For each arm, the positions of its risks at the points, and then of its restricted mean.
    position = np.arange(len(means.values)).reshape(2, -1)
    at_points = means.values[position[:, :-1]]
    if not ((at_points > 0) & (at_points < 1)).all():
        raise EstimationError(
            f"A fitted risk within {timeline.horizon} is 0 or 1, and so has no interval.",
            "Set another horizon, or a simpler time_trend.",
        )

    def of_each_arm(name: str, like: str, column: int) -> list[Derived]:
        pairs = zip(sample.arms, position[:, column], strict=True)
        return [means.contrast(f"{name}[{arm}]", like, {j: 1}) for arm, j in pairs]

    def between_arms(name: str, like: str, column: int) -> Derived:
        return means.contrast(name, like, {position[0, column]: -1, position[1, column]: 1})

    at_horizon, restricted_mean = -2, -1
    rows = [
        *of_each_arm("risk", "binomial", at_horizon),
        between_arms("risk difference", "gaussian", at_horizon),
        between_arms("risk ratio", "poisson", at_horizon),
        *of_each_arm("restricted mean", "gaussian", restricted_mean),
        between_arms("restricted mean difference", "gaussian", restricted_mean),
    ]
    for arm, own in zip(sample.arms, position, strict=True):
        for t, j in zip(timeline.points, own[:-1], strict=True):
            point = means.contrast(point_name(arm, timeline.time(t)), "binomial", {j: 1})
            rows.append(point._replace(kind="curve"))
    return Risks(rows, means.sampling(rows), curves / sums[0][0])


def _block_sums(
    equations: MsmEquations, theta: Floats, timeline: Timeline, block: Block
) -> tuple[Sums, Floats]:
    """In batches of subjects, whose intervals up to the horizon are as many as the block's rows."""
    first, size = block.starts[:-1], max(len(block.steps) // timeline.intervals, 1)
    batches = np.split(first, range(size, len(first), size))
    return sum_of(_batch_sums(equations, theta, timeline, block, rows) for rows in batches)


def _batch_sums(
    equations: MsmEquations, theta: Floats, timeline: Timeline, block: Block, first: Ints
) -> tuple[Sums, Floats]:
    """The sums of each arm's risks at the points and restricted mean; and of its whole curve.

    `first` (n,) are the subjects' first rows. The derivative of a subject's risk, 1 − S(t), is
    S(t)·Σ h(s)·x(s) over s ≤ t. The restricted mean is the area under S by trapezoids, as if events
    came mid-interval: length·(H − Σ risk(t)), in which the horizon's own risk counts half.
    """
    weights, horizon = block.weights[first], timeline.intervals
    at_points = np.subtract(timeline.points, 1)
    widths = timeline.length * np.append(np.ones(horizon - 1), 0.5)
    has_events = ~np.isin(np.arange(horizon), equations.trend.empty)  # elsewhere the hazard is 0
    values, slopes, curves = [], [], []
    for arm in (0, 1):
        x = _design(equations, arm, horizon, block, first)
        hazards = expit(np.tensordot(theta, x, 1)) * has_events
        survival = np.cumprod(1 - hazards, axis=1)
        risks = 1 - survival
        slope = np.einsum("it,pit->tp", weights[:, None] * survival, np.cumsum(hazards * x, axis=2))
        values += [risks[:, at_points], timeline.length * horizon - risks @ widths]
        slopes += [slope[at_points], -widths @ slope]
        curves.append(weights @ risks)
    return prediction_sums(weights, np.column_stack(values), np.vstack(slopes)), np.array(curves)


def _design(equations: MsmEquations, arm: int, horizon: int, block: Block, first: Ints) -> Floats:
    """x (p, n, H): of each subject in each interval, with the treatment `arm` in all of them."""
    trend, intervals = equations.trend, np.tile(np.arange(horizon), len(first))
    rows = np.repeat(first, horizon)
    modifiers = take_rows(block.matrix("modifiers"), rows)
    baseline = take_rows(block.matrix("baseline"), rows)
    doses = arm * (intervals[:, None] + 1 if equations.form == "cumulative" else 1)
    steps = block.steps[rows] + intervals
    if trend.periods:  # as the fit's notes say, the last period's level goes on
        steps = np.minimum(steps, trend.periods[-1])
    x = column_major(doses * modifiers, baseline, trend.at(intervals, steps, modifiers))
    return x.T.reshape(-1, len(first), horizon)
