"""Checks on the data that every model shares. Each sums over blocks, then judges the sums."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.errors import some

BINS = 20
EXTREME = 0.01
# The shares of rows with extreme propensities that pass without a word. Overlap weights make
# little of such rows, which cost precision and no more. Inverse weights make much of them.
UNDER_OVERLAP_WEIGHTS, UNDER_INVERSE_WEIGHTS = 0.2, 0.01
IMBALANCE = 0.1
FEW_ROWS = 8
SUBJECTS_PER_TERM = 5
INFLUENTIAL = 0.3  # one subject's share of a variance


class WeightSums(NamedTuple):
    """Rows are arms. Designs are standardized, so differences are in standard deviations."""

    histogram: Ints  # (2, BINS), rows by propensity
    extreme: int  # rows with a propensity within EXTREME of 0 or 1
    ranges: list[tuple[float, float, float]]  # least and greatest propensity, greatest weight
    before: Floats  # (2, q), Σ base·x; the first column is Σ base
    after: Floats  # (2, q), Σ weights·x
    squares: Floats  # (2,), Σ weights²

    @classmethod
    def of(
        cls, x: Floats, treatment: Floats, probability: Floats, base: Floats, weights: Floats
    ) -> "WeightSums":
        """x (N, q) has the intercept first. `base` are the weights before those that balance."""
        used = weights > 0
        arms = np.stack([1 - treatment, treatment]) * used
        p = probability[used]
        cell = np.minimum(p * BINS, BINS - 1).astype(int) + BINS * treatment[used].astype(int)
        return cls(
            np.bincount(cell, minlength=2 * BINS).reshape(2, BINS),
            int((np.minimum(p, 1 - p) < EXTREME).sum()),
            [(p.min(), p.max(), weights.max())] if len(p) else [],
            np.dot(arms * base, x),
            np.dot(arms * weights, x),
            arms @ weights**2,
        )

    def judge(self, names: Sequence[str], tolerated: float, warnings: list[str]) -> Json:
        """`tolerated` is the share of rows with extreme propensities that passes without a word."""
        rows, effective = self.histogram.sum(axis=1), self.after[:, 0] ** 2 / self.squares
        low, high, largest = np.array(self.ranges).T
        if (share := self.extreme / rows.sum()) > tolerated or (effective < 0.15 * rows).any():
            warnings.append(
                f"Overlap is poor: {share:.1%} of rows have a propensity outside {EXTREME} to "
                f"{1 - EXTREME}, and the effective sample size is {effective[1]:,.0f} of "
                f"{rows[1]:,} treated rows and {effective[0]:,.0f} of {rows[0]:,} untreated. "
                "Consider restricting the analysis to rows where both treatments are plausible."
            )
        before, after = (np.diff(s[:, 1:] / s[:, :1], axis=0)[0] for s in (self.before, self.after))
        chance = 3.5 * np.sqrt((1 / effective).sum())
        off = [j for j in np.argsort(-np.abs(after)) if abs(after[j]) > max(IMBALANCE, chance)]
        if off:
            warnings.append(
                "Weighting leaves the arms out of balance, in standard deviations, on "
                f"{some([f'{names[j + 1]} ({after[j]:+.2f})' for j in off])}. Add them, or their "
                "transforms, to propensity.covariates."
            )
        overlap = {
            "min": low.min(),
            "max": high.max(),
            "extreme_rows": self.extreme,
            "histogram": {"untreated": self.histogram[0], "treated": self.histogram[1]},
            "effective_sample_size": {"untreated": effective[0], "treated": effective[1]},
            "largest_weight": largest.max() * rows.sum() / self.after[:, 0].sum(),
        }
        balance = {"term": list(names[1:]), "before": before, "after": after}
        return {"overlap": overlap, "balance": balance}


def support_sums(blip: Floats, treatment: Floats, used: Floats) -> Floats:
    """(4, 2, k): the sums of the first four powers of the blip's columns (N, k), by arm."""
    arms = np.stack([1 - treatment, treatment]) * (used > 0)
    power, sums = blip.copy(order="K"), [np.dot(arms, blip)]
    for _ in range(3):
        power *= blip
        sums.append(np.dot(arms, power))  # unlike @, it lets other threads run when this small
    return np.stack(sums)


def judge_support(sums: Floats, names: Sequence[str], warnings: list[str]) -> Json:
    """The rows that carry a column's variation in an arm: rows/kurtosis.

    For an indicator that is rare in the arm, that is about the number of rows that have it.
    """
    rows = sums[0, :, :1]
    m1, m2, m3, m4 = (sums / rows)[:, :, 1:]
    variance, fourth = m2 - m1**2, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    carried = np.divide(rows * variance**2, fourth, out=np.zeros_like(m1), where=variance > 1e-10)
    thin = [
        f"{names[j + 1]} (about {carried[arm, j]:.0f} {('untreated', 'treated')[arm]})"
        for arm, j in np.argwhere(carried < np.minimum(FEW_ROWS, rows / 8))
    ]
    if thin:
        warnings.append(
            f"Very few rows inform the modifier {some(thin)}, so its estimate and interval are "
            "unreliable. Remove it from modifiers, or merge rare categories."
        )
    return {"modifier_rows": {"term": names[1:], "untreated": carried[0], "treated": carried[1]}}


def influence_sums(influences: Floats) -> tuple[Floats, list[Floats]]:
    """The sum, and the largest, of the subjects' squared influences (n, k) on k estimates."""
    squares = influences**2
    return squares.sum(axis=0), [squares.max(axis=0)]


def judge_influence(
    sums: tuple[Floats, list[Floats]], names: Sequence[str], n_subjects: int, warnings: list[str]
) -> Json:
    share = np.max(sums[1], axis=0) / np.where(sums[0] > 0, sums[0], 1)
    # With few subjects, someone has a large share by chance.
    limit = max(INFLUENTIAL, min(0.9, 15 / n_subjects))
    if swayed := [f"{names[j]} ({share[j]:.0%})" for j in np.flatnonzero(share > limit).tolist()]:
        warnings.append(
            f"One influential subject accounts for much of the variance of {some(swayed)}. Look "
            "for outliers in the outcome and in these modifiers."
        )
    return {"influence": {"term": list(names), "largest_share": share}}


def warn_of_few_subjects(n_subjects: int, n_terms: int, warnings: list[str]) -> None:
    if n_subjects < max(20, SUBJECTS_PER_TERM * n_terms):
        warnings.append(
            f"There are few subjects, {n_subjects:,}, for {n_terms:,} effect terms. Selection and "
            "intervals rest on large samples, so read them with caution, or use fewer modifiers."
        )
