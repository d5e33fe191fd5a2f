"""Wald intervals for the selected model, as if it had been chosen beforehand."""

from functools import cache, partial

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.caveats import warn
from pgest.engine.recipe import find_recipe
from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.inference.base import Answer, Request
from pgest.inference.regions import Normal, Region
from pgest.inference.support import Correction, correction, leverage_matters

VARIANCES = ("conservative", "projected", "stacked")


def sandwich(request: Request) -> Answer:
    """J⁻¹·Σ ŨᵢŨᵢ′·J⁻ᵀ, for the scores Ũ net of the nuisance fits: Lok's equations 12, 23 and 24."""
    system, options = request.system, request.options
    support = request.support()
    matters = leverage_matters(system, support) and not request.problem.first_release
    small = correction(system, options.small_sample, "leverage" if matters else None)
    side_by_side = find_recipe(request.problem.spec).compares_variances
    variances = VARIANCES if side_by_side else (options.variance,)
    needed = np.any([_inverted(system, variance) for variance in variances], axis=0)
    sums = cache(partial(system.sums, needed=needed))

    def region(variance: str, used: Correction) -> Normal:
        covariance = sums(used.leverage).covariance(_bread(system, variance), variance)
        covariance *= used.factor
        if system.sampling is not None:
            covariance[system.n_effects :, system.n_effects :] += system.sampling
        return Normal(request.fit.effects, options.level, covariance, used.dof, support=support)

    others: dict[str, Region] = {}
    if side_by_side:
        for variance in VARIANCES:
            try:
                others[variance] = region(variance, small)
            except EstimationError as error:
                warn("no-variance", f"The {variance} variance is not given. {error.cause}")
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
    among, ridge = _inverted(system, variance), _ridge(system, variance)
    return system.for_effects(system.inverse_jacobian(among, ridge))


def _inverted(system: System, variance: str) -> Bools:
    """(p,): the parameters whose block of the Jacobian is inverted, and whose scores count."""
    among = system.active | (np.diag(_ridge(system, variance)) > 0)
    if variance != "stacked" and system.effect_block:
        among[system.n_effects :] = False
    return among


def _ridge(system: System, variance: str) -> Floats:
    """(p, p): the penalty's part of the bread."""
    k, ridge = system.n_effects, np.zeros_like(system.jacobian)
    if variance == "projected" and system.ridge is not None:
        ridge[:k, :k] = system.ridge
    return ridge
