"""Wald intervals for the selected model, as if it had been chosen beforehand."""

import numpy as np

from pgest.arrays import Floats
from pgest.inference.base import Answer, Request
from pgest.inference.regions import Normal
from pgest.inference.small_sample import correction
from pgest.models.system import System


def sandwich(request: Request) -> Answer:
    system, options = request.system, request.options
    small = correction(system, options.small_sample)
    covariance = system.sums(small.leverage).covariance(
        _bread(system, options.variance), options.variance
    )
    region = Normal(request.effects, options.level, small.factor * covariance, small.dof)
    meaning = "Each interval holds on its own, for a model that was chosen beforehand."
    if request.was_selected:
        meaning = (
            "These intervals ignore selection: the same data chose the modifiers, so they tend "
            "to be too narrow. To publish, use a method that is valid after selection."
        )
    settings = {"variance": options.variance, "small_sample": small.name}
    return Answer(region, meaning, settings, covers_dropped_terms=False)


def _bread(system: System, variance: str) -> Floats:
    """(k, p): the effects' rows of the inverse Jacobian."""
    k, among = system.n_effects, system.active.copy()
    ridge = np.zeros_like(system.jacobian)
    if variance == "projected" and system.ridge is not None:
        ridge[:k, :k] = system.ridge
        among |= np.diag(ridge) > 0
    if variance != "stacked" and system.effect_block:
        among[k:] = False
    return system.inverse_jacobian(among, ridge)[:k]
