"""How rows with different exposures T are weighted, which depends on what ends follow-up.

`time` solves Σ w·(y − T·rate)·x = 0. It is doubly robust only if T is unrelated to treatment given
the covariates. `equal` solves Σ w·(y/T − rate)·x = 0. It is doubly robust whatever T depends on,
except the events themselves: if one ends follow-up, y/T is not unbiased for the rate.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.models.rule.equation import RuleRows
from pgest.models.rule.passes import RuleData
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import DEPENDENCE, independent_columns, weighted_gram
from pgest.numerics.moments import Moments
from pgest.spec.rule import RuleSpec
from pgest.subjects import subject_sums

LEVEL = 0.01
ROWS_PER_COLUMN = 5  # with fewer, the test does not adjust for the covariates


def choose_weights(data: RuleData) -> Literal["time", "equal"]:
    """`equal` if follow-up goes on after an event, as a count above 1 shows, and needs it."""
    if _has_repeats(data) and follow_up_p(data, _used) < LEVEL:
        return "equal"
    return "time"


def note(spec: RuleSpec) -> str:
    if spec.exposure_weights == "equal":
        return (
            f"Rows count equally, whatever their {spec.exposure} (exposure_weights: equal). That "
            "allows follow-up to depend on treatment, but not to be ended by the events. A "
            "policy's rate is the mean of the subjects' own rates."
        )
    return (
        f"Rows count in proportion to {spec.exposure} (exposure_weights: time). If follow-up "
        "depends on treatment, the estimate rests on the outcome model. A policy's rate is "
        "events over person-time."
    )


def warn_of_follow_up(spec: RuleSpec, data: RuleData) -> None:
    """Say when the weights in use do not suit the follow-up."""
    if not spec.exposure:
        return
    if spec.exposure_weights == "equal":
        if not _has_repeats(data):
            warn(
                "exposure-weights",
                f"No count of '{spec.outcome}' is above 1. If the event ends follow-up, "
                "exposure_weights: equal is biased; set exposure_weights: time.",
            )
    elif _has_repeats(data):
        if follow_up_p(data, _used) < LEVEL:
            warn(
                "follow-up-differs",
                f"Follow-up ('{spec.exposure}') differs by arm, so under exposure_weights: time "
                "the estimate rests on the outcome model. Unless the events end follow-up, set "
                "exposure_weights: equal.",
            )
    elif follow_up_p(data, _without_event) < LEVEL:
        warn(
            "follow-up-differs",
            f"Among those with no event, follow-up ('{spec.exposure}') differs by arm. The "
            "estimate then rests on the outcome model, and a right propensity does not protect "
            "it. Give the covariates flexible terms, or cut follow-up at a common time.",
        )


def follow_up_p(data: RuleData, among: Callable[[RuleRows], Bools]) -> float:
    """The p-value for no relation of treatment to follow-up, `among` some rows.

    These are score tests of Σ (A − π)·z = 0, clustered by subject, with z net of the covariates.
    Half of the level goes to z = (log T, its square). The rest is shared by the products of
    log T with each covariate, and with its square.
    """
    times = data.rows.total(lambda rows: Moments.of(rows.offset[among(rows)]))
    if not times.count or times.high - times.low < 1e-8:
        return 1.0
    columns = data.rows.then(partial(_Columns.of, among, times))
    gram, cross = columns.total(_Columns.products)
    kept = independent_columns(gram)
    slopes = np.zeros_like(cross)
    slopes[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], cross[kept])
    total, squares, largest = columns.total(partial(_Columns.scores, slopes=slopes))
    is_new = np.max(largest, axis=0) >= 1e-6  # the covariates determine the others
    total, squares = total * is_new, squares * np.outer(is_new, is_new)
    products = [_score_test(total[[j]], squares[j, j, None, None]) for j in range(2, len(total))]
    shared = len(products) * min(products) if products else 1.0
    return min(1.0, 2 * _score_test(total[:2], squares[:2, :2]), 2 * shared)


class _Columns(NamedTuple):
    """On N rows: the `targets` (N, 1 + m) are (A − π)/v and the z, to be taken net of the `known`.

    A − π need not be centred in a subset, so that refits π there by one Newton step.
    """

    starts: Ints
    weights: Floats  # (N,), times v = π(1 − π)
    known: Floats
    targets: Floats

    @classmethod
    def of(cls, among: Callable[[RuleRows], Bools], times: Moments, rows: RuleRows) -> "_Columns":
        variance = rows.propensity * (1 - rows.propensity)
        time = (rows.offset - times.mean) / times.std
        covariates = np.hstack([rows.h[:, 1:], rows.h[:, 1:] ** 2])
        surprise = (rows.a - rows.propensity) / np.maximum(variance, DEPENDENCE)
        targets = np.column_stack([surprise, time, time**2, time[:, None] * covariates])
        weights = rows.base * among(rows) * variance
        return cls(rows.block.starts, weights, _adjusted_for(rows, times.count), targets)

    def products(self) -> tuple[Floats, Floats]:
        return weighted_gram(self.known, self.weights), (self.known.T * self.weights) @ self.targets

    def scores(self, slopes: Floats) -> tuple[Floats, Floats, list[Floats]]:
        """Σ S (m,) and Σ SS′ (m, m) over the subjects, and the largest net z (m,)."""
        net = self.targets - self.known @ slopes
        scores = subject_sums(net[:, 1:] * (self.weights * net[:, 0])[:, None], self.starts)
        largest = np.abs(net[self.weights > 0, 1:]).max(axis=0, initial=0)
        return scores.sum(axis=0), scores.T @ scores, [largest]


def _used(rows: RuleRows) -> Bools:
    return rows.base > 0


def _without_event(rows: RuleRows) -> Bools:
    return _used(rows) & (rows.block.outcome == 0)


def _has_repeats(data: RuleData) -> bool:
    return data.rows.total(lambda rows: int((rows.block.outcome[_used(rows)] > 1).sum())) > 0


def _adjusted_for(rows: RuleRows, n_rows: int) -> Floats:
    """(N, q): H and a fitted propensity's columns, where the rows allow, or else the intercept."""
    parts = [rows.h]
    if rows.nuisance.propensity:
        parts.append(rows.nuisance.propensity.x)
    few = [part for part in parts if ROWS_PER_COLUMN * part.shape[1] <= n_rows]
    return np.hstack(few) if few else rows.h[:, :1]


def _score_test(total: Floats, squares: Floats) -> float:
    """P(χ² > S′(Σ SᵢSᵢ′)⁻S), on the rank of the `squares` (m, m), for the `total` S (m,)."""
    values, vectors = np.linalg.eigh(squares)
    kept = values > DEPENDENCE * values.max()
    statistic = ((total @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return chi_square_p(float(statistic), int(kept.sum()))
