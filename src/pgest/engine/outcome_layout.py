"""Whether the outcome is laid out as a model of each visit's own outcome needs it."""

from typing import Any

import numpy as np

from pgest.data.problem import Problem
from pgest.data.sample import Block
from pgest.errors import InputError

LEAST_COPIES = 5  # subjects; fewer may have the same outcome at each visit by chance
NEARLY_ALL = 0.98


def require_outcome_by_visit(problem: Problem[Any]) -> None:
    """Refuse one final outcome that is copied to each of a subject's rows.

    It holds the effects of the later treatments too, which would be credited to the earlier ones.
    """
    if not problem.is_fresh or not problem.summary.is_panel:
        return
    copies, varying, switching = problem.sample.total(_survey)
    # A rare event leaves most subjects at 0 throughout, so the commonest value tells nothing.
    telling = sum(copies.values()) - max(copies.values(), default=0)
    if switching and telling >= LEAST_COPIES and telling >= NEARLY_ALL * (telling + varying):
        raise InputError(
            f"The outcome '{problem.spec.outcome}' is the same on every row of a subject, so it is "
            f"one final outcome. model: {problem.spec.model} needs each visit's own, and would "
            "credit a treatment with the effects of the later ones.",
            "Use model: msm, which takes a final outcome, or keep one decision for each subject.",
        )


def _survey(block: Block) -> tuple[dict[float, int], int, int]:
    """Of the subjects with several outcomes: how many have each value throughout, how many have
    outcomes that vary, and how many have treatments that do.
    """
    first = block.starts[:-1]
    several = np.add.reduceat(np.isfinite(block.outcome), first, dtype=int) > 1
    low, high = np.fmin.reduceat(block.outcome, first), np.fmax.reduceat(block.outcome, first)
    values, counts = np.unique(low[several & (low == high)], return_counts=True)
    doses = np.add.reduceat(block.treatment, first)
    switching = int(((doses > 0) & (doses < block.sizes)).sum())
    copies = dict(zip(values.tolist(), counts.tolist(), strict=True))
    return copies, int((several & (low < high)).sum()), switching
