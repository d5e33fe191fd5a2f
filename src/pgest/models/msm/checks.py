"""The weights' diagnostics, and a test of the form in which treatment enters the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block, Sample
from pgest.errors import EstimationError, some
from pgest.models import diagnostics
from pgest.models.base import Problem
from pgest.models.msm.rows import FORMS, MsmEquations
from pgest.models.msm.weights import Weighting, WeightRows, at_risk, baseline
from pgest.models.nuisance_checks import check_nuisance
from pgest.models.schedule import last_treatment
from pgest.models.score_test import score_test
from pgest.models.system import System
from pgest.numerics.linalg import independent_columns
from pgest.spec.msm import MsmSpec

LEAST_EFFECTIVE = 0.1  # as a share of the rows
MISFIT, FITS = 0.01, 0.05  # p-values
FORM_NAMES = {
    "cumulative": "the number of treated visits so far",
    "current": "the current treatment",
    "ever": "having ever been treated",
}


def diagnose(problem: Problem[MsmSpec], weighting: Weighting, warnings: list[str]) -> Json:
    sample, designs = problem.sample, problem.sample.designs
    found = check_nuisance(problem, weighting.nuisance, warnings, at_risk(weighting.stops))
    balance, moves = sample.total(partial(_block_sums, weighting))
    found |= balance.judge(
        designs["covariates"].columns, diagnostics.UNDER_INVERSE_WEIGHTS, warnings
    )
    if moving := [designs["baseline"].columns[j] for j in np.flatnonzero(moves)]:
        warnings.append(
            f"The baseline term or modifier {some(moving)} changes within subjects. Only its value "
            "on a subject's first row is used."
        )
    weights = weighting.gather(sample)
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective < LEAST_EFFECTIVE * len(weights):
        warnings.append(
            f"The weights are very uneven: {len(weights):,} rows count as {effective:,.0f}, so the "
            "intervals may be too narrow. Consider truncate: 0.01, or a shorter follow-up."
        )
    diagnostics.warn_of_few_subjects(sample.n_subjects, len(designs["modifiers"].columns), warnings)
    summary = {"mean": weights.mean(), "min": weights.min(), "max": weights.max()}
    return found | {"weights": summary | {"effective_sample_size": effective}}


def check_form(
    sample: Sample,
    equations: MsmEquations,
    theta: Floats,
    solve: Callable[[MsmEquations], Floats],
    warnings: list[str],
) -> Json:
    """Whether the other summaries of the treatments add to the model's; and if so, which fits."""
    p_value = _form_p_value(sample, equations, theta)
    if p_value is not None and p_value < MISFIT:
        others = (replace(equations, form=form) for form in FORM_NAMES if form != equations.form)
        fitting = [f"effect_of: {other.form}" for other in others if _fits(sample, other, solve)]
        remedy = "No other effect_of fits either, so read it as a summary."
        if fitting:
            remedy = f"The data agree with {' or '.join(fitting)}."
        warnings.append(
            f"The outcome does not depend on treatment through {FORM_NAMES[equations.form]} alone "
            f"(p = {p_value:.2g}), so the estimate is not the effect that it is said to be. "
            f"{remedy}"
        )
    return {"form_test": p_value}


def _fits(sample: Sample, equations: MsmEquations, solve: Callable[[MsmEquations], Floats]) -> bool:
    try:
        p_value = _form_p_value(sample, equations, solve(equations))
    except EstimationError:
        return False
    return p_value is not None and p_value > FITS


def _form_p_value(sample: Sample, equations: MsmEquations, theta: Floats) -> float | None:
    """None if the data cannot tell the forms apart."""
    rivals = np.array([form for form in FORMS if form != equations.form])
    wider = replace(equations, rivals=tuple(rivals))
    at = np.append(theta, np.zeros(len(rivals)))
    information = sample.total(partial(wider.curvature, at)).information
    if not (new := independent_columns(information)[len(theta) :]).any():
        return None
    wider, at = replace(equations, rivals=tuple(rivals[new])), at[: len(theta) + new.sum()]
    tested = np.arange(len(at)) >= len(theta)
    system = System(sample, wider, at, len(at), ~tested, tested, equations.family == "gaussian")
    try:
        return score_test(system, tested, "stacked").p_value
    except EstimationError:
        return None


def _block_sums(weighting: Weighting, block: Block) -> tuple[diagnostics.WeightSums, Floats]:
    """Balance is judged at each decision, under that decision's own weight."""
    rows = WeightRows(weighting, block)
    base, last = block.weights * rows.decided, last_treatment(block)
    usual = (np.bincount(last, base * block.treatment) + 0.5) / (np.bincount(last, base) + 1)
    x, probability = block.matrix("covariates"), rows.nuisance.probability
    balance = diagnostics.WeightSums.of(
        x, block.treatment, probability, base, base / rows.received, usual[last]
    )
    # A stand-in on a dropout's row is no change.
    recorded = block.panel.roles.get("recorded", np.ones(len(base)))
    return balance, recorded @ (block.matrix("baseline") != baseline(block, "baseline"))
