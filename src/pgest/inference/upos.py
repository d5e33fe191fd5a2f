"""Intervals that hold over every submodel at once (Kuchibhotla et al., 2020).

For any submodel M and any θ*, Ŵ(M)(θ̂_M − θ_M) = (Ŝ − S)(θ*) + (Ŵ − W)(θ* − θ_M) in the rows of
M. A multiplier bootstrap bounds every entry of both errors at once, which bounds the left side.
The printed form has θ* = 0. The centred form has the full model's target, profiles the other
parameters out, and measures each entry against its own standard deviation.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.data import Block, Sample
from pgest.engine.system import Equations
from pgest.inference.base import Answer, Request
from pgest.inference.regions import Box
from pgest.inference.support import correction
from pgest.runtime.progress import track
from pgest.subjects import subject_sums

MEANING = (
    "The intervals hold all at once for the selected model's own coefficients, however it was "
    "chosen. That guarantee makes them wide."
)
PASS_VALUES = 4_000_000  # the most bootstrap values that one pass holds
PASS_COPIES = 20  # of those values: the jobs' parts and their sums, beside the blocks
DRAWS_AT_ONCE = 1000
PAGE = 64  # subjects whose multipliers come from one random stream
SCORE_SHARE = 0.8  # of the error rate; the score's error is the larger part of the radius


@dataclass(frozen=True)
class _Errors:
    """Subject i's terms are [scores·(U₁, U₂), left·Wᵢ·right] at θ: c rows of 1 + c entries."""

    equations: Equations
    theta: Floats
    scores: Floats  # (c, p + q), or (c, p) to leave out the nuisance models
    left: Floats  # (c, p)
    right: Floats  # (p, c)
    leverage: Floats | None
    studentize: bool
    seed: int

    def maxima(self, sample: Sample, draws: int) -> tuple[Floats, Floats]:
        """Each draw's largest error in S and in W, (B, 2), and the entries' scales (c, 1 + c)."""
        c, n = len(self.left), sample.n_subjects
        at_once = min(draws, DRAWS_AT_ONCE)
        values = int(min(PASS_VALUES, sample.pace.room / 8 / PASS_COPIES))
        step = max(1, values // (at_once * (1 + c)))
        # Each subject has its multipliers, and half of the room is left to the sums.
        width = 2 * sample.work.width + at_once * n // sample.n_rows
        sample = sample.for_work(sample.work._replace(width=width))
        passes = [
            (range(first, min(first + DRAWS_AT_ONCE, draws)), slice(row, row + step))
            for first in range(0, draws, DRAWS_AT_ONCE)
            for row in range(0, c, step)
        ]
        largest, scale = np.zeros((draws, 2)), np.ones((c, 1 + c))
        for batch, rows in track(passes, len(passes), "Multiplier bootstrap"):
            errors, total, squares, multipliers = sample.total(partial(self._sums, batch, rows))
            errors -= multipliers[:, None] * (total / n)[:, None]
            if self.studentize:
                scale[rows] = np.sqrt(np.maximum(squares - total**2 / n, 1e-20 * squares.max()))
                errors /= scale[rows, None]
            entries = np.abs(errors, out=errors).max(axis=0)
            both = np.column_stack([entries[:, 0], entries[:, 1:].max(axis=1)])
            largest[batch] = np.maximum(largest[batch], both)
        return largest, scale

    def _sums(
        self, batch: range, rows: slice, block: Block
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Σ ξz (r, B, 1 + c), Σ z and Σ z² (r, 1 + c), and Σ ξ (B,), for r of the rows."""
        equations = self.equations(block, self.theta)
        stacked = np.hstack([equations.scores(self.leverage), equations.nuisance().scores])
        scores = stacked[:, : self.scores.shape[1]] @ self.scores[rows].T
        instrument = self.left[rows] @ equations.instrument.T
        gradient = (self.right.T @ equations.gradient().T).T
        multipliers = _multipliers(block.panel.subjects, batch, self.seed)
        errors = np.empty((len(instrument), len(batch), 1 + len(self.left)))
        total, squares = np.empty((2, len(instrument), 1 + len(self.left)))
        for j, column in enumerate(instrument):
            own = subject_sums(gradient * column[:, None], equations.starts)
            z = np.column_stack([scores[:, j], own])
            np.matmul(multipliers.T, z, out=errors[j])
            total[j], squares[j] = z.sum(axis=0), np.einsum("ij,ij->j", z, z)
        return errors, total, squares, multipliers.sum(axis=0)


def upos(request: Request) -> Answer:
    """A box around the unpenalized refit of the selected model; as published, it is region 8."""
    system, options = request.system, request.options
    k, p = system.n_effects, len(system.theta)
    submodel = system.refit(system.active)
    settings: Json = {"form": options.form, "draws": options.draws, "seed": request.seed}
    if options.form == "printed":
        eye = np.eye(p)
        errors = _Errors(system.equations, np.zeros(p), eye, eye, eye, None, False, request.seed)
        share, factor = 0.5, 1.0
    else:
        full = system.refit(np.ones(p, dtype=bool))
        small = correction(system, options.small_sample, "leverage")
        left, right = full.profiling()
        scores = np.hstack([left, full.sums(left).shift(options.variance)])
        leverage = full.inverse_jacobian() if small.leverage else None
        errors = _Errors(
            system.equations, full.theta, scores, left, right, leverage, True, request.seed
        )
        share, factor = SCORE_SHARE, np.sqrt(small.factor)
        settings |= {"variance": options.variance, "small_sample": small.name}
    largest, scale = errors.maxima(system.sample, options.draws)
    for_score, for_jacobian = factor * joint_quantiles(largest, options.level, share)
    c = len(scale)
    distance = np.abs(errors.theta - submodel.theta)[:c]
    radius = for_score * scale[:, 0] + for_jacobian * scale[:, 1:] @ distance
    generators = (submodel.inverse_jacobian()[:k, :c] * radius)[:, system.active[:c]]
    region = Box(submodel.theta[:k], options.level, generators, support=request.support())
    return Answer(region, MEANING, settings, False)


def joint_quantiles(draws: Floats, level: float, share: float) -> Floats:
    """Bounds (2,) that hold together in `level` of the draws (B, 2).

    The first bound's tail is to the second's as `share` is to 1 − `share`.
    """
    shares = np.array([share, 1 - share])
    tail = (len(draws) - draws.argsort(axis=0).argsort(axis=0)) / shares
    cut = np.quantile(tail.min(axis=1), 1 - level, method="lower")
    return np.asarray(np.where(tail >= cut, draws, 0).max(axis=0))


def _multipliers(subjects: Ints, batch: range, seed: int) -> Floats:
    """(n, B). A subject's multipliers depend on its number alone, not on how blocks are cut."""
    pages = range(subjects[0] // PAGE, subjects[-1] // PAGE + 1)
    streams = (np.random.default_rng([seed, batch.start, page]) for page in pages)
    drawn = np.concatenate([rng.standard_normal((PAGE, len(batch))) for rng in streams])
    return np.asarray(drawn[subjects - pages.start * PAGE])
