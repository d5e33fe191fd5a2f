"""Rare levels of a propensity model, for an estimator that weights everyone into every arm.

Such an estimator cannot set rows aside. So a column that one arm lacks is left out, if so few have
it that chance can explain that, or that they cannot move a mean. A commoner one is a real lack of
overlap, and is refused.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from pgest.arrays import Floats, Ints
from pgest.caveats import attempt, warn
from pgest.data import Block, Problem, Sample
from pgest.data.holders import FEW_SUBJECTS, Holders, Informative
from pgest.errors import EstimationError, some
from pgest.nuisance.logistic import Logistic, fit_logistic
from pgest.subjects import count_subjects

P = TypeVar("P", bound=Problem)
T = TypeVar("T")
RARE = 0.01  # of the subjects


def fit_with_pooling(problem: P, informative: Informative, fit: Callable[[P], T]) -> tuple[P, T]:
    """`fit` the nuisance models. The problem is returned with the propensity's columns as used."""
    given = problem.spec.propensity
    if problem.first_release or given.known or given.penalty == "ridge":
        return problem, fit(problem)
    pooled = _rare_levels(problem.sample, informative)
    problem = _without(problem, pooled)
    try:
        with attempt():
            fitted = fit(problem)
    except EstimationError:
        if not (more := _rare_combinations(problem.sample, informative)):
            raise
        problem = _without(problem, more)
        fitted = fit(problem)
        pooled |= more
    if pooled:
        warn(
            "levels-pooled",
            f"Rare levels that one arm lacks were pooled with a common one in the propensity "
            f"model. There are {len(pooled):,}, here with their subjects: "
            f"{some(list(pooled.values()), 8)}. Confounding by these levels is not removed.",
        )
    return problem, fitted


def _without(problem: P, pooled: dict[str, str]) -> P:
    design = problem.designs["propensity"]
    return problem.with_designs({"propensity": design.without(pooled)}) if pooled else problem


def _rare_levels(sample: Sample, informative: Informative) -> dict[str, str]:
    """The columns to leave out, each with its description."""
    design, support = sample.designs["propensity"], Holders.of(sample, "propensity", informative)
    pooled = {
        design.columns[j]: f"{design.columns[j]} ({counts[-1]})"
        for j, counts in enumerate(support.columns.T)
        if _is_rare(counts, support)
    }
    for term, counts in support.references.items():
        if _is_rare(counts, support):
            name = f"the reference level of {design.terms[term]} ({counts[-1]})"
            pooled[design.columns[support.commonest(design, term)]] = name
    return pooled


def _is_rare(counts: Ints, support: Holders) -> bool:
    """`counts` (H + 1,) are the subjects who have a level, in each arm and then in all."""
    lacking = counts[:-1] == 0
    if not lacking.any() or not counts[-1]:
        return False
    expected = counts[-1] * support.subjects[:-1][lacking].max() / support.subjects[-1]
    return bool(expected < FEW_SUBJECTS or counts[-1] <= RARE * support.subjects[-1])


def _rare_combinations(sample: Sample, informative: Informative) -> dict[str, str]:
    """Columns that only tell apart a few subjects whose arm is predicted perfectly.

    Two factors that nearly coincide do that, though no level of either is rare.
    """
    columns = sample.designs["propensity"].columns
    pooled: dict[str, str] = {}
    for arm in range(len(sample.arms)):
        response = partial(_in_arm, arm, informative)
        try:
            model = fit_logistic(sample, "propensity", response, "the propensity model", "")
        except EstimationError:
            return {}  # the caller's own error says why
        certain = sample.total(partial(_count_certain, model, informative))
        if model.free is not None and 0 < certain <= max(FEW_SUBJECTS, RARE * sample.n_subjects):
            spare = (column for column, on in zip(columns, model.free, strict=True) if not on)
            pooled |= {column: f"{column} beside other terms ({certain})" for column in spare}
    return pooled


def _in_arm(arm: int, informative: Informative, block: Block) -> tuple[Floats, Floats]:
    return 1.0 * (block.treatment == arm), block.weights * informative(block)


def _count_certain(model: Logistic, informative: Informative, block: Block) -> int:
    return count_subjects(model.at(block).certain & informative(block), block.starts)
