"""The effect of starting at some given times, among those who could then start."""

from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data.problem import Problem
from pgest.data.sample import Block
from pgest.engine.targets import Target
from pgest.errors import some
from pgest.models.initiation.equation import starts_treatment
from pgest.spec.initiation import InitiationSpec
from pgest.terms.design import Design
from pgest.terms.evaluate import Evaluator
from pgest.terms.factors import columns_of, has_lag
from pgest.terms.syntax import Node, parse, show

SHOWN_STARTS = 5
NEAREST_ROWS = 50  # at the least, over which the other modifiers are averaged


def by_start(problem: Problem[InitiationSpec], duration: float) -> list[Target]:
    """The other modifiers are at their mean over those still untreated at about that time."""
    spec, sample, column = problem.spec, problem.sample, problem.summary.columns["time"]
    if not spec.degree or not problem.is_fresh:
        return []
    at_risk, started = map(np.concatenate, sample.total(partial(_times, column)))
    quantiles = np.quantile(started, np.linspace(0, 0.9, SHOWN_STARTS), method="lower")
    starts = list(dict.fromkeys(spec.starts or quantiles.tolist()))
    slack = 0.05 * np.ptp(at_risk)
    if far := [f"{t:g}" for t in starts if not started.min() - slack <= t <= started.max() + slack]:
        warn(
            "extrapolation",
            f"Nobody starts treatment near {column} = {some(far)}, which is outside the observed "
            "starts, so the effect there is an extrapolation of the polynomial. Change starts.",
        )
    distances = np.abs(at_risk - np.array(starts)[:, None])
    nearest = min(NEAREST_ROWS, len(at_risk)) - 1
    radii = np.partition(distances, nearest, axis=1)[:, nearest]
    sums = sample.total(partial(_row_sums, sample.designs["modifiers"], column, starts, radii))
    return [
        Target(f"duration {duration:g} from {column}={start:g}", duration * row / row[0], "derived")
        for start, row in zip(starts, sums, strict=True)
    ]


def _time_of(column: str, block: Block) -> Floats:
    return block.panel.variables[show(Node("column", column))]


def _times(column: str, block: Block) -> tuple[list[Floats], list[Floats]]:
    """Of the chances to start, and of the starts."""
    (treated, weights), times = starts_treatment(block), _time_of(column, block)
    return [times[weights > 0]], [times[treated * weights > 0]]


def _row_sums(
    design: Design, column: str, starts: list[float], radii: Floats, block: Block
) -> Floats:
    """(s, k): Σ w·B over the chances to start near each start, with the time set to it."""
    weights, times = starts_treatment(block)[1], _time_of(column, block)
    nodes = {f.variable: parse(f.variable) for term in design.coded for f in term.factors}
    of_time = [
        v for v, node in nodes.items() if set(columns_of(node)) == {column} and not has_lag(node)
    ]
    sums = np.zeros((len(starts), len(design.columns)))
    for row, start, radius in zip(sums, starts, radii, strict=True):
        near = (weights > 0) & (np.abs(times - start) <= radius)
        if not (count := int(near.sum())):
            continue
        variables = {name: block.panel.variables[name][near] for name in nodes}
        moved = Evaluator(
            {column: np.full(count, float(start))}, np.array([0, count]), np.arange(count)
        )
        variables |= {name: np.asarray(moved.values(nodes[name])) for name in of_time}
        row[:] = weights[near] @ design.encode(variables, count)
    return sums
