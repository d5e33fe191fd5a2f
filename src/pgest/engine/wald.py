"""Selection that needs nothing of a model but its unpenalized fit and that fit's covariance.

For the m candidates' estimates ψ̂ with covariance C, a set M that leaves out z has the criterion
ψ̂_z′C_zz⁻¹ψ̂_z + (log n + 2·log m)·|M|.
"""

from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.engine.selection import Choice, Path, make_grid
from pgest.engine.system import System
from pgest.errors import EstimationError
from pgest.numerics.glm import Curvature
from pgest.numerics.linalg import inverse
from pgest.numerics.penalized_glm import PenalizedLikelihood
from pgest.numerics.penalties import PENALTIES, Groups
from pgest.numerics.subset_search import SubsetCriterion
from pgest.spec.base import PenalizedSpec

SUBJECTS_PER_CANDIDATE = 5  # below this, the covariance of the unpenalized fit is unreliable


def require_subjects(n: int, m: int, singular: bool = False) -> None:
    """Refuse or warn if n subjects are too few for the covariance of m candidates."""
    few = f"criterion: wald needs far more subjects than candidates, and there are {n:,} for {m:,}"
    if singular or n <= m + 1:
        raise EstimationError(f"{few}.", "Use criterion: dric or cv, or fewer modifiers.")
    if n < SUBJECTS_PER_CANDIDATE * m:
        warn("few-subjects", f"{few}, so it may select too many. Compare with criterion: dric.")


def wald_criterion(full: System, candidate: Bools, chunks: int | None = None) -> SubsetCriterion:
    """For the `candidate` (p,) parameters of the `full` fit, with C from at most these `chunks`."""
    n = full.sample.n_subjects
    part = full.sample.thinned(chunks) if chunks else full.sample
    bread = full.bread(candidate)
    covariance = full.on(part).sums(bread).covariance("stacked")
    covariance *= n / part.n_subjects
    precision = inverse(covariance, "The covariance of the candidates", "Use criterion: dric.")
    return charged(full.theta[candidate], precision, n)


def charged(estimates: Floats, precision: Floats, n: int) -> SubsetCriterion:
    """For the candidates' estimates (m,) and C⁻¹ (m, m), from n subjects."""
    return SubsetCriterion(estimates, precision, np.log(n) + 2 * np.log(len(estimates)))


def choose_by_wald(criterion: SubsetCriterion, path: Path, eligible: Bools, terms: Ints) -> Choice:
    """The best set on the path, improved a term at a time. `terms` (p,) are a `Layout`'s."""
    candidate = terms >= 0
    sets = path.active[:, candidate]
    values = np.where(path.converged, criterion.of_each(sets), np.nan)
    # Several λ give the best set. The smallest of them shrinks it least.
    best = len(values) - 1 - Choice.lowest("wald", values[::-1], eligible[::-1]).best
    active = ~candidate
    active[candidate] = criterion.improve(sets[best], Groups(terms[candidate]))
    return Choice("wald", values, best, active)


def quadratic_path(
    spec: PenalizedSpec, full: System, criterion: SubsetCriterion, terms: Ints
) -> Path:
    """The candidates by `penalized_estimates`, and the other parameters by one Newton step."""
    candidate = terms >= 0
    lambdas, estimates = penalized_estimates(spec, criterion, Groups(terms[candidate]))
    theta = np.tile(full.theta, (len(lambdas), 1))
    theta[:, candidate] = estimates
    theta -= (theta - full.theta) @ (full.inverse_jacobian(~candidate) @ full.jacobian).T
    return Path(lambdas, theta, (theta != 0) | ~candidate)


def penalized_estimates(
    spec: PenalizedSpec, criterion: SubsetCriterion, groups: Groups, lambdas: Floats | None = None
) -> tuple[Floats, Floats]:
    """The grid (L,), and the b (L, m) that minimize (b − ψ̂)′C⁻¹(b − ψ̂)/2 plus the penalty.

    The penalty is on b in standard errors (Wang and Leng, 2007).
    """
    errors = groups.size(np.diag(np.linalg.inv(criterion.precision)) ** 0.5)
    information, z = criterion.precision * np.outer(errors, errors), criterion.estimate / errors

    def evaluate(b: Floats) -> Curvature:
        gap = z - b
        return Curvature(-float(gap @ information @ gap) / 2, information @ gap, information)

    factors = np.maximum(groups.size(z), 1e-12) ** -spec.adaptive_power
    solver = PenalizedLikelihood(evaluate, PENALTIES[spec.penalty], groups, factors, quadratic=True)
    null = solver.at(np.zeros(len(errors)))
    if lambdas is None:
        lambdas = make_grid(spec, partial(solver.largest_lambda, null))
    path = solver.path(lambdas, null)
    return lambdas, np.array([one.beta * errors if one else np.nan * errors for one in path])
