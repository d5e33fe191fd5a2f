"""What the marginal model assumes, put to the data: its weights, its trends and its form."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.engine import diagnostics
from pgest.engine.score_test import added_terms_p
from pgest.engine.system import System
from pgest.errors import EstimationError, some
from pgest.models.msm.equation import FORMS, MsmEquations, Rival, Trend, treatment_summary
from pgest.nuisance.checks import check_nuisance
from pgest.nuisance.cumulative import Weighting, WeightRows, at_risk, baseline
from pgest.nuisance.schedule import CLOCKS, last_treatment
from pgest.numerics.linalg import independent_columns
from pgest.spec.msm import MsmSpec
from pgest.terms.rounding import DOWN, UP, roughly

LEAST_EFFECTIVE = 0.1  # as a share of the rows
CURVED, MISFIT, FITS = 0.002, 0.01, 0.05  # p-values
TESTED_CHUNKS = 2  # about 130,000 rows
FORM_NAMES = {
    "cumulative": "the number of treated visits so far",
    "current": "the current treatment",
    "ever": "having ever been treated",
}


def diagnose(problem: Problem[MsmSpec], weighting: Weighting, weights: Floats) -> Json:
    """The nuisance models' checks, balance, and the spread of the weights."""
    sample, designs = problem.sample, problem.designs
    found = check_nuisance(problem, weighting.nuisance, at_risk(weighting.stops))
    balance, moves = sample.total(partial(_block_sums, weighting))
    found |= balance.judge(designs["covariates"].columns, diagnostics.UNDER_INVERSE_WEIGHTS)
    if moving := [designs["baseline"].columns[j] for j in np.flatnonzero(moves)]:
        warn(
            "baseline-varies",
            f"The baseline term or modifier {some(moving)} changes within subjects. Only its value "
            "on a subject's first row is used.",
        )
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective < LEAST_EFFECTIVE * len(weights):
        warn(
            "uneven-weights",
            f"The weights are very uneven: {len(weights):,} rows count as {effective:,.0f}, so the "
            "intervals may be too narrow. Consider truncate: 0.01, or a shorter follow-up.",
        )
    diagnostics.warn_of_few_subjects(problem)
    low, high = roughly(weights.min(), DOWN), roughly(weights.max(), UP)
    summary = {"mean": weights.mean(), "min": low, "max": high}
    return found | {"weights": summary | {"effective_sample_size": effective}}


def check_form(
    problem: Problem[MsmSpec],
    equations: MsmEquations,
    theta: Floats,
    solve: Callable[[MsmEquations], System],
) -> Json:
    """Whether the other summaries of the treatments add to the model's; and if so, which fits."""
    p_value = _form_p_value(problem, equations, theta)
    if p_value is not None and p_value < MISFIT:
        others = (replace(equations, form=form) for form in FORM_NAMES if form != equations.form)
        fitting = [f"effect_of: {other.form}" for other in others if _fits(problem, other, solve)]
        remedy = "No other effect_of fits either, so read it as a summary."
        if fitting:
            remedy = f"The data agree with {' or '.join(fitting)}."
        warn(
            "effect-form",
            f"The outcome does not depend on treatment through {FORM_NAMES[equations.form]} alone "
            f"(p = {p_value:.2g}), so the estimate is not the effect that it is said to be. "
            f"{remedy}",
        )
    return {"form_test": p_value}


def check_baseline_form(problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats) -> None:
    """The weights do not balance what their numerator is given, so a curve there confounds."""
    weighting = equations.weighting
    if weighting.numerator is None or not weighting.given:
        return
    design = problem.designs[weighting.given]
    is_graded = problem.sample.total(partial(_middle_values, weighting.given)) > 0
    columns = np.flatnonzero(is_graded).tolist()
    squares = [partial(_square, weighting.given, j) for j in columns]
    p_value = rivals_p_value(problem, equations, theta, squares) if squares else None
    if p_value is not None and p_value < CURVED:
        warn(
            "baseline-form",
            f"The outcome is not a straight line in {some([design.columns[j] for j in columns])} "
            f"(p = {p_value:.2g}). The weights do not balance such a term, so the curve can bias "
            "the effect, or pass for its modification. Add a square or a spline to baseline.",
        )


def _middle_values(design: str, block: Block) -> Floats:
    """(p,): for each column, the subjects whose first value is neither its least nor its most."""
    x = block.matrix(design)[block.starts[:-1]]
    return np.asarray(((x > x.min(axis=0)) & (x < x.max(axis=0))).sum(axis=0))


def _square(design: str, column: int, block: Block) -> Floats:
    return baseline(block, design)[:, column] ** 2


def _fits(
    problem: Problem[MsmSpec], equations: MsmEquations, solve: Callable[[MsmEquations], System]
) -> bool:
    try:
        p_value = _form_p_value(problem, equations, solve(equations).theta)
    except EstimationError:
        return False
    return p_value is not None and p_value > FITS


def _form_p_value(
    problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats
) -> float | None:
    """None if the data cannot tell the forms apart."""
    rivals = [partial(treatment_summary, form) for form in FORMS if form != equations.form]
    return rivals_p_value(problem, equations, theta, rivals)


def rivals_p_value(
    problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats, rivals: Sequence[Rival]
) -> float | None:
    """The score test of further columns. None if the model's own determine them all.

    A survival model has several such tests, and on a large sample makes them on a part. The weights
    were not fitted to that part alone, so there they count as known.
    """
    sample = problem.sample.thinned(TESTED_CHUNKS) if problem.spec.is_survival else problem.sample
    variance = "stacked" if sample is problem.sample else "conservative"
    wider = replace(equations, rivals=tuple(rivals))
    at = np.append(theta, np.zeros(len(rivals)))
    information = sample.total(partial(wider.curvature, at)).information
    if not (new := independent_columns(information)[len(theta) :]).any():
        return None
    wider = replace(equations, rivals=tuple(compress(rivals, new)))
    added = np.arange(len(theta) + new.sum()) >= len(theta)
    return added_terms_p(sample, wider, theta, added, equations.family == "gaussian", variance)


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


def with_periods(problem: Problem[MsmSpec], equations: MsmEquations) -> MsmEquations:
    """If treatment is impossible or certain in some periods, no weight can balance the period."""
    closed = equations.weighting.nuisance.treatment_times.closed
    if equations.trend.degree == 0 or not any(cell.clock == CLOCKS[1] for cell in closed):
        return equations
    periods = sorted(problem.sample.total(_periods))
    return _widened(problem.sample, equations, replace(equations.trend, periods=periods))


def with_own_trends(
    problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats
) -> MsmEquations:
    """A modifier's drift over time looks like modification, since treatment adds up over time.

    `theta` solves the equations without such trends. Under `auto` a score test decides.
    """
    sample, wanted = problem.sample, problem.spec.modifier_trends
    names = sample.designs["modifiers"].columns[1:]
    if problem.first_release or not (wanted and names and len(equations.trend.visits) > 1):
        return equations
    wider = _widened(sample, equations, replace(equations.trend, own=names))
    added = len(wider.trend.names) - len(equations.trend.names)
    if wanted is True or not added:
        return wider if added else equations
    tested = np.arange(len(theta) + added) >= len(theta)
    p_value = added_terms_p(sample, wider, theta, tested, equations.family == "gaussian")
    if p_value is None:  # too few subjects to test them are too few to fit them
        return equations
    # Trends that chance brings in pull the estimate far off, so weak evidence only warns.
    if MISFIT <= p_value < FITS:
        warn(
            "modifier-trend",
            f"The groups of {some(names)} may drift apart over time (p = {p_value:.2g}), which "
            "would look like effect modification. Compare with modifier_trends: true.",
        )
    return wider if p_value < MISFIT else equations


def _periods(block: Block) -> dict[int, int]:
    return dict.fromkeys(np.unique(block.steps[np.isfinite(block.outcome)]).tolist(), 1)


def _widened(sample: Sample, equations: MsmEquations, trend: Trend) -> MsmEquations:
    """With the `trend`, less those of its new columns that add nothing to the untreated course."""
    k, trend = len(sample.designs["modifiers"].columns), replace(trend, spare=())
    gram = sample.total(partial(_gram, replace(equations, trend=trend)))
    kept = independent_columns(gram[k:, k:])[-len(trend.names) :]
    return replace(equations, trend=replace(trend, spare=np.flatnonzero(~kept).tolist()))


def _gram(equations: MsmEquations, block: Block) -> Floats:
    x = equations.design(block)
    return equations.curvature(np.zeros(x.shape[1]), block).information
