"""How rows with different exposures T are weighted, which depends on what ends follow-up.

`time` solves Σ w·(y − T·rate)·x = 0. It is doubly robust only if T is unrelated to treatment given
the covariates. `equal` solves Σ w·(y/T − rate)·x = 0. It is doubly robust whatever T depends on,
except the events themselves: if one ends follow-up, y/T is not unbiased for the rate.
"""

from typing import Literal

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.caveats import warn
from pgest.models.rule.equation import RuleRows
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import DEPENDENCE
from pgest.spec.rule import RuleSpec
from pgest.subjects import subject_sums

LEVEL = 0.01
ROWS_PER_COLUMN = 5  # with fewer, the test does not adjust for the covariates


def choose_weights(rows: RuleRows) -> Literal["time", "equal"]:
    """`equal` if follow-up goes on after an event, as a count above 1 shows, and needs it."""
    if _has_repeats(rows) and follow_up_p(rows, rows.base > 0) < LEVEL:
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


def warn_of_follow_up(spec: RuleSpec, rows: RuleRows) -> None:
    """Say when the weights in use do not suit the follow-up."""
    if not spec.exposure:
        return
    used = rows.base > 0
    if spec.exposure_weights == "equal":
        if not _has_repeats(rows):
            warn(
                "exposure-weights",
                f"No count of '{spec.outcome}' is above 1. If the event ends follow-up, "
                "exposure_weights: equal is biased; set exposure_weights: time.",
            )
    elif _has_repeats(rows):
        if follow_up_p(rows, used) < LEVEL:
            warn(
                "follow-up-differs",
                f"Follow-up ('{spec.exposure}') differs by arm, so under exposure_weights: time "
                "the estimate rests on the outcome model. Unless the events end follow-up, set "
                "exposure_weights: equal.",
            )
    elif follow_up_p(rows, used & (rows.block.outcome == 0)) < LEVEL:
        warn(
            "follow-up-differs",
            f"Among those with no event, follow-up ('{spec.exposure}') differs by arm. The "
            "estimate then rests on the outcome model, and a right propensity does not protect "
            "it. Give the covariates flexible terms, or cut follow-up at a common time.",
        )


def follow_up_p(rows: RuleRows, among: Bools) -> float:
    """The p-value for no relation of treatment to follow-up, `among` (N,) some rows.

    These are score tests of Σ (A − π)·z = 0, clustered by subject, with z net of the covariates.
    Half of the level goes to z = (log T, its square). The rest is shared by the products of
    log T with each covariate, and with its square.
    """
    if not among.any() or np.ptp(rows.offset[among]) < 1e-8:
        return 1.0
    weights = rows.base * among
    variance = rows.propensity * (1 - rows.propensity)
    time = (rows.offset - rows.offset[among].mean()) / rows.offset[among].std()
    covariates = np.hstack([rows.h[:, 1:], rows.h[:, 1:] ** 2])
    tested = np.column_stack([time, time**2, time[:, None] * covariates])
    known = _adjusted_for(rows, int(among.sum()))
    root = np.sqrt(weights * variance)[:, None]
    # A − π need not be centred in a subset, so π is refitted there by one Newton step.
    residual = rows.a - rows.propensity
    targets = np.column_stack([residual / np.maximum(variance, DEPENDENCE), tested])
    net = targets - known @ np.linalg.lstsq(known * root, targets * root, rcond=None)[0]
    residual = net[:, 0] * variance
    tested = net[:, 1:]
    tested[:, np.abs(tested[among]).max(axis=0) < 1e-6] = 0  # the covariates determine these
    scores = subject_sums(tested * (weights * residual)[:, None], rows.block.starts)
    products = [_score_test(scores[:, [j]]) for j in range(2, scores.shape[1])]
    shared = len(products) * min(products) if products else 1.0
    return min(1.0, 2 * _score_test(scores[:, :2]), 2 * shared)


def _has_repeats(rows: RuleRows) -> bool:
    return bool((rows.block.outcome[rows.base > 0] > 1).any())


def _adjusted_for(rows: RuleRows, n_rows: int) -> Floats:
    """(N, q): H and a fitted propensity's columns, where the rows allow, or else the intercept."""
    parts = [rows.h]
    if rows.nuisance.propensity:
        parts.append(rows.nuisance.propensity.x)
    few = [part for part in parts if ROWS_PER_COLUMN * part.shape[1] <= n_rows]
    return np.hstack(few) if few else rows.h[:, :1]


def _score_test(scores: Floats) -> float:
    """P(χ² > S′(Σ SᵢSᵢ′)⁻S) on the rank of the subjects' scores (n, m), whose sum is S."""
    values, vectors = np.linalg.eigh(scores.T @ scores)
    kept = values > DEPENDENCE * values.max()
    statistic = ((scores.sum(axis=0) @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return chi_square_p(float(statistic), int(kept.sum()))
