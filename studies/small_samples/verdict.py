"""Whether a cell meets its target."""

import math
from collections.abc import Sequence
from typing import Any

from studies.output import share, tallies
from studies.runner import Replicate
from studies.small_samples.cells import Cell


def judge(cell: Cell, replicates: Sequence[Replicate]) -> dict[str, Any]:
    """The cell's row of cells.csv. The rate is over all the replicates, refused ones too."""
    rate = share(cell.measure.counts(one.row) for one in replicates)
    return {
        "cell": cell.name,
        "measure": cell.target.rate,
        "target": str(cell.target),
        "passed": cell.target.is_met(rate) and not any(one.crash for one in replicates),
        "replicates": len(replicates),
        "rate": rate,
        "monte_carlo_error": math.sqrt(rate * (1 - rate) / len(replicates)),
        "not_given": share(not cell.measure.is_given(one.row) for one in replicates),
        **tallies(replicates),
    }
