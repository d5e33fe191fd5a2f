"""All that comes before selection: the cross-products, and the fit with every candidate."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block, Problem
from pgest.engine.system import System
from pgest.engine.targets import Layout
from pgest.errors import EstimationError, InputError
from pgest.models.snmm.equation import SnmmEquations
from pgest.models.snmm.products import CrossProducts, GramRows, gather, solve_among
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.correlation import CORRELATIONS
from pgest.numerics.correlation.base import Correlation
from pgest.numerics.identify import require_independent, require_rows
from pgest.numerics.linalg import DEPENDENCE, first_dependence, profile
from pgest.numerics.penalties import Groups
from pgest.numerics.sandwich import NuisanceSums
from pgest.spec.snmm import SnmmSpec

SIMPLER_CORRELATION = "Choose a simpler correlation; independence always works."
# Two checks only give advice, and 130,000 rows are ample for that: whether `wald`
# would choose as DRIC does, and whether full and sequential weighting differ.
ADVICE_CHUNKS = 2
FEWER_COVARIATES = "Remove terms from covariates or keep, or merge rare categories."
RIDGE = 0.3  # as a share of each candidate's own information


@dataclass(frozen=True)
class Setup:
    """θ is for the outcome less `origin`, except in a `System`."""

    problem: Problem[SnmmSpec]
    layout: Layout
    nuisance: Nuisance
    origin: float
    rows_of: Callable[[Block], GramRows]
    products: CrossProducts
    start: "Start"
    nuisance_sums: dict[bool, NuisanceSums] = field(default_factory=dict)  # for all its systems

    @classmethod
    def of(cls, problem: Problem[SnmmSpec], nuisance: Nuisance) -> "Setup":
        """One pass over the data gives all that the path needs."""
        sample, layout = problem.sample, Layout.of(problem)
        require_rows(sample.n_rows, (~layout.penalized).sum(), "the model", FEWER_COVARIATES)
        correlation = working_correlation(problem)
        _check_size(problem, len(layout.terms))
        # Any origin near the data keeps the digits of an outcome such as a year or an income.
        origin = _some_outcome(problem)
        population = problem.spec.estimand == "population"
        rows_of = partial(
            GramRows, nuisance=nuisance, blip=layout.blip, population=population, origin=origin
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
        """The unpenalized θ (p,) in the `active` terms."""
        theta = self.products.refit(self.start.theta, active)
        if theta is None:
            raise EstimationError(
                "The unpenalized fit did not converge to a positive definite working correlation.",
                SIMPLER_CORRELATION,
            )
        return theta

    def system(self, theta: Floats, active: Bools, residuals_at: Floats | None = None) -> System:
        """The equations at θ, with V estimated there or at `residuals_at`."""
        at = (theta if residuals_at is None else residuals_at)[None]
        sigma2, alpha = self.products.covariance(at)
        population = self.problem.spec.estimand == "population"
        covariance = (self.products.correlation, float(sigma2[0]), alpha[0])
        equations = SnmmEquations(self.nuisance, self.layout.blip, *covariance, population)
        both = self.problem.sample.n_subjects * self.products.augmented(at)[0]
        shifted = theta + self.origin * (np.arange(len(theta)) == self.layout.k)
        system = snmm_system(self.problem, equations, shifted, active)
        known = (both[:, -1] - both[:, :-1] @ theta, both[:, :-1])
        return replace(system, known=known, nuisance_sums=self.nuisance_sums)


def snmm_system(
    problem: Problem[SnmmSpec], equations: SnmmEquations, theta: Floats, active: Bools
) -> System:
    system = Layout.of(problem).system(problem, equations, theta, active, linear=True)
    return replace(system, effect_block=True, narrow=equations.among)


def working_correlation(problem: Problem[SnmmSpec]) -> Correlation:
    spec, steps = problem.spec, problem.summary.steps
    if spec.correlation == "unstructured" and steps is None:
        raise InputError(
            f"The panel has {problem.summary.n_steps:,} occasions, and correlation: "
            f"unstructured allows {limits.UNSTRUCTURED_OCCASIONS}.",
            "Use exchangeable or ar1, or a coarser time.step.",
        )
    kind = CORRELATIONS[spec.correlation]
    return kind(spec.weighting == "sequential", tuple(steps or ()), spec.occasion_variances)


def _some_outcome(problem: Problem[SnmmSpec]) -> float:
    total, count = problem.sample.thinned(1).total(_outcome_sums)
    if not count:
        total, count = problem.sample.total(_outcome_sums)
    return float(total / count)


def _outcome_sums(block: Block) -> Floats:
    return np.array([np.nansum(block.outcome), np.isfinite(block.outcome).sum()])


def count_stacks(problem: Problem[SnmmSpec]) -> int:
    """How many cross-product matrices the working correlation needs on these data."""
    correlation = working_correlation(problem)
    counts = problem.sample.total(lambda block: [correlation.stacks(block.starts, block.steps)])
    return sum(ChainMap(*counts).values())


def _check_size(problem: Problem[SnmmSpec], p: int) -> None:
    if problem.spec.correlation != "unstructured":
        return
    size = 8 * (p + 1) ** 2 * count_stacks(problem)
    if size > limits.CROSS_PRODUCT_BYTES:
        raise InputError(
            f"correlation: unstructured would need {size / 1024**3:,.1f} GB for these "
            f"patterns of visits and {p:,} terms; the limit is "
            f"{limits.CROSS_PRODUCT_BYTES / 1024**3:g} GB.",
            "Use exchangeable or ar1, or fewer terms.",
        )


class Start(NamedTuple):
    """The unpenalized independence estimate (p,), or a ridge estimate if that is `singular`.

    `information` (m, m) is the candidates' Gram matrix under the weights |r|, net of the
    unpenalized terms. It is half of E[W̃] per row under independence, and symmetric.
    """

    theta: Floats
    singular: bool
    information: Floats


def find_start(products: CrossProducts, terms: Ints, names: Sequence[str]) -> Start:
    """`terms` and `names` (p,) are those of the `Layout`."""
    gram, cross = products.informed_gram[:-1, :-1], products.informed_gram[:-1, -1]
    candidates = np.flatnonzero(terms >= 0)
    # The treatment-free terms come first, so that the blame falls on a blip term only if it must.
    free = np.roll(np.flatnonzero(terms < 0), -(terms[: names.index("Intercept", 1)] < 0).sum())
    where = "the unpenalized part of the model"
    require_independent(
        gram[np.ix_(free, free)], [names[j] for j in free.tolist()], where, FEWER_COVARIATES
    )
    order = np.concatenate([candidates, free])
    information = profile(gram[np.ix_(order, order)], len(candidates))
    squares = np.diag(gram)[candidates]
    is_clear = (np.diag(information) > DEPENDENCE * squares) & (squares > 0)
    for group in Groups(terms[candidates]).slices:
        if group.stop - group.start == 1 and is_clear[group.start]:
            continue
        size = np.sqrt(squares[group])
        values, vectors = np.linalg.eigh(information[group, group])
        if values[0] <= DEPENDENCE * size.max() ** 2 or not size.all():
            name = names[int(candidates[group][np.abs(vectors[:, 0]).argmax()])]
            raise EstimationError(
                f"The term '{name}' cannot be estimated: the modifier does not vary among the "
                "treated rows, or among the untreated.",
                "Remove it from modifiers, or merge its rare categories.",
            )
    singular = bool(first_dependence(gram))
    if singular:
        ridge = np.zeros(len(terms))
        ridge[candidates] = RIDGE * np.diag(information)
        theta = np.linalg.solve(gram + np.diag(ridge), cross)
    else:
        theta = solve_among(products.weighting[0], np.ones(len(terms), dtype=bool))
    _require_residuals(products, theta)
    return Start(theta, singular, information)


def _require_residuals(products: CrossProducts, theta: Floats) -> None:
    if not np.isfinite(theta).all():
        raise EstimationError("The estimating equations are singular.", FEWER_COVARIATES)
    if products.loss(theta[None])[0] <= 1e-12 * products.loss_gram[-1, -1]:
        raise EstimationError(
            "The outcome is constant, or an exact function of the treatment and the covariates.",
            "Check the outcome, and remove any covariate that is a copy of it or computed from it.",
        )
