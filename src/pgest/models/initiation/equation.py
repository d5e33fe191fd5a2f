"""The equations on pairs of a subject's rows: a start m, while untreated, and a later outcome k."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block
from pgest.models.initiation.pairs import Part, parts
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.linalg import side_by_side
from pgest.numerics.sandwich import NuisanceTerms, RowEquations
from pgest.subjects import positions, running_sums, take_rows, to_rows, treated_before

ROUNDING = 1e-7  # of the horizon


def unbiased_equation(pairs: "Pairs", theta: Floats) -> tuple[Floats, Floats]:
    """Lok's Theorem 3.8: Σ q(m, k)·(A_m − p_m)·H(k) = 0, over the starts m and the later k.

    H(k) = y_k − (k − T)₊·B_T′ψ is the outcome without the subject's own start T, for the modifiers
    B, and q = (k − m)·B_m. When doubly robust, a regression on the history at m is taken off H(k).
    Gives the instrument (P, p) and the residual (P,), on pairs that carry their weights.
    """
    psi, delta = np.split(theta, [pairs.q.shape[1]])
    surprise = (pairs.block.treatment - pairs.nuisance.probability)[pairs.m]
    instrument = side_by_side((surprise, pairs.q), (1.0, pairs.history))
    return instrument, pairs.outcome - pairs.own_blip @ psi - pairs.history @ delta


def has_next(block: Block) -> Bools:
    return positions(block.starts) < to_rows(block.sizes, block.starts) - 1


def starts_treatment(block: Block) -> tuple[Floats, Floats]:
    """A row is a chance to start if the subject is untreated so far, and has a later row."""
    at_risk = ~treated_before(block.treatment, block.starts) & has_next(block)
    return block.treatment, block.weights * at_risk


def seen_next(block: Block) -> tuple[Floats, Floats]:
    """Censoring is modelled from the row before it."""
    return np.roll(np.isfinite(block.outcome), -1).astype(float), block.weights * has_next(block)


def next_outcome(block: Block) -> tuple[Floats, Floats]:
    """What a learner predicts at each chance to start."""
    following = np.roll(block.outcome, -1)
    return np.nan_to_num(following), starts_treatment(block)[1] * np.isfinite(following)


@dataclass(frozen=True)
class InitiationEquations:
    """`horizon` is in units of time, of which one time step has `step`.

    `history` marks the columns of [H, d·H] in the regression; the plain estimator has none.
    With `curved`, the blip has d² as a last term, to test that it needs none.
    """

    nuisance: Nuisance
    history: Bools
    horizon: float | None
    step: float
    curved: bool = False

    def times(self, block: Block) -> Floats:
        """(N,): the time itself where visits are irregular, and otherwise its point on the grid."""
        return block.panel.roles.get("time", self.step * block.steps)

    def treated_for(self, block: Block) -> tuple[Ints, Floats]:
        """(N,) each: the subject's starting row, and the time since; itself and 0 until then."""
        waiting, times = ~treated_before(block.treatment, block.starts), self.times(block)
        start = np.maximum.accumulate(np.arange(len(waiting)) * waiting)
        return start, times - times[start]

    def reach(self, block: Block) -> Ints:
        """(N,): how many later rows of the subject lie within the horizon."""
        later = to_rows(block.sizes, block.starts) - positions(block.starts) - 1
        if (horizon := self.horizon) is None:
            return later
        # One clock for all subjects, in horizons. What lies past a subject's end is cut off below.
        clock = np.cumsum(np.clip(np.diff(self.times(block), prepend=0) / horizon, 0, 2))
        within = np.searchsorted(clock, clock + 1 + ROUNDING) - np.arange(len(clock)) - 1
        return np.minimum(later, within)

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        pairs = Pairs(self, block)
        instrument, residual = unbiased_equation(pairs, theta)
        terms = partial(_nuisance_terms, pairs, theta, instrument, residual)
        return RowEquations(
            pairs.starts, instrument, residual, pairs.design, terms, lambda: pairs.spread
        )

    def products(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """D′X (p, p), D′y (p,) and X′X (p, p)."""
        pairs = Pairs(self, block)
        x = pairs.design()
        d, y = unbiased_equation(pairs, np.zeros(x.shape[1]))
        return d.T @ x, y @ d, x.T @ x


class Pairs:
    """A block's pairs, condensed by `pairs.py` to P rows. Every subject has some, perhaps of 0.

    `m` (P,) is each one's start. `powers` (j, P) are the condensed 1, d and any d², and `outcome`
    (P,) and `own_blip` (P, k) are the condensed y_k and (k − T)₊·B_T. `spread` (P,) is the root of
    a start's typical weight, by which its residuals vary more than others'.
    """

    def __init__(self, equations: InitiationEquations, block: Block) -> None:
        self.equations, self.block = equations, block
        self.nuisance = equations.nuisance.at(block)
        is_chance = starts_treatment(block)[1] > 0
        self._rows = np.flatnonzero(is_chance | (positions(block.starts) == 0))
        self._reach = (equations.reach(block) * is_chance)[self._rows]
        self._j = j = 2 + equations.curved
        self.m = np.repeat(self._rows, j)
        self.starts: Ints = j * np.searchsorted(self._rows, block.starts)
        start, duration = equations.treated_for(block)
        blip = self._blip(start, np.stack([duration**power for power in range(j)]))
        self.later = np.vstack([np.nan_to_num(block.outcome), blip.T])  # (1 + k, N)
        condensed, typical = zip(*map(self._condense, self.parts()), strict=True)
        values = np.hstack(condensed)
        self.powers, self.outcome, self.own_blip = values[:j], values[j], values[j + 1 :].T
        self.spread = np.repeat(np.sqrt(np.concatenate(typical)), j)

    def parts(self) -> Iterator[Part]:
        times = self.equations.times(self.block)
        return parts(self._rows, self._reach, times, self._weigh, self._j)

    @cached_property
    def q(self) -> Floats:
        """(k − m)·B_m, (P, k)."""
        return self._blip(self.m, self.powers)

    @cached_property
    def history(self) -> Floats:
        """The regression's columns of [H_m, (k − m)·H_m], for the covariates H."""
        if not (used := self.equations.history).any():
            return np.empty((len(self.m), 0))
        h = take_rows(self.block.matrix("covariates"), self.m)
        both = side_by_side((self.powers[0], h), (self.powers[1], h))
        return both if used.all() else both[:, used]

    def design(self) -> Floats:
        """X (P, p), such that the residual is y − Xθ."""
        return side_by_side((1.0, self.own_blip), (1.0, self.history))

    def _condense(self, part: Part) -> tuple[Floats, Floats]:
        powers = [part.duration**power for power in range(self._j)]
        pulls = part.weights * part.duration**2  # a pair's part in the blip's equations
        total, squares = np.add.reduceat([pulls, pulls * part.weights], part.firsts, axis=1)
        values = np.vstack([*powers, self.later.take(part.k, axis=1)])
        return part.condense(values), squares / np.where(total > 0, total, 1)

    def _weigh(self, m: Ints, k: Ints) -> Floats:
        """The sampling weight, over the probability of staying from m to k."""
        weights = self.block.weights[m] * np.isfinite(self.block.outcome[k])
        if not self.nuisance.censoring:
            return weights
        return weights * np.exp(self._log_staying[m] - self._log_staying[k])

    @cached_property
    def _log_staying(self) -> Floats:
        return _before(np.log(self.nuisance.staying), self.block)

    def _blip(self, start: Ints, powers: Floats) -> Floats:
        blip = take_rows(self.block.matrix("modifiers"), start) * powers[1][:, None]
        return np.column_stack([blip, powers[2]]) if self.equations.curved else blip


def _before(values: Floats, block: Block) -> Floats:
    """(N, ...): the sum over the subject's earlier rows."""
    return running_sums(values, block.starts) - values


def _nuisance_terms(
    pairs: Pairs, theta: Floats, instrument: Floats, residual: Floats
) -> NuisanceTerms:
    rows, p = pairs.nuisance, len(theta)
    propensity = censoring = None
    if fitted := rows.propensity:
        slope = (rows.probability * (rows.probability - 1))[pairs.m] * residual
        propensity = np.zeros((p, fitted.x.shape[1]))
        propensity[: pairs.q.shape[1]] = (pairs.q.T * slope) @ fitted.x[pairs.m]
    if rows.censoring:
        censoring = instrument.T @ _censoring_slopes(pairs, theta).T
    return rows.join(propensity, censoring, p)


def _censoring_slopes(pairs: Pairs, theta: Floats) -> Floats:
    """(q, P): the condensed residual times the derivative of its log weight in the dropout's β."""
    k, history = pairs.q.shape[1], pairs.equations.history
    delta = np.zeros(len(history))
    delta[history] = theta[k:]
    level, trend = delta.reshape(2, -1) @ pairs.block.matrix("covariates").T
    unblipped = np.append(1, -theta[:k]) @ pairs.later
    slopes = _before(pairs.nuisance.censoring_slopes(), pairs.block).T

    def of_part(part: Part) -> Floats:
        residual = unblipped[part.k] - level[part.m] - trend[part.m] * part.duration
        return part.condense((slopes[:, part.k] - slopes[:, part.m]) * residual)

    return np.hstack([of_part(part) for part in pairs.parts()])
