"""The diagnostics of a regime: each stage's own, and those of the history."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.engine.adapt import check_linear_terms
from pgest.errors import EstimationError, some
from pgest.models.regime.decisions import Decision
from pgest.models.snmm.nested.checks import diagnose
from pgest.models.snmm.nested.select import NestedSolution
from pgest.nuisance.fit_treatments import added_column_p_values
from pgest.nuisance.treatments import SeveralArms, TreatmentModel
from pgest.nuisance.two_arms import Nuisance
from pgest.subjects import last_rows

SIZE = 0.002
FEW_ENDINGS, FEW_STOOD_FOR = 5, 0.1  # subjects, and a share of those who leave
IMPOSSIBLE, MANY = 0.002, 0.1  # a fitted chance, and a share of the subjects


def diagnose_stages(decisions: Sequence[Decision], stages: Sequence[NestedSolution]) -> Json:
    """`by_arm` has the overlap and balance of each arm at each stage, as the figures read them."""
    found: Json = {"by_arm": {}, "by_stage": {}}
    for decision, stage in zip(decisions, stages, strict=True):
        with decision.named_in_messages():
            own = diagnose(stage.setup, stage.system)
            check_linear_terms(stage.problem)
            _warn_of_missed_treatments(stage)
        weights = {key: own.pop(key) for key in ("overlap", "balance") if key in own}
        arms = own.pop("by_arm", {stage.problem.sample.arms[1]: weights} if weights else {})
        found["by_arm"] |= {f"{arm} at {decision.label}": one for arm, one in arms.items()}
        found["by_stage"][decision.name] = own
    return found


def _warn_of_missed_treatments(stage: NestedSolution) -> None:
    problem, model = stage.problem, stage.setup.equations.models.treatment
    names, given = problem.designs["history"].terms, problem.spec.propensity
    if not names or given.known or given.penalty != "none":
        return
    p_values = added_column_p_values(problem.sample, model, _earlier_treatments)
    if missed := [name for name, p in zip(names, p_values, strict=True) if p < SIZE]:
        warn(
            "nuisance-misses-term",
            f"The propensity model misses {some(missed)} (p = {p_values.min():.2g}). That can bias "
            "the estimate. With propensity.history: true, pgest adds the earlier treatments.",
        )


def _earlier_treatments(block: Block) -> Floats:
    return block.matrix("history")[:, 1:]


def require_every_arm_open(stage: NestedSolution) -> None:
    """The best of all the arms would often be one that was never tried on such a subject."""
    model, sample = stage.setup.equations.models.treatment, stage.problem.sample
    if not isinstance(model, SeveralArms) or not model.ridge:
        return
    closed = sample.total(partial(_with_closed_arm, model))
    if stage.problem.spec.propensity.penalty == "none" and closed > MANY * sample.n_subjects:
        raise EstimationError(
            f"The arms cannot all be compared in {closed:,} of {sample.n_subjects:,} subjects, who "
            "could not have had every one, and a rule chooses among all of them.",
            "Merge rare arms, or use fewer covariates.",
        )


def _with_closed_arm(model: TreatmentModel, block: Block) -> int:
    chances = model.rows(block, population=False).chances
    assert chances is not None
    return int(np.count_nonzero(chances.min(axis=1) < IMPOSSIBLE))


def doubt_early_dropouts(problem: Problem, dropout: Nuisance) -> None:
    """Where some finish early, a subject who ends there with no outcome may be one of them."""
    if not dropout.censoring:
        return
    stages = problem.summary.step_names
    counts = problem.sample.total(partial(_endings, dropout, stages[-1]["step"] + 1))
    for stage in stages:
        finish, leave, stood_for = counts[:, stage["step"]]
        if min(finish, leave) >= FEW_ENDINGS and stood_for > FEW_STOOD_FOR * leave:
            warn(
                "dropout-or-finished",
                f"At stage {stage['name']}, {finish:,.0f} subjects finish with an outcome, and "
                f"{leave:,.0f} end with none. Those were taken to have left before it was known "
                "who would go on. If they had finished too, the results are biased: give everyone "
                "who finished a row at the next stage, with 0 in an availability column.",
            )


def _endings(dropout: Nuisance, steps: int, block: Block) -> Floats:
    """(3, steps): those who finish, those who leave, and the leavers whom the others stand for."""
    is_last = last_rows(block.starts)
    seen, staying = np.isfinite(block.outcome), dropout.at(block).staying
    odds = np.divide(1 - staying, staying, out=np.zeros(len(seen)), where=~is_last)
    return np.array([np.bincount(block.steps, x, steps) for x in (is_last & seen, ~seen, odds)])
