"""`model: initiation`, from a problem to an estimate, and from a stored fit to its equations."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pgest import limits
from pgest.arrays import Floats, Json
from pgest.data.new_rows import profile_row
from pgest.data.sample import Block
from pgest.errors import EstimationError, InputError
from pgest.models import diagnostics
from pgest.models.base import Estimate, Model, Problem
from pgest.models.identify import require_independent
from pgest.models.initiation.pairs import InitiationEquations, seen_next, starts_treatment
from pgest.models.nuisance import Nuisance
from pgest.models.system import System
from pgest.models.targets import Comparison, Target, blip_targets, raw_coefficients
from pgest.numerics.linalg import inverse
from pgest.spec.initiation import InitiationSpec
from pgest.subjects import treated_before

REMEDY = "Lower degree, or remove such terms from modifiers and covariates."
FEW_STARTS = 10  # for each term of the blip
SHOWN_STARTS = 5


def fit(problem: Problem[InitiationSpec], warnings: list[str], diagnose: bool) -> Estimate:
    spec, sample, design = problem.spec, problem.sample, problem.sample.designs["modifiers"]
    k, survey = len(design.columns), sample.total(_survey)
    if survey["starters"] < k:
        raise EstimationError(
            f"{survey['starters']} subjects start treatment before their last visit, which cannot "
            f"identify {k} effect terms.",
            "Check id, time and the treatment's coding, or lower degree.",
        )
    _check_size(problem, _equations(problem, Nuisance(None, None)).horizon)
    equations = _equations(
        problem, Nuisance.fit(spec, sample, warnings, starts_treatment, seen_next)
    )
    duration = spec.duration or spec.horizon or equations.step
    mean_row = survey["modifiers"] / survey["modifiers"][0]
    targets = blip_targets(spec.treatment.column, design, np.ones(k, bool), duration * mean_row)
    jacobian, right, gram = sample.total(equations.products)
    history = sample.designs["covariates"]
    names = [t.name for t in targets[:k]] + [*history.columns]
    names += ["duration", *(f"duration:{column}" for column in history.columns[1:])]
    require_independent(gram, names, "the initiation model", REMEDY)
    theta = inverse(jacobian, "The Jacobian of the initiation model", REMEDY) @ right
    nuisance = equations.nuisance.coefficients(sample)
    parts = theta[k:].reshape(-1, len(history.columns))
    for part, values in zip(("treatment_free", "treatment_free_slope"), parts, strict=False):
        nuisance[part] = raw_coefficients(history, values)
    estimate = Estimate(
        theta[:k],
        targets + _by_start(problem, duration),
        nuisance,
        {"theta": theta, "nuisance": equations.nuisance.to_json()},
        replace(_system(problem, equations, theta), known=(right - jacobian @ theta, jacobian)),
        details={
            "duration": duration,
            "n_started": survey["starters"],
            "n_stopped": survey["stop"],
        },
        notes=[
            f"{survey['starters']:,} subjects start treatment. A row's outcome is taken to precede "
            "its treatment. The terms give the effect for each unit of time since the start, and "
            f"the average effect is for a duration of {duration:g}."
        ],
        comparisons=[Comparison(sample.arms[1], sample.arms[0], [duration])],
    )
    if survey["stop"]:
        warnings.append(
            f"Treatment stops in {survey['stop']:,} subjects. The data are read as intention to "
            "treat: the effect is that of starting, whatever follows."
        )
    return (
        replace(estimate, diagnostics=_diagnose(problem, estimate, warnings))
        if diagnose
        else estimate
    )


def restore(problem: Problem[InitiationSpec], state: Json) -> System:
    nuisance = Nuisance.from_json(problem.spec, state["nuisance"], starts_treatment, seen_next)
    return _system(problem, _equations(problem, nuisance), np.array(state["theta"]))


def describe(spec: InitiationSpec) -> str:
    kind = "doubly robust" if spec.estimator == "doubly-robust" else "plain"
    horizon = f", horizon {spec.horizon:g}" if spec.horizon else ""
    return f"Coarse structural nested mean model of initiation, {kind} G-estimation{horizon}"


def _equations(problem: Problem[InitiationSpec], nuisance: Nuisance) -> InitiationEquations:
    spec, step = problem.spec, problem.summary["time"]["size"]
    horizon = int(min(spec.horizon / step + 1e-6, 1e9)) if spec.horizon else None
    if horizon == 0:
        raise InputError(
            f"The horizon, {spec.horizon:g}, is shorter than one time step, {step:g}.", "Raise it."
        )
    if problem.summary["occasions"]["max"] == 2 and problem.summary["n_steps"] == 2:
        horizon = 1
    return InitiationEquations(nuisance, spec.estimator == "doubly-robust", horizon, step)


def _check_size(problem: Problem[InitiationSpec], horizon: int | None) -> None:
    longest, designs = problem.summary["occasions"]["max"], problem.sample.designs
    rows = min(problem.sample.n_rows, problem.sample.block_rows + longest)
    pairs = rows * min(horizon or longest, longest // 2)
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


def _by_start(problem: Problem[InitiationSpec], duration: float) -> list[Target]:
    """The effect of the duration from some start times, at the mean of the other modifiers."""
    spec, summary = problem.spec, problem.summary
    if not spec.degree:
        return []
    time, starts = summary["columns"]["time"], spec.starts
    if not starts:
        variable = problem.sample.designs["modifiers"].coded[0].factors[0].variable
        shares = np.linspace(0, 0.9, SHOWN_STARTS)
        starts = tuple(
            np.quantile(problem.sample.total(partial(_starts, variable)), shares, method="lower")
        )
    return [
        Target(
            f"duration {duration:g} from {time}={start:g}",
            duration * profile_row(summary, "modifiers", {time: start}),
            "derived",
        )
        for start in dict.fromkeys(starts)
    ]


def _starts(variable: str, block: Block) -> list[float]:
    treated, weights = starts_treatment(block)
    return block.panel.variables[variable][treated * weights > 0].tolist()


def _survey(block: Block) -> dict[str, Any]:
    treated, weights = starts_treatment(block)
    stopped = treated_before(treated, block.starts) & (treated == 0) & np.isfinite(block.outcome)
    return {
        "starters": int((treated * weights > 0).sum()),
        "stop": int(np.logical_or.reduceat(stopped, block.starts[:-1]).sum()),
        "modifiers": weights @ block.matrix("modifiers"),
    }


def _diagnose(problem: Problem[InitiationSpec], estimate: Estimate, warnings: list[str]) -> Json:
    system, sample, k = estimate.system, problem.sample, len(estimate.effects)
    assert system is not None and isinstance(system.equations, InitiationEquations)
    if (starters := estimate.details["n_started"]) < FEW_STARTS * k:
        warnings.append(
            f"Only {starters} subjects start treatment, for {k} effect terms, so read the "
            "intervals with caution, or lower degree."
        )
    # A small chance of starting at any one visit is usual, and no lack of overlap.
    sums = sample.total(partial(_balance, system.equations.nuisance))
    return sums.judge(sample.designs["covariates"].columns, 1.0, warnings)


def _balance(nuisance: Nuisance, block: Block) -> diagnostics.WeightSums:
    (treated, base), p = starts_treatment(block), nuisance.at(block).probability
    x = block.matrix("covariates")
    return diagnostics.WeightSums.of(x, treated, p, base, base * np.abs(treated - p))


MODEL = Model(fit, restore, ("sandwich", "bootstrap"), describe, compares_variances=True)
