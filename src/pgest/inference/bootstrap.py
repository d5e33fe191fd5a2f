"""Percentile intervals from whole refits on resampled subjects."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import collected, warn
from pgest.data import Problem
from pgest.engine.recipe import fit
from pgest.errors import EstimationError
from pgest.inference.base import Answer, Request
from pgest.inference.regions import Draws
from pgest.runtime.progress import track
from pgest.runtime.workers import map_tasks

DRAWS_PER_TASK = 20
MOST_FAILURES = 0.2


def bootstrap(request: Request) -> Answer:
    wanted = request.options.draws
    tasks = [range(i, min(i + DRAWS_PER_TASK, wanted)) for i in range(0, wanted, DRAWS_PER_TASK)]
    done = map_tasks(
        partial(_refits, request.problem, len(request.fit.effects), request.seed), tasks
    )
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
    return Answer(region, meaning, settings, True)


def _refits(problem: Problem, k: int, seed: int, draws: range) -> list[Floats | str]:
    """ψ (k,) for each draw, or why there is none."""
    n = problem.sample.n_subjects
    results: list[Floats | str] = []
    for draw in draws:
        counts = np.bincount(np.random.default_rng([seed, draw]).integers(n, size=n), minlength=n)
        try:
            resampled = replace(problem, sample=problem.sample.resample(counts))
            with collected():  # a resample's warnings say nothing of the data
                effects = fit(resampled, diagnose=False).estimate.effects[:k]
            results.append(effects if len(effects) == k else "A ratio is undefined.")
        except EstimationError as error:
            results.append(error.cause)
    return results
