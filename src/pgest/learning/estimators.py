"""A user's scikit-learn estimator, in the place of the curves and the trees."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.errors import InputError
from pgest.learning.examples import Examples
from pgest.numerics.glm import logit

FLOOR = 0.002  # a predicted probability, or a rate over its mean; a forest can predict exactly 0


@dataclass(frozen=True)
class Estimator:
    """A fitted copy. It was given x, and then `arms` indicators, which are 0 in a prediction."""

    model: str
    fitted: Any
    family: str
    arms: int
    mean: float

    @classmethod
    def fit(
        cls, model: str, given: Any, examples: Examples, effects: Floats, train: Bools, seed: int
    ) -> "Estimator":
        """A continuous outcome is learned less the `effects` (N,), and any other beside the arm."""
        from sklearn.base import clone, is_classifier
        from sklearn.utils.validation import has_fit_parameter

        x, y, weights = examples.x[:, 1:], examples.y, examples.weights[train]
        if examples.family == "gaussian":
            y = y - effects
        elif examples.b.size:
            x = np.hstack([x, examples.arms])
        try:
            own = clone(given)
            unset = (k for k, v in own.get_params().items() if v is None)
            own.set_params(**{k: seed % 2**31 for k in unset if k.endswith("random_state")})
            if is_classifier(own) and (examples.family != "binomial" or (y % 1).any()):
                raise TypeError("it is a classifier, and this outcome needs a regressor")
            if is_classifier(own) and not hasattr(own, "predict_proba"):
                raise TypeError("it has no predict_proba")
            weighted = np.ptp(weights) > 0 and has_fit_parameter(own, "sample_weight")
            own.fit(x[train], y[train], **({"sample_weight": weights} if weighted else {}))
        except Exception as error:
            raise _failed(model, given, error) from error
        arms = x.shape[1] - examples.x.shape[1] + 1
        return cls(model, own, examples.family, arms, float(y[train].mean()))

    def predict(self, x: Floats) -> Floats:
        """(N,), without treatment and on the link's scale, for x (N, p)."""
        x = np.pad(x[:, 1:], ((0, 0), (0, self.arms)))
        try:
            if hasattr(self.fitted, "predict_proba"):
                mean = self.fitted.predict_proba(x) @ np.asarray(self.fitted.classes_, dtype=float)
            else:
                mean = np.asarray(self.fitted.predict(x), dtype=float).reshape(len(x))
            if not np.isfinite(mean).all():
                raise ValueError("some predictions are not finite")
        except Exception as error:
            raise _failed(self.model, self.fitted, error) from error
        if self.family == "binomial":
            return logit(np.clip(mean, FLOOR, 1 - FLOOR))
        if self.family == "poisson":
            return np.log(np.maximum(mean, FLOOR * (self.mean or 1)))
        return mean


def _failed(model: str, estimator: Any, error: Exception) -> InputError:
    return InputError(
        f"The learner of the {model}, {type(estimator).__name__}, failed: {error}".rstrip(".")
        + ".",
        "Give a scikit-learn regressor, or for a 0/1 response a classifier with predict_proba.",
    )
