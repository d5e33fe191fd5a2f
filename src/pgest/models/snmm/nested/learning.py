"""What the learners predict for a nested model."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, Problem
from pgest.learning.examples import Task
from pgest.learning.tasks import dropout_tasks, many_arm_tasks, rates, two_arm_tasks
from pgest.models.snmm.nested.stack import Stack
from pgest.nuisance.fit_treatments import regressors_of
from pgest.nuisance.treatments import Amounts, Regressors, history_matrix
from pgest.nuisance.two_arms import treated_when_available
from pgest.spec.snmm import SnmmSpec


def nested_tasks(problem: Problem[SnmmSpec], amounts: Amounts) -> list[Task]:
    """One of the outcome for each lag, with lag 0 last. Every stage is given all their columns."""
    spec, none = problem.spec, np.empty((0, 0), dtype=bool)
    stack = Stack(
        "lag" if spec.outcome_at == "every" else "pooled", tuple(range(spec.lags + 1)), none, none
    )
    family = "poisson" if spec.link == "log" else "gaussian"
    outcomes = [
        Task(
            "outcome",
            "covariates",
            partial(_paired_outcome, stack, lag),
            family,
            amounts=amounts,
            arm=f"lag {lag}" if lag else "",
        )
        for lag in reversed(stack.stages)
    ]
    if not spec.is_dose and not spec.needs.many_arms:
        return two_arm_tasks(problem) + outcomes
    regressors = regressors_of(problem, amounts)
    if spec.is_dose:
        tasks = [Task("propensity", "propensity", partial(_dose, regressors), "gaussian")]
    else:
        tasks = many_arm_tasks(problem, regressors.weights)
    if regressors.span:
        history = partial(history_matrix, amounts, regressors.span)
        tasks = [replace(task, extras=history) for task in tasks]
    return tasks + dropout_tasks(problem) + outcomes


def _dose(regressors: Regressors, block: Block) -> tuple[Floats, Floats]:
    return block.panel.roles["dose"], regressors.weights(block)


def _paired_outcome(stack: Stack, stage: int, block: Block) -> tuple[Floats, Floats]:
    """With the later treatments' effects still in it, which the linear terms mostly take up."""
    later, _, is_whole = stack.pairs(stage, block)
    y, size = rates(1, block)
    return y[later], treated_when_available(block)[1] * is_whole * size[later]
