"""Trends that the weights do not balance, and that the marginal model must therefore hold."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import Block, Sample
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.msm.rows import MsmEquations
from pgest.models.msm.trend import Trend
from pgest.models.schedule import CLOCKS
from pgest.models.score_test import score_test
from pgest.models.system import System
from pgest.numerics.linalg import independent_columns
from pgest.spec.msm import MsmSpec

WORTH_ADDING = 0.05


def with_periods(problem: Problem[MsmSpec], equations: MsmEquations) -> MsmEquations:
    """If treatment is impossible or certain in some periods, no weight can balance the period."""
    closed = equations.weighting.nuisance.treatment_times.closed
    if equations.trend.degree == 0 or not any(cell.clock == CLOCKS[1] for cell in closed):
        return equations
    periods = sorted(problem.sample.total(_periods))
    return _widened(problem.sample, equations, replace(equations.trend, periods=periods))


def with_own_trends(
    problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats
) -> MsmEquations:
    """A modifier's drift over time looks like modification, since treatment adds up over time.

    `theta` solves the equations without such trends. Under `auto` a score test decides.
    """
    sample, wanted = problem.sample, problem.spec.modifier_trends
    names = sample.designs["modifiers"].columns[1:]
    if problem.first_release or not (wanted and names and len(equations.trend.visits) > 1):
        return equations
    wider = _widened(sample, equations, replace(equations.trend, own=names))
    added = len(wider.trend.names) - len(equations.trend.names)
    if wanted is True or not added:
        return wider if added else equations
    at = np.append(theta, np.zeros(added))
    tested = np.arange(len(at)) >= len(theta)
    system = System(sample, wider, at, len(at), ~tested, tested, equations.family == "gaussian")
    try:
        p_value = score_test(system, tested, "stacked").p_value
    except EstimationError:
        return equations  # too few subjects to test them are too few to fit them
    return wider if p_value < WORTH_ADDING else equations


def _periods(block: Block) -> dict[int, int]:
    return dict.fromkeys(np.unique(block.steps[np.isfinite(block.outcome)]).tolist(), 1)


def _widened(sample: Sample, equations: MsmEquations, trend: Trend) -> MsmEquations:
    """With the `trend`, less those of its new columns that add nothing to the untreated course."""
    k, trend = len(sample.designs["modifiers"].columns), replace(trend, spare=())
    gram = sample.total(partial(_gram, replace(equations, trend=trend)))
    kept = independent_columns(gram[k:, k:])[-len(trend.names) :]
    return replace(equations, trend=replace(trend, spare=np.flatnonzero(~kept).tolist()))


def _gram(equations: MsmEquations, block: Block) -> Floats:
    x = equations.design(block)
    return equations.curvature(np.zeros(x.shape[1]), block).information
