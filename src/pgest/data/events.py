"""What rows must be where follow-up ends at an event: consecutive intervals, and none after it."""

import numpy as np

from pgest.arrays import Bools
from pgest.data.files import Source
from pgest.data.plan import Plan
from pgest.data.read import Read
from pgest.errors import InputError
from pgest.subjects import positions, running_sums

AFTER_EVENT = "a visit of the wide file after the event"


def idle_rows(plan: Plan, read: Read, source: Source) -> Bools:
    """(N,): the visits that a wide file must have after an event, with no outcome in them.

    Any other row after an event is an error, as are a skipped interval and a third code.
    """
    name, order = plan.roles["outcome"], read.order
    outcome = read.columns[name]
    assert isinstance(outcome, np.ndarray)
    empty = np.isnan(outcome)

    def refuse(rows: Bools, fault: str, remedy: str) -> None:
        if rows.any():
            where = source.where(int(order.rows[rows.argmax()]))
            raise InputError(f"In {where}, {fault}; rows affected: {rows.sum():,}.", remedy)

    def follows(rows: Bools) -> Bools:
        return running_sums(1.0 * rows, order.starts) > rows

    refuse(
        ~empty & (outcome != 0) & (outcome != 1),
        f"the outcome '{name}' is neither 0 nor 1",
        "Code it as 1 in the interval of the event, 0 before, and empty at dropout. Leave a "
        "competing event empty to censor it, or code it as 1 to count either event.",
    )
    after = follows(outcome == 1)
    idle = after & empty & bool(source.by_visit)
    refuse(
        after & ~idle,
        f"a subject has a row after its event in '{name}'",
        "Follow-up ends at the first event. Remove the later rows, or in a wide file leave the "
        "later outcomes empty.",
    )
    skips = (np.diff(order.steps, prepend=0) > 1) & (positions(order.starts) > 0)
    refuse(
        skips & ~after & ~follows(empty),
        "the subject's interval before this one has no row",
        "Give a row for every interval at risk, or rows that meet, with time: {start, stop}. If "
        "all subjects share intervals of unequal length, set time.step: visit.",
    )
    return idle
