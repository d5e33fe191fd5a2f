"""Refusals for terms that the data cannot tell apart, and the GLM fit that makes them."""

from collections.abc import Callable, Sequence

import numpy as np

from pgest.arrays import Floats
from pgest.errors import EstimationError, some
from pgest.numerics.glm import Curvature, NoMaximumError, maximize
from pgest.numerics.linalg import first_dependence


def require_independent(gram: Floats, names: Sequence[str], where: str, remedy: str) -> None:
    """Refuse a singular X′X (p, p), naming a column of X and those that determine it."""
    if not (found := first_dependence(gram)):
        return
    others = [f"'{names[j]}'" for j in found[1:] if names[j] != "Intercept"]
    fault = f"is collinear with {some(others)}" if others else "is constant"
    raise EstimationError(f"In {where}, the term '{names[found[0]]}' {fault}.", remedy)


def require_rows(n_rows: int, n_columns: int, where: str, remedy: str) -> None:
    if n_rows <= n_columns:
        raise EstimationError(
            f"{n_rows:,} rows cannot identify the {n_columns:,} unpenalized terms of {where}.",
            remedy,
        )


def separation(
    error: NoMaximumError, names: Sequence[str], where: str, remedy: str
) -> EstimationError:
    """Name the terms along which the likelihood keeps rising."""
    pull = np.abs(error.direction) * [name != "Intercept" for name in names]
    order = np.argsort(-pull)[: (pull > 0.1 * pull.max()).sum()]
    culprits = some(list(dict.fromkeys(f"'{names[j]}'" for j in order))) or "the intercept"
    return EstimationError(
        f"There is separation in {where}: some rows are predicted perfectly by {culprits}.", remedy
    )


def fit_glm(
    evaluate: Callable[[Floats], Curvature],
    names: Sequence[str],
    where: str,
    remedy: str,
    ridge: Floats | float = 0,
    quadratic: bool = False,
    blame_first: bool = False,
) -> Floats:
    """β (p,) by `maximize`, from 0. Collinearity and separation are refused, with their terms.

    Of some collinear terms the last is named, or with `blame_first` the first.
    """
    start = np.zeros(len(names))
    information = evaluate(start).information + ridge * np.eye(len(names))
    order = slice(None, None, -1 if blame_first else 1)
    require_independent(information[order, order], names[order], where, remedy)
    try:
        return maximize(evaluate, start, ridge, quadratic)
    except NoMaximumError as error:
        raise separation(error, names, where, remedy) from None
