"""Which terms are penalized, and refusals for those that the data cannot tell apart."""

from collections.abc import Mapping, Sequence

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.errors import EstimationError, some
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


def candidate_terms(designs: Mapping[str, Design]) -> Ints:
    """Each blip column's term in the modifiers, (k,); −1 for the main effect and for `keep`."""
    blip, kept = designs["modifiers"], set(designs["keep"].columns)
    return np.where([column in kept for column in blip.columns], -1, blip.term_of_column)
