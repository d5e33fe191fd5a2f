"""What the arms and their probabilities must be like, and their diagnostics."""

import numpy as np

from pgest import limits
from pgest.arrays import Json
from pgest.data.sample import Block
from pgest.errors import EstimationError, InputError
from pgest.models import diagnostics
from pgest.models.base import Problem
from pgest.models.identify import require_events
from pgest.models.sparse_ipw.nuisance import indicators, shares
from pgest.models.sparse_ipw.rows import ArmRows
from pgest.spec.sparse_ipw import ROUNDING, SparseIpwSpec

LEAST_SUBJECTS = 5
SUBJECTS_PER_TERM = 10
LEAST_PROBABILITY = 1e-4
OVERLAP_REMEDY = "Restrict the analysis to subjects who could have received every arm."


def require_arms(problem: Problem[SparseIpwSpec], block: Block) -> None:
    spec, arms = problem.spec, problem.sample.arms
    if problem.summary["occasions"]["max"] > 1:
        raise InputError(
            "model: sparse-ipw is for a point treatment, but some subjects have several rows.",
            "Keep one row for each subject, or use model: snmm or rule.",
        )
    if (
        size := len(arms) * len(problem.sample.designs["covariates"].columns)
    ) > limits.ARM_COEFFICIENTS:
        raise InputError(
            f"The arms times the columns make {size:,}; the limit is {limits.ARM_COEFFICIENTS:,}.",
            "Use fewer covariates, or merge arms.",
        )
    t, y = indicators(block, len(arms)), shares(block, spec.fixed_trials())[0]
    if (counts := t.sum(axis=0)).min() < LEAST_SUBJECTS:
        raise EstimationError(
            f"The arm '{arms[counts.argmin()]}' has too few subjects: {counts.min():.0f}, where "
            f"{LEAST_SUBJECTS} are the least.",
            "Merge it with another arm, or leave its subjects out.",
        )
    if spec.family != "gaussian":
        require_events(problem, t.T @ np.column_stack([y, 1 - y]))
    elif y.min() == y.max():
        raise EstimationError("The outcome is constant.", "Check the outcome.")


def require_probabilities(
    problem: Problem[SparseIpwSpec], rows: ArmRows, warnings: list[str]
) -> None:
    arms, e = problem.sample.arms, rows.e
    if (off := np.abs(e.sum(axis=1) - 1) > 10 * ROUNDING).any():
        raise InputError(
            f"The arms' known probabilities do not sum to 1 in {off.sum():,} rows.",
            "Check propensity.columns or propensity.values.",
        )
    if rows.inverse.max() > 1 / LEAST_PROBABILITY:
        arm = arms[rows.inverse.max(axis=0).argmax()]
        raise EstimationError(
            f"A subject received the arm '{arm}' with a probability near zero, "
            f"{1 / rows.inverse.max():.2g}, and would outweigh all the others.",
            OVERLAP_REMEDY,
        )
    if (low := (e < diagnostics.EXTREME).sum(axis=0)).any():
        warnings.append(
            f"The probability of the arm '{arms[low.argmax()]}' is near zero, under "
            f"{diagnostics.EXTREME}, for {low.max():,} subjects. The largest weight is "
            f"{rows.inverse.max():,.0f}. {OVERLAP_REMEDY}"
        )


def residual_dof(problem: Problem[SparseIpwSpec]) -> float:
    """The smallest arm's subjects less the terms that are fitted within it, if that is few."""
    design = "covariates" if problem.spec.used_estimator == "doubly-robust" else "modifiers"
    fewest = min(problem.summary["treatment"]["counts"])
    terms = len(problem.sample.designs[design].columns)
    return max(fewest - terms, 1) if fewest < SUBJECTS_PER_TERM * terms else np.inf


def diagnose(problem: Problem[SparseIpwSpec], rows: ArmRows, warnings: list[str]) -> Json:
    """With more than two arms, each is set against the rest."""
    sample, z, w = problem.sample, rows.block.matrix("covariates"), rows.block.weights
    diagnostics.warn_of_few_subjects(sample.n_subjects, rows.x.shape[1], warnings)
    counts, found = rows.t.sum(axis=0), {}
    if (
        problem.spec.penalty != "none"
        and counts.min() < diagnostics.SUBJECTS_PER_TERM * rows.x.shape[1]
    ):
        warnings.append(
            f"The arm '{sample.arms[counts.argmin()]}' has few subjects, {counts.min():.0f}, for "
            f"{rows.x.shape[1]} effect terms, so modifiers are often selected by chance. Judge "
            "them by their adjusted p-values, or use fewer."
        )
    for arm, t, e in list(zip(sample.arms, rows.t.T, rows.e.T, strict=True))[
        len(sample.arms) == 2 :
    ]:
        own: list[str] = []
        sums = diagnostics.WeightSums.of(z, t, e, w, w / np.where(t > 0, e, 1 - e), t.mean())
        found[arm] = sums.judge(sample.designs["covariates"].columns, 1.0, own)
        warnings += [f"For '{arm}' against the rest: {text}" for text in own]
    return found[sample.arms[1]] if len(found) == 1 else {"by_arm": found}
