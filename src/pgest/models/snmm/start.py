"""Where every λ starts, and whether the data identify the terms at all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.errors import EstimationError
from pgest.models.identify import require_independent
from pgest.models.snmm.products import CrossProducts, solve_among
from pgest.numerics.linalg import DEPENDENCE, first_dependence, profile
from pgest.numerics.penalties import Groups

FEWER_COVARIATES = "Remove terms from covariates or keep, or merge rare categories."
RIDGE = 0.3  # as a share of each candidate's own information


class Start(NamedTuple):
    """The unpenalized independence estimate (p,), or a ridge estimate if that is `singular`.

    `information` (m, m) is the candidates' Gram matrix under the weights |r|, net of the
    unpenalized terms. It is half of E[W̃] per row under independence, and symmetric.
    """

    theta: Floats
    singular: bool
    information: Floats


def find_start(products: CrossProducts, terms: Ints, names: Sequence[str]) -> Start:
    """`terms` and `names` (p,) are those of the `Layout`."""
    gram, cross = products.informed_gram[:-1, :-1], products.informed_gram[:-1, -1]
    candidates = np.flatnonzero(terms >= 0)
    # The treatment-free terms come first, so that the blame falls on a blip term only if it must.
    free = np.roll(np.flatnonzero(terms < 0), -(terms[: names.index("Intercept", 1)] < 0).sum())
    where = "the unpenalized part of the model"
    require_independent(
        gram[np.ix_(free, free)], [names[j] for j in free.tolist()], where, FEWER_COVARIATES
    )
    order = np.concatenate([candidates, free])
    information = profile(gram[np.ix_(order, order)], len(candidates))
    for group in Groups(terms[candidates]).slices:
        size = np.sqrt(np.diag(gram)[candidates[group]])
        values, vectors = np.linalg.eigh(information[group, group])
        if values[0] <= DEPENDENCE * size.max() ** 2 or not size.all():
            name = names[int(candidates[group][np.abs(vectors[:, 0]).argmax()])]
            raise EstimationError(
                f"The term '{name}' cannot be estimated: the modifier does not vary among the "
                "treated rows, or among the untreated.",
                "Remove it from modifiers, or merge its rare categories.",
            )
    singular = bool(first_dependence(gram))
    if singular:
        ridge = np.zeros(len(terms))
        ridge[candidates] = RIDGE * np.diag(information)
        theta = np.linalg.solve(gram + np.diag(ridge), cross)
    else:
        theta = solve_among(products.weighting[0], np.ones(len(terms), dtype=bool))
    _require_residuals(products, theta)
    return Start(theta, singular, information)


def _require_residuals(products: CrossProducts, theta: Floats) -> None:
    if not np.isfinite(theta).all():
        raise EstimationError("The estimating equations are singular.", FEWER_COVARIATES)
    if products.loss(theta[None])[0] <= 1e-12 * products.loss_gram[-1, -1]:
        raise EstimationError(
            "The outcome is constant, or an exact function of the treatment and the covariates.",
            "Check the outcome, and remove any covariate that is a copy of it or computed from it.",
        )
