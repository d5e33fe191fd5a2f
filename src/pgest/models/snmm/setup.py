"""All that comes before selection: the cross-products, and the fit with every candidate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats
from pgest.data.sample import Block
from pgest.errors import EstimationError, InputError
from pgest.models.base import Problem
from pgest.models.identify import require_rows
from pgest.models.layout import Layout
from pgest.models.nuisance import Nuisance
from pgest.models.snmm.products import CrossProducts, gather, solve_among
from pgest.models.snmm.rows import SnmmEquations, SnmmRows
from pgest.models.snmm.start import FEWER_COVARIATES, Start, find_start
from pgest.models.system import System
from pgest.numerics.correlation import CORRELATIONS
from pgest.numerics.correlation.base import Correlation
from pgest.numerics.correlation.unstructured import patterns
from pgest.spec.snmm import SnmmSpec

SIMPLER_CORRELATION = "Choose a simpler correlation; independence always works."
# Two checks only give advice, and 130,000 rows are ample for that: whether `wald`
# would choose as DRIC does, and whether full and sequential weighting differ.
ADVICE_CHUNKS = 2


@dataclass(frozen=True)
class Setup:
    """θ is for the outcome less `origin`, except in a `System`."""

    problem: Problem[SnmmSpec]
    layout: Layout
    nuisance: Nuisance
    origin: float
    rows_of: Callable[[Block], SnmmRows]
    products: CrossProducts
    start: Start

    @classmethod
    def of(cls, problem: Problem[SnmmSpec], nuisance: Nuisance) -> "Setup":
        sample, layout = problem.sample, Layout.of(problem)
        require_rows(sample.n_rows, (~layout.penalized).sum(), "the model", FEWER_COVARIATES)
        correlation = working_correlation(problem)
        _check_size(problem, correlation, len(layout.terms))
        # Any origin near the data keeps the digits of an outcome such as a year or an income.
        origin = _some_outcome(problem)
        population = problem.spec.estimand == "population"
        rows_of = partial(
            SnmmRows, nuisance=nuisance, blip=layout.blip, population=population, origin=origin
        )
        sums = gather(sample, rows_of, correlation)
        products = CrossProducts.of(sums, correlation, layout.k)
        start = find_start(products, layout.terms, layout.names)
        if not np.isfinite(products.augmented(start.theta[None])).all():
            raise EstimationError(
                f"The estimated {problem.spec.correlation} working correlation is not positive "
                "definite.",
                SIMPLER_CORRELATION,
            )
        return cls(problem, layout, nuisance, origin, rows_of, products, start)

    @cached_property
    def unpenalized(self) -> tuple[Floats, Floats]:
        """θ with every candidate, and the θ at which V is estimated. They differ only when V
        stops being positive definite on the way: it then stays at the independence residuals.
        """
        everything, start = np.ones(len(self.layout.terms), dtype=bool), self.start.theta
        if (theta := self.products.refit(start, everything)) is not None:
            return theta, theta
        return solve_among(self.products.augmented(start[None])[0], everything), start

    def refit(self, active: Bools) -> Floats:
        theta = self.products.refit(self.start.theta, active)
        if theta is None:
            raise EstimationError(
                "The unpenalized fit did not converge to a positive definite working correlation.",
                SIMPLER_CORRELATION,
            )
        return theta

    def system(self, theta: Floats, active: Bools, residuals_at: Floats | None = None) -> System:
        at = (theta if residuals_at is None else residuals_at)[None]
        sigma2, alpha = self.products.covariance(at)
        equations = SnmmEquations(
            self.nuisance,
            self.layout.blip,
            self.products.correlation,
            float(sigma2[0]),
            alpha[0],
            self.problem.spec.estimand == "population",
        )
        both = self.problem.sample.n_subjects * self.products.augmented(at)[0]
        shifted = theta + self.origin * (np.arange(len(theta)) == self.layout.k)
        system = snmm_system(self.problem, self.layout, equations, shifted, active)
        return replace(system, known=(both[:, -1] - both[:, :-1] @ theta, both[:, :-1]))

    def unpenalized_system(self) -> System:
        theta, residuals_at = self.unpenalized
        return self.system(theta, np.ones(len(theta), dtype=bool), residuals_at)


def snmm_system(
    problem: Problem[SnmmSpec],
    layout: Layout,
    equations: SnmmEquations,
    theta: Floats,
    active: Bools,
) -> System:
    return System(
        problem.sample,
        equations,
        theta,
        layout.k,
        active,
        layout.modifiers,
        linear=True,
        effect_block=True,
        narrow=equations.among,
    )


def working_correlation(problem: Problem[SnmmSpec]) -> Correlation:
    spec, steps = problem.spec, problem.summary["steps"]
    if spec.correlation == "unstructured" and steps is None:
        raise InputError(
            f"The panel has {problem.summary['n_steps']:,} occasions, and correlation: "
            f"unstructured allows {limits.UNSTRUCTURED_OCCASIONS}.",
            "Use exchangeable or ar1, or a coarser time.step.",
        )
    kind = CORRELATIONS[spec.correlation]
    return kind(spec.weighting == "sequential", tuple(steps or ()), spec.occasion_variances)


def _some_outcome(problem: Problem[SnmmSpec]) -> float:
    for chunk in problem.sample.chunks:
        outcome = chunk.load().roles["outcome"]
        if np.isfinite(outcome).any():
            break
    return float(np.nanmean(outcome))


def _check_size(problem: Problem[SnmmSpec], correlation: Correlation, p: int) -> None:
    if problem.spec.correlation != "unstructured":
        return
    seen = problem.sample.total(
        lambda block: {
            key: 1 for key, _ in patterns(correlation.occasions, block.starts, block.steps)
        }
    )
    lengths = [len(correlation.occasions), *map(len, seen)]
    size = 8 * (p + 1) ** 2 * sum(j * (j + 1) // 2 for j in lengths)
    if size > limits.CROSS_PRODUCT_BYTES:
        raise InputError(
            f"correlation: unstructured would need {size / 1024**3:,.1f} GB for {len(seen):,} "
            f"patterns of visits and {p:,} terms; the limit is "
            f"{limits.CROSS_PRODUCT_BYTES / 1024**3:g} GB.",
            "Use exchangeable or ar1, or fewer terms.",
        )
