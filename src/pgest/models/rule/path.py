"""The penalized weighted GLM along a grid of λ, under strong heredity."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.engine.selection import Path, make_grid
from pgest.models.rule.setup import Setup
from pgest.models.rule.solve import ROUNDS
from pgest.numerics.penalized_glm import Maximum, PenalizedLikelihood
from pgest.numerics.penalties import PENALTIES


@dataclass(frozen=True)
class GlmSolver:
    """`likelihood` is in the setup's coordinates γ.

    `total` is the sum of the weights at the initial estimate, which divides the equations.
    """

    setup: Setup
    likelihood: PenalizedLikelihood
    total: float

    @classmethod
    def of(cls, setup: Setup) -> "GlmSolver":
        spec, layout, coordinates = setup.problem.spec, setup.layout, setup.coordinates
        free_design = setup.problem.designs["covariates"]
        groups = coordinates.groups
        # In raw units the penalty is on b/s, for a column's standardized coefficient b.
        scale = np.concatenate([free_design.scale[layout.blip], free_design.scale])
        scale = np.ones_like(scale) if spec.standardize else groups.size(scale)
        factors = setup.penalized / scale
        if spec.penalty == "adaptive-lasso":
            size = groups.size(coordinates.to_gamma @ setup.initial) / scale
            own = layout.k + layout.blip
            size[own] = np.maximum(size[own], size[: layout.k])  # the modified adaptive weights
            size = groups.size(size)  # one for a whole term, though the blip may lack a level
            factors *= np.maximum(size, 1e-12 * setup.unit) ** -spec.adaptive_exponent
        weights = setup.rows.weights(setup.initial)
        evaluate = partial(coordinates.curvature, setup.rows, weights / weights.sum())
        derivative = PENALTIES[spec.penalty]
        likelihood = PenalizedLikelihood(evaluate, derivative, groups, factors, setup.unit)
        return cls(setup, likelihood, float(weights.sum()))

    def null(self) -> Maximum:
        """The fit without any penalized term."""
        setup, free = self.setup, ~self.setup.penalized
        theta = setup.solver.glm(setup.rows.weights(setup.initial), np.zeros(len(free)), free)
        return self.likelihood.at(np.where(free, setup.coordinates.to_gamma @ theta, 0))

    def path(self, lambdas: Floats | None = None) -> Path:
        """On wide data the automatic grid ends with the first model that is too large to choose."""
        setup, here = self.setup, self.null()
        most_terms = np.inf
        if lambdas is None:
            lambdas = make_grid(setup.problem.spec, partial(self.likelihood.largest_lambda, here))
            if not isinstance(setup.problem.spec.lambda_, tuple):
                most_terms = setup.most_terms
        gamma = np.full((len(lambdas), len(here.beta)), np.nan)
        for j, found in enumerate(self.likelihood.path(lambdas, here)):
            if found is not None:
                here = found
                with np.errstate(all="ignore"):
                    gamma[j] = self._finish(lambdas[j], found)
            if np.count_nonzero(here.beta) > most_terms:
                break
        lambdas = lambdas[: j + 1]
        theta = gamma[: j + 1] @ setup.coordinates.to_theta.T + 0.0
        return Path(lambdas, theta, (theta != 0) | ~setup.penalized | (lambdas == 0)[:, None])

    def _finish(self, lam: float, solution: Maximum) -> Floats | float:
        """Free the main term of any modifier that lacks it, and weight again if asked to."""
        likelihood, setup = self.likelihood, self.setup
        k, own = setup.layout.k, setup.layout.k + setup.layout.blip
        moving = setup.problem.spec.iterate and setup.rows.link != "gaussian"
        share, last = 1.0, np.inf
        for _ in range(ROUNDS):
            gamma = solution.beta
            orphans = own[(gamma[:k] != 0) & (gamma[own] == 0) & (likelihood.factors[own] > 0)]
            if len(orphans):
                freed = np.isin(np.arange(len(gamma)), orphans)
                likelihood = replace(likelihood, factors=likelihood.factors * ~freed)
            elif not moving:
                return gamma
            if moving:
                weights = setup.rows.weights(setup.coordinates.to_theta @ gamma) / self.total
                evaluate = partial(setup.coordinates.curvature, setup.rows, weights)
                likelihood = replace(likelihood, evaluate=evaluate)
                solution = likelihood.at(gamma)
            if (found := likelihood.solve(lam, solution)) is None:
                break
            size = np.abs(found.beta - gamma).max()
            if moving and not len(orphans) and size < 1e-7:
                return found.beta
            share, last = max(share / 2, 0.1) if size > last else 1.0, size
            damped = found._replace(beta=gamma + share * (found.beta - gamma))
            solution = damped if moving else found
        return np.nan
