"""What a dropout's row must hold, and what stands in for the rest.

A subject who left before a visit has neither a treatment nor covariates there. The row then serves
the censoring model alone. That is valid unless dropout depends on the row's own treatment.
"""

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.plan import Plan
from pgest.subjects import positions, previous
from pgest.terms.evaluate import Values, is_missing
from pgest.terms.factors import columns_of

IMPLAUSIBLE = 7.0  # rows that were expected to differ, where none does; the chance is 0.001
REMEDY = (
    "A row with a missing outcome counts as dropout, and the terms of censoring.covariates must be "
    "known there. Use baseline values or earlier ones, such as lag(x, fill=0). Do not invent a "
    "treatment or covariates for that row: leave them empty."
)


def may_be_empty(plan: Plan) -> bool:
    """Whether a dropout's row may lack all but the censoring model's terms."""
    if plan.first_release or plan.spec.needs.outcome_first:
        return False
    used = (columns_of(factor.expression, lagged=False) for factor in plan.censoring_factors)
    return not any(plan.roles["treatment"] in columns for columns in used)


def with_stand_ins(values: Values, rows: Bools) -> Values:
    """The values, with the row before in place of each of `rows` (N,), which no model uses."""
    index = np.arange(len(rows))
    known = ~rows & ~is_missing(values)
    latest = np.maximum.accumulate(np.where(known, index, known.argmax()))
    return values[np.where(rows, latest, index)]


def filled_in(treatment: Floats, censored: Bools, seen: Bools, starts: Ints) -> str | None:
    """How the `censored` rows' treatments were filled in, if they are too alike to be real.

    They are judged against the `seen` rows at the same visit. All are (N,).
    """
    visit = positions(starts)
    fills = {"untreated": np.zeros(len(visit)), "treated as before": previous(treatment, starts)}
    for name, fill in fills.items():
        differs = treatment != fill
        if differs[censored].any():
            continue
        shares = np.bincount(visit, differs & seen) / np.maximum(np.bincount(visit, seen), 1)
        if shares[visit[censored]].sum() > IMPLAUSIBLE:
            return name
    return None
