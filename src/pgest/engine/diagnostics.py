"""Checks on the data that every model shares. Each sums over blocks, then judges the sums."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.errors import some
from pgest.nuisance.schedule import Response
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.linalg import row_totals
from pgest.terms.rounding import DOWN, UP, rough_probability, roughly

BINS = 20
EXTREME = 0.01
# The shares of rows with extreme propensities that pass without a word. Overlap weights make
# little of such rows, which cost precision and no more. Inverse weights make much of them.
UNDER_OVERLAP_WEIGHTS, UNDER_INVERSE_WEIGHTS = 0.2, 0.01
ONE_SIDED = 0.05  # a share of rows that is too large to have almost only one arm
IMBALANCE = 0.1
SUBJECTS_PER_TERM = 5
INFLUENTIAL = 0.3  # one subject's share of a variance


class WeightSums(NamedTuple):
    """Rows are arms. Designs are standardized, so differences are in standard deviations."""

    histogram: Ints  # (2, BINS), rows by propensity
    extreme: int  # rows with a propensity near 0 or 1
    ranges: list[tuple[float, float, float]]  # least and greatest propensity, greatest weight
    before: Floats  # (2, q), Σ base·x; the first column is Σ base
    after: Floats  # (2, q), Σ weights·x
    squares: Floats  # (2,), Σ weights²
    stabilised: Floats  # (2, 2), Σ u and Σ u², for u the weights times the arm's usual chance

    @classmethod
    def of(
        cls,
        x: Floats,
        treatment: Floats,
        probability: Floats,
        base: Floats,
        weights: Floats,
        usual: Floats | float = 0.5,
    ) -> "WeightSums":
        """x (N, q) has the intercept first. `base` are the weights before those that balance.

        `usual` is the chance of treatment whatever the covariates. Where that is itself small, as
        a hazard of starting is, a propensity is extreme only if it is far smaller still.
        """
        used = weights > 0
        low, high = (np.minimum(EXTREME, share / 10) for share in (usual, 1 - usual))
        extreme = used & ((probability < low) | (1 - probability < high))
        stabilised = weights * np.where(treatment > 0, usual, 1 - usual)
        arms = np.stack([1 - treatment, treatment]) * used
        p = probability[used]
        cell = np.minimum(p * BINS, BINS - 1).astype(int) + BINS * treatment[used].astype(int)
        return cls(
            np.bincount(cell, minlength=2 * BINS).reshape(2, BINS),
            int(extreme.sum()),
            [(p.min(), p.max(), weights.max())] if len(p) else [],
            row_totals(arms * base, x),
            row_totals(arms * weights, x),
            arms @ weights**2,
            arms @ np.column_stack([stabilised, stabilised**2]),
        )

    def one_sided(self) -> str | None:
        """Describe an end of the propensity's range that has many rows, and almost only one arm.

        This counts the arms, because a learner shrinks a true chance of 0 to one that is not
        extreme. Two rows are added to the rare arm, so that a few rows cannot do this by chance.
        """
        total = self.histogram.sum()
        for arm, end, side, name in ((1, 0, "lowest", "treated"), (0, -1, "highest", "untreated")):
            rows, rare = self.histogram[:, end].sum(), self.histogram[arm, end]
            least = min(EXTREME, self.histogram[arm].sum() / total / 10)
            if rows > ONE_SIDED * total and rare + 2 < least * rows:
                return (
                    f"among the {rows / total:.0%} of rows with the {side} propensities, under "
                    f"{EXTREME:.0%} are {name}"
                )
        return None

    def judge(self, names: Sequence[str], tolerated: float, repeats: float = 1.0) -> Json:
        """`tolerated` is the share of rows with extreme propensities that passes without a word.

        `repeats` is the number of rows that share one decision.
        """
        rows = self.histogram.sum(axis=1)
        effective = self.stabilised[:, 0] ** 2 / self.stabilised[:, 1]
        low, high, largest = np.array(self.ranges).T
        share, is_uneven = self.extreme / rows.sum(), (effective < 0.15 * rows).any()
        sizes = (
            f"the effective sample size is {effective[1]:,.0f} of {rows[1]:,} treated rows and "
            f"{effective[0]:,.0f} of {rows[0]:,} untreated"
        )
        if share > tolerated or (is_uneven and share):
            warn(
                "poor-overlap",
                f"Overlap is poor: {share:.1%} of rows have a propensity near 0 or 1, and {sizes}. "
                "Consider restricting the analysis to rows where both treatments are plausible.",
            )
        elif one_sided := self.one_sided():
            warn(
                "poor-overlap",
                f"Overlap is poor: {one_sided}. The data say little of the effect in such rows, so "
                "a population average or a prediction that includes them is an extrapolation, "
                "whose error no interval shows. Consider restricting the analysis to rows where "
                "both treatments are plausible.",
            )
        elif is_uneven:
            warn(
                "uneven-weights",
                f"The weights for treatment, dropout and sampling are very uneven: {sizes}. The "
                "intervals may be too narrow.",
            )
        before, after = (np.diff(s[:, 1:] / s[:, :1], axis=0)[0] for s in (self.before, self.after))
        chance = 3.5 * np.sqrt(repeats * (self.squares / self.after[:, 0] ** 2).sum())
        off = [j for j in np.argsort(-np.abs(after)) if abs(after[j]) > max(IMBALANCE, chance)]
        off = [j for j in off if not names[j + 1].startswith("[learned ")]  # no user can add it
        if off:
            warn(
                "imbalance",
                "Weighting leaves the arms out of balance, in standard deviations, on "
                f"{some([f'{names[j + 1]} ({after[j]:+.2f})' for j in off])}. Give the propensity "
                "model these terms, or more flexible ones if it has them.",
            )
        overlap = {  # an extreme is one subject's, so only a bound on it is stored
            "min": rough_probability(low.min(), DOWN),
            "max": rough_probability(high.max(), UP),
            "extreme_rows": self.extreme,
            "histogram": {"untreated": self.histogram[0], "treated": self.histogram[1]},
            "effective_sample_size": {"untreated": effective[0], "treated": effective[1]},
            "largest_weight": roughly(largest.max() * rows.sum() / self.after[:, 0].sum(), UP),
        }
        balance = {"term": list(names[1:]), "before": before, "after": after}
        return {"overlap": overlap, "balance": balance}


def overlap_sums(nuisance: Nuisance, response: Response, block: Block) -> WeightSums:
    """Under the weights |A − π|, on the rows where the `response` is decided."""
    rows = nuisance.at(block)
    treated, base = response(block)
    base = base * ~rows.undecided
    x, p = block.matrix("covariates"), rows.probability
    return WeightSums.of(x, treated, p, base, base * np.abs(treated - p))


def tolerated_share(problem: Problem) -> float:
    """Of the rows with extreme propensities, under the weights of the spec's `estimand`."""
    return UNDER_INVERSE_WEIGHTS if problem.spec.estimand == "population" else UNDER_OVERLAP_WEIGHTS


def judge_weights(problem: Problem, nuisance: Nuisance, sums: WeightSums) -> Json:
    """Overlap and balance, for a model of a row's own outcome that has an `estimand`."""
    sample, tolerated = problem.sample, tolerated_share(problem)
    repeats = sample.n_rows / sample.n_subjects if nuisance.assigned_once else 1.0
    return sums.judge(sample.designs["covariates"].columns, tolerated, repeats)


def treated_share(problem: Problem) -> float:
    counts = problem.summary.treatment.counts
    return float(counts[-1] / sum(counts))


def support_sums(blip: Floats, treatment: Floats, used: Floats) -> Floats:
    """(4, 2, k): the sums of the first four powers of the blip's columns (N, k), by arm."""
    arms = np.stack([1 - treatment, treatment]) * (used > 0)
    power = blip * blip
    sums = [row_totals(arms, blip), row_totals(arms, power)]
    for _ in range(2):
        power *= blip
        sums.append(row_totals(arms, power))
    return np.stack(sums)


def modifier_rows(sums: Floats, names: Sequence[str]) -> Json:
    """The rows that carry a column's variation in an arm: rows/kurtosis.

    For an indicator that is rare in the arm, that is about the number of rows that have it.
    """
    rows = sums[0, :, :1]
    m1, m2, m3, m4 = (sums / rows)[:, :, 1:]
    variance, fourth = m2 - m1**2, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    carried = np.divide(rows * variance**2, fourth, out=np.zeros_like(m1), where=variance > 1e-10)
    return {"modifier_rows": {"term": names[1:], "untreated": carried[0], "treated": carried[1]}}


def influence_sums(influences: Floats) -> tuple[Floats, list[Floats]]:
    """The sum, and the largest, of the subjects' squared influences (n, k) on k estimates."""
    squares = influences**2
    return squares.sum(axis=0), [squares.max(axis=0)]


def judge_influence(
    sums: tuple[Floats, list[Floats]], names: Sequence[str], n_subjects: int
) -> Json:
    """Warn if one subject makes much of the variance of a term, from `influence_sums`."""
    share = np.max(sums[1], axis=0) / np.where(sums[0] > 0, sums[0], 1)
    # With few subjects, someone has a large share by chance.
    limit = max(INFLUENTIAL, min(0.9, 15 / n_subjects))
    if swayed := [f"{names[j]} ({share[j]:.0%})" for j in np.flatnonzero(share > limit).tolist()]:
        warn(
            "influential-subject",
            f"One influential subject accounts for much of the variance of {some(swayed)}. Look "
            "for outliers in the outcome and in these modifiers.",
        )
    return {"influence": {"term": list(names), "largest_share": share}}


def warn_of_few_subjects(problem: Problem, n_terms: int = 0) -> None:
    """The effect terms are by default the modifiers' columns."""
    n_subjects = problem.sample.n_subjects
    n_terms = n_terms or len(problem.designs["modifiers"].columns)
    if n_subjects < max(20, SUBJECTS_PER_TERM * n_terms):
        warn(
            "few-subjects",
            f"There are few subjects, {n_subjects:,}, for {n_terms:,} effect terms. Selection and "
            "intervals rest on large samples, so read them with caution, or use fewer modifiers.",
        )
