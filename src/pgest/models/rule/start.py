"""The initial estimate: the fit with every term, or a ridge fit where there is none."""

from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import EstimationError
from pgest.models.rule.coordinates import Coordinates
from pgest.models.rule.solve import Solver, no_solution
from pgest.spec.rule import RuleSpec

LARGEST_RIDGE = 0.3  # of a coefficient's own information; below that, the share is p/N


class Start(NamedTuple):
    """θ (p,) with every term."""

    theta: Floats
    is_ridge: bool


def initial_estimate(
    spec: RuleSpec,
    solver: Solver,
    penalized: Bools,
    coordinates: Coordinates,
    wide: bool,
    warnings: list[str],
) -> Start:
    may_shrink = spec.penalty != "none" and (penalized & solver.rows.estimable).any()
    solver.require_identified(~penalized if may_shrink else np.ones_like(penalized))
    null = solver.glm(solver.rows.base, np.zeros(len(penalized)), ~penalized)
    if not may_shrink:
        if (theta := _unpenalized(spec, solver, null)) is None:
            raise no_solution()
        return Start(theta, False)
    if spec.initial != "ridge":
        found = "the columns outnumber the rows" if wide else _attempt(spec, solver, null)
        if not isinstance(found, str):
            return Start(found, False)
        warnings.append(f"The initial estimate is a ridge fit, because {found}.")
    rows = solver.rows
    share = min(len(null) / len(rows.y), LARGEST_RIDGE)
    information = rows.curvature(rows.weights(null), null).information
    ridge = coordinates.ridge(information, share * penalized)
    if (theta := solver.iterate(null, np.ones_like(penalized), ridge)) is None:
        raise no_solution()
    return Start(theta, True)


def _attempt(spec: RuleSpec, solver: Solver, null: Floats) -> Floats | str:
    """The unpenalized θ (p,), or why there is none."""
    try:
        solver.require_identified(np.ones(len(null), dtype=bool))
        theta = _unpenalized(spec, solver, null)
    except EstimationError as error:
        return f"the fit with every term failed. {error.cause.removesuffix('.')}"
    return "the equations with every term did not converge" if theta is None else theta


def _unpenalized(spec: RuleSpec, solver: Solver, null: Floats) -> Floats | None:
    rows = solver.rows
    every = np.ones(len(null), dtype=bool)
    blip = np.arange(len(null)) < solver.layout.k
    plain = solver.glm(rows.base, null, every)
    if spec.initial != "a-learning":
        return solver.iterate(plain, every)
    theta = solver.newton(solver.glm(rows.prior * (1 - rows.a), plain, ~blip), blip)
    if theta is None or spec.penalty == "none":
        return theta
    return solver.iterate(theta, ~blip)  # the penalized equations weight β too
