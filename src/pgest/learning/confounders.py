"""A quick check of a linear fit, for a confounder whose shape both of its models miss."""

from copy import copy
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.data.parts import among, at_most, gathered
from pgest.errors import some
from pgest.learning.curves import Curve, Curves, Screen
from pgest.learning.examples import Examples, Task
from pgest.learning.smooth import RidgeFit, add_curves
from pgest.numerics.distributions import two_sided_p

LEAST_ROWS, MOST_ROWS, SHARE = 5_000, 20_000, 0.02  # of a large sample
ROWS_PER_COLUMN, MOST_COLUMNS = 5, 250
SIZE = 0.002
EVIDENCE = 4.0  # the z of a curve in the outcome


def warn_of_nonlinear_confounder(problem: Problem, outcome: Task, treatments: list[Task]) -> None:
    """Find the curves that the outcome's model lacks, and test each in the models of treatment.

    To first order, the estimate's bias is their sum's covariance with A − π̂, over its variance.
    """
    rows = int(np.clip(SHARE * problem.sample.n_rows, LEAST_ROWS, MOST_ROWS))
    designs = problem.designs
    width = len(designs["covariates"].columns)
    width += (len(problem.sample.arms) - 1) * len(designs["modifiers"].columns)
    if not designs["covariates"].terms or width > MOST_COLUMNS:
        return
    part = among(problem.sample, at_most(problem.sample, rows, problem.spec.seed))
    if not part.n_rows or len((examples := Examples.of(outcome, part)).y) < ROWS_PER_COLUMN * width:
        return
    if outcome.family == "gaussian":
        examples = examples.standardized()[0]
    fit, screen = RidgeFit(examples, examples.weights), Screen(Curves(examples.x), examples.x)
    linear = copy(fit)
    add_curves(fit, screen, rounds=1)
    if not (gammas := fit.model().gammas):
        return
    shapes = partial(_shapes, screen.curves, gammas)
    is_clear = linear.evidence(shapes(examples.x)) > EVIDENCE
    p_values = np.ones(len(gammas))
    for task in treatments if is_clear.any() else ():
        treated = Examples.of(task, part)
        if len(treated.y) >= ROWS_PER_COLUMN * treated.x.shape[1] and np.ptp(treated.y):
            if task.family == "gaussian":
                treated = treated.standardized()[0]
            x = gathered(part, partial(_predictors, outcome, task))[0]
            z = RidgeFit(treated, treated.weights).evidence(shapes(x))
            p_values = np.minimum(p_values, two_sided_p(z) * is_clear.sum() * len(treatments))
    p_values[~is_clear] = 1
    if p_values.min() < SIZE:
        columns = designs["covariates"].columns
        found = [curve for curve, p in zip(gammas, p_values, strict=True) if p < SIZE]
        names = (" with ".join(columns[j] for j in (c.i, c.j) if j) for c in found)
        warn(
            "nonlinear-confounder",
            f"Both the outcome and the treatment depend on {some(list(dict.fromkeys(names)))} in a "
            f"way that linear terms miss (p = {p_values.min():.2g}). That can bias the estimates. "
            "Set learners: flexible, or add the terms that are missing.",
        )


def _shapes(curves: Curves, gammas: dict[Curve, Floats], x: Floats) -> Floats:
    """Each fitted curve, (N, c)."""
    return np.column_stack([curves.columns(curve, x) @ gamma for curve, gamma in gammas.items()])


def _predictors(outcome: Task, treatment: Task, block: Block) -> tuple[Floats]:
    return (outcome.predictors(block)[treatment.response(block)[1] > 0],)
