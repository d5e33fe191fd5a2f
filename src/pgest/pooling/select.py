"""One selected model for all the imputations.

Each imputation's equations are solved with every candidate. Their mean solves the pooled equations
to first order, and Rubin's rules give its covariance, which counts what is not known of the missing
values. The path and the Wald criterion then work on those two, as they do for complete data.
"""

from collections.abc import Sequence

import numpy as np

from pgest.arrays import Bools, Columns
from pgest.engine import wald
from pgest.engine.selection import Path, Selection, TabledSelection
from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.numerics.linalg import inverse
from pgest.numerics.penalties import Groups
from pgest.numerics.rubin import pooled_covariance
from pgest.spec.base import PenalizedSpec


def select_pooled(
    spec: PenalizedSpec, systems: Sequence[System], groups: Sequence[str]
) -> tuple[Selection, set[str]]:
    """The path, and the names of the `groups` (k,) that are left out."""
    k, n = systems[0].n_effects, systems[0].sample.n_subjects
    names = list(dict.fromkeys(name for name in groups if name))
    labels = np.array([names.index(name) if name else -1 for name in groups])
    order = np.argsort(labels, kind="stable")  # so that a group is one run
    terms, candidate = labels[order], labels[order] >= 0
    wald.require_subjects(n, int(candidate.sum()))
    full = [_with_every_candidate(system) for system in systems]
    estimates = np.array([one.theta[order] for one in full])
    within = [one.sums(one.inverse_jacobian()[order]).covariance("stacked") for one in full]
    mean, total = estimates.mean(axis=0), pooled_covariance(estimates, np.array(within))[0]
    what, remedy = "The covariance of the candidates", "Use fewer modifiers."
    precision = inverse(total[np.ix_(candidate, candidate)], what, remedy)
    criterion = wald.charged(mean[candidate], precision, n)
    lambdas, slopes = wald.penalized_estimates(spec, criterion, Groups(terms[candidate]))
    along = mean - (criterion.estimate - slopes) @ precision @ total[candidate]
    along[:, candidate] = slopes
    path = Path(lambdas, along, (along != 0) | ~candidate)
    choice = wald.choose_by_wald(criterion, path, path.usable(), terms)
    assert choice.refit is not None
    rows: Columns = {
        "lambda": lambdas.tolist(),
        "dric": [None] * len(lambdas),
        "df": (path.df + len(full[0].theta) - k).tolist(),
        "n_selected": [len(set(terms[on & candidate])) for on in path.active],
        "converged": path.converged.tolist(),
        "wald": choice.values.tolist(),
    }
    back = np.argsort(order)
    path = Path(lambdas, along[:, back], path.active[:, back])
    dropped = {names[j] for j in terms[~choice.refit]}
    return TabledSelection(path, choice, {}, rows=rows), dropped


def without(system: System, groups: Sequence[str], dropped: set[str]) -> System:
    """The unpenalized solution that leaves out the `dropped` ones of the `groups` (k,)."""
    active: Bools = np.ones(len(system.theta), dtype=bool)
    active[: len(groups)] = [name not in dropped for name in groups]
    return system.refit(active)


def _with_every_candidate(system: System) -> System:
    try:
        return system.refit(np.ones_like(system.active))
    except EstimationError as error:
        raise EstimationError(
            f"Selection from imputed data needs the fit with every candidate. {error.cause}",
            "Use fewer modifiers, or set missing: drop.",
        ) from None
