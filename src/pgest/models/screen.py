"""Terms that the data cannot inform: set aside before the fit, and counted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.sample import Block, Sample
from pgest.errors import some
from pgest.models.base import Problem
from pgest.models.holders import Holders, Informative
from pgest.models.logistic import design_gram
from pgest.numerics.linalg import independent_columns

P = TypeVar("P", bound=Problem[Any])

FEW_SUBJECTS = 5  # in an arm, for a candidate to enter a selection
ROWS_PER_COLUMN = 2  # with fewer in an arm, dependence comes from the data's width
COMMON, RARE = 3, 0.02  # a level is rare up to that many times the few, or that share of subjects
GRAM_CHUNKS = 2
COLLINEAR = "collinear with others in one arm"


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

    A model that `selects` also loses rare ones that only a few subjects inform, since it would
    choose them for their noise. A factor's level that is set aside is pooled with the reference,
    so a common level stays, lest it spoil that. Columns that stay, yet are thin, get no interval.
    """
    sample, design = problem.sample, problem.sample.designs["modifiers"]
    if not problem.is_fresh or not design.terms:
        return problem
    support = Holders.of(sample, "modifiers", informative)
    enough = np.maximum(np.minimum(FEW_SUBJECTS, support.rows[:-1] // 8), 1)
    if aside := _to_set_aside(sample, informative, support, enough if selects else 1):
        warnings.append(
            f"One arm has too few subjects to inform {len(aside):,} of the "
            f"{len(design.columns) - 1:,} modifiers' columns, which were set aside: "
            f"{some([f'{column} ({why})' for column, why in aside.items()], 8)}. They still adjust "
            "for confounding. A factor's level that is set aside shares its reference's effect."
        )
        problem = problem.with_designs({"modifiers": design.without(aside)})
        if COLLINEAR in aside.values():
            problem = _without_copies(problem, [c for c in aside if aside[c] == COLLINEAR])
    thin = {
        column: _fewest(sample, counts)
        for column, counts in zip(design.columns[1:], support.columns[:-1, 1:].T, strict=True)
        if column not in aside and (counts < enough).any()
    }
    eventless = _without_events(problem, informative)
    holders = dict(zip(design.columns, support.columns[-1].tolist(), strict=True))
    infinite = [column for column in eventless if holders[column] > _most_rare(sample, support)]
    thin = eventless | thin
    if thin:
        warnings.append(
            f"Too few subjects inform {some([f'{name} ({n})' for name, n in thin.items()])}, so "
            "there is no interval or p-value for it, and its estimate is unreliable. Remove it "
            "from the modifiers, or merge rare categories."
        )
    least = 0 if thin else int(support.columns[:-1, 1:].min())
    found = {"set_aside": list(aside), "thin": list(thin), "least_support": least}
    return replace(problem, summary=problem.summary | found | {"infinite": infinite})


def _without_copies(problem: P, suspects: list[str]) -> P:
    """The outcome model loses those of the `suspects` that its other columns fully determine."""
    sample, design = problem.sample, problem.sample.designs["covariates"]
    order = sorted(design.columns, key=lambda column: column in suspects)
    copies = dependent_columns(
        sample.total(partial(design_gram, "covariates")), design.columns, order
    )
    return problem.with_designs({"covariates": design.without(set(copies) & set(suspects))})


def _most_rare(sample: Sample, support: Holders) -> float:
    """The most subjects that a rare level has."""
    return float(max(COMMON * FEW_SUBJECTS * len(sample.arms), RARE * support.subjects[-1]))


def _to_set_aside(
    sample: Sample, informative: Informative, support: Holders, fewest: Ints | int
) -> dict[str, str]:
    """The columns, each with the reason. A rare one needs the `fewest` subjects in each arm."""
    design, kept = sample.designs["modifiers"], sample.designs["keep"].columns
    rare = _most_rare(sample, support)

    def is_thin(counts: Ints) -> bool:
        return bool((counts[:-1] < (fewest if counts[-1] <= rare else 1)).any())

    reasons = {
        column: _fewest(sample, counts[:-1])
        for column, counts in zip(design.columns[1:], support.columns.T[1:], strict=True)
        if is_thin(counts)
    }
    for term, counts in support.references.items():
        if is_thin(counts):
            why = f"pooled with the reference level, which has {_fewest(sample, counts[:-1])}"
            reasons.setdefault(design.columns[support.commonest(design, term)], why)
    left = [*kept, *(c for c in design.columns if c not in kept and c not in reasons)]
    if len(left) > 1 and support.rows.min() > ROWS_PER_COLUMN * len(left):
        for column in _dependent_in_an_arm(sample, informative, left):
            reasons[column] = COLLINEAR
    return {c: reasons[c] for c in design.columns if c in reasons and c not in kept}


def _without_events(problem: Problem[Any], informative: Informative) -> dict[str, str]:
    """The columns whose ratio is 0 or infinite, as their subjects in one arm all fare alike."""
    sample, design = problem.sample, problem.sample.designs["modifiers"]
    found: dict[str, str] = {}
    kinds = {"gaussian": [], "poisson": ["no events"], "binomial": ["no events", "only events"]}
    for kind in kinds[problem.spec.family] if design.terms else ():
        others = partial(_fares_otherwise, informative, kind, problem.spec.fixed_trials())
        support = Holders.of(sample, "modifiers", others)
        lacking = (support.columns[:-1] == 0).any(axis=0)
        for term, counts in support.references.items():
            lacking |= (design.term_of_column == term) & (counts[:-1] == 0).any()
        found |= {design.columns[j]: f"{kind} in one arm" for j in np.flatnonzero(lacking) if j}
    return found


def _fares_otherwise(informative: Informative, kind: str, trials: int, block: Block) -> Bools:
    if kind == "no events":
        return informative(block) & (block.outcome > 0)
    return informative(block) & (block.outcome < block.panel.roles.get("trials", trials))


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
