"""Terms that the data cannot inform: set aside before the fit, and counted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.sample import Block, Sample
from pgest.errors import some
from pgest.models.base import Problem
from pgest.models.holders import Holders, Informative
from pgest.numerics.linalg import independent_columns

P = TypeVar("P", bound=Problem[Any])

FEW_SUBJECTS = 5  # in an arm, for a candidate to enter a selection
ROWS_PER_COLUMN = 2  # with fewer in an arm, dependence comes from the data's width
GRAM_CHUNKS = 2


def dependent_columns(gram: Floats, columns: Sequence[str], order: Sequence[str]) -> list[str]:
    """Those of `order` that the ones before them determine, given the Gram of `columns`."""
    position = {column: j for j, column in enumerate(columns)}
    at = [position[column] for column in order]
    kept = independent_columns(gram[np.ix_(at, at)])
    return [column for column, on in zip(order, kept, strict=True) if not on]


def without_thin_modifiers(
    problem: P, informative: Informative, selects: bool, warnings: list[str]
) -> P:
    """Set aside the modifiers' columns that an arm does not inform, except those in `keep`.

    A model that `selects` also loses those that only a few subjects inform, since it would choose
    them for their noise. A factor's level that is set aside is pooled with the reference.
    """
    sample, design = problem.sample, problem.sample.designs["modifiers"]
    kept = sample.designs["keep"].columns
    if not problem.is_fresh or not design.terms:
        return problem
    support = Holders.of(sample, "modifiers", informative)
    fewest = np.maximum(np.minimum(FEW_SUBJECTS * selects, support.rows[:-1] // 8), 1)
    reasons = {}
    for j in np.flatnonzero((support.columns[:-1] < fewest[:, None]).any(axis=0)):
        reasons[design.columns[j]] = _fewest(sample, support.columns[:-1, j])
    for term, counts in support.references.items():
        if (counts[:-1] < fewest).any():
            why = f"pooled with the reference level, which has {_fewest(sample, counts[:-1])}"
            reasons.setdefault(design.columns[support.commonest(design, term)], why)
    left = [*kept, *(c for c in design.columns if c not in kept and c not in reasons)]
    if len(left) > 1 and support.rows.min() > ROWS_PER_COLUMN * len(left):
        for column in _dependent_in_an_arm(sample, informative, left):
            reasons[column] = "collinear with others in one arm"
    aside = [c for c in design.columns if c in reasons and c not in kept]
    if aside:
        warnings.append(
            f"One arm has too few subjects to inform {len(aside):,} of the "
            f"{len(design.columns) - 1:,} modifiers' columns, which were set aside: "
            f"{some([f'{column} ({reasons[column]})' for column in aside], 8)}. They still adjust "
            "for confounding. A factor's level that is set aside is pooled with its reference."
        )
        problem = problem.with_designs({"modifiers": design.without(aside)})
    enough = np.maximum(np.minimum(FEW_SUBJECTS, support.rows[:-1] // 8), 1)
    thin = {
        column: _fewest(sample, counts)
        for column, counts in zip(design.columns[1:], support.columns[:-1, 1:].T, strict=True)
        if column not in aside and (counts < enough).any()
    }
    if thin:
        warnings.append(
            f"Too few subjects inform {some([f'{name} ({n})' for name, n in thin.items()])}, so "
            "there is no interval or p-value for it, and its estimate is unreliable. Remove it "
            "from the modifiers, or merge rare categories."
        )
    least = int(support.columns[:-1, 1:].min())
    found = {"set_aside": aside, "thin": list(thin), "least_support": least}
    return replace(problem, summary=problem.summary | found)


def _fewest(sample: Sample, counts: Ints) -> str:
    arms = ("untreated", "treated") if len(counts) == 2 else [f"in '{a}'" for a in sample.arms]
    return f"{counts.min()} {arms[int(counts.argmin())]}"


def _dependent_in_an_arm(sample: Sample, informative: Informative, order: list[str]) -> list[str]:
    grams = partial(_arm_grams, "modifiers", len(sample.arms), informative)
    columns = sample.designs["modifiers"].columns
    # Columns that some subjects tell apart are told apart by all, which saves a pass.
    if not any(
        dependent_columns(g, columns, order) for g in sample.thinned(GRAM_CHUNKS).total(grams)
    ):
        return []
    whole, found = sample.total(grams), list[str]()
    for gram in whole:
        found += dependent_columns(
            gram, columns, [column for column in order if column not in found]
        )
    return found


def _arm_grams(name: str, n_arms: int, informative: Informative, block: Block) -> Floats:
    """(H, c, c): the design's Gram matrix on each arm's informative rows."""
    x, used = block.matrix(name), informative(block)
    return np.array(
        [own.T @ own for own in (x[used & (block.treatment == h)] for h in range(n_arms))]
    )
