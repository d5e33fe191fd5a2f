"""The penalized fits along a grid of λ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Problem
from pgest.engine.selection import make_grid
from pgest.engine.targets import candidate_terms
from pgest.errors import EstimationError
from pgest.models.sparse_ipw.coordinates import Basis, Coordinates
from pgest.models.sparse_ipw.passes import ArmData
from pgest.nuisance.many_arms import SUBJECTS_PER_COLUMN
from pgest.numerics.glm import Curvature
from pgest.numerics.identify import fit_glm
from pgest.numerics.linalg import whitening
from pgest.numerics.penalized_glm import Maximum, PenalizedLikelihood
from pgest.numerics.penalties import PENALTIES, Groups
from pgest.spec.sparse_ipw import SparseIpwSpec

WHERE = "the effect model"
REMEDY = "Remove or merge such terms in modifiers and keep."


class Point(NamedTuple):
    """The fit at one λ, in the P = G·k coordinates ψ of `basis`."""

    basis: Basis
    psi: Floats
    active: Bools
    curvature: Floats  # (P, P), of the summed loss and the penalty together
    rescale: Floats | None  # (P, P), the elastic net's map from its solution to ψ

    @property
    def beta(self) -> Floats:
        """(P,): the G fits' own coefficients of the standardized columns."""
        return self.basis.expand(self.psi)


def penalized_path(
    problem: Problem[SparseIpwSpec], data: ArmData, coordinates: Coordinates
) -> tuple[Floats, Iterator[Point | None]]:
    """The grid (L,), and each fit in turn: None where it has not converged. They may end early."""
    spec, differs = problem.spec, coordinates.differs
    terms = candidate_terms(problem)
    if spec.penalty == "none":
        terms = np.full_like(terms, -1)
    if spec.used_penalize == "differences":
        # A term's deviations are one group, and whatever else it has is another.
        groups = np.where(differs, 0, 1)
    elif spec.penalty == "group-lasso":
        groups = np.zeros(len(differs), dtype=int)
    else:
        groups = np.arange(len(differs))
    if spec.used_penalize == "arms" or differs.all() or (terms < 0).all():
        solver = ArmSolver.of(problem, data, terms, groups)
        return solver.path(problem, solver.null(problem))
    try:
        _require_subjects(data.sample.n_rows, int((~differs).sum() * (terms >= 0).sum()))
        solver = ArmSolver.of(problem, data, terms, np.where(differs, groups, -1))
        null = solver.null(problem)
    except EstimationError as error:
        solver = ArmSolver.of(problem, data, terms, groups)
        null = solver.null(problem)
        warn(
            "predictors-selectable",
            f"{error.cause} So the slopes that the arms share were penalized too, and a term that "
            "only predicts the outcome is more easily selected. Use fewer modifiers, or merge "
            "rare levels.",
        )
    return solver.path(problem, null)


@dataclass(frozen=True)
class ArmSolver:
    """The solver's coefficients are φ = ψ[order]/scale: its groups are runs, in its own units."""

    data: ArmData
    likelihood: PenalizedLikelihood
    basis: Basis
    order: Ints
    scale: Floats

    @classmethod
    def of(
        cls, problem: Problem[SparseIpwSpec], data: ArmData, terms: Ints, groups: Ints
    ) -> "ArmSolver":
        """Coefficients enter together if they share their column's entry of `terms` (k,) and
        their run's entry of `groups` (G,). A −1 in either leaves a coefficient unpenalized.
        """
        spec, size = problem.spec, len(groups)
        basis, raw = data.equations.basis, problem.designs["modifiers"].scale
        if spec.used_penalize == "differences":
            whitened = ((terms[:, None] == terms).sum(axis=1) > 1) & (terms >= 0)
            if whitened.any():
                moments = data.census.gram / data.sample.n_rows
                covariance = moments - np.outer(moments[0], moments[0])
                basis = Basis(basis.arms, whitening(covariance, terms))
            raw = np.where(whitened, 1.0, raw)
        term, group = np.tile(terms, size), np.repeat(groups, len(terms))
        penalized = (term >= 0) & (group >= 0)
        labels = np.where(penalized, term * size + group, -1 - np.arange(len(term)))
        order = np.argsort(labels, kind="stable")
        scale = np.ones(len(order)) if spec.standardize else np.tile(raw, size)[order]
        likelihood = PenalizedLikelihood(
            partial(_evaluate, data, basis, order, scale),
            PENALTIES.get(spec.penalty, PENALTIES["lasso"]),
            Groups(labels[order]),
            1.0 * penalized[order],
            (data.census.outcomes.std if spec.family == "gaussian" else 1.0) / scale,
            spec.lambda2 * (spec.penalty == "elastic-net"),
            quadratic=spec.family == "gaussian",
        )
        return cls(data, likelihood, basis, order, scale)

    def path(
        self, problem: Problem[SparseIpwSpec], null: Maximum
    ) -> tuple[Floats, Iterator[Point | None]]:
        likelihood = self.likelihood
        if not likelihood.factors.any():
            return np.zeros(1), iter([self._point(0.0, null)])
        lambdas = make_grid(problem.spec, partial(likelihood.largest_lambda, null))
        return lambdas, self._points(lambdas, null)

    def _points(self, lambdas: Floats, null: Maximum) -> Iterator[Point | None]:
        """A model that uses over half of what the subjects have left fits noise, which the criteria
        would reward. The path ends before the first such.
        """
        most = (self.data.sample.n_subjects + int((self.likelihood.factors == 0).sum())) / 2
        fits = zip(lambdas.tolist(), self.likelihood.path(lambdas, null), strict=True)
        for done, (lam, found) in enumerate(fits):
            if done and found and np.count_nonzero(found.beta) > most:
                warn(
                    "saturated-path",
                    f"From λ = {lam:.3g} down, there is more than one term for every two subjects. "
                    f"Those {len(lambdas) - done} values were left out of the selection.",
                )
                return
            yield found and self._point(lam, found)

    def null(self, problem: Problem[SparseIpwSpec]) -> Maximum:
        """The fit without any penalized term."""
        columns = problem.designs["modifiers"].columns
        at = np.sort(self.order[self.likelihood.factors == 0])
        names, whole = [columns[j % len(columns)] for j in at], np.eye(len(self.order))[:, at]

        def evaluate(part: Floats) -> Curvature:
            value, score, information = _curvature(self.data, self.basis, whole @ part)
            return Curvature(value, score[at], information[np.ix_(at, at)])

        part = fit_glm(evaluate, names, WHERE, REMEDY, quadratic=problem.spec.family == "gaussian")
        return self.likelihood.at((whole @ part)[self.order] / self.scale)

    def _point(self, lam: float, solution: Maximum) -> Point:
        likelihood, back = self.likelihood, np.argsort(self.order)
        phi, information, free = solution.beta, solution.at.information, likelihood.factors == 0
        both = (information + likelihood.hessian(lam, phi)) / np.outer(self.scale, self.scale)
        psi, rescale = (phi * self.scale)[back], None
        if likelihood.ridge:
            # The penalized terms grow by 1 + λ₂, and the others are fitted again beside them.
            grows = np.diag(1.0 * ~free)
            grows[free] = -np.linalg.solve(information[free][:, free], information[free] * ~free)
            rescale = np.eye(len(phi)) + likelihood.ridge * grows * np.outer(
                self.scale, 1 / self.scale
            )
            rescale = rescale[np.ix_(back, back)]
            psi = rescale @ psi
        curvature = self.data.census.weight * both[np.ix_(back, back)]
        return Point(self.basis, psi, ((phi != 0) | free)[back], curvature, rescale)


def _require_subjects(n_subjects: int, n_slopes: int) -> None:
    if n_subjects < SUBJECTS_PER_COLUMN * n_slopes:
        raise EstimationError(
            f"{n_subjects:,} subjects are too few for {n_slopes:,} unpenalized slopes.", REMEDY
        )


def _curvature(data: ArmData, basis: Basis, psi: Floats) -> Curvature:
    """The summed log-likelihood and its derivatives in ψ (P,)."""
    value, score, information = data.curvature(basis.expand(psi))
    with np.errstate(invalid="ignore"):  # a trial step may overflow, and is then halved
        return Curvature(value, basis.project(score), basis.project_matrix(information))


def _evaluate(data: ArmData, basis: Basis, order: Ints, scale: Floats, phi: Floats) -> Curvature:
    """The mean log-likelihood and its derivatives in φ (P,)."""
    psi, n = np.empty_like(phi), data.census.weight
    psi[order] = phi * scale
    value, score, information = _curvature(data, basis, psi)
    information = information[order][:, order] * np.outer(scale, scale / n)
    return Curvature(value / n, score[order] * scale / n, information)
