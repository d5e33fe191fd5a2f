"""The penalized fits along a grid of λ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.models.base import Problem
from pgest.models.grid import make_grid
from pgest.models.identify import candidate_terms, require_independent, separation
from pgest.models.sparse_ipw.rows import ArmRows
from pgest.numerics.glm import Curvature, NoMaximumError, maximize
from pgest.numerics.penalized_glm import PenalizedLikelihood, Solution
from pgest.numerics.penalties import PENALTIES, Groups
from pgest.progress import track
from pgest.spec.sparse_ipw import SparseIpwSpec

WHERE = "the effect model"
REMEDY = "Remove or merge such terms in modifiers and keep."


class Point(NamedTuple):
    """The fit at one λ, in P = G·k coefficients of the standardized columns."""

    beta: Floats
    active: Bools
    curvature: Floats  # (P, P), of the summed loss and the penalty together
    rescale: Floats | None  # (P, P), the elastic net's map from its solution to β


@dataclass(frozen=True)
class Penalty:
    """The solver's coefficients are φ = β[order]/scale: its groups are runs, in its own units."""

    rows: ArmRows
    likelihood: PenalizedLikelihood
    order: Ints
    scale: Floats

    @classmethod
    def of(cls, problem: Problem[SparseIpwSpec], rows: ArmRows) -> "Penalty":
        spec, designs, size = problem.spec, problem.sample.designs, rows.response.shape[1]
        terms = np.tile(candidate_terms(designs), size)
        arm = np.arange(len(terms)) * size // len(terms) * (spec.penalty != "group-lasso")
        penalized = (terms >= 0) & (spec.penalty != "none")
        labels = np.where(penalized, terms * size + arm, -1 - np.arange(len(terms)))
        order = np.argsort(labels, kind="stable")
        raw = np.tile(designs["modifiers"].scale, size)[order]
        scale = np.ones_like(raw) if spec.standardize else raw
        likelihood = PenalizedLikelihood(
            partial(_evaluate, rows, order, scale),
            PENALTIES.get(spec.penalty, PENALTIES["lasso"]),
            Groups(labels[order]),
            1.0 * penalized[order],
            (float(rows.y.std()) if spec.family == "gaussian" else 1.0) / scale,
            spec.lambda2 * (spec.penalty == "elastic-net"),
        )
        return cls(rows, likelihood, order, scale)

    def path(self, problem: Problem[SparseIpwSpec]) -> tuple[Floats, Iterator[Point | None]]:
        """The grid, and each fit in turn: None where it has not converged."""
        null, likelihood = self._null(problem), self.likelihood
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

    def _null(self, problem: Problem[SparseIpwSpec]) -> Solution:
        """The fit without any penalized term."""
        columns = problem.sample.designs["modifiers"].columns
        at = np.sort(self.order[self.likelihood.factors == 0])
        names, whole = [columns[j % len(columns)] for j in at], np.eye(len(self.order))[:, at]

        def evaluate(part: Floats) -> Curvature:
            value, score, information = self.rows.curvature(whole @ part)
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
        beta, rescale = (phi * self.scale)[back], None
        if likelihood.ridge:
            # The penalized terms grow by 1 + λ₂, and the others are fitted again beside them.
            grows = np.diag(1.0 * ~free)
            grows[free] = -np.linalg.solve(information[free][:, free], information[free] * ~free)
            rescale = np.eye(len(phi)) + likelihood.ridge * grows * np.outer(
                self.scale, 1 / self.scale
            )
            rescale = rescale[np.ix_(back, back)]
            beta = rescale @ beta
        curvature = self.rows.block.weights.sum() * both[np.ix_(back, back)]
        return Point(beta, ((phi != 0) | free)[back], curvature, rescale)


def _evaluate(rows: ArmRows, order: Ints, scale: Floats, phi: Floats) -> Curvature:
    beta, n = np.empty_like(phi), rows.block.weights.sum()
    beta[order] = phi * scale
    value, score, information = rows.curvature(beta)
    return Curvature(
        value / n,
        score[order] * scale / n,
        information[order][:, order] * np.outer(scale, scale / n),
    )
