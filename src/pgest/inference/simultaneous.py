"""A max-t band around the full-weight one-step estimates."""

from dataclasses import replace

import numpy as np

from pgest.inference.base import Answer, Request
from pgest.inference.onestep import onestep
from pgest.inference.regions import Band, Normal
from pgest.numerics.linalg import symmetric_power

MEANING = (
    "The terms' intervals hold all at once, for the model with every candidate, and so for any "
    "that were selected. The p-values are adjusted likewise."
)
DRAWS_AT_ONCE = 1000


def simultaneous(request: Request) -> Answer:
    """Normal multipliers on the subjects' scores give normal draws with the sandwich covariance,
    so the draws are made from that covariance, with no further pass over the data.
    """
    options = request.options.model_copy(update={"form": "centred"})
    system = request.system
    pointwise = onestep(None, replace(request, options=options, make_system=lambda: system))
    normal = pointwise.region
    assert isinstance(normal, Normal)
    members = system.candidate[: system.n_effects]
    covariance = normal.covariance[np.ix_(members, members)]
    errors = np.sqrt(np.diag(covariance))
    root = symmetric_power(covariance / np.outer(errors, errors), 0.5)
    rng = np.random.default_rng(request.seed)
    maxima = np.empty(options.draws)
    for part in np.split(maxima, range(DRAWS_AT_ONCE, options.draws, DRAWS_AT_ONCE)):
        part[:] = np.abs(rng.standard_normal((len(part), len(root))) @ root).max(axis=1, initial=0)
    if normal.dof:
        maxima /= np.sqrt(rng.chisquare(normal.dof, options.draws) / normal.dof)
    maxima.sort()
    band = Band(
        normal.center,
        normal.level,
        normal.covariance,
        normal.dof,
        members=members,
        maxima=maxima,
        support=normal.support,
    )
    settings = pointwise.settings | {"draws": options.draws, "seed": request.seed}
    return Answer(band, MEANING, settings, covers_dropped_terms=True)
