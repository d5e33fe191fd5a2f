"""`model: msm`, from a problem to an estimate, and from a stored fit back to its equations."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data.sample import Block
from pgest.errors import EstimationError
from pgest.models.base import Estimate, Model, Problem
from pgest.models.holders import every_row
from pgest.models.identify import require_events, require_independent, require_rows, separation
from pgest.models.msm import checks, wording
from pgest.models.msm.added_trends import with_own_trends, with_periods
from pgest.models.msm.layout import Rows, judge_layout
from pgest.models.msm.means import Derived, arm_means
from pgest.models.msm.rows import MsmEquations
from pgest.models.msm.trend import Trend
from pgest.models.msm.weights import Weighting, at_risk, ever_stops
from pgest.models.pooling import fit_with_pooling
from pgest.models.population import population_effects
from pgest.models.schedule import Response
from pgest.models.screen import without_thin_modifiers
from pgest.models.system import System
from pgest.models.targets import (
    POPULATION_EFFECT,
    Target,
    as_ratios,
    blip_targets,
    raw_coefficients,
)
from pgest.models.wording import schedule_notes
from pgest.numerics.glm import Curvature, NoMaximumError, maximize
from pgest.spec.msm import MsmSpec

WHERE = "the marginal structural model"
REMEDY = "Remove or merge terms in baseline and modifiers, or set time_trend: linear."


def fit(problem: Problem[MsmSpec], warnings: list[str], diagnose: bool) -> Estimate:
    problem = without_thin_modifiers(problem, every_row, False, warnings)
    rows = Rows.of(problem)
    judge_layout(problem, rows, warnings)
    if rows.is_binary or problem.spec.family == "poisson":
        require_events(problem, rows.events)
    decided = partial(_is_decided, at_risk(ever_stops(problem.sample)))
    problem, weighting = fit_with_pooling(problem, decided, Weighting.fit, warnings)
    spec, sample, designs = problem.spec, problem.sample, problem.sample.designs
    trend = Trend.of(spec.time_trend, rows.visits, not problem.first_release, rows.empty)
    equations = with_periods(problem, MsmEquations(weighting, spec.family, trend, spec.effect_of))
    k, name = len(designs["modifiers"].columns), spec.treatment.column
    blip = blip_targets(name, designs["modifiers"], np.ones(k, bool), rows.modifiers)
    solve = partial(_solve, problem, [*(t.name for t in blip[:k]), *designs["baseline"].columns])
    theta = solve(equations)
    if (wider := with_own_trends(problem, equations, theta)) is not equations:
        equations, theta = wider, solve(wider)
    point = problem.summary["occasions"]["max"] == 1
    derived, sampling = arm_means(sample, equations, theta, rows.is_binary) if point else ([], None)
    if k > 1 or not point:
        blip += as_ratios(blip, spec.family)
    free, over_time = np.split(theta[k:], [len(designs["baseline"].columns)])
    state = {
        "theta": theta,
        "derived": [row.gradient for row in derived],
        "sampling": sampling,
        "most_subjects": weighting.most_subjects(sample),
        "trend": vars(equations.trend),
        "weighting": weighting.to_json(),
    }
    system, has_means = _system(problem, equations, state), point or spec.family == "gaussian"
    estimate = Estimate(
        np.concatenate([theta[:k], free, [row.value for row in derived]]),
        _targets(blip, derived, k + len(free)),
        {
            "treatment_free": raw_coefficients(designs["baseline"], free)
            | dict(zip(equations.trend.names, over_time.tolist(), strict=True)),
            **weighting.nuisance.coefficients(sample),
        },
        state,
        system,
        details={"cause": wording.cause(problem), "hazard": rows.end_at_event and not point},
        estimand=wording.estimand(problem, rows, has_means),
        problem=problem,
    )
    if not diagnose:
        return estimate
    found = checks.diagnose(problem, weighting, warnings)
    if not point:
        found |= checks.check_form(sample, equations, theta, solve, warnings)
    notes = wording.notes(problem, weighting, found["weights"], system.most_subjects < np.inf)
    notes += wording.trend_notes(equations.trend) + schedule_notes(problem, weighting.nuisance)
    estimate = replace(estimate, diagnostics=found, notes=notes)
    if not has_means:
        return estimate
    contrast = {POPULATION_EFFECT: np.array([-1.0, 1.0])}
    effects = population_effects(system, equations.predictions, spec.family, contrast, warnings)
    return replace(estimate, population=effects)


def restore(problem: Problem[MsmSpec], state: Json) -> System:
    weighting = Weighting.from_json(problem.spec, state["weighting"])
    spec = problem.spec
    equations = MsmEquations(weighting, spec.family, Trend(**state["trend"]), spec.effect_of)
    return _system(problem, equations, state)


def _is_decided(decisions: Response, block: Block) -> Bools:
    return decisions(block)[1] > 0


def _solve(problem: Problem[MsmSpec], names: list[str], equations: MsmEquations) -> Floats:
    def evaluate(theta: Floats) -> Curvature:
        return problem.sample.total(partial(equations.curvature, theta))

    names = names + equations.trend.names
    require_rows(problem.sample.n_rows, len(names), WHERE, REMEDY)
    start = np.zeros(len(names))
    information = evaluate(start).information
    if not np.isfinite(information).all():
        raise EstimationError("The weights overflow.", "Shorten the follow-up, or set truncate.")
    require_independent(information[::-1, ::-1], names[::-1], WHERE, REMEDY)
    try:
        return maximize(evaluate, start, quadratic=equations.family == "gaussian")
    except NoMaximumError as error:
        raise separation(error, names, WHERE, REMEDY) from None


def _targets(blip: list[Target], derived: list[Derived], p: int) -> list[Target]:
    unit = np.eye(p + len(derived))
    return [replace(t, weights=t.weights @ unit[: len(t.weights)]) for t in blip] + [
        Target(row.name, weights, "derived", row.scale, tested=row.tested)
        for row, weights in zip(derived, unit[p:], strict=True)
    ]


def _system(problem: Problem[MsmSpec], equations: MsmEquations, state: Json) -> System:
    """The trend is no effect, as a resample may lack its last visits."""
    theta = np.array(state["theta"])
    every, k = np.ones(len(theta), dtype=bool), len(theta) - len(equations.trend.names)
    derived = np.reshape(state["derived"], (-1, k))
    sampling = None if state.get("sampling") is None else np.array(state["sampling"])
    return System(
        problem.sample,
        equations,
        theta,
        k,
        every,
        ~every,
        derived=derived,
        sampling=sampling,
        most_subjects=state.get("most_subjects") or np.inf,
    )


MODEL = Model(fit, restore, ("sandwich", "bootstrap"), wording.describe, compares_variances=True)
