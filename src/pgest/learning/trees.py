"""Boosted trees, for the steps and interactions that the smooth learner leaves."""

from typing import Any

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import InputError
from pgest.learning.examples import Examples

MOST_TREES, PATIENCE = 500, 10
LEAST_ROWS = 50  # on which to train, and on which to stop
OBJECTIVES = {"gaussian": "regression", "binomial": "cross_entropy", "poisson": "poisson"}
SETTINGS = {
    "num_leaves": 8,
    "learning_rate": 0.1,
    "extra_trees": True,
    "max_bin": 63,
    "feature_pre_filter": False,
    "boost_from_average": False,
    "verbosity": -1,
    # The folds run side by side instead, so no result depends on the number of threads.
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
}


def load_lightgbm() -> Any:
    try:
        import lightgbm
    except OSError as error:
        raise InputError(
            f"learners: flexible needs LightGBM, which cannot be loaded: {error}.",
            "Install the OpenMP library: libgomp1 on Debian or Ubuntu, and libomp on macOS.",
        ) from None
    return lightgbm


def boost(
    examples: Examples, x: Floats, start: Floats, train: Bools, stop: Bools, seed: int
) -> Any:
    """Trees in x (N, p) that add to the linear predictor `start` (N,), or None if none help.

    They grow on the `train` rows, for as long as they improve the fit on the `stop` rows.
    """
    if min(train.sum(), stop.sum()) < LEAST_ROWS or not np.ptp(x[train], axis=0).any():
        return None
    if examples.family == "poisson" and not (examples.y[train].any() and examples.y[stop].any()):
        return None
    lightgbm = load_lightgbm()
    settings = SETTINGS | {"objective": OBJECTIVES[examples.family], "seed": seed % 2**31}

    def rows(at: Bools, like: Any = None) -> Any:
        given = {"weight": examples.weights[at], "init_score": start[at], "reference": like}
        return lightgbm.Dataset(x[at].astype(np.float32), examples.y[at], params=settings, **given)

    booster = lightgbm.Booster(settings, grown := rows(train))
    booster.add_valid(rows(stop, grown), "stop")
    losses = [booster.eval_valid()[0][2]]
    while len(losses) <= MOST_TREES and len(losses) - np.argmin(losses) <= PATIENCE:
        if booster.update():  # no split is left
            break
        losses.append(booster.eval_valid()[0][2])
    booster.best_iteration = int(np.argmin(losses))
    return booster.free_dataset() if booster.best_iteration else None


def tree_sum(booster: Any, x: Floats) -> Floats:
    """(N,), on the link's scale."""
    if booster is None:
        return np.zeros(len(x))
    return booster.predict(x.astype(np.float32), raw_score=True, num_threads=1)
