"""Check each cell's exact truth against its oracle, on two million subjects. Exit 1 if one is off.

python -m studies.robustness.truths
"""

import sys
from dataclasses import replace

import numpy as np

from studies.robustness.cell import Cell
from studies.robustness.features import CELLS
from studies.runner import generator

BATCHES, SUBJECTS = 40, 50_000
MOST_ERRORS = 4.5  # Monte Carlo standard errors, wide enough for some eighty comparisons


def simulated_truth(cell: Cell) -> tuple[float, float]:
    """The oracle's value, and its Monte Carlo standard error."""
    design = replace(cell.design, n=SUBJECTS)
    values = [cell.estimand.oracle(design, generator(1, cell.name, j)) for j in range(BATCHES)]
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(BATCHES))


def main() -> int:
    wrong = 0
    for cell in CELLS:
        value, error = simulated_truth(cell)
        agrees = abs(value - cell.truth) <= MOST_ERRORS * error + 1e-9  # an oracle can be exact
        wrong += not agrees
        mark = "ok" if agrees else "WRONG"
        print(f"{mark:5} {cell.truth:10.4g} {value:10.4g} ± {error:<8.2g} {cell.name}", flush=True)
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
