"""The equations of several arms or a dose, at one visit, as weights on the rows' outcomes."""

from pgest.arrays import Floats
from pgest.data import Block
from pgest.engine.linear_form import LinearForm, LinearRows
from pgest.models.snmm.nested.equation import NestedEquations


def linear_rows(equations: NestedEquations, block: Block, theta: Floats) -> LinearRows:
    """For the identity link and one stage, in which a row is paired with its own outcome."""
    rows = equations(block, theta)
    (stage,) = rows.stages
    weights = stage.pairs.weights[rows.used[:, 0]]
    return LinearRows(rows.starts, weights, rows.instrument, rows.gradient(), rows.residual)


LINEAR_FORM = LinearForm(linear_rows)
