"""The risks and restricted means under never and always treating, from the fitted hazards.

Subject i has the hazard hᵢ(t) = expit(xᵢ(t)′θ) in interval t, with the treatment set. Its survival
is Sᵢ(t) = Π (1 − hᵢ(s)) over s ≤ t, and the risk is the mean of 1 − Sᵢ(t) over the subjects.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, Sample
from pgest.errors import EstimationError
from pgest.models.msm.equation import MsmEquations
from pgest.models.msm.means import Derived, Means, Sums, prediction_sums
from pgest.models.msm.survival.follow_up import Timeline
from pgest.numerics.glm import expit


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
    """The sums of each arm's risks at the points and restricted mean; and of its whole curve.

    The restricted mean is the area under S by trapezoids, as if events came mid-interval. So it is
    length·(H − Σ risk(t)), where the horizon's own risk counts half.
    """
    weights, horizon = block.weights[block.starts[:-1]], timeline.intervals
    values, slopes, curves = [], [], np.zeros((2, horizon))
    for arm in (0, 1):
        time_lost, lost_slope = np.zeros(len(weights)), np.zeros(len(theta))
        for t, (risk, slope) in enumerate(_risks(equations, theta, arm, horizon, block), start=1):
            curves[arm, t - 1] = weights @ risk
            width = timeline.length * (0.5 if t == horizon else 1)
            time_lost += width * risk
            lost_slope += width * slope
            if t in timeline.points:
                values.append(risk)
                slopes.append(slope)
        values.append(timeline.length * horizon - time_lost)
        slopes.append(-lost_slope)
    return prediction_sums(weights, np.column_stack(values), np.array(slopes)), curves


def _risks(
    equations: MsmEquations, theta: Floats, arm: int, horizon: int, block: Block
) -> Iterator[tuple[Floats, Floats]]:
    """After each interval: the subjects' risks (n,), and their weighted sum's derivative (p,).

    A subject's is ∂(1 − S(t))/∂θ = S(t)·Σ h(s)·x(s) over s ≤ t.
    """
    first, trend = block.starts[:-1], equations.trend
    modifiers, baseline = (block.matrix(name)[first] for name in ("modifiers", "baseline"))
    survival, pull = np.ones(len(first)), np.zeros((len(first), len(theta)))
    for interval in range(horizon):
        if interval not in trend.empty:  # where nobody has the event, the hazard is 0
            dose = arm * (interval + 1 if equations.form == "cumulative" else 1)
            steps = block.steps[first] + interval
            if trend.periods:  # as the fit's notes say, the last period's level goes on
                steps = np.minimum(steps, trend.periods[-1])
            over_time = trend.at(np.full(len(first), interval), steps, modifiers)
            x = np.hstack([dose * modifiers, baseline, over_time])
            hazard = expit(x @ theta)
            survival = survival * (1 - hazard)
            pull += hazard[:, None] * x
        yield 1 - survival, (block.weights[first] * survival) @ pull
