"""What a fit reports: a contrast's terms, each arm's own, and the average effects."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.models.base import Problem
from pgest.models.sparse_ipw.nuisance import by_label
from pgest.models.targets import AVERAGE_EFFECT, Comparison, Target, as_ratios, blip_targets
from pgest.spec.sparse_ipw import SparseIpwSpec


def contrast_of(problem: Problem[SparseIpwSpec]) -> Floats | None:
    """c (H,), as given. It is not rescaled, so [-1, 1] gives a difference."""
    given = problem.spec.contrast
    return np.array(by_label(given, problem.sample.arms, "contrast", 0.0)) if given else None


def comparisons(problem: Problem[SparseIpwSpec], n_fits: int) -> list[Comparison]:
    """The contrast, or else each arm against the first."""
    arms, contrast = problem.sample.arms, contrast_of(problem)
    rows = np.eye(len(arms))[1:] - np.eye(len(arms))[0] if contrast is None else [contrast]
    return [
        Comparison(
            " + ".join(arm for arm, weight in zip(arms, c, strict=True) if weight > 0),
            " + ".join(arm for arm, weight in zip(arms, c, strict=True) if weight < 0),
            c.tolist() if n_fits > 1 else [1.0],
        )
        for c in rows
    ]


def arm_targets(problem: Problem[SparseIpwSpec], active: Bools, mean_row: Floats) -> list[Target]:
    """For `active` (G, k). One comparison has the treatment's name, and an arm has `name[arm]`."""
    name, design = problem.spec.treatment.column, problem.sample.designs["modifiers"]

    def terms(label: str, blocks: Floats) -> list[Target]:
        own = blip_targets(label, design, active[blocks != 0].any(axis=0), mean_row)
        return [replace(t, weights=np.kron(blocks, t.weights)) for t in own]

    compared = comparisons(problem, len(active))
    targets, averages = [], []
    for one in compared:
        *own, average = terms(name, np.array(one.blocks))
        if len(compared) == 1:
            targets += own
        else:
            average = replace(average, name=f"{AVERAGE_EFFECT} [{one.arm} vs {one.against}]")
        averages.append(average)
    if len(active) > 1:
        for arm, blocks in zip(problem.sample.arms, np.eye(len(active)), strict=True):
            level, *slopes, _ = terms(f"{name}[{arm}]", blocks)
            targets += [replace(level, tested=False), *slopes]
    return targets + averages + as_ratios(averages, problem.spec.family)
