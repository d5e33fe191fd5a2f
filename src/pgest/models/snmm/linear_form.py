"""The G-estimating equations as weights on the rows' outcomes."""

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block
from pgest.engine.linear_form import LinearForm, LinearRows
from pgest.models.snmm.equation import SnmmEquations, SnmmRows, efficient_score
from pgest.numerics.linalg import side_by_side
from pgest.subjects import positions, subject_sums


def linear_rows(equations: SnmmEquations, block: Block, theta: Floats) -> LinearRows:
    """G = V⁻ᵀ·[r·B, H], and X = [A·B, H].

    Under independence A − π stands for A in X, as in double machine learning: π·B has no expected
    product with the same row's r. Under a working correlation r meets later rows' π, and A stays.
    """
    rows = equations.rows(block)
    instrument, residual = efficient_score(rows, theta, lambda values: values)
    if equations.alpha.any():
        weighted, treatment = _weigh_transposed(equations, rows, instrument.whole), rows.a
    else:
        weighted, treatment = instrument.whole, rows.a - rows.nuisance.probability
    regressors = side_by_side((treatment, rows.b), (1.0, rows.h))
    return LinearRows(block.starts, rows.weights, weighted, regressors, residual)


def _weigh_transposed(equations: SnmmEquations, rows: SnmmRows, values: Floats) -> Floats:
    """V⁻ᵀ times each subject's `values` (N, c). Sequential weighting's V⁻¹ is not symmetric."""
    if not equations.correlation.sequential:
        return equations.weigh(rows, values)
    position, result = positions(rows.starts), np.empty_like(values)
    for visit in range(position.max() + 1):
        column = equations.weigh(rows, 1.0 * (position == visit)[:, None])
        has_visit = np.diff(rows.starts) > visit
        result[position == visit] = subject_sums(column * values, rows.starts)[has_visit]
    return result


LINEAR_FORM = LinearForm(linear_rows, SnmmEquations.predictions)
