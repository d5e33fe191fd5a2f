"""`model: initiation`, from a problem to an estimate, and from a stored fit to its equations."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats, Json
from pgest.data.sample import Block
from pgest.errors import EstimationError, InputError
from pgest.models.base import Estimate, Model, Problem
from pgest.models.identify import require_independent
from pgest.models.initiation import checks, wording
from pgest.models.initiation.pairs import (
    ROUNDING,
    InitiationEquations,
    has_next,
    seen_next,
    starts_treatment,
)
from pgest.models.initiation.starts import by_start
from pgest.models.nuisance import Nuisance
from pgest.models.nuisance_fit import fit_nuisance
from pgest.models.outcome_layout import require_outcome_by_visit
from pgest.models.screen import without_thin_modifiers
from pgest.models.system import System
from pgest.models.targets import Comparison, blip_targets, raw_coefficients
from pgest.models.wording import schedule_notes
from pgest.numerics.linalg import independent_columns, inverse
from pgest.spec.initiation import InitiationSpec
from pgest.subjects import count_subjects, treated_before

REMEDY = "Lower degree, or remove such terms from modifiers and covariates."
BEYOND = 1.1  # times the longest treatment that was seen


def fit(problem: Problem[InitiationSpec], warnings: list[str], diagnose: bool) -> Estimate:
    spec, equations = problem.spec, _equations(problem, Nuisance(None, None))
    survey = problem.sample.total(partial(_survey, equations))
    gap = _usual_gap(problem, survey)
    _require_enough(problem, survey, gap)
    require_outcome_by_visit(problem)
    nuisance = fit_nuisance(problem, warnings, starts_treatment, seen_next)
    problem = without_thin_modifiers(problem, partial(_chances, nuisance), False, warnings)
    sample, design = problem.sample, problem.sample.designs["modifiers"]
    k, duration = len(design.columns), spec.duration or spec.horizon or gap
    sums = sample.total(partial(_modifier_sums, nuisance))
    targets = blip_targets(
        spec.treatment.column, design, np.ones(k, bool), duration * sums / sums[0]
    )
    system = _solve(problem, replace(equations, nuisance=nuisance), [t.name for t in targets[:k]])
    assert isinstance(system.equations, InitiationEquations)
    history, theta = system.equations.history, system.theta
    if duration > BEYOND * (longest := max(survey["longest"])):
        warnings.append(
            f"The effect is reported for a duration of {duration:g}, but nobody is seen more than "
            f"{longest:.3g} after starting, so it is an extrapolation. Set a shorter duration."
        )
    if survey["stop"]:
        warnings.append(
            f"Treatment stops in {survey['stop']:,} subjects. The data are read as intention to "
            "treat: the effect is that of starting, whatever follows."
        )
    estimate = Estimate(
        theta[:k],
        targets + by_start(problem, duration, warnings),
        nuisance.coefficients(sample) | _regression(problem, history, theta[k:]),
        {"theta": theta, "nuisance": nuisance.to_json(), "history": history},
        system,
        details={
            "duration": duration,
            "time_unit": wording.time_unit(problem),
            "n_started": survey["starters"],
            "n_stopped": survey["stop"],
        },
        notes=[*wording.notes(problem, survey["starters"]), *schedule_notes(problem, nuisance)],
        comparisons=[Comparison(sample.arms[1], sample.arms[0], [duration])],
        estimand=wording.estimand(problem, duration),
        problem=problem,
    )
    if not diagnose:
        return estimate
    found = checks.diagnose(problem, system, survey["starters"], gap, warnings)
    return replace(estimate, diagnostics=found)


def restore(problem: Problem[InitiationSpec], state: Json) -> System:
    nuisance = Nuisance.from_json(problem.spec, state["nuisance"], starts_treatment, seen_next)
    equations, theta = _equations(problem, nuisance), np.array(state["theta"])
    # The first release kept the leading columns: none, those of H, or all.
    leading = len(theta) - len(problem.sample.designs["modifiers"].columns)
    history = state.get("history", np.arange(len(equations.history)) < leading)
    return _system(problem, replace(equations, history=np.array(history)), theta)


def _equations(problem: Problem[InitiationSpec], nuisance: Nuisance) -> InitiationEquations:
    spec, width = problem.spec, len(problem.sample.designs["covariates"].columns)
    history = np.full(2 * width, spec.estimator == "doubly-robust")
    return InitiationEquations(nuisance, history, spec.horizon, problem.summary["time"]["size"])


def _solve(
    problem: Problem[InitiationSpec], equations: InitiationEquations, names: list[str]
) -> System:
    """The regression keeps only what the pairs tell apart: with one duration, d·H is H again."""
    jacobian, right, gram = problem.sample.total(equations.products)
    k, history = len(names), equations.history.copy()
    history[equations.history] = independent_columns(gram[k:, k:])
    kept = np.append(np.ones(k, dtype=bool), history[equations.history])
    jacobian, right, gram = jacobian[np.ix_(kept, kept)], right[kept], gram[np.ix_(kept, kept)]
    columns = problem.sample.designs["covariates"].columns
    regressors = np.array([*columns, "duration", *(f"duration:{c}" for c in columns[1:])])
    require_independent(gram, [*names, *regressors[history]], "the initiation model", REMEDY)
    theta = inverse(jacobian, "The Jacobian of the initiation model", REMEDY) @ right
    system = _system(problem, replace(equations, history=history), theta)
    return replace(system, known=(right - jacobian @ theta, jacobian))


def _regression(
    problem: Problem[InitiationSpec], history: Bools, fitted: Floats
) -> dict[str, dict[str, float]]:
    design, delta = problem.sample.designs["covariates"], np.zeros(len(history))
    delta[history] = fitted
    parts = zip(("treatment_free", "treatment_free_slope"), np.split(delta, 2), strict=True)
    return {name: raw_coefficients(design, values) for name, values in parts if values.any()}


def _usual_gap(problem: Problem[InitiationSpec], survey: Json) -> float:
    """One time step; for irregular visits, the usual wait between two, rounded."""
    time = problem.summary["time"]
    if time["unit"] not in ("visit", "label") or not survey["gaps"]:
        return float(time["size"])
    return float(f"{np.median(np.concatenate(survey['gaps'])):.2g}")


def _require_enough(problem: Problem[InitiationSpec], survey: Json, gap: float) -> None:
    horizon, designs = problem.spec.horizon, problem.sample.designs
    if survey["starters"] < (k := len(designs["modifiers"].columns)):
        raise EstimationError(
            f"{survey['starters']} subjects start treatment before their last visit, which cannot "
            f"identify {k} effect terms.",
            "Check id, time and the treatment's coding, or lower degree.",
        )
    if horizon and horizon * (1 + ROUNDING) < gap:
        raise InputError(
            f"The horizon, {horizon:g}, is shorter than the wait between visits, {gap:g}.",
            "Raise it. It is in the units of time, and does not count visits.",
        )
    longest = problem.summary["occasions"]["max"]
    rows = min(problem.sample.n_rows, problem.sample.block_rows + longest)
    pairs = rows * min(horizon / gap if horizon else longest, longest // 2)
    if 8 * pairs * 8 * len(designs["covariates"].columns) > limits.CROSS_PRODUCT_BYTES:
        raise InputError(
            f"Histories of {longest:,} visits give too many pairs of a start and an outcome.",
            "Set a shorter horizon, or use fewer covariates.",
        )


def _system(
    problem: Problem[InitiationSpec], equations: InitiationEquations, theta: Floats
) -> System:
    k, every = len(problem.sample.designs["modifiers"].columns), np.ones(len(theta), dtype=bool)
    return System(problem.sample, equations, theta, k, every, ~every, True, effect_block=True)


def _survey(equations: InitiationEquations, block: Block) -> dict[str, Any]:
    (treated, weights), seen = starts_treatment(block), np.isfinite(block.outcome)
    stopped = treated_before(treated, block.starts) & (treated == 0) & seen
    gaps = np.diff(equations.times(block))[has_next(block)[:-1]]
    return {
        "starters": int((treated * weights > 0).sum()),
        "stop": count_subjects(stopped, block.starts),
        "gaps": [gaps] if len(gaps) else [],
        "longest": [equations.treated_for(block)[1][seen].max(initial=0)],
    }


def _chances(nuisance: Nuisance, block: Block) -> Bools:
    """The rows on which a subject could either start or wait."""
    return (starts_treatment(block)[1] > 0) & ~nuisance.at(block).undecided


def _modifier_sums(nuisance: Nuisance, block: Block) -> Floats:
    return (block.weights * _chances(nuisance, block)) @ block.matrix("modifiers")


MODEL = Model(fit, restore, ("sandwich", "bootstrap"), wording.describe, compares_variances=True)
