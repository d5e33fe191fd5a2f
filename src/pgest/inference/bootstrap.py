"""Percentile intervals from whole refits on resampled subjects."""

from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import collected, warn
from pgest.data import Problem
from pgest.engine.recipe import find_recipe, within_memory
from pgest.engine.system import Equations
from pgest.errors import EstimationError
from pgest.inference.base import Answer, Request
from pgest.inference.kinks import plausible_biases
from pgest.inference.regions import Draws
from pgest.runtime.progress import track
from pgest.runtime.workers import has_cluster, local_jobs, map_tasks, use_workers

DRAWS_PER_TASK = 20
MOST_FAILURES = 0.2


def bootstrap(request: Request) -> Answer:
    wanted = request.options.draws
    tasks = [range(i, min(i + DRAWS_PER_TASK, wanted)) for i in range(0, wanted, DRAWS_PER_TASK)]
    problem, workers = _placed(within_memory(request.problem))
    k, equations = len(request.fit.effects), request.system.equations
    refits = partial(_refits, problem, equations, k, request.seed)
    with workers or nullcontext():
        done = map_tasks(refits, tasks) if workers else map(refits, tasks)
        results = list(track((result for task in done for result in task), wanted, "Bootstrap"))
    if causes := Counter(result for result in results if isinstance(result, str)):
        failed = (
            f"{causes.total():,} of {wanted:,} bootstrap samples could not be fitted. "
            f"The commonest cause: {causes.most_common(1)[0][0]}"
        )
        if causes.total() > MOST_FAILURES * wanted:
            raise EstimationError(failed, "Simplify the model, or use another inference method.")
        warn("failed-draws", f"{failed} The intervals use the rest, and may be too narrow.")
    draws = np.array([result for result in results if not isinstance(result, str)])
    meaning = "Percentile intervals, from repeating the whole fit on resampled subjects."
    if request.was_selected:
        meaning += " They show how stable the selection is, and can miss a weak modifier."
    settings = {"draws": wanted, "failed_draws": causes.total(), "seed": request.seed}
    region = Draws(request.fit.effects, request.options.level, draws, support=request.support())
    biases = plausible_biases(request.system, np.atleast_2d(np.cov(draws.T)), request.seed)
    if biases is not None:  # the draws have the estimate's bias, and as much again of their own
        region = replace(region, biases=2 * biases)
    return Answer(region, meaning, settings, True)


def _placed(problem: Problem) -> tuple[Problem, AbstractContextManager[None] | None]:
    """The problem as a task sees it, and the processes that have room to run at once.

    Each is a whole program, with its own copy of the data. If two do not fit, there are none, and
    the draws are made here in turn, with threads for their passes.
    """
    sample = problem.sample
    if not sample.budget.binds or has_cluster():
        return problem, nullcontext()
    for jobs in range(local_jobs(), 1, -1):
        if budget := sample.budget.for_each_of(jobs, sample.work):
            return replace(problem, sample=replace(sample, budget=budget)), use_workers(jobs)
    return problem, None


def _refits(
    problem: Problem, whole: Equations, k: int, seed: int, draws: range
) -> list[Floats | str]:
    """ψ (k,) for each draw, or why there is none."""
    n, recipe = problem.sample.n_subjects, find_recipe(problem.spec)
    results: list[Floats | str] = []
    for draw in draws:
        counts = np.bincount(np.random.default_rng([seed, draw]).integers(n, size=n), minlength=n)
        try:
            with collected():  # a resample's warnings say nothing of the data
                effects = recipe.refit(problem, whole, counts)[:k]
            results.append(effects if len(effects) == k else "A ratio is undefined.")
        except EstimationError as error:
            results.append(error.cause)
    return results
