"""Which of the rule's coefficients are penalized.

Shrinking a confounder out of the treatment-free model biases the blip, unless the propensity model
makes up for it. So a term is left free if it is no candidate, or if a fitted propensity lacks it.
"""

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.errors import some
from pgest.models.base import Problem
from pgest.models.layout import Layout
from pgest.models.rule.solve import Solver
from pgest.numerics.glm import NoMaximumError
from pgest.numerics.linalg import first_dependence
from pgest.spec.rule import RuleSpec

BLAMED = 0.1  # of the largest part that any term has in a separation


def as_published(layout: Layout) -> Bools:
    """(p,): all but the intercept, the main effect, and the terms in `keep` on both sides."""
    candidates = layout.penalized[: layout.k]
    penalized = np.ones(len(layout.terms), dtype=bool)
    penalized[: layout.k] = candidates
    penalized[layout.k + layout.blip] = candidates
    return penalized


def sparing_confounders(
    problem: Problem[RuleSpec], solver: Solver, wide: bool, warnings: list[str]
) -> Bools:
    """(p,): `as_published`, less the possible confounders that the data allow to be free."""
    layout, design = solver.layout, problem.sample.designs["covariates"]
    published = as_published(layout)
    terms = np.concatenate([np.full(layout.k, -1), design.term_of_column])
    spared = published & solver.rows.estimable & _possible_confounders(problem, layout)
    while spared.any():
        blocked, why = _obstacle(solver, terms, ~published, spared, wide)
        if not blocked.any():
            break
        names = some([f"'{design.terms[term]}'" for term in np.unique(terms[blocked])])
        warnings.append(
            f"The outcome model penalizes {names}, which cannot be left free because {why}. "
            "Confounding by such a term is removed only if the propensity model is right."
        )
        spared &= ~blocked
    return published & ~spared


def _possible_confounders(problem: Problem[RuleSpec], layout: Layout) -> Bools:
    """(p,): the treatment-free terms that are no candidates, or are not in a fitted propensity."""
    designs = problem.sample.designs
    design = designs["covariates"]
    wanted = np.ones(len(design.columns), dtype=bool)
    wanted[layout.blip] = False
    if "propensity" in designs:
        wanted |= ~np.isin(design.columns, designs["propensity"].columns)
    wanted = np.isin(design.term_of_column, design.term_of_column[wanted])  # in whole terms
    return np.concatenate([np.zeros(layout.k, dtype=bool), wanted])


def _obstacle(
    solver: Solver, terms: Ints, fixed: Bools, spared: Bools, wide: bool
) -> tuple[Bools, str]:
    """The `spared` columns (p,), in whole `terms` (p,), that cannot be free beside the `fixed`
    ones, and why. A fault of the fixed ones alone is left for the fit to refuse.
    """
    rows, free = solver.rows, fixed | spared
    used = rows.base > 0
    if wide and free.sum() > used.sum() / 2:
        return spared, "the rows are too few"
    order = np.concatenate([np.flatnonzero(fixed), np.flatnonzero(spared)])
    x = rows.x[np.ix_(used, order)]
    if dependent := first_dependence(x.T @ x):
        return spared & (terms == terms[order[dependent[0]]]), "of collinearity"
    try:
        solver.maximum(rows.base, np.zeros(len(free)), free)
    except NoMaximumError as error:
        direction = error.direction
        # A term's part is how far it moves the rows, which no choice of its coding changes.
        suspects = np.unique(terms[spared])
        parts = np.array([(rows.x[:, terms == t] @ direction[terms == t]).std() for t in suspects])
        blamed = suspects[parts >= BLAMED * parts.max()]
        return spared & np.isin(terms, blamed), "of separation, as by a level with no events"
    return np.zeros_like(spared), ""
