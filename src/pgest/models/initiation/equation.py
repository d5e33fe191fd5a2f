"""The equations on pairs of a subject's rows: a start m, while untreated, and a later outcome k."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.linalg import side_by_side
from pgest.numerics.sandwich import NuisanceTerms, RowEquations
from pgest.subjects import positions, running_sums, take_rows, to_rows, treated_before

ROUNDING = 1e-7  # of the horizon


def unbiased_equation(pairs: "Pairs", theta: Floats) -> tuple[Floats, Floats]:
    """Lok's Theorem 3.8: Σ q(m, k)·(A_m − p_m)·H(k) = 0, over the starts m and the later k.

    H(k) = y_k − (k − T)₊·B_T′ψ is the outcome without the subject's own start T, for the modifiers
    B, and q = (k − m)·B_m. When doubly robust, a regression on the history at m is taken off H(k).
    Gives the instrument (P, p), times the pairs' weights, and the residual (P,).
    """
    psi, delta = np.split(theta, [pairs.q.shape[1]])
    surprise = (pairs.block.treatment - pairs.nuisance.probability)[pairs.m]
    instrument = side_by_side((pairs.weights * surprise, pairs.q), (pairs.weights, pairs.history))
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
        terms = partial(_nuisance_terms, pairs, instrument, residual)
        return RowEquations(pairs.starts, instrument, residual, pairs.design, terms)

    def products(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """D′X (p, p), D′y (p,), and X′X (p, p) over the pairs that count."""
        pairs = Pairs(self, block)
        x = pairs.design()
        d, y = unbiased_equation(pairs, np.zeros(x.shape[1]))
        used = x * (pairs.weights > 0)[:, None]
        return d.T @ x, y @ d, used.T @ used


class Pairs:
    """The P pairs of a block. Each subject also has one of weight 0, so that none is empty."""

    def __init__(self, equations: InitiationEquations, block: Block) -> None:
        self.equations, self.block = equations, block
        self.nuisance = equations.nuisance.at(block)
        first = np.zeros(len(block.outcome), dtype=np.int64)
        first[block.starts[:-1]] = 1
        counts = equations.reach(block) * (starts_treatment(block)[1] > 0) + first
        edges = np.append(0, np.cumsum(counts))
        self.starts: Ints = edges[block.starts]
        self.m = np.repeat(np.arange(len(counts)), counts)
        self.k = self.m + positions(edges) + 1 - first[self.m]
        times = equations.times(block)
        self.duration = times[self.k] - times[self.m]
        self.outcome = np.nan_to_num(block.outcome)[self.k]

    @cached_property
    def weights(self) -> Floats:
        """(P,): the sampling weight, over the probability of staying from m to k."""
        seen = np.isfinite(self.block.outcome)[self.k] & (self.k > self.m)
        weights = self.block.weights[self.m] * seen
        if not self.nuisance.censoring:
            return weights
        return weights * np.exp(-self.between(np.log(self.nuisance.staying)))

    @cached_property
    def q(self) -> Floats:
        """(k − m)·B_m, with a row for each pair."""
        return self._blip(self.m, self.duration)

    @cached_property
    def own_blip(self) -> Floats:
        """(k − T)₊·B_T, likewise."""
        return take_rows(self._blip(*self.equations.treated_for(self.block)), self.k)

    def design(self) -> Floats:
        """X (P, p), such that the residual is y − Xθ."""
        return side_by_side((1.0, self.own_blip), (1.0, self.history))

    def between(self, values: Floats) -> Floats:
        """(N, ...) to (P, ...): the sum over the rows from m up to the one before k."""
        before = running_sums(values, self.block.starts) - values
        return before[self.k] - before[self.m]

    def _blip(self, start: Ints, duration: Floats) -> Floats:
        blip = take_rows(self.block.matrix("modifiers"), start) * duration[:, None]
        return np.column_stack([blip, duration**2]) if self.equations.curved else blip

    @cached_property
    def history(self) -> Floats:
        """The regression's columns of [H_m, (k − m)·H_m], for the covariates H."""
        if not (used := self.equations.history).any():
            return np.empty((len(self.m), 0))
        h = take_rows(self.block.matrix("covariates"), self.m)
        both = side_by_side((1.0, h), (self.duration, h))
        return both if used.all() else both[:, used]


def _nuisance_terms(pairs: Pairs, instrument: Floats, residual: Floats) -> NuisanceTerms:
    rows, p = pairs.nuisance, instrument.shape[1]
    propensity = censoring = None
    if fitted := rows.propensity:
        slope = (rows.probability * (rows.probability - 1))[pairs.m] * pairs.weights * residual
        by_start = [np.bincount(pairs.m, q * slope, len(fitted.x)) for q in pairs.q.T]
        propensity = np.zeros((p, fitted.x.shape[1]))
        propensity[: len(by_start)] = np.array(by_start) @ fitted.x
    if rows.censoring:
        censoring = (instrument.T * residual) @ pairs.between(rows.censoring_slopes())
    return rows.join(propensity, censoring, p)
