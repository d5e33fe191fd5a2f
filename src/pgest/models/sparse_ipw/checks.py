"""What the arms and their probabilities must be like, and their diagnostics."""

from functools import partial

import numpy as np

from pgest import limits
from pgest.arrays import Floats, Ints, Json
from pgest.caveats import attempt, warn
from pgest.data import Block, Problem
from pgest.engine import diagnostics
from pgest.engine.screen import require_events
from pgest.errors import EstimationError, InputError
from pgest.models.sparse_ipw.equation import ArmRows
from pgest.models.sparse_ipw.passes import ArmData
from pgest.nuisance.known import count_improper, require_proper
from pgest.nuisance.many_arms import indicators, shares
from pgest.numerics.moments import Moments
from pgest.spec.sparse_ipw import SparseIpwSpec
from pgest.terms.rounding import UP, roughly

LEAST_SUBJECTS = 5
SUBJECTS_PER_TERM = 10
LEAST_PROBABILITY = 1e-4
OVERLAP_REMEDY = "Restrict the analysis to subjects who could have received every arm."


def require_arms(problem: Problem[SparseIpwSpec]) -> None:
    """Refuse a panel, too many coefficients, and an arm with too few subjects or events."""
    spec, arms = problem.spec, problem.sample.arms
    if problem.summary.is_panel:
        raise InputError(
            "model: sparse-ipw is for a point treatment, but some subjects have several rows.",
            "Keep one row for each subject, or use model: snmm, with treatment.reference for "
            "three or more arms.",
        )
    size = len(arms) * len(problem.designs["covariates"].columns)
    if size > limits.ARM_COEFFICIENTS:
        raise InputError(
            f"The arms times the columns make {size:,}; the limit is {limits.ARM_COEFFICIENTS:,}.",
            "Use fewer covariates, or merge arms.",
        )
    counts, events, outcomes = problem.sample.total(partial(_by_arm, len(arms), spec.needs.trials))
    if counts.min() < LEAST_SUBJECTS:
        raise EstimationError(
            f"The arm '{arms[counts.argmin()]}' has too few subjects: {counts.min():.0f}, where "
            f"{LEAST_SUBJECTS} are the least.",
            "Merge it with another arm, or leave its subjects out.",
        )
    if spec.family != "gaussian":
        require_events(problem, events)
    elif outcomes.low == outcomes.high:
        raise EstimationError("The outcome is constant.", "Check the outcome.")


def _by_arm(n_arms: int, trials: int, block: Block) -> tuple[Floats, Floats, Moments]:
    """The arms' subjects (H,), their Σy and Σ(1 − y) (H, 2), and y's moments."""
    t, y = indicators(block, n_arms), shares(block, trials)[0]
    return t.sum(axis=0), t.T @ np.column_stack([y, 1 - y]), Moments.of(y)


def require_probabilities(data: ArmData) -> None:
    """Refuse weights that one subject would dominate, and warn of poor overlap."""
    off, low, by_block = data.rows.total(_probability_sums)
    arms, largest = data.sample.arms, np.max(by_block, axis=0)
    require_proper(off)
    if largest.max() > 1 / LEAST_PROBABILITY:
        arm = arms[largest.argmax()]
        raise EstimationError(
            f"A subject received the arm '{arm}' with a probability near zero, "
            f"{1 / largest.max():.2g}, and would outweigh all the others.",
            OVERLAP_REMEDY,
        )
    if low.any():
        warn(
            "poor-overlap",
            f"The probability of the arm '{arms[low.argmax()]}' is near zero, under "
            f"{diagnostics.EXTREME}, for {low.max():,} subjects. The largest weight is about "
            f"{roughly(largest.max(), UP):,.0f}. {OVERLAP_REMEDY}",
        )


def _probability_sums(rows: ArmRows) -> tuple[int, Ints, list[Floats]]:
    """The rows whose probabilities miss 1; and by arm, those near 0 and the largest weight."""
    low = (rows.e < diagnostics.EXTREME).sum(axis=0)
    return count_improper(rows.e), low, [rows.inverse.max(axis=0)]


def residual_dof(problem: Problem[SparseIpwSpec]) -> float:
    """The smallest arm's subjects less the terms that are fitted within it, if that is few."""
    design = "covariates" if problem.spec.used_estimator == "doubly-robust" else "modifiers"
    fewest = min(problem.summary.treatment.counts)
    terms = len(problem.designs[design].columns)
    return max(fewest - terms, 1) if fewest < SUBJECTS_PER_TERM * terms else np.inf


def diagnose(problem: Problem[SparseIpwSpec], data: ArmData) -> Json:
    """With more than two arms, each is set against the rest."""
    sample, k = problem.sample, len(problem.designs["modifiers"].columns)
    diagnostics.warn_of_few_subjects(problem)
    counts, found = np.array(problem.summary.treatment.counts), {}
    is_few = counts.min() < diagnostics.SUBJECTS_PER_TERM * k
    if is_few and problem.spec.penalty != "none":
        warn(
            "few-subjects",
            f"The arm '{sample.arms[counts.argmin()]}' has few subjects, {counts.min():.0f}, for "
            f"{k} effect terms, so modifiers are often selected by chance. Judge "
            "them by their adjusted p-values, or use fewer.",
        )
    by_arm = data.rows.total(partial(_weight_sums, counts / counts.sum()))
    for arm, sums in ((sample.arms[j], sums) for j, sums in by_arm.items()):
        with attempt(f"For '{arm}' against the rest: "):
            found[arm] = sums.judge(sample.designs["covariates"].columns, 1.0)
    return found[sample.arms[1]] if len(found) == 1 else {"by_arm": found}


def _weight_sums(usual: Floats, rows: ArmRows) -> dict[int, diagnostics.WeightSums]:
    """By arm, whose `usual` shares are (H,). Of two arms, the second serves for both."""
    z, w, found = rows.block.matrix("covariates"), rows.block.weights, {}
    for arm in range(len(usual) == 2, len(usual)):
        t, e = rows.t[:, arm], rows.e[:, arm]
        found[arm] = diagnostics.WeightSums.of(
            z, t, e, w, w / np.where(t > 0, e, 1 - e), usual[arm]
        )
    return found
