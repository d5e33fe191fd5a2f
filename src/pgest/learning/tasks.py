"""The tasks that the models' nuisance parts make."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, Problem
from pgest.learning.examples import Task
from pgest.nuisance.fit import dropout_schedule, history_columns, treatment_schedule
from pgest.nuisance.history import earlier_doses, extra_matrix
from pgest.nuisance.schedule import Decisions, Response, tally
from pgest.nuisance.two_arms import treated_when_available, uncensored


def outcome_task(problem: Problem, response: Response | None = None) -> Task:
    """By default, of the row's own outcome."""
    own = partial(_own_outcome, problem.spec.needs.trials)
    return Task("outcome", "covariates", response or own, problem.spec.row_family)


def rates(trials: int, block: Block) -> tuple[Floats, Floats]:
    """The outcome per trial or unit of exposure; and how many those are, or 0 with no outcome."""
    roles = block.panel.roles
    size = np.nan_to_num(roles.get("exposure", roles.get("trials", trials)), nan=1)
    counts = np.isfinite(block.outcome) * roles.get("final", 1.0)
    return np.nan_to_num(block.outcome) / size, counts * size


def _own_outcome(trials: int, block: Block) -> tuple[Floats, Floats]:
    y, size = rates(trials, block)
    return y, treated_when_available(block)[1] * size


def two_arm_tasks(
    problem: Problem, treated: Response = treated_when_available, stays: Response = uncensored
) -> list[Task]:
    """Of treatment and dropout, on the rows and with the history that `fit_nuisance` gives them."""
    spec, tasks = problem.spec, []
    if not spec.propensity.known:
        decisions = Decisions(treated, treatment_schedule(problem, treated)[0])
        tasks.append(_logistic(problem, "propensity", decisions, spec.models_history()))
    return tasks + dropout_tasks(problem, stays)


def dropout_tasks(problem: Problem, stays: Response = uncensored) -> list[Task]:
    if not (given := problem.spec.censoring) or not problem.summary.n_censored:
        return []
    decisions = Decisions(stays, dropout_schedule(problem, stays))
    return [_logistic(problem, "censoring", decisions, given.history)]


def many_arm_tasks(
    problem: Problem, weights: Callable[[Block], Floats] = attrgetter("weights")
) -> list[Task]:
    """A multinomial's log odds of an arm against the first are those among the two arms alone."""
    if problem.spec.propensity.known:
        return []
    others = problem.sample.arms[1:]
    return [
        Task(
            "propensity",
            "propensity",
            partial(_against_first, h, weights),
            arm=arm if others[1:] else "",
        )
        for h, arm in enumerate(others, 1)
    ]


def _against_first(
    arm: int, weights: Callable[[Block], Floats], block: Block
) -> tuple[Floats, Floats]:
    return 1.0 * (block.treatment == arm), weights(block) * np.isin(block.treatment, (0, arm))


def _logistic(problem: Problem, design: str, decisions: Decisions, with_history: bool) -> Task:
    if not with_history or not problem.summary.is_panel:
        return Task(design, design, decisions)
    counts = tally(problem.sample, decisions)
    extras = (*history_columns(problem, counts), *earlier_doses(counts))
    return Task(design, design, decisions, extras=partial(extra_matrix, extras))
