"""Choosing among the fits on a path."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.data.sample import add
from pgest.errors import EstimationError
from pgest.models.folds import failed_fold, split, warn_of_gaps
from pgest.models.grid import lowest
from pgest.models.snmm.path import Path, Penalty
from pgest.models.snmm.products import CrossProducts, gather
from pgest.models.snmm.setup import ADVICE_CHUNKS, Setup
from pgest.models.snmm.start import find_start
from pgest.numerics.linalg import inverse
from pgest.numerics.subset_search import SubsetCriterion
from pgest.progress import track

SUBJECTS_PER_CANDIDATE = 5  # below this, the covariance of the unpenalized fit is unreliable


class Choice(NamedTuple):
    """The criterion at each λ (L,), the best λ, and a set (p,) to refit in place of its fit."""

    values: Floats
    best: int
    refit: Bools | None = None


def dric(setup: Setup, loss: Floats, df: Floats) -> Floats:
    """log(loss) + τ·df/n, with τ = log(log n)·log p, or log n."""
    n, p = setup.problem.sample.n_subjects, len(setup.layout.terms)
    tau = np.log(n) if setup.problem.spec.tau == "log-n" else np.log(np.log(n)) * np.log(p)
    with np.errstate(all="ignore"):
        return np.asarray(np.log(loss) + tau * df / n)


def by_dric(penalty: Penalty, path: Path, eligible: Bools, warnings: list[str]) -> Choice:
    return _lowest(dric(penalty.setup, path.loss, path.df), eligible)


def by_cross_validation(
    penalty: Penalty, path: Path, eligible: Bools, warnings: list[str]
) -> Choice:
    """The loss of DRIC on held-out subjects. The nuisance models and scaling are the whole's."""
    setup = penalty.setup
    spec, layout = setup.problem.spec, setup.layout
    correlation, parts = setup.products.correlation, [held for _, held in split(setup.problem)]
    sums = [gather(part, setup.rows_of, correlation) for part in parts]
    total = np.zeros(len(path.lambdas))
    for fold in track(range(spec.folds), spec.folds, "Cross-validation"):
        rest = CrossProducts.of(reduce(add, sums[:fold] + sums[fold + 1 :]), correlation, layout.k)
        try:
            start = find_start(rest, layout.terms, layout.names)
        except EstimationError as error:
            raise failed_fold(error) from None
        theta = penalty.path_on(rest, start.theta, path.lambdas).theta
        v = np.hstack([-theta, np.ones((len(theta), 1))])
        total += ((v @ sums[fold].loss) * v).sum(axis=1)
    warn_of_gaps(total, eligible, warnings)
    return _lowest(total / sum(part.plain[layout.k, layout.k] for part in sums), eligible)


def by_wald(
    penalty: Penalty, path: Path, eligible: Bools, warnings: list[str], advice: bool = False
) -> Choice:
    """ψ̂_z′C_zz⁻¹ψ̂_z + (log n + 2·log m)·|M|, for the m candidates and those left out, z."""
    setup = penalty.setup
    n, candidate = setup.problem.sample.n_subjects, setup.layout.penalized
    m = int(candidate.sum())
    few = f"criterion: wald needs far more subjects than candidates, and there are {n:,} for {m:,}"
    if setup.start.singular or n <= m + 1:
        raise EstimationError(f"{few}.", "Use criterion: dric or cv, or fewer modifiers.")
    if n < SUBJECTS_PER_CANDIDATE * m:
        warnings.append(f"{few}, so it may select too many. Compare with criterion: dric.")
    system = setup.unpenalized_system()
    some = system.sample.thinned(ADVICE_CHUNKS) if advice else system.sample
    sums, bread = replace(system, sample=some).sums(), system.inverse_jacobian()[candidate]
    covariance = sums.covariance(bread, "stacked") * (n / some.n_subjects)
    precision = inverse(covariance, "The covariance of the candidates", "Use criterion: dric.")
    criterion = SubsetCriterion(system.theta[candidate], precision, np.log(n) + 2 * np.log(m))
    sets = path.active[:, candidate]
    values = np.where(path.converged, criterion.of_each(sets), np.nan)
    # Several λ give the best set. The smallest of them shrinks it least.
    index = len(values) - 1 - lowest(values[::-1], eligible[::-1])
    active = ~candidate
    active[candidate] = criterion.improve(sets[index], penalty.groups)
    return Choice(values, index, active)


CRITERIA: dict[str, Callable[[Penalty, Path, Bools, list[str]], Choice]] = {
    "dric": by_dric,
    "cv": by_cross_validation,
    "wald": by_wald,
}


def _lowest(values: Floats, eligible: Bools) -> Choice:
    return Choice(values, lowest(values, eligible))
