"""Fits to a part of the subjects: one that chooses a model, and one that estimates it."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.caveats import collected
from pgest.data import Block, Problem
from pgest.data.parts import among
from pgest.engine.adapt import adapted
from pgest.engine.recipe import SUBSETS, Fitted, find_recipe, fit
from pgest.engine.screen import indistinct_columns, with_joined_terms_fittable
from pgest.errors import EstimationError
from pgest.spec.base import Spec


def choose_among(whole: Problem, spec: Spec, keep: Bools) -> Fitted:
    """The whole analysis, learners and search included, on the subjects to `keep` (n,)."""
    with collected():  # its warnings would repeat the whole fit's, or concern no reported number
        part = part_of(_as_read(whole, spec), keep)
        return fit(adapted(replace(part, as_read=part.designs)), False)


def estimate_among(whole: Problem, spec: Spec, chosen: Fitted, keep: Bools) -> Fitted:
    """The `chosen` modifiers with no penalty, on the subjects to `keep` (n,).

    The learned columns are the whole fit's. No row's own outcome went into them.
    """
    problem = _as_read(whole, spec).with_keys(**spec.implied_keys(), penalty="none")
    problem = find_recipe(spec).as_chosen(problem, chosen.solution, chosen.estimate)
    problem = with_joined_terms_fittable(part_of(problem, keep))
    learned = {
        name: problem.designs[name].joined(design.named(_learned(whole, name)))
        for name, design in whole.designs.items()
        if name in problem.designs
    }
    return fit(problem.with_designs(learned), False)


def _learned(problem: Problem, design: str) -> Collection[str]:
    read = {f.variable for own in problem.as_read.values() for t in own.coded for f in t.factors}
    return [t.name for t in problem.designs[design].coded if t.factors[0].variable not in read]


def _as_read(whole: Problem, stored: Spec) -> Problem:
    """A stored spec lists the propensity's default terms, which a small part may have to narrow."""
    given = stored.propensity
    default = tuple(dict.fromkeys(chain(stored.covariates, *stored.effect_lists().values())))
    if given.covariates == default:
        stored = stored.model_copy(
            update={"propensity": given.model_copy(update={"covariates": None})}
        )
    return replace(whole.unadapted(), spec=stored)


def part_of(problem: Problem, keep: Bools) -> Problem:
    """Without the columns that these subjects do not tell apart, such as a level that they lack."""
    sample, summary = among(problem.sample, keep), problem.summary
    if not sample.n_subjects:
        raise EstimationError("There are none.", "There are too few subjects to hold any out.")
    counts, censored = sample.total(partial(_counts, len(sample.arms)))
    if not counts.all():
        raise EstimationError(
            f"None of them has the treatment '{sample.arms[counts.argmin()]}'.",
            "There are too few such subjects to hold any out.",
        )
    summary = replace(
        summary,
        n_subjects=sample.n_subjects,
        n_rows=sample.n_rows,
        n_censored=int(censored),
        treatment=replace(summary.treatment, counts=counts.tolist()),
        set_aside=(),
        thin=(),
        infinite=(),
    )
    lost = {
        name: indistinct_columns(sample, name) for name in sample.designs if name not in SUBSETS
    }
    lost["modifiers"] |= lost["covariates"]
    designs = {
        name: design.without(lost.get(name, lost["modifiers"]))
        for name, design in sample.designs.items()
    }
    return replace(problem, sample=sample, summary=summary).with_designs(designs)


def _counts(n_arms: int, block: Block) -> tuple[Ints, int]:
    rows = np.bincount(block.treatment.astype(int), minlength=n_arms)
    return rows, int(np.isnan(block.outcome).sum())
