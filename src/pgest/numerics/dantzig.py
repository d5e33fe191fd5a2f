"""The Dantzig selector, as a linear program that keeps its basis between thresholds."""

from typing import Any

import numpy as np

from pgest.arrays import Floats


class DantzigSelector:
    """Minimize ‖x‖₁ subject to |b − A·x| ≤ t in each entry, for one A (p, p) and many b and t.

    Problem j leaves out row and column j, and has column j of A as its b.
    """

    def __init__(self, matrix: Floats) -> None:
        import highspy

        self._matrix, p = matrix, len(matrix)
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._bases: dict[int, Any] = {}
        self._solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        for option in ("presolve", "parallel"):
            solver.setOptionValue(option, "off")
        # The variables are the positive parts of x, then the negative parts.
        none = np.zeros(0, dtype=np.int32)
        unbounded = np.full(2 * p, np.inf)
        solver.addCols(
            2 * p, np.ones(2 * p), np.zeros(2 * p), unbounded, 0, none, none, np.zeros(0)
        )
        starts = np.arange(p, dtype=np.int32) * 2 * p
        columns = np.tile(np.arange(2 * p, dtype=np.int32), p)
        values = np.hstack([matrix, -matrix]).ravel()
        solver.addRows(p, np.zeros(p), np.zeros(p), len(values), starts, columns, values)

    def solve(self, j: int, threshold: Floats) -> Floats:
        """x (p,) with x_j = 0, for t (p,); NaN if no x meets the constraints."""
        solver, p = self._solver, len(self._matrix)
        slack = np.where(np.arange(p) == j, np.inf, threshold)
        upper = np.where(np.arange(2 * p) % p == j, 0, np.inf)
        solver.changeColsBounds(2 * p, np.arange(2 * p, dtype=np.int32), np.zeros(2 * p), upper)
        target = self._matrix[:, j]
        for row, (low, high) in enumerate(zip(target - slack, target + slack, strict=True)):
            solver.changeRowBounds(row, low, high)
        if j in self._bases:
            solver.setBasis(self._bases[j])
        else:
            solver.clearSolver()
        solver.run()
        if solver.getModelStatus() != self._optimal:
            return np.full(p, np.nan)
        self._bases[j] = solver.getBasis()
        parts = np.array(solver.getSolution().col_value)
        return np.asarray(parts[:p] - parts[p:])
