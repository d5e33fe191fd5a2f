"""P(A = 1 | Y = 0), the propensity through which an odds ratio is doubly robust."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data.problem import Problem
from pgest.data.sample import Block
from pgest.errors import EstimationError
from pgest.nuisance.logistic import Logistic, fit_logistic
from pgest.nuisance.schedule import Decisions, Response
from pgest.nuisance.two_arms import PROPENSITY_REMEDY, Nuisance, treated_when_available
from pgest.spec.rule import RuleSpec

RIDGE = 1.0
ROWS_PER_TERM = 10  # in the smaller arm
NEARLY_ALL = 0.75


def _treated_given_outcome(outcome: int, block: Block) -> tuple[Floats, Floats]:
    treatment, weights = treated_when_available(block)
    return treatment, weights * (block.outcome == outcome)


def treatment_model(spec: RuleSpec, given: int) -> Response:
    """The rows that the rule's own propensity model describes."""
    if spec.models_treatment_without_event:
        return partial(_treated_given_outcome, given)
    return treated_when_available


def outcome_to_give(problem: Problem[RuleSpec]) -> int:
    """0, unless nearly all have the event and the rest are few for the propensity's terms.

    A model of so few follows their own treatments, which biases ψ. The odds ratio is symmetric, so
    P(A = 1 | Y = 1) serves as well.
    """
    spec, sample = problem.spec, problem.sample
    if problem.first_release or spec.propensity.known or not spec.models_treatment_without_event:
        return 0
    block = sample.whole()
    fewest = np.bincount(block.treatment[block.outcome == 0].astype(int), minlength=2).min()
    are_few = fewest < ROWS_PER_TERM * len(sample.designs["propensity"].columns)
    return int(are_few and block.outcome.mean() > NEARLY_ALL)


def among_outcome(problem: Problem[RuleSpec], nuisance: Nuisance, given: int) -> Nuisance:
    """Fit the propensity of all rows again, on those with the `given` outcome.

    The rows that are set aside stay those of the first fit. To set more aside, where only the rows
    with that outcome are of one arm, would choose rows by their outcome.
    """
    if not isinstance(whole := nuisance.propensity, Logistic):
        return nuisance
    sample, what = problem.sample, f"the propensity model among those with outcome {given}"
    response = Decisions(treatment_model(problem.spec, given), nuisance.treatment_times)
    fit = partial(fit_logistic, sample, "propensity", response, what, PROPENSITY_REMEDY)
    try:
        model = fit(whole.ridge * sample.n_subjects, whole.extras, whole.directions)
        if len(model.directions) == len(whole.directions):
            return replace(nuisance, propensity=model)
    except EstimationError:
        pass  # the fit to all rows stood, so these rows are just too few, which a ridge mends
    warn(
        "nuisance-ridge",
        f"Among those with {problem.spec.outcome} = {given}, some terms predict treatment "
        "perfectly. The propensity model there has a ridge, so the estimate leans on the outcome "
        "model. Compare it with that of estimand: population.",
    )
    return replace(nuisance, propensity=fit(RIDGE, whole.extras, whole.directions))
