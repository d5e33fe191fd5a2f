"""The stages that a spec asks for, and the terms that the data inform in each."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.errors import EstimationError, InputError, some
from pgest.models.snmm.nested.equation import NestedEquations, NestedRows
from pgest.models.snmm.nested.stack import Stack
from pgest.models.snmm.setup import FEWER_COVARIATES
from pgest.nuisance.fit_treatments import TreatmentModels
from pgest.nuisance.logistic import design_gram
from pgest.numerics.identify import require_independent
from pgest.numerics.linalg import independent_columns, side_by_side, weighted_gram
from pgest.spec.snmm import SnmmSpec


def effect_columns(equations: NestedEquations) -> Ints:
    """(k,): for each of a stage's effects, its column of the modifiers; 0 for a dose's square."""
    amounts = equations.models.amounts
    columns = np.repeat(np.arange(len(equations.blip)), amounts.n_arms - 1)
    return np.pad(columns, (0, int(amounts.degree == 2)))


def stage_names(problem: Problem[SnmmSpec], stack: Stack) -> list[str]:
    if stack.kind == "lag":
        return [f"lag {lag}" for lag in stack.stages]
    if stack.kind == "pooled":
        return ["the last visit"]
    names = {one["step"]: one["name"] for one in problem.summary.step_names}
    return [f"time {names[step]}" for step in stack.stages]


def every_stage(problem: Problem[SnmmSpec], models: TreatmentModels) -> Stack:
    spec, amounts = problem.spec, models.amounts
    k = len(problem.designs["modifiers"].columns) * (amounts.n_arms - 1) + (amounts.degree == 2)
    p = len(problem.designs["covariates"].columns)
    stages = tuple(range(spec.lags + 1))
    if spec.by_time:
        stages = tuple(one["step"] for one in problem.summary.step_names)
    if (size := len(stages) * (k + p)) > limits.NESTED_PARAMETERS:
        raise InputError(
            f"The lags or times, the arms and the terms make {size:,} parameters; the limit is "
            f"{limits.NESTED_PARAMETERS:,}.",
            "Use fewer of them.",
        )
    masks = (np.ones((len(stages), width), dtype=bool) for width in (k, p))
    if spec.outcome_at == "every":
        return Stack("lag", stages, *masks)
    return Stack("time" if spec.by_time else "pooled", stages, *masks)


def with_live_terms(problem: Problem[SnmmSpec], equations: NestedEquations) -> NestedEquations:
    """A stage keeps the terms that its own pairs tell apart: the last lag has only first rows."""
    sample, stack, names = problem.sample, equations.stack, problem.designs["covariates"].columns
    grams = partial(_stage_grams, equations, equations.log)
    # Columns that some subjects tell apart are told apart by all, which saves a pass.
    live = np.array([independent_columns(gram) for gram in sample.thinned(1).total(grams)])
    if live.all():
        return equations
    live = np.array([independent_columns(gram) for gram in sample.total(grams)])
    covariates, effects = np.split(live, [len(names)], axis=1)
    if not covariates.any(axis=0).all():
        whole = sample.total(partial(design_gram, "covariates"))
        require_independent(whole, names, "the treatment-free model", FEWER_COVARIATES)
    if equations.log:
        _warn_of_eventless(problem, equations, covariates)
    stages, columns = np.array(stage_names(problem, stack)), effect_columns(equations)
    has_effect = effects[:, columns == 0].all(axis=1)
    if not has_effect.all() and (stack.kind != "time" or not has_effect.any()):
        raise _no_effect(problem, stages[~has_effect][0], covariates[~has_effect][0].any())
    if not has_effect.all():
        # Where some arms can be compared, the others' blips are still needed by earlier times.
        if effects[~has_effect][:, columns == 0].any():
            raise _no_effect(problem, stages[~has_effect & effects.any(axis=1)][0], True)
        warn(
            "times-without-effect",
            f"The treatments cannot be compared at {some(stages[~has_effect].tolist())}, which has "
            "no effect of its own. The earlier effects are with the treatment there as it was.",
        )
    modifiers = problem.designs["modifiers"].columns
    dead = np.argwhere(~effects & has_effect[:, None])
    if said := list(
        dict.fromkeys(f"{modifiers[columns[j]]}{at_stage(problem, stages[s])}" for s, j in dead)
    ):
        warn(
            "modifiers-set-aside",
            f"The data do not inform {some(said, 8)}, which is left out of that effect.",
        )
    kept = tuple(np.array(stack.stages)[has_effect].tolist())
    return replace(
        equations, stack=Stack(stack.kind, kept, effects[has_effect], covariates[has_effect])
    )


def _no_effect(problem: Problem[SnmmSpec], stage: str, has_pairs: bool) -> EstimationError:
    where = at_stage(problem, stage)
    if not has_pairs:
        return EstimationError(
            f"No choice of treatment is followed, with no gap, by an outcome{where}.",
            "Check id, time, time.step and any rows that were dropped, or ask for fewer effects.",
        )
    what = (
        "The dose has too few values" if problem.spec.is_dose else "The arms cannot all be compared"
    )
    return EstimationError(
        f"{what}, given the covariates, in the rows that inform the effect{where}.",
        "Use fewer covariates, ask for fewer effects, or merge rare arms.",
    )


def _warn_of_eventless(problem: Problem[SnmmSpec], equations: NestedEquations, live: Bools) -> None:
    """Of the covariates that only the rows with no event tell apart, whose δ would be −∞."""
    grams = problem.sample.total(partial(_stage_grams, equations, False))
    lost = np.array([independent_columns(gram)[: live.shape[1]] for gram in grams]) & ~live
    if names := np.array(problem.designs["covariates"].columns)[lost.any(axis=0)].tolist():
        warn(
            "outcome-separation",
            f"Too few events inform {some(names)}, which the outcome's model therefore lacks. Only "
            "the model of treatment adjusts for that.",
        )


def _stage_grams(equations: NestedEquations, with_event: bool, block: Block) -> Floats:
    """(S, p + k, p + k), of [H, G]. Under the log link, only the pairs with an event identify θ."""
    rows = NestedRows(equations, block)
    both = side_by_side((1.0, rows.h), (1.0, rows.g))
    return np.array(
        [
            weighted_gram(both, one.weights * (one.y > 0 if with_event else 1))
            for one in rows.pairs()
        ]
    )


def at_stage(problem: Problem[SnmmSpec], stage: str) -> str:
    return f" at {stage}" if problem.spec.lags or problem.spec.by_time else ""
