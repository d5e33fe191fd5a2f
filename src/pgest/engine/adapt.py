"""What the data add to a problem before it is fitted: learned columns, and discovered terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from pgest.arrays import Json
from pgest.caveats import collected, warn
from pgest.data import Problem
from pgest.data.parts import among
from pgest.discovery.search import MOST_TERMS, Search, Term
from pgest.discovery.terms import design_of, search_rows, with_terms
from pgest.engine.recipe import find_recipe, within_memory
from pgest.engine.screen import with_joined_terms_fittable
from pgest.errors import EstimationError
from pgest.learning.confounders import warn_of_nonlinear_confounder
from pgest.learning.examples import Task
from pgest.learning.learn import (
    Learned,
    learn,
    learner_of,
    learning_bytes,
    learning_subjects,
    with_column,
)
from pgest.terms.design import Design

SEARCHES = 3
SAME = 1e-6  # of a learned column's standard deviation


def adapted(read: Problem) -> Problem:
    """The problem that is fitted, from the one that was `read`.

    A learner sees only the terms as they were read and any that were discovered, so that
    `relearned` can make the same column from a stored fit.
    """
    problem = with_joined_terms_fittable(read)
    if not read.spec.learns:
        return problem
    read = with_room(read)
    others = find_recipe(read.spec).learning_tasks(read)
    outcome = others.pop() if others and others[-1].target == "outcome" else None
    for task in others:
        if not _is_linear(read, task):
            problem = _with_learned(problem, _learn(read, task))
    if outcome is None:  # each of the model's stages adapts its own problem
        _warn_of_learned_weights(problem)
        return problem
    learned: Learned | None
    if read.spec.discovers:
        found, learned = _discover(read, problem, outcome)
        problem = with_terms(problem, found)
    else:
        learned = None if _is_linear(read, outcome) else _learn(read, outcome)
    if not _is_linear(read, outcome):
        problem = _with_learned(problem, learned)
    _warn_of_learned_weights(problem)
    return problem


def relearned(read: Problem, stored: dict[str, Design], reports: list[Json]) -> Problem:
    """With the `stored` designs of a fit, and the learned columns that they have."""
    problem = read
    if used := [report["model"] for report in reports if report["used"]]:
        read = with_room(read)
        for task in (t for t in find_recipe(read.spec).learning_tasks(read) if t.label in used):
            source = read
            if task.target == "outcome" and "searched" in stored:
                source = with_terms(read, stored["searched"])
            learned = _learn(source, task)
            assert learned is not None
            problem = with_column(problem, task, learned.values())
            _compare(task, problem.designs[task.design], stored[task.design])
    return replace(problem, learners=reports).with_designs(stored)


def with_room(read: Problem) -> Problem:
    """As `within_memory`, with one refusal that also covers every learner and every search."""
    if not read.spec.learns or not read.sample.budget.binds:
        return within_memory(read)
    more = MOST_TERMS * read.spec.discovers
    work, budget = find_recipe(read.spec).workload(read), read.sample.budget
    fit = budget.least(work._replace(width=work.width + 3 * more, order=work.order + 2 * more))
    part = among(read.sample, learning_subjects(read))
    learners = sum(learning_bytes(part, is_linear=False, more=more))
    why = f"The learners hold {part.n_rows:,} rows"
    budget.require(max(fit, learners), why, " Or set learners: linear, with no discover.")
    return within_memory(read)


def check_linear_terms(problem: Problem) -> None:
    """Warn of a nonlinear confounder, unless a learner or a known propensity protects the fit."""
    spec, used = problem.spec, _used(problem)
    # A flexible learner that was not used has made a better check than this one.
    used |= {model for model, kind in spec.used_learners if kind == "flexible"}
    if (
        spec.propensity.known
        or "propensity" in used
        or ("outcome" in used and spec.is_doubly_robust)
    ):
        return
    if (recipe := find_recipe(spec)).checks_confounders(spec):
        *others, outcome = recipe.learning_tasks(problem)
        treatments = [task for task in others if task.target == "propensity"]
        warn_of_nonlinear_confounder(problem, outcome, treatments)


def _used(problem: Problem) -> set[str]:
    """The models that have a learned column."""
    return {report["model"].split()[0] for report in problem.learners if report["used"]}


def _is_linear(problem: Problem, task: Task) -> bool:
    return bool(getattr(problem.spec.used_learners, task.target) == "linear")


def _learn(problem: Problem, task: Task) -> Learned | None:
    return learn(problem, task, learner_of(problem, task.target))


def _with_learned(problem: Problem, learned: Learned | None) -> Problem:
    if learned is None:
        return problem
    task = learned.fit.task
    learner: Any = learner_of(problem, task.target)
    report = learned.report(learner if isinstance(learner, str) else type(learner).__name__)
    problem = replace(problem, learners=(*problem.learners, report))
    return with_column(problem, task, learned.values()) if report["used"] else problem


def _discover(read: Problem, treated: Problem, outcome: Task) -> tuple[Design, Learned]:
    """The terms, and the outcome learned with them. Each search sharpens the next one's learner.

    If no term is new, none is given, and the candidates are selected as usual.
    """
    with collected():  # the fit itself warns of these
        chances = find_recipe(read.spec).chances(within_memory(treated))
        first = learned = _learn(read, outcome)
    if first is None or learned is None:
        raise EstimationError(
            "There are too few subjects or events to discover modifiers.", "Remove discover."
        )
    given = read.designs["modifiers"]
    terms: list[Term] = []
    search = Search(given, search_rows(treated, chances, learned))
    for count in range(SEARCHES):
        if count:
            search.update(search_rows(treated, chances, learned))
        before, terms = terms, search.run()
        if set((found := design_of(read, terms)).terms) <= set(given.terms):
            return given.subset(()), first
        if terms == before:
            break
        learned = _learn(with_terms(read, found), outcome) or learned
    return found, learned


def _warn_of_learned_weights(problem: Problem) -> None:
    used = _used(problem)
    if problem.spec.is_doubly_robust:
        used.discard("propensity")
    if models := sorted(used - {"outcome"}, reverse=True):
        warn(
            "learned-weights",
            f"The weights rest on a learner of the {' and the '.join(models)}, and no outcome "
            "model makes up for its errors. It removes some of the bias that the linear model "
            "leaves, but the intervals do not allow for the rest.",
        )


def _compare(task: Task, design: Design, stored: Design) -> None:
    if task.column not in stored.columns:
        return
    at = stored.columns.index(task.column)
    gaps = [design.center[-1] - stored.center[at], design.scale[-1] - stored.scale[at]]
    if np.abs(gaps).max() > SAME * stored.scale[at]:
        warn(
            "learner-differs",
            f"The learner of the {task.label} does not give what it gave in the fit, so these "
            "intervals are not exactly the fit's. The estimator or a library may have changed. Fit "
            "again before you publish.",
        )
