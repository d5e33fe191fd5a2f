"""The penalized fits along a grid of λ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.grid import make_grid
from pgest.models.identify import candidate_terms, require_independent, separation
from pgest.models.sparse_ipw.baseline import SUBJECTS_PER_COLUMN
from pgest.models.sparse_ipw.coordinates import Basis, Coordinates, whitening
from pgest.models.sparse_ipw.rows import ArmRows
from pgest.numerics.glm import Curvature, NoMaximumError, maximize
from pgest.numerics.penalized_glm import PenalizedLikelihood, Solution
from pgest.numerics.penalties import PENALTIES, Groups
from pgest.progress import track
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
    problem: Problem[SparseIpwSpec], rows: ArmRows, coordinates: Coordinates, warnings: list[str]
) -> tuple[Floats, Iterator[Point | None]]:
    """The grid (L,), and each fit in turn: None where it has not converged."""
    spec, differs = problem.spec, coordinates.differs
    terms = candidate_terms(problem.sample.designs)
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
        penalty = Penalty.of(problem, rows, terms, groups)
        return penalty.path(problem, penalty.null(problem))
    try:
        _require_subjects(len(rows.x), int((~differs).sum() * (terms >= 0).sum()))
        penalty = Penalty.of(problem, rows, terms, np.where(differs, groups, -1))
        null = penalty.null(problem)
    except EstimationError as error:
        penalty = Penalty.of(problem, rows, terms, groups)
        null = penalty.null(problem)
        warnings.append(
            f"{error.cause} So the slopes that the arms share were penalized too, and a term that "
            "only predicts the outcome is more easily selected. Use fewer modifiers, or merge "
            "rare levels."
        )
    return penalty.path(problem, null)


@dataclass(frozen=True)
class Penalty:
    """The solver's coefficients are φ = ψ[order]/scale: its groups are runs, in its own units."""

    rows: ArmRows
    likelihood: PenalizedLikelihood
    basis: Basis
    order: Ints
    scale: Floats

    @classmethod
    def of(
        cls, problem: Problem[SparseIpwSpec], rows: ArmRows, terms: Ints, groups: Ints
    ) -> "Penalty":
        """Coefficients enter together if they share their column's entry of `terms` (k,) and
        their run's entry of `groups` (G,). A −1 in either leaves a coefficient unpenalized.
        """
        spec, size = problem.spec, len(groups)
        basis, raw = rows.equations.basis, problem.sample.designs["modifiers"].scale
        if spec.used_penalize == "differences":
            basis = Basis(basis.arms, whitening(rows.x, terms))
            whitened = (terms[:, None] == terms).sum(axis=1) > 1
            raw = np.where(whitened & (terms >= 0), 1.0, raw)
        term, group = np.tile(terms, size), np.repeat(groups, len(terms))
        penalized = (term >= 0) & (group >= 0)
        labels = np.where(penalized, term * size + group, -1 - np.arange(len(term)))
        order = np.argsort(labels, kind="stable")
        scale = np.ones(len(order)) if spec.standardize else np.tile(raw, size)[order]
        likelihood = PenalizedLikelihood(
            partial(_evaluate, rows, basis, order, scale),
            PENALTIES.get(spec.penalty, PENALTIES["lasso"]),
            Groups(labels[order]),
            1.0 * penalized[order],
            (float(rows.y.std()) if spec.family == "gaussian" else 1.0) / scale,
            spec.lambda2 * (spec.penalty == "elastic-net"),
        )
        return cls(rows, likelihood, basis, order, scale)

    def path(
        self, problem: Problem[SparseIpwSpec], null: Solution
    ) -> tuple[Floats, Iterator[Point | None]]:
        likelihood = self.likelihood
        if not likelihood.factors.any():
            return np.zeros(1), iter([self._point(0.0, null)])
        lambdas = make_grid(problem.spec, partial(likelihood.largest_lambda, null))

        def points(here: Solution) -> Iterator[Point | None]:
            for lam in track(lambdas.tolist(), len(lambdas), "λ path"):
                with np.errstate(all="ignore"):
                    found = likelihood.solve(lam, here)
                here = found or here
                yield found and self._point(lam, found)

        return lambdas, points(null)

    def null(self, problem: Problem[SparseIpwSpec]) -> Solution:
        """The fit without any penalized term."""
        columns = problem.sample.designs["modifiers"].columns
        at = np.sort(self.order[self.likelihood.factors == 0])
        names, whole = [columns[j % len(columns)] for j in at], np.eye(len(self.order))[:, at]

        def evaluate(part: Floats) -> Curvature:
            value, score, information = _curvature(self.rows, self.basis, whole @ part)
            return Curvature(value, score[at], information[np.ix_(at, at)])

        require_independent(evaluate(np.zeros(len(at))).information, names, WHERE, REMEDY)
        try:
            part = maximize(evaluate, np.zeros(len(at)), 0, problem.spec.family == "gaussian")
        except NoMaximumError as error:
            raise separation(error, names, WHERE, REMEDY) from None
        return self.likelihood.at((whole @ part)[self.order] / self.scale)

    def _point(self, lam: float, solution: Solution) -> Point:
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
        curvature = self.rows.block.weights.sum() * both[np.ix_(back, back)]
        return Point(self.basis, psi, ((phi != 0) | free)[back], curvature, rescale)


def _require_subjects(n_subjects: int, n_slopes: int) -> None:
    if n_subjects < SUBJECTS_PER_COLUMN * n_slopes:
        raise EstimationError(
            f"{n_subjects:,} subjects are too few for {n_slopes:,} unpenalized slopes.", REMEDY
        )


def _curvature(rows: ArmRows, basis: Basis, psi: Floats) -> Curvature:
    """The summed log-likelihood and its derivatives in ψ (P,)."""
    value, score, information = rows.curvature(basis.expand(psi))
    with np.errstate(invalid="ignore"):  # a trial step may overflow, and is then halved
        return Curvature(value, basis.project(score), basis.project_matrix(information))


def _evaluate(rows: ArmRows, basis: Basis, order: Ints, scale: Floats, phi: Floats) -> Curvature:
    """The mean log-likelihood and its derivatives in φ (P,)."""
    psi, n = np.empty_like(phi), rows.block.weights.sum()
    psi[order] = phi * scale
    value, score, information = _curvature(rows, basis, psi)
    return Curvature(
        value / n,
        score[order] * scale / n,
        information[order][:, order] * np.outer(scale, scale / n),
    )
