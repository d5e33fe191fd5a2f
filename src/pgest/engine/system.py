"""A fitted model as the inference methods see it: estimating equations, and where they stand."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data import Block, Sample
from pgest.errors import EstimationError
from pgest.numerics.linalg import inverse, solve_each
from pgest.numerics.roots import find_root
from pgest.numerics.sandwich import FEWER_TERMS, NuisanceSums, RowEquations, ScoreSums

Equations = Callable[[Block, Floats], RowEquations]
"""The equations on one block, at θ (p,). It is sent to workers, so it must not hold the sample."""
Kinks = Callable[[Floats, Floats, Floats, Block], Floats]
"""From θ (p,), ψ's covariance (k, k) and S moves of ψ (S, k), a block's bias in U, (p, S)."""

KEPT_INVERSES = 3
NEGLIGIBLE = 500  # subjects for each parameter, from which leverage is not worth a pass
WIDE, WIDE_FROM = 4, 100


@dataclass(frozen=True)
class System:
    """Σ Uᵢ(θ) = 0 in p parameters of about unit scale, of which the first k are the effects."""

    sample: Sample
    equations: Equations
    theta: Floats  # (p,)
    n_effects: int  # k
    active: Bools  # (p,), the selected model; θ is 0 elsewhere
    candidate: Bools  # (p,), the effect modifiers
    linear: bool = False  # whether U is linear in θ
    # Whether the `conservative` and `projected` variances take the other p − k as known.
    effect_block: bool = False
    ridge: Floats | None = None  # (k, k), nE: the penalty's part of the `projected` bread
    known: tuple[Floats, Floats] | None = None  # the score and Jacobian, if the fit has them
    derived: Floats | None = None  # (d, k) or (d, p), the derivative of effects that follow the k
    sampling: Floats | None = None  # (d, d), their covariance from the subjects averaged over
    narrow: Callable[[Bools], Equations] | None = None  # the equations in fewer parameters
    residual_dof: float = np.inf  # what a small arm has left after its own outcome model
    most_subjects: float = np.inf  # who in effect inform an estimate, if weights have a long tail
    leaves_out: bool = False  # whether the rows have a `left_out` form
    stages: int = 1  # sets of equations with about p/stages parameters each, and rows of their own
    kinks: Kinks | None = None  # where a stage's equations take the best of a later one's options
    # Work that need not be done twice. Copies share it, unless they differ in what it rests on.
    inverses: dict[bytes, Floats] = field(default_factory=dict, repr=False)
    nuisance_sums: dict[bool, NuisanceSums] = field(default_factory=dict, repr=False)

    def to_json(self) -> Json:
        """What the fit found, as opposed to what follows from the spec and the data."""
        ridge = np.zeros(0) if self.ridge is None else self.ridge.ravel()
        found = ("theta", "active", "derived", "sampling", "most_subjects")
        sparse = {"at": np.flatnonzero(ridge), "values": ridge[ridge != 0]}
        return {name: getattr(self, name) for name in found} | {"ridge": sparse}

    def with_stored(self, state: Json) -> "System":
        """With the rest of what `to_json` gave, beside θ and `active`."""
        ridge = np.zeros((self.n_effects, self.n_effects))
        if "ridge" in state:
            ridge.flat[state["ridge"]["at"]] = state["ridge"]["values"]
        arrays: Json = {k: np.array(state[k]) for k in ("derived", "sampling") if state.get(k)}
        most_subjects = state.get("most_subjects") or np.inf
        return replace(self, ridge=ridge, most_subjects=most_subjects, **arrays)

    def leverage_is_negligible(self) -> bool:
        """With very many subjects for every term, a correction is not worth its passes."""
        return self.sample.n_subjects * self.stages >= NEGLIGIBLE * len(self.theta)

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

    def inverse_jacobian(self, among: Bools | None = None, ridge: Floats | None = None) -> Floats:
        """(p, p): the inverse of the block `among`, by default the active one, and 0 elsewhere.

        A `ridge` (p, p) is added first. Callers must not write to the result.
        """
        among = self.active if among is None else among
        if ridge is not None and ridge.any():
            return self._invert(self.jacobian + ridge, among)
        if among.tobytes() not in self.inverses:
            found = self._invert(self.jacobian, among)
            if len(self.inverses) == KEPT_INVERSES:
                self.inverses.popitem()
            self.inverses[among.tobytes()] = found
        return self.inverses[among.tobytes()]

    def profiling(self) -> tuple[Floats, Floats]:
        """P (k, p) and Q (p, k), which take the other parameters out: S̃ = P·S and W̃ = P·W·Q.

        P = [I, −W₁₂W₂₂⁻¹] and Q = [I; −W₂₂⁻¹W₂₁], where block 1 is the effects.
        """
        k, w = self.n_effects, self.jacobian
        others = self.inverse_jacobian(np.arange(len(w)) >= k)
        identity = np.eye(k, len(w))
        return identity - w[:k] @ others, identity.T - others @ w[:, :k]

    def for_effects(self, rows: Floats) -> Floats:
        """From rows (p, c) for θ to rows for the effects, the `derived` ones included."""
        own = rows[: self.n_effects]
        if self.derived is None:
            return own
        return np.vstack([own, self.derived @ rows[: self.derived.shape[1]]])

    def bread(self, rows: Bools) -> Floats:
        """Those `rows` (p,) of `inverse_jacobian`. For a few of many, it saves most work."""
        if not self.is_wide or not self.active.all():
            return self.inverse_jacobian()[rows]
        units = 1.0 * (np.arange(len(rows))[:, None] == np.flatnonzero(rows))
        found = solve_each(self.jacobian.T[None], units[None])[0].T
        return found if np.isfinite(found).all() else self.inverse_jacobian()[rows]

    @property
    def is_wide(self) -> bool:
        """Whether the effects are few among the parameters."""
        return len(self.theta) > WIDE * self.n_effects + WIDE_FROM

    def sums(self, bread: Floats, leverage: float = 0) -> ScoreSums:
        """The sums that a sandwich needs, for `bread` (c, p) times the scores. It takes one pass,
        unless `plain_sums` are at hand.

        `leverage` is the share of that correction to make, so 1 or True for all of it.
        """
        if self.plain_sums and not leverage:
            return self.plain_sums[0].combined(bread)
        equations, kept = self.equations, self.active | bread.any(axis=0)
        if self.narrow is None:
            kept[:] = True
        elif not kept.all():
            equations = self.narrow(kept)
        pull = leverage * self.inverse_jacobian()[np.ix_(kept, kept)] if leverage else None
        at = (self.theta[kept], bread[:, kept], pull, self.needs_nuisance_sums(leverage))
        sums = self.sample.total(partial(_score_sums, equations, *at))
        return self.with_nuisance_sums(sums, leverage)

    @cached_property
    def plain_sums(self) -> list[ScoreSums]:
        """Empty, until a pass for another purpose leaves here the sums of all p scores."""
        return []

    def needs_nuisance_sums(self, leverage: float) -> bool:
        return (self.leaves_out and bool(leverage)) not in self.nuisance_sums

    def with_nuisance_sums(self, sums: ScoreSums, leverage: float) -> ScoreSums:
        """Keep those of a first pass, and give them to a later one."""
        key = self.leaves_out and bool(leverage)
        if sums.nuisance:
            self.nuisance_sums[key] = sums.nuisance
        return sums._replace(nuisance=self.nuisance_sums[key])

    def on(self, sample: Sample) -> "System":
        """The same equations and Jacobian, with the sums taken over a part of the subjects."""
        if sample is self.sample:
            return self
        return replace(self, sample=sample, known=self._linearization, nuisance_sums={})

    def selected(self) -> "System":
        """The equations in the active parameters alone, if the model can give them."""
        if self.narrow is None or self.active.all():
            return self
        on, every = self.active, self.active[self.active]
        block = np.ix_(on, on)
        return System(
            self.sample,
            self.narrow(on),
            self.theta[on],
            int(on[: self.n_effects].sum()),
            every,
            self.candidate[on],
            known=(self.score[on], self.jacobian[block]),
            inverses={every.tobytes(): self.inverse_jacobian()[block]},
            nuisance_sums=self.nuisance_sums,
        )

    def refit(self, active: Bools) -> "System":
        """The unpenalized solution in the `active` (p,) parameters."""
        here = replace(self._at(self.theta * active), active=active, ridge=None)
        if self.linear or self.kinks:
            # Once the later stages are solved a stage is linear, so each step settles one more.
            for _ in range(1 if self.linear else self.stages):
                here = here._at(here.theta + here.inverse_jacobian() @ here.score)
            return here
        theta = find_root(here.linearized, here.theta, active)
        if theta is None:
            raise EstimationError("An unpenalized refit did not converge.", FEWER_TERMS)
        return here._at(theta)

    def standing_at(self, theta: Floats, active: Bools) -> "System":
        """At a θ that was found elsewhere."""
        return replace(self, theta=theta, active=active, known=None, inverses={})

    def linearized(self, theta: Floats) -> tuple[Floats, Floats]:
        """The score and the Jacobian at another θ."""
        return self._at(theta)._linearization

    def _at(self, theta: Floats) -> "System":
        if not self.linear:
            return replace(self, theta=theta, known=None, inverses={})
        score = self.score - self.jacobian @ (theta - self.theta)
        return replace(self, theta=theta, known=(score, self.jacobian))

    def _invert(self, matrix: Floats, among: Bools) -> Floats:
        block, result = np.ix_(among, among), np.zeros_like(matrix)
        k, effects = self.n_effects, int(among[: self.n_effects].sum())
        known = None
        if self.is_wide and effects and among[k:].all():  # all submodels share the large block
            known = self.inverse_jacobian(np.arange(len(among)) >= k)[k:, k:]
        what = f"The Jacobian of the model with {effects} effect terms"
        result[block] = inverse(matrix[block], what, FEWER_TERMS, known)
        return result

    @cached_property
    def _linearization(self) -> tuple[Floats, Floats]:
        return self.known or self.sample.total(partial(_linearize, self.equations, self.theta))


def _score_sums(
    equations: Equations,
    theta: Floats,
    bread: Floats,
    pull: Floats | None,
    with_nuisance: bool,
    block: Block,
) -> ScoreSums:
    rows = equations(block, theta)
    own = rows.corrected(pull)
    scores, terms = (bread @ own.scores(pull).T).T, own.nuisance()
    total = bread @ rows.total()
    return ScoreSums.of(total, scores, terms._replace(cross=bread @ terms.cross), with_nuisance)


def _linearize(equations: Equations, theta: Floats, block: Block) -> tuple[Floats, Floats]:
    rows = equations(block, theta)
    return rows.total(), rows.jacobian()
