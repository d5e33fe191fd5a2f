"""Values that are recorded once, and hold for a subject's later rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.errors import some
from pgest.spec.yaml_text import quoted
from pgest.subjects import positions, to_rows
from pgest.terms.evaluate import Values, is_missing

MOST = 0.8


def carried_forward(values: Values, starts: Ints) -> tuple[Values, int]:
    """With each empty cell taken from the subject's latest earlier one; and how many were."""
    missing, rows = is_missing(values), np.arange(starts[-1])
    latest = np.maximum.accumulate(np.where(missing, -1, rows))
    known = latest >= to_rows(starts[:-1], starts)
    return values[np.where(known, latest, rows)], int((missing & known).sum())


def is_first_row_only(missing: Bools, starts: Ints) -> bool:
    """Whether most subjects have the value on their first row, and it is on few others."""
    if not missing.any() or starts[-1] == len(starts) - 1:
        return False
    later = positions(starts) > 0
    return bool(missing[later].mean() > MOST and (~missing[~later]).mean() > MOST)


def carrying_advice(
    columns: Mapping[str, Values], names: Sequence[str], starts: Ints, carried: Sequence[str]
) -> tuple[list[str], str]:
    """Those of the `names` that are there on first rows alone, and what to say of them."""
    once = [name for name in names if is_first_row_only(is_missing(columns[name]), starts)]
    return once, (
        f"Only each subject's first row has {some([repr(name) for name in once])}. If that holds "
        f"for the later rows too, add carry_forward: [{', '.join(map(quoted, [*carried, *once]))}]."
    )
