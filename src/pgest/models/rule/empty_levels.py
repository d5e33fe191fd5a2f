"""An unpenalized fit where a level of a covariate has no events, or only events.

The level's coefficient is infinite, its rows are fitted exactly, and they say nothing of the blip.
Moving every outcome a sliver toward the mean makes the coefficient finite, and leaves the others
at their limits to about four digits. So the equations keep a root, as inference needs.
"""

from dataclasses import replace

import numpy as np

from pgest.errors import some
from pgest.models.rule.rows import RuleEquations, RuleRows, Smoothing
from pgest.models.rule.solve import Solver
from pgest.numerics.glm import NoMaximumError
from pgest.terms.design import Design

SLIVER = 1e-4
# With ten times the sliver, a separated row's linear predictor moves by log 10, and others' barely.
MOVED = 0.1


def smoothing_for(
    equations: RuleEquations, solver: Solver, design: Design, warnings: list[str]
) -> Smoothing | None:
    """None unless there is separation, by treatment-free terms alone that are no modifiers."""
    rows, layout = solver.rows, solver.layout
    every = np.ones(len(layout.names), dtype=bool)
    zero = np.zeros(len(every))
    solver.require_identified(every)
    try:
        solver.maximum(rows.base, zero, every)
        return None
    except NoMaximumError:
        smoothing = Smoothing(SLIVER, float(np.average(rows.y, weights=rows.base)))
    fits = []
    for trial in (smoothing, smoothing._replace(share=10 * SLIVER)):
        smoothed = RuleRows(replace(equations, smoothing=trial), rows.block)
        try:
            fits.append(Solver(smoothed, layout).maximum(rows.base, zero, every))
        except NoMaximumError:
            return None
    change = fits[0] - fits[1]
    x = rows.x[rows.base > 0]
    moved = np.abs(change) * np.ptp(x, axis=0) > MOVED
    separated = np.abs(x @ change) > 10 * MOVED
    if moved[: layout.k].any() or moved[layout.k + layout.blip].any() or not separated.any():
        return None
    terms = np.unique(design.term_of_column[moved[layout.k :]])
    names = some([f"'{design.terms[term]}'" for term in terms])
    warnings.append(
        f"The outcome of {separated.sum():,} rows is predicted perfectly by {names}, as at a level "
        "with no events. They say nothing of the effect, and the treatment-free coefficients of "
        "such a term are not to be read. Merge its rare levels to avoid this."
    )
    return smoothing
