"""Which terms are penalized, and refusals for those that the data cannot tell apart."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.errors import EstimationError, some
from pgest.models.base import Problem
from pgest.numerics.glm import NoMaximumError
from pgest.numerics.linalg import first_dependence
from pgest.terms.design import Design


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


def require_events(problem: Problem[Any], sums: Floats) -> None:
    """Refuse an arm whose count or binary outcome never varies. `sums` (H, 2) are Σy and Σ(1 − y)
    in each arm, with y as a share of the trials.
    """
    for arm, (events, others) in zip(problem.sample.arms, sums, strict=True):
        if events == 0 or (others == 0 and problem.spec.family != "poisson"):
            raise EstimationError(
                f"The arm '{arm}' has {'only' if events else 'no'} events in "
                f"'{problem.spec.outcome}'. That is separation: a ratio is 0 or infinite, and no "
                "large-sample interval holds.",
                "Report the counts, or use an exact or Bayesian method for sparse data.",
            )


def candidate_terms(designs: Mapping[str, Design]) -> Ints:
    """Each blip column's term in the modifiers, (k,); −1 for the main effect and for `keep`."""
    blip, kept = designs["modifiers"], set(designs["keep"].columns)
    return np.where([column in kept for column in blip.columns], -1, blip.term_of_column)
