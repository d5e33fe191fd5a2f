"""The penalized equations along a grid of λ."""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.engine.selection import Path, make_grid
from pgest.errors import EstimationError
from pgest.models.snmm.products import CrossProducts, solve_among
from pgest.models.snmm.setup import SIMPLER_CORRELATION, Setup
from pgest.numerics.elimination import Elimination
from pgest.numerics.linalg import solve_each, symmetric_power
from pgest.numerics.majorize import PenalizedEquations
from pgest.numerics.penalties import PENALTIES, Groups

# Each modifier's partial information per subject. At 1, SCAD would shrink like the lasso.
INFORMATION = 0.3
BATCH_BYTES = 40_000_000
BATCH_SHARE = 8  # a batch has that part of the memory that is left, as its arrays are several


@dataclass(frozen=True)
class SnmmPath(Path):
    loss: Floats  # (L,)
    trace: Floats  # (L,), of (W + E)⁻¹W
    ridge: Floats  # (L, m), E in the penalty's coordinates
    dropped: Floats  # (L, k), what setting the dropped modifiers to 0 took out of ψ
    saturated: Bools  # (L,), where there is no fit because it would have left no residual

    @property
    def df(self) -> Floats:
        return self.trace


@dataclass(frozen=True)
class GramSolver:
    """The penalty acts on the first m entries of φ. θ[`order`] is φ, with `scaling` (m, m) times
    those entries. `factors` (m,) are the adaptive weights.
    """

    setup: Setup
    order: Ints
    scaling: Floats
    groups: Groups
    factors: Floats

    @classmethod
    def of(cls, setup: Setup) -> "GramSolver":
        spec, layout = setup.problem.spec, setup.layout
        order = np.argsort(~layout.penalized, kind="stable")
        candidates = np.flatnonzero(layout.penalized)
        groups, m = Groups(layout.terms[candidates]), len(candidates)
        if spec.standardize:
            scaling = _unit_free_scaling(setup, candidates, groups)
        else:
            scaling = np.diag(setup.problem.designs["modifiers"].scale[candidates])
        factors = np.ones(m)
        if spec.penalty == "adaptive-lasso":
            pilot = setup.start.theta if setup.start.singular else setup.unpenalized[0]
            size = groups.size(np.linalg.solve(scaling, pilot[candidates]))
            factors = np.maximum(size, 1e-12) ** -spec.adaptive_exponent
        return cls(setup, order, scaling, groups, factors)

    def path(self) -> SnmmPath:
        setup = self.setup
        with setup.problem.sample.jobs():
            equations, null = self._equations(setup.products, setup.start.theta)
            grid = make_grid(setup.problem.spec, lambda: self._largest(equations, null))
            return self._solve(equations, setup.products, grid)

    def path_on(self, products: CrossProducts, start: Floats, lambdas: Floats) -> SnmmPath:
        """The same penalty on other cross-products, such as those of some of the subjects."""
        with self.setup.problem.sample.jobs():
            return self._solve(self._equations(products, start)[0], products, lambdas)

    def ridge_matrix(self, ridge: Floats) -> Floats:
        """nE (k, k) in the coordinates of ψ, from E (m,) in the penalty's."""
        to_penalty = np.zeros((len(ridge), self.setup.layout.k))
        to_penalty[:, self.order[: len(ridge)]] = np.linalg.inv(self.scaling)
        return self.setup.problem.sample.n_subjects * (to_penalty.T * ridge) @ to_penalty

    def _equations(
        self, products: CrossProducts, start: Floats
    ) -> tuple[PenalizedEquations, Floats]:
        """And φ (p,) without any candidate, under the working covariance at the start."""
        m, rebased = len(self.factors), products.rebase(self.order, self.scaling)
        phi = self._to_phi(start)
        null = solve_among(rebased.augmented(phi[None])[0], np.arange(len(phi)) >= m)
        elimination = Elimination(rebased.covariance, rebased.system, m, len(phi))
        # Each end of the path moves about as far as the fit with every candidate does.
        drift = np.zeros_like(phi)
        if products is self.setup.products and not self.setup.start.singular:
            drift = self._to_phi(self.setup.unpenalized[1]) - phi
        ends = np.stack([phi, null, phi + drift, null + drift])
        equations = PenalizedEquations(
            elimination.tabulated(ends),
            phi,
            PENALTIES[self.setup.problem.spec.penalty],
            self.groups,
            self.factors,
            float(np.sqrt(products.covariance(start[None])[0][0])),
            int(min(BATCH_BYTES, self.setup.problem.sample.pace.room / BATCH_SHARE)),
        )
        return equations, null

    def _to_phi(self, theta: Floats) -> Floats:
        """(p,) each."""
        m, phi = len(self.factors), theta[self.order]
        phi[:m] = np.linalg.solve(self.scaling, phi[:m])
        return phi

    def _to_theta(self, phi: Floats) -> Floats:
        """(L, p) each."""
        m, theta = len(self.factors), np.empty_like(phi)
        theta[:, self.order] = np.hstack([phi[:, :m] @ self.scaling.T, phi[:, m:]])
        return theta

    def _largest(self, equations: PenalizedEquations, null: Floats) -> float:
        largest = equations.largest_lambda(null)
        if not np.isfinite(largest):
            raise EstimationError(
                "The fit without modifiers did not converge, so the grid of λ has no start.",
                f"{SIMPLER_CORRELATION} Or give lambda as a list.",
            )
        return largest

    def _solve(
        self, equations: PenalizedEquations, products: CrossProducts, grid: Floats
    ) -> SnmmPath:
        fits = equations.solve(grid)
        k = self.setup.layout.k
        active = np.ones(fits.theta.shape, dtype=bool)
        active[:, self.order[: len(self.factors)]] = fits.selected
        iterate, theta = self._to_theta(fits.iterate), self._to_theta(fits.theta)
        dropped = (iterate * ~active)[:, :k]
        if not self.setup.problem.spec.standardize:
            # As published: in raw units, small coefficients become 0 and the others stay.
            theta = np.where(active, iterate, 0 * iterate)
            theta[:, 0] += dropped @ self.setup.problem.designs["modifiers"].to_raw()[0]
        loss = products.loss(iterate)
        return SnmmPath(
            grid, theta + 0.0, active, loss, fits.df, fits.ridge, dropped, fits.saturated
        )


def _unit_free_scaling(setup: Setup, candidates: Ints, groups: Groups) -> Floats:
    """B (m, m), block diagonal, with B_g² = 0.3·[W⁻¹]_gg for each group at the unpenalized fit.

    Where W is singular, or so far from symmetric that a block is not positive definite, the
    group's information comes from the Gram matrix under the weights |r|.
    """
    sample, start = setup.problem.sample, setup.start
    at = start.theta if start.singular else setup.unpenalized[1]
    sigma2 = setup.products.covariance(at[None])[0][0]
    information = 2 * start.information * sample.n_rows / sample.n_subjects / sigma2
    variance = np.full(information.shape, np.nan)
    if not start.singular:
        w = setup.products.augmented(at[None])[:, :, :-1]
        variance = solve_each(w, 1.0 * (np.arange(len(at))[None, :, None] == candidates))[
            0, candidates
        ]
    own = np.diag(variance)
    with np.errstate(all="ignore"):  # a term of several columns is done below
        scaling = np.diag(np.sqrt(INFORMATION * np.where(own > 0, own, 1 / np.diag(information))))
    for group in (group for group in groups.slices if group.stop - group.start > 1):
        block = (variance[group, group] + variance[group, group].T) / 2
        if not np.isfinite(block).all() or np.linalg.eigvalsh(block)[0] <= 0:
            block = np.linalg.inv(information[group, group])
        scaling[group, group] = symmetric_power(INFORMATION * block, 0.5)
    return scaling
