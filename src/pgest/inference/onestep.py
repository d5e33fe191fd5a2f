"""One-step estimates and decorrelated score tests for every candidate (Ning and Liu, 2017).

Each term has a row v with v′Γ ≈ 0 off its own column, and ψ̃_j = ψ̂_j + v′S̃/(v′Γ_j). In the
centred form S̃ and Γ = W̃ have the other parameters profiled out. As printed, S̃ is the effects'
score alone and Γ = Σ S̃ᵢS̃ᵢ′.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.data import Block
from pgest.engine.system import Equations
from pgest.errors import InputError
from pgest.inference.base import Answer, Request
from pgest.inference.decorrelation import Solver, sparse_rows
from pgest.inference.regions import Band, Normal
from pgest.inference.sandwich import sandwich
from pgest.inference.support import Bread, correction
from pgest.numerics.linalg import inverse, symmetric_power
from pgest.subjects import to_rows

FOLDS = 5
MEANING = (
    "Each interval holds on its own, with no need for the selection to be right. To judge the "
    "modifiers that stand out, use the adjusted p-values."
)
BAND_MEANING = (
    "The terms' intervals hold all at once, for the model with every candidate, and so for any "
    "that were selected. The p-values are adjusted likewise."
)
DRAWS_AT_ONCE = 1000


def onestep(solver: Solver | None, request: Request) -> Answer:
    """`solver` finds sparse weights; without one they are exact."""
    system, options, k = request.system, request.options, request.system.n_effects
    printed = options.form == "printed"
    if system.kinks:
        return _with_every_candidate(request)
    usual = "none" if printed or request.leverage_is_negligible else "leverage"
    small = correction(system, options.small_sample, usual)
    variance = "conservative" if printed else options.variance
    settings: Json = {"form": options.form, "variance": variance, "small_sample": small.name}
    left, right = (np.eye(k, len(system.theta)), None) if printed else system.profiling()
    sums = system.sums(left, small.leverage)
    jacobian = system.jacobian[:k, :k] if right is None else left @ system.jacobian @ right
    gamma = (system.sums(left) if small.leverage else sums).gram if printed else jacobian
    if solver is None:
        remedy = "Use onestep-lasso or onestep-dantzig, or fewer modifiers."
        rows = inverse(gamma, "The information about all the candidates together", remedy)
    else:
        folds = system.sample.folds(FOLDS, request.seed)
        by_fold = partial(_by_fold, system.equations, system.theta, left, right, folds)
        rows, multiplier = sparse_rows(
            system.sample.total(by_fold), solver, system.active[:k] & (not printed)
        )
        rows /= np.diag(rows @ gamma)[:, None]
        settings |= {"seed": request.seed, "threshold": multiplier}
    step = rows @ sums.score
    covariance = small.factor * sums.combined(rows).covariance(variance)
    # The score with ψ_j at 0. Where Γ is the Jacobian, this is the Wald statistic.
    z = (step + np.diag(rows @ jacobian) * request.fit.effects) / np.sqrt(np.diag(covariance))
    support = request.support(Bread(rows @ left, rows @ (left if right is None else right.T)))
    region = Normal(
        request.fit.effects + step, options.level, covariance, small.dof, z, support=support
    )
    return Answer(region, MEANING, settings, covers_dropped_terms=True)


def _with_every_candidate(request: Request) -> Answer:
    """One step cannot cross a kink, so it is taken again until the whole model is solved."""
    if request.options.form == "printed":
        raise InputError("form: printed is for a model of one decision.", "Set form: centred.")
    full = request.system.refit(np.ones_like(request.system.active))
    fit = replace(request.fit, effects=full.theta[: full.n_effects])
    options = request.options
    if options.small_sample == "auto" and not request.leverage_is_negligible:
        options = options.model_copy(update={"small_sample": "leverage"})
    answer = sandwich(replace(request, fit=fit, make_system=lambda: full, options=options))
    return Answer(answer.region, MEANING, answer.settings, covers_dropped_terms=True)


def _by_fold(
    equations: Equations,
    theta: Floats,
    left: Floats,
    right: Floats | None,
    folds: Ints,
    block: Block,
) -> Floats:
    """Each fold's part of Γ, (F, k, k)."""
    rows, fold = equations(block, theta), folds[block.panel.subjects]
    if right is None:
        first = second = rows.scores() @ left.T
    else:
        first, second = rows.instrument @ left.T, rows.gradient() @ right
        fold = to_rows(fold, rows.starts)
    return np.array([first[fold == f].T @ second[fold == f] for f in range(FOLDS)])


def simultaneous(request: Request) -> Answer:
    """A max-t band around the full-weight one-step estimates.

    Normal multipliers on the subjects' scores give normal draws with the sandwich covariance, so
    the draws are made from that covariance, with no further pass over the data.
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
    band = replace(Band(**vars(normal), members=members, maxima=maxima), z=None)
    settings = pointwise.settings | {"draws": options.draws, "seed": request.seed}
    return Answer(band, BAND_MEANING, settings, covers_dropped_terms=True)
