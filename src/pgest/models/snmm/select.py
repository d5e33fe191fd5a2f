"""From the cross-products to the selected model."""

from dataclasses import dataclass, replace

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.caveats import attempt, warn
from pgest.data import Problem
from pgest.data.sums import sum_of
from pgest.engine import wald
from pgest.engine.blip import BlipSolution, modifier_names, shrinkage
from pgest.engine.selection import Choice, Selection, failed_fold, split
from pgest.errors import EstimationError, some
from pgest.models.snmm.path import GramSolver, SnmmPath
from pgest.models.snmm.products import CrossProducts, gather
from pgest.models.snmm.setup import ADVICE_CHUNKS, SIMPLER_CORRELATION, Setup, find_start
from pgest.nuisance.two_arms import Nuisance
from pgest.runtime.progress import track
from pgest.spec.snmm import SnmmSpec

MATERIAL = 0.05  # of the residual standard deviation


@dataclass(frozen=True)
class SnmmSolution(BlipSolution):
    setup: Setup
    wald_selected: list[str] | None  # what `criterion: wald` would choose, as advice


def select_with_fallback(
    problem: Problem[SnmmSpec], nuisance: Nuisance, advise: bool
) -> SnmmSolution:
    """Select, with a stand-in for sequential weighting where that has no use or no solution.

    Its triangle is not symmetric. Under a strong correlation it gives a time trend and the
    intercept nearly the same equation, so growth curves can leave δ undetermined.
    """

    def select_with(**keys: object) -> SnmmSolution:
        with attempt():
            return select(
                _with_usable_criterion(Setup.of(problem.with_keys(**keys), nuisance)), advise
            )

    correlation = problem.spec.correlation
    if problem.spec.weighting == "full" or correlation == "independence" or not problem.is_fresh:
        return select_with()
    if nuisance.assigned_once:
        warn(
            "weighting-replaced",
            "Treatment is chosen once, so there is no later choice for weighting: sequential to "
            "protect, and weighting: full was used.",
        )
        return select_with(weighting="full")
    try:
        return select_with()
    except EstimationError:
        found = select_with(correlation="independence", occasion_variances=False)
    warn(
        "weighting-replaced",
        f"The equations under weighting: sequential and correlation: {correlation} have no stable "
        "solution, so correlation: independence was used. It is as safe when treatment moves later "
        "covariates, and less precise.",
    )
    return found


def _with_usable_criterion(setup: Setup) -> Setup:
    problem = usable_criterion(setup.problem, setup.layout.penalized.sum(), setup.start.singular)
    return setup if problem is setup.problem else replace(setup, problem=problem)


def usable_criterion(problem: Problem[SnmmSpec], m: int, singular: bool) -> Problem[SnmmSpec]:
    """Where the Wald criterion is the default, a fit of m candidates is not refused for it."""
    if not problem.spec.prefers_wald or problem.spec.criterion != "wald" or not problem.is_fresh:
        return problem
    if not singular and problem.sample.n_subjects >= wald.SUBJECTS_PER_CANDIDATE * m:
        return problem
    warn(
        "criterion-replaced",
        "There are too few subjects for criterion: wald to judge all the candidates together, so "
        "criterion: dric was used.",
    )
    return problem.with_keys(criterion="dric")


def select(setup: Setup, advise: bool) -> SnmmSolution:
    """Algorithm 1 at each λ, and the choice by the spec's criterion."""
    spec, candidate = setup.problem.spec, setup.layout.penalized
    if spec.penalty == "none" or not candidate.any():
        return _keep_everything(setup)
    if setup.start.singular:
        said = "The fit with every candidate is singular, so the path starts from a ridge estimate."
        warn("ridge-start", said)
    solver = GramSolver.of(setup)
    path = solver.path()
    eligible = _eligible(setup, path)
    if spec.criterion == "wald":
        wald.require_subjects(
            setup.problem.sample.n_subjects, candidate.sum(), setup.start.singular
        )
        choice = _by_wald(setup, path, eligible)
    elif spec.criterion == "cv":
        choice = Choice.cross_validated(_held_out_losses(solver, path.lambdas), eligible)
    else:
        choice = Choice.lowest("dric", dric(setup, path), eligible)
    if choice.refit is not None:
        system = setup.system(setup.refit(choice.refit), choice.refit)
    else:
        system = setup.system(path.theta[choice.best], path.active[choice.best])
        system = replace(system, ridge=solver.ridge_matrix(path.ridge[choice.best]))
        path.warn_at_end(spec, choice.best, candidate)
        _warn_of_small_units(setup, path.theta[choice.best], path.dropped[choice.best])
        # A shrunken term costs DRIC less than a whole one, so it may be selected and yet far off.
        if advise and (said := shrinkage(setup.problem, system)):
            warn("shrinkage", f"{said} Report a one-step method's, or set criterion: wald.")
    advice = None
    if advise and spec.criterion == "dric":
        advice = _compare_with_wald(setup, path, eligible, system.active)
    selection = Selection(path, choice, {"dric": dric(setup, path)})
    mean_row = setup.products.mean_row
    return SnmmSolution(setup.problem, setup.nuisance, system, selection, mean_row, setup, advice)


def dric(setup: Setup, path: SnmmPath) -> Floats:
    """Equation 12, (L,): log(loss) + τ·df/n, with τ = log(log n)·log p, or log n."""
    with np.errstate(all="ignore"):
        return np.log(path.loss) + dric_charge(setup.problem, len(setup.layout.terms)) * path.df


def dric_charge(problem: Problem[SnmmSpec], p: int) -> float:
    """τ/n, among p parameters."""
    n = problem.sample.n_subjects
    return float((np.log(n) if problem.spec.tau == "log-n" else np.log(np.log(n)) * np.log(p)) / n)


def _held_out_losses(solver: GramSolver, lambdas: Floats) -> Floats:
    """DRIC's loss on held-out subjects, (L,). The nuisance models and scaling are the whole's."""
    setup = solver.setup
    spec, layout = setup.problem.spec, setup.layout
    correlation, parts = setup.products.correlation, [held for _, held in split(setup.problem)]
    sums = [gather(part, setup.rows_of, correlation) for part in parts]
    total = np.zeros(len(lambdas))
    for fold in track(range(spec.folds), spec.folds, "Cross-validation"):
        rest = CrossProducts.of(sum_of(sums[:fold] + sums[fold + 1 :]), correlation, layout.k)
        try:
            start = find_start(rest, layout.terms, layout.names)
        except EstimationError as error:
            raise failed_fold(error) from None
        theta = solver.path_on(rest, start.theta, lambdas).theta
        v = np.hstack([-theta, np.ones((len(theta), 1))])
        total += ((v @ sums[fold].loss) * v).sum(axis=1)
    return total / sum(part.plain[layout.k, layout.k] for part in sums)


def _by_wald(setup: Setup, path: SnmmPath, eligible: Bools, chunks: int | None = None) -> Choice:
    theta, residuals_at = setup.unpenalized
    full = setup.system(theta, np.ones(len(theta), dtype=bool), residuals_at)
    criterion = wald.wald_criterion(full, setup.layout.penalized, chunks)
    return wald.choose_by_wald(criterion, path, eligible, setup.layout.terms)


def _keep_everything(setup: Setup) -> SnmmSolution:
    if setup.start.singular:
        raise EstimationError(
            "The modifiers are collinear among the treated rows, or among the untreated, so the "
            "unpenalized fit is singular.",
            "Use fewer modifiers, or a penalty.",
        )
    active = np.ones((1, len(setup.layout.terms)), dtype=bool)
    theta = setup.refit(active[0])[None]
    none = np.empty((1, 0))
    df = 1.0 * active.sum(axis=1)
    path = SnmmPath(np.zeros(1), theta, active, setup.products.loss(theta), df, none, none, df == 0)
    selection = Selection(path, Choice("dric", dric(setup, path), 0), {})
    system, mean_row = setup.system(theta[0], active[0]), setup.products.mean_row
    return SnmmSolution(setup.problem, setup.nuisance, system, selection, mean_row, setup, None)


def _eligible(setup: Setup, path: SnmmPath) -> Bools:
    why = ""
    if setup.problem.spec.correlation != "independence":
        why = " The usual cause is a working correlation that is not positive definite there."
    if not path.converged.any():
        raise EstimationError(
            f"The fit did not converge at any λ.{why}",
            SIMPLER_CORRELATION if why else "Use larger values of lambda, or fewer modifiers.",
        )
    converged = path.usable(why, path.saturated)
    # A blip with nearly as many terms as an arm has rows fits noise, which the loss would reward.
    rows = min(setup.problem.summary.treatment.counts)
    size = path.active[:, setup.layout.penalized].sum(axis=1)
    saturated = path.saturated | converged & (size > rows / 2)
    if saturated.any():
        warn(
            "saturated-path",
            f"{saturated.sum()} values of λ select more than one modifier for every two rows of "
            "the smaller arm, or fit the outcome exactly. They were left out of the selection.",
        )
    return converged & ~saturated


def _warn_of_small_units(setup: Setup, theta: Floats, dropped: Floats) -> None:
    if setup.problem.spec.standardize:
        return
    design = setup.problem.designs["modifiers"]
    lost = np.abs(dropped) * np.hypot(1, design.center / design.scale)
    material = np.flatnonzero(lost > MATERIAL * np.sqrt(setup.products.loss(theta[None])[0]))
    if len(material):
        warn(
            "small-units",
            f"In raw units the coefficient of {some([design.columns[j] for j in material])} is "
            "under 0.001 and was set to 0, though it matters, so the other estimates are off. "
            "Set standardize: true, or rescale the column.",
        )


def _compare_with_wald(
    setup: Setup, path: SnmmPath, eligible: Bools, active: Bools
) -> list[str] | None:
    fewest = wald.SUBJECTS_PER_CANDIDATE / 2 * setup.layout.penalized.sum()
    if setup.problem.sample.n_subjects < fewest or setup.start.singular:
        return None
    try:
        other = _by_wald(setup, path, eligible, ADVICE_CHUNKS).refit
    except EstimationError:
        return None  # wald is not available on these data, so it has no other choice to offer
    assert other is not None
    ours, theirs = modifier_names(setup.problem, active), modifier_names(setup.problem, other)
    changes = {
        "add": [name for name in theirs if name not in ours],
        "drop": [name for name in ours if name not in theirs],
    }
    if said := [f"{verb} {some(names)}" for verb, names in changes.items() if names]:
        why = "The evidence for such a modifier is weak, so see its adjusted p-value."
        if changes["add"]:
            why = "DRIC tends to miss modifiers in noisy or long panels."
        warn(
            "criteria-disagree",
            f"criterion: wald would choose differently: it would {' and '.join(said)}. {why}",
        )
    return theirs
