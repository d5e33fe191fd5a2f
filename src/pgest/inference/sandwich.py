"""Wald intervals for the selected model, as if it had been chosen beforehand."""

import numpy as np

from pgest.arrays import Floats
from pgest.errors import EstimationError
from pgest.inference.base import Answer, Request
from pgest.inference.regions import Normal, Region
from pgest.inference.small_sample import Correction, correction
from pgest.models.system import System


def sandwich(request: Request) -> Answer:
    system, options = request.system, request.options
    small = correction(system, options.small_sample)
    sums = system.sums(small.leverage)

    def region(variance: str, used: Correction) -> Normal:
        own = sums if used.leverage == small.leverage else system.sums(used.leverage)
        covariance = own.covariance(_bread(system, variance), variance)
        return Normal(request.effects, options.level, used.factor * covariance, used.dof)

    others: dict[str, Region] = {}
    if request.model.compares_variances:
        for variance in ("conservative", "projected", "stacked"):
            try:
                others[variance] = region(variance, small)
            except EstimationError as error:
                request.warnings.append(f"The {variance} variance is not given. {error.cause}")
        if small.name == "none":
            others[f"{options.variance}, df"] = region(options.variance, correction(system, "df"))
    meaning = "Each interval holds on its own, for a model that was chosen beforehand."
    if request.was_selected:
        meaning = (
            "These intervals ignore selection: the same data chose the modifiers, so they tend "
            "to be too narrow. To publish, use a method that is valid after selection."
        )
    settings = {"variance": options.variance, "small_sample": small.name}
    return Answer(region(options.variance, small), meaning, settings, False, others)


def _bread(system: System, variance: str) -> Floats:
    """(k, p): the effects' rows of the inverse Jacobian."""
    k, among = system.n_effects, system.active.copy()
    ridge = np.zeros_like(system.jacobian)
    if variance == "projected" and system.ridge is not None:
        ridge[:k, :k] = system.ridge
        among |= np.diag(ridge) > 0
    if variance != "stacked" and system.effect_block:
        among[k:] = False
    bread = system.inverse_jacobian(among, ridge)[:k]
    return bread if system.derived is None else np.vstack([bread, system.derived @ bread])
