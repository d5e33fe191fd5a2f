"""Wald intervals for the selected model, as if it had been chosen beforehand."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.engine.recipe import find_recipe
from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.inference.base import Answer, Request
from pgest.inference.kinks import plausible_biases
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
    others: dict[str, Region] = {}
    breads: dict[str, Floats] = {options.variance: _bread(system, options.variance)}
    for variance in VARIANCES if side_by_side else ():
        with _or_warn(variance):
            breads[variance] = _bread(system, variance)
    sums = cache(partial(system.sums, np.vstack(list(breads.values()))))  # one pass serves all
    parts = dict(
        zip(breads, np.split(np.eye(sum(map(len, breads.values()))), len(breads)), strict=True)
    )

    def region(variance: str, used: Correction) -> Normal:
        covariance = sums(used.leverage).combined(parts[variance]).covariance(variance)
        covariance *= used.factor
        if system.sampling is not None:
            covariance[system.n_effects :, system.n_effects :] += system.sampling
        more: Json = {
            "support": support,
            "biases": plausible_biases(system, covariance, request.seed),
        }
        return Normal(request.fit.effects, options.level, covariance, used.dof, **more)

    if side_by_side:
        for variance in (variance for variance in VARIANCES if variance in breads):
            with _or_warn(variance):
                others[variance] = region(variance, small)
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


@contextmanager
def _or_warn(variance: str) -> Iterator[None]:
    try:
        yield
    except EstimationError as error:
        warn("no-variance", f"The {variance} variance is not given. {error.cause}")


def _bread(system: System, variance: str) -> Floats:
    """(k, p): the effects' rows of the inverse Jacobian, with any penalty's part."""
    k, among, ridge = system.n_effects, system.active.copy(), None
    if variance == "projected" and system.ridge is not None:
        ridge = np.zeros_like(system.jacobian)
        ridge[:k, :k] = system.ridge
        among |= np.diag(ridge) > 0
    if variance != "stacked" and system.effect_block:
        among[k:] = False
    return system.for_effects(system.inverse_jacobian(among, ridge))
