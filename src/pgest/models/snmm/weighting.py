"""What stands in for sequential weighting where that has no use, or no solution.

Its triangle is not symmetric. Under a strong correlation it gives a time trend and the intercept
nearly the same equation, so growth curves can leave the treatment-free terms undetermined.
"""

from dataclasses import replace
from typing import Any

from pgest.errors import EstimationError
from pgest.models.base import Problem
from pgest.models.nuisance import Nuisance
from pgest.models.snmm.select import Selection, select
from pgest.models.snmm.setup import Setup
from pgest.spec.snmm import SnmmSpec


def select_with_fallback(
    problem: Problem[SnmmSpec], nuisance: Nuisance, warnings: list[str], advise: bool
) -> tuple[Setup, Selection]:
    """The setup's problem has the spec that was fitted in the end, which is the one stored."""

    def attempt(**keys: Any) -> tuple[Setup, Selection]:
        own: list[str] = []
        setup = Setup.of(replace(problem, spec=problem.spec.model_copy(update=keys)), nuisance)
        selection = select(setup, own, advise)
        warnings.extend(own)
        return setup, selection

    correlation = problem.spec.correlation
    if problem.spec.weighting == "full" or correlation == "independence" or not problem.is_fresh:
        return attempt()
    if nuisance.assigned_once:
        warnings.append(
            "Treatment is chosen once, so there is no later choice for weighting: sequential to "
            "protect, and weighting: full was used."
        )
        return attempt(weighting="full")
    try:
        return attempt()
    except EstimationError:
        found = attempt(correlation="independence", occasion_variances=False)
    warnings.append(
        f"The equations under weighting: sequential and correlation: {correlation} have no stable "
        "solution, so correlation: independence was used. It is as safe when treatment moves later "
        "covariates, and less precise."
    )
    return found
