"""The penalized weighted GLM along a grid of λ, under strong heredity."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.models.grid import make_grid
from pgest.models.rule.setup import ROUNDS, Setup
from pgest.numerics.penalized_glm import PenalizedLikelihood, Solution
from pgest.numerics.penalties import PENALTIES, Groups
from pgest.progress import track


class Path(NamedTuple):
    """One row for each λ, largest first. θ (L, p) is NaN where the fit has not converged."""

    lambdas: Floats
    theta: Floats

    @property
    def converged(self) -> Bools:
        return np.isfinite(self.theta[:, 0])


@dataclass(frozen=True)
class Penalty:
    """`total` is the sum of the weights at the initial estimate, which divides the equations."""

    setup: Setup
    likelihood: PenalizedLikelihood
    total: float

    @classmethod
    def of(cls, setup: Setup) -> "Penalty":
        spec, layout, rows = setup.problem.spec, setup.layout, setup.rows
        free_design = setup.problem.sample.designs["covariates"]
        terms = np.concatenate([layout.terms[: layout.k], layout.k + free_design.term_of_column])
        groups = Groups(np.where(setup.penalized, terms, -1 - np.arange(len(terms))))
        # In raw units the penalty is on b/s, for a column's standardized coefficient b.
        scale = np.concatenate([free_design.scale[layout.blip], free_design.scale])
        scale = np.ones_like(scale) if spec.standardize else groups.size(scale)
        factors = setup.penalized / scale
        if spec.penalty == "adaptive-lasso":
            size = groups.size(setup.initial) / scale
            own = layout.k + layout.blip
            size[own] = np.maximum(size[own], size[: layout.k])  # the modified adaptive weights
            factors *= np.maximum(size, 1e-12 * setup.unit) ** -spec.adaptive_exponent
        weights = rows.weights(setup.initial)
        evaluate = partial(rows.curvature, weights / weights.sum())
        derivative = PENALTIES[spec.penalty]
        likelihood = PenalizedLikelihood(evaluate, derivative, groups, factors, setup.unit)
        return cls(setup, likelihood, float(weights.sum()))

    def null(self) -> Solution:
        """The fit without any penalized term."""
        setup, free = self.setup, ~self.setup.penalized
        weights = setup.rows.weights(setup.initial)
        return self.likelihood.at(setup.glm(weights, np.zeros(len(free)), free))

    def path(self, lambdas: Floats | None = None) -> Path:
        here = self.null()
        if lambdas is None:
            lambdas = make_grid(
                self.setup.problem.spec, partial(self.likelihood.largest_lambda, here)
            )
        theta = np.full((len(lambdas), len(here.beta)), np.nan)
        for j in track(range(len(lambdas)), len(lambdas), "λ path"):
            with np.errstate(all="ignore"):
                if (found := self.likelihood.solve(lambdas[j], here)) is not None:
                    here = found
                    theta[j] = self._finish(lambdas[j], found)
        return Path(lambdas, theta)

    def _finish(self, lam: float, solution: Solution) -> Floats | float:
        """Free the main term of any modifier that lacks it, and weight again if asked to."""
        likelihood, setup = self.likelihood, self.setup
        k, own = setup.layout.k, setup.layout.k + setup.layout.blip
        moving = setup.problem.spec.iterate and setup.rows.link != "gaussian"
        share, last = 1.0, np.inf
        for _ in range(ROUNDS):
            theta = solution.beta
            orphans = own[(theta[:k] != 0) & (theta[own] == 0) & (likelihood.factors[own] > 0)]
            if len(orphans):
                freed = np.isin(np.arange(len(theta)), orphans)
                likelihood = replace(likelihood, factors=likelihood.factors * ~freed)
            elif not moving:
                return theta
            if moving:
                weights = setup.rows.weights(theta) / self.total
                likelihood = replace(likelihood, evaluate=partial(setup.rows.curvature, weights))
                solution = likelihood.at(theta)
            if (found := likelihood.solve(lam, solution)) is None:
                break
            size = np.abs(found.beta - theta).max()
            if moving and not len(orphans) and size < 1e-7:
                return found.beta
            share, last = max(share / 2, 0.1) if size > last else 1.0, size
            damped = found._replace(beta=theta + share * (found.beta - theta))
            solution = damped if moving else found
        return np.nan
