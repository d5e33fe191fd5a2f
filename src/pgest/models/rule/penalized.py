"""Which of the rule's coefficients are penalized, and in which coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Problem
from pgest.engine.targets import Layout
from pgest.errors import some
from pgest.models.rule.equation import base_weights
from pgest.models.rule.passes import RuleData
from pgest.models.rule.solve import RootFinder
from pgest.numerics.glm import Curvature, NoMaximumError
from pgest.numerics.linalg import first_dependence, whitening
from pgest.numerics.penalties import Groups
from pgest.spec.rule import RuleSpec

BLAMED = 0.1  # of the largest part that any term has in a separation


def as_published(layout: Layout) -> Bools:
    """(p,): all but the intercept, the main effect, and the terms in `keep` on both sides."""
    candidates = layout.penalized[: layout.k]
    penalized = np.ones(len(layout.terms), dtype=bool)
    penalized[: layout.k] = candidates
    penalized[layout.k + layout.blip] = candidates
    return penalized


def sparing_confounders(problem: Problem[RuleSpec], solver: RootFinder, wide: bool) -> Bools:
    """(p,): `as_published`, less the possible confounders that the data allow to be free.

    Shrinking a confounder biases the blip, unless the propensity model makes up for it.
    """
    layout, design = solver.layout, problem.designs["covariates"]
    published = as_published(layout)
    terms = np.concatenate([np.full(layout.k, -1), design.term_of_column])
    spared = published & solver.data.estimable & _possible_confounders(problem, layout)
    while spared.any():
        blocked, why = _obstacle(solver, terms, ~published, spared, wide)
        if not blocked.any():
            break
        names = some([f"'{design.terms[term]}'" for term in np.unique(terms[blocked])])
        warn(
            "confounder-penalized",
            f"The outcome model penalizes {names}, which cannot be left free because {why}. "
            "Confounding by such a term is removed only if the propensity model is right.",
        )
        spared &= ~blocked
    return published & ~spared


def _possible_confounders(problem: Problem[RuleSpec], layout: Layout) -> Bools:
    """(p,): the treatment-free terms that are no candidates, or are not in a fitted propensity."""
    designs = problem.designs
    design = designs["covariates"]
    wanted = np.ones(len(design.columns), dtype=bool)
    wanted[layout.blip] = False
    if "propensity" in designs:
        wanted |= ~np.isin(design.columns, designs["propensity"].columns)
    wanted = np.isin(design.term_of_column, design.term_of_column[wanted])  # in whole terms
    return np.concatenate([np.zeros(layout.k, dtype=bool), wanted])


def _obstacle(
    solver: RootFinder, terms: Ints, fixed: Bools, spared: Bools, wide: bool
) -> tuple[Bools, str]:
    """The `spared` columns (p,), in whole `terms` (p,), that cannot be free beside the `fixed`
    ones, and why. A fault of the fixed ones alone is left for the fit to refuse.
    """
    census, free = solver.data.census, fixed | spared
    if wide and free.sum() > census.used.sum() / 2:
        return spared, "the rows are too few"
    order = np.concatenate([np.flatnonzero(fixed), np.flatnonzero(spared)])
    if dependent := first_dependence(census.gram[np.ix_(order, order)]):
        return spared & (terms == terms[order[dependent[0]]]), "of collinearity"
    try:
        solver.maximum(base_weights, np.zeros(len(free)), free)
    except NoMaximumError as error:
        # A term's part is how far it moves the rows, which no choice of its coding changes.
        suspects = np.unique(terms[spared])
        moves = (error.direction * (terms == suspects[:, None]))[:, solver.layout.k :]
        moments = census.h_gram / solver.data.sample.n_rows
        variances = ((moves @ moments) * moves).sum(axis=1) - (moves @ moments[0]) ** 2
        parts = np.sqrt(np.maximum(variances, 0))
        blamed = suspects[parts >= BLAMED * parts.max()]
        return spared & np.isin(terms, blamed), "of separation, as by a level with no events"
    return np.zeros_like(spared), ""


@dataclass(frozen=True)
class Coordinates:
    """θ = `to_theta`·γ and γ = `to_gamma`·θ, both (p, p). `groups` are the penalized terms.

    A penalty on θ depends on how arms and levels are named. `neutral` γ are the coefficients of
    [(A − ½)·B, H] with each term's columns orthonormal, so other names only change their signs, or
    rotate them within a term. Otherwise γ is θ.
    """

    to_theta: Floats
    to_gamma: Floats
    groups: Groups
    neutral: bool

    @classmethod
    def of(
        cls, data: RuleData, layout: Layout, terms: Ints, penalized: Bools, neutral: bool
    ) -> "Coordinates":
        """`terms` (p − k,) is the term of each column of H."""
        k, p = layout.k, len(penalized)
        labels = np.concatenate([layout.terms[:k], k + terms])
        groups = Groups(np.where(penalized, labels, -1 - np.arange(p)))
        if not neutral:
            return cls(np.eye(p), np.eye(p), groups, neutral)
        to_theta = np.zeros((p, p))
        moments = data.census.h_gram / data.sample.n_rows
        to_theta[:k, :k] = whitening(moments[np.ix_(layout.blip, layout.blip)], terms[layout.blip])
        to_theta[k:, k:] = whitening(moments, terms)
        to_theta[k + layout.blip, :k] = -to_theta[:k, :k] / 2
        return cls(to_theta, np.asarray(np.linalg.inv(to_theta), dtype=float), groups, neutral)

    def curvature(self, likelihood: Callable[[Floats], Curvature], gamma: Floats) -> Curvature:
        """The `likelihood` of θ at γ (p,), and its derivatives in γ."""
        if not self.neutral:
            return likelihood(gamma)
        m = self.to_theta
        value, score, information = likelihood(m @ gamma)
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may have overflowed
            return Curvature(value, score @ m, m.T @ information @ m)

    def ridge(self, information: Floats, shares: Floats) -> Floats:
        """R (p, p) with θ′Rθ = Σ share·Iⱼⱼ·γⱼ², for θ's information (p, p), and I that of γ.

        Within a term, Iⱼⱼ is the mean. A column with no information gets that of the best informed.
        """
        own: Floats = np.diag(self.to_theta.T @ information @ self.to_theta)
        if self.neutral:
            own = self.groups.mean(own)
        own = np.where(own > 0, own, own.max())
        return (self.to_gamma.T * (shares * own)) @ self.to_gamma
