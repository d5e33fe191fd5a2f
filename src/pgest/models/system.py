"""A fitted model as the inference methods see it: estimating equations, and where they stand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.data.sample import Block, Sample
from pgest.errors import EstimationError
from pgest.numerics.linalg import inverse
from pgest.numerics.roots import find_root
from pgest.numerics.sandwich import FEWER_TERMS, RowEquations, ScoreSums

Equations = Callable[[Block, Floats], RowEquations]
"""The equations on one block, at θ (p,). It is sent to workers, so it must not hold the sample."""


@dataclass(frozen=True)
class System:
    """Σ Uᵢ(θ) = 0 in p parameters of about unit scale. The first `n_effects`, k, are reported.

    `active` (p,) marks the selected model; θ is 0 elsewhere. `candidate` (p,) marks the effect
    modifiers. `ridge` (k, k) is nE, the penalty's part of the bread of the `projected` variance.
    With `effect_block`, the `conservative` and `projected` variances take the other p − k
    parameters as known. `known` is the score and Jacobian at θ, if the fit already has them.
    `derived` (d, k) is the derivative of any further effects, which follow the k in the results.
    `sampling` (d, d) is their covariance from the sampling of the subjects whom they average over.
    `narrow` gives the equations in some parameters (p,) alone, where that saves work. A finite
    `residual_dof` is what a small arm has left after its own model, whose leverage then matters.
    `most_subjects` bounds the number who in effect inform an estimate, where weights have a tail.
    """

    sample: Sample
    equations: Equations
    theta: Floats
    n_effects: int
    active: Bools
    candidate: Bools
    linear: bool = False
    effect_block: bool = False
    ridge: Floats | None = None
    known: tuple[Floats, Floats] | None = None
    derived: Floats | None = None
    sampling: Floats | None = None
    narrow: Callable[[Bools], Equations] | None = None
    residual_dof: float = np.inf
    most_subjects: float = np.inf

    @property
    def overfitted(self) -> bool:
        return self.residual_dof < np.inf

    @property
    def score(self) -> Floats:
        """Σ Uᵢ(θ), (p,)."""
        return self._linearization[0]

    @property
    def jacobian(self) -> Floats:
        """−Σ ∂Uᵢ/∂θ, (p, p). It need not be symmetric."""
        return self._linearization[1]

    def inverse_jacobian(self, among: Bools | None = None, ridge: Floats | float = 0) -> Floats:
        """(p, p): the inverse of the block `among`, by default the active one, and 0 elsewhere."""
        among = self.active if among is None else among
        block = np.ix_(among, among)
        result = np.zeros_like(self.jacobian)
        what = f"The Jacobian of the model with {among[: self.n_effects].sum()} effect terms"
        result[block] = inverse((self.jacobian + ridge)[block], what, FEWER_TERMS)
        return result

    def for_effects(self, rows: Floats) -> Floats:
        """From rows (p, c) for θ to rows for the effects, the `derived` ones included."""
        own = rows[: self.n_effects]
        return own if self.derived is None else np.vstack([own, self.derived @ own])

    def sums(self, leverage: float = 0, needed: Bools | None = None) -> ScoreSums:
        """One pass: the sums of the subjects' scores that a sandwich needs.

        `leverage` is the share of that correction to make, so 1 or True for all of it. Given
        `needed` (p,), the scores that are neither needed nor active may be left as 0.
        """
        pull = leverage * self.inverse_jacobian() if leverage else None
        if needed is None or self.narrow is None:
            return self.sample.total(partial(_score_sums, self.equations, self.theta, pull))
        kept = needed | self.active
        pull = None if pull is None else pull[np.ix_(kept, kept)]
        some = self.sample.total(partial(_score_sums, self.narrow(kept), self.theta[kept], pull))
        return some.widened(kept)

    def refit(self, active: Bools) -> "System":
        """The unpenalized solution in the `active` (p,) parameters."""
        here = replace(self._at(self.theta * active), active=active, ridge=None)
        if self.linear:
            return here._at(here.theta + here.inverse_jacobian() @ here.score)
        theta = find_root(lambda at: here._at(at)._linearization, here.theta, active)
        if theta is None:
            raise EstimationError("An unpenalized refit did not converge.", FEWER_TERMS)
        return here._at(theta)

    def _at(self, theta: Floats) -> "System":
        if not self.linear:
            return replace(self, theta=theta, known=None)
        score = self.score - self.jacobian @ (theta - self.theta)
        return replace(self, theta=theta, known=(score, self.jacobian))

    @cached_property
    def _linearization(self) -> tuple[Floats, Floats]:
        return self.known or self.sample.total(partial(_linearize, self.equations, self.theta))


def _score_sums(
    equations: Equations, theta: Floats, pull: Floats | None, block: Block
) -> ScoreSums:
    return ScoreSums.of(equations(block, theta), pull)


def _linearize(equations: Equations, theta: Floats, block: Block) -> tuple[Floats, Floats]:
    rows = equations(block, theta)
    return rows.residual @ rows.instrument, rows.jacobian()
