"""What a fit reports: a contrast's terms, each arm's own, and the average effects."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.models.base import Problem
from pgest.models.sparse_ipw.coordinates import Coordinates, contrast_of
from pgest.models.targets import AVERAGE_EFFECT, Comparison, Target, as_ratios, blip_targets
from pgest.spec.sparse_ipw import SparseIpwSpec


def comparisons(problem: Problem[SparseIpwSpec], coordinates: Coordinates) -> list[Comparison]:
    """The contrast, or else each arm against the first."""
    arms, contrast = problem.sample.arms, contrast_of(problem)
    rows = np.eye(len(arms))[1:] - np.eye(len(arms))[0] if contrast is None else [contrast]
    return [
        Comparison(
            " + ".join(arm for arm, weight in zip(arms, c, strict=True) if weight > 0),
            " + ".join(arm for arm, weight in zip(arms, c, strict=True) if weight < 0),
            coordinates.blocks(c).tolist(),
        )
        for c in rows
    ]


def arm_targets(
    problem: Problem[SparseIpwSpec], coordinates: Coordinates, active: Bools, mean_row: Floats
) -> list[Target]:
    """For θ's support `active` (G, k).

    One comparison has the treatment's name, and an arm has `name[arm]`. Under `differences`
    several comparisons have `name[arm vs first]`, and an arm's own slope is not a modifier's.
    """
    name, design = problem.spec.treatment.column, problem.sample.designs["modifiers"]
    differences = problem.spec.used_penalize == "differences"

    def terms(label: str, blocks: Floats) -> list[Target]:
        own = blip_targets(label, design, active[blocks != 0].any(axis=0), mean_row)
        return [replace(t, weights=np.kron(blocks, t.weights)) for t in own]

    compared = comparisons(problem, coordinates)
    targets, averages = [], []
    for one in compared:
        if len(compared) == 1:
            *own, average = terms(name, np.array(one.blocks))
        else:
            pair = f"[{one.arm} vs {one.against}]"
            *own, average = terms(name + pair, np.array(one.blocks))
            average = replace(average, name=f"{AVERAGE_EFFECT} {pair}")
        if len(compared) == 1 or differences:
            targets += own
        averages.append(average)
    if len(active) > 1:
        for arm, blocks in zip(problem.sample.arms, coordinates.arms, strict=True):
            level, *slopes, _ = terms(f"{name}[{arm}]", blocks)
            if differences:
                slopes = [replace(slope, modifier=None) for slope in slopes]
            targets += [replace(level, tested=False), *slopes]
    return targets + averages + as_ratios(averages, problem.spec.family)
