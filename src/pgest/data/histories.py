"""What a model of later outcomes must know of each subject's earlier rows."""

from dataclasses import replace

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.caveats import warn
from pgest.data.order import Order
from pgest.data.plan import Plan
from pgest.subjects import positions, to_rows
from pgest.terms.factors import columns_of


def shared_entry(order: Order) -> int | None:
    """The step at which most subjects enter, if there is one."""
    steps, counts = np.unique(order.steps[order.starts[:-1]], return_counts=True)
    return int(steps[counts.argmax()]) if 2 * counts.max() > counts.sum() else None


def since_entry(order: Order) -> Order:
    """Where entry is staggered, a final outcome's times count from each subject's own."""
    if shared_entry(order) is not None:
        return order
    return replace(order, steps=order.steps - to_rows(order.steps[order.starts[:-1]], order.starts))


def without_idle_steps(steps: Ints) -> Ints:
    """A time at which nobody has a row is no visit, and so no gap."""
    return np.searchsorted(np.unique(steps), steps)


def after_unknown_treatment(plan: Plan, order: Order, steps: Ints, keep: Bools) -> Bools:
    """(N,): the rows to `keep` that follow a visit whose treatment the model cannot see.

    That treatment confounds, if it has a later effect and is ever kept to. Where most subjects
    enter together, one who comes later is taken to have missed visits.
    """
    is_later = positions(order.starts) > 0
    follows_a_row = is_later & (np.diff(steps, prepend=0) == 1)
    is_known = follows_a_row & np.roll(keep, 1)
    if any(plan.roles["treatment"] in columns_of(factor.expression) for factor in plan.lags):
        is_known = follows_a_row  # a term has it, though its row was dropped
    entry = shared_entry(order)
    is_known |= ~is_later & (entry is None or order.steps <= entry)
    if count := int((unknown := keep & ~is_known).sum()):
        warn(
            "rows-set-aside",
            f"The treatments of {count:,} rows were not compared, because the visit before has no "
            "usable row, and its treatment could confound. Their outcomes still count.",
        )
    return unknown
