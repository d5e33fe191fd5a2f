"""`model: msm`, from a problem to an estimate, and from a stored fit back to its equations."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block
from pgest.errors import EstimationError
from pgest.models.base import Estimate, Model, Problem
from pgest.models.identify import require_events, require_independent, require_rows, separation
from pgest.models.msm import checks
from pgest.models.msm.means import Derived, arm_means
from pgest.models.msm.rows import MsmEquations, Trend
from pgest.models.msm.weights import Weighting
from pgest.models.system import System
from pgest.models.targets import Target, as_ratios, blip_targets, raw_coefficients
from pgest.numerics.glm import Curvature, NoMaximumError, maximize
from pgest.spec.msm import MsmSpec
from pgest.subjects import positions, running_sums

WHERE = "the marginal structural model"
REMEDY = "Remove or merge terms in baseline and modifiers, or set time_trend: linear."


def fit(problem: Problem[MsmSpec], warnings: list[str], diagnose: bool) -> Estimate:
    spec, sample, designs = problem.spec, problem.sample, problem.sample.designs
    visits, events, not_binary, first_rows = sample.total(_survey)
    if not not_binary or spec.family == "poisson":
        require_events(problem, events)
    weighting = Weighting.fit(problem, warnings)
    equations = MsmEquations(weighting, spec.family, Trend.of(spec.time_trend, sorted(visits)))
    k, name = len(designs["modifiers"].columns), spec.treatment.column
    blip = blip_targets(name, designs["modifiers"], np.ones(k, bool), first_rows / first_rows[0])
    names = [*(t.name for t in blip[:k]), *designs["baseline"].columns, *equations.trend.names]
    theta = _solve(problem, equations, names)
    point = problem.summary["occasions"]["max"] == 1
    derived = arm_means(sample, equations, theta, not not_binary) if point else []
    if k > 1 or not point:
        blip += as_ratios(blip, spec.family)
    free, trend = np.split(theta[k:], [len(designs["baseline"].columns)])
    state = {
        "theta": theta,
        "derived": [row.gradient for row in derived],
        "trend": vars(equations.trend),
        "weighting": weighting.to_json(),
    }
    estimate = Estimate(
        np.concatenate([theta[:k], free, [row.value for row in derived]]),
        _targets(blip, derived, k + len(free)),
        {
            "treatment_free": raw_coefficients(designs["baseline"], free)
            | dict(zip(equations.trend.names, trend.tolist(), strict=True)),
            **weighting.nuisance.coefficients(sample),
        },
        state,
        _system(problem, equations, state),
    )
    if not diagnose:
        return estimate
    found = checks.diagnose(problem, weighting, warnings)
    return replace(
        estimate, diagnostics=found, notes=checks.notes(problem, weighting, found["weights"])
    )


def restore(problem: Problem[MsmSpec], state: Json) -> System:
    weighting = Weighting.from_json(problem.spec, state["weighting"])
    equations = MsmEquations(weighting, problem.spec.family, Trend(**state["trend"]))
    return _system(problem, equations, state)


def describe(spec: MsmSpec) -> str:
    link = {"gaussian": "Linear", "poisson": "Log-linear", "binomial": "Logistic"}[spec.family]
    weights = "stabilised " * spec.stabilize + "inverse probability weights"
    return f"{link} marginal structural model, by {weights}"


def _survey(block: Block) -> tuple[dict[int, int], Floats, int, Floats]:
    """The visits that have an outcome, the events of the never and the ever treated, how many
    outcomes are not 0 or 1, and the weighted sum of the modifiers on first rows.
    """
    counts = np.isfinite(block.outcome) & (block.panel.roles.get("final", 1.0) > 0)
    y, ever = block.outcome[counts], running_sums(block.treatment, block.starts)[counts] > 0
    events = np.stack([~ever, ever]) @ np.column_stack([y, 1 - y])
    visits = dict.fromkeys(np.unique(positions(block.starts)[counts]).tolist(), 1)
    first = block.starts[:-1]
    modifiers = block.weights[first] @ block.matrix("modifiers")[first]
    # A long panel may have no untreated history, which the model in the dose does not need.
    events += ~events.any(axis=1, keepdims=True) & (len(first) < len(counts))
    return visits, events, int(np.isin(y, (0, 1), invert=True).sum()), modifiers


def _solve(problem: Problem[MsmSpec], equations: MsmEquations, names: list[str]) -> Floats:
    def evaluate(theta: Floats) -> Curvature:
        return problem.sample.total(partial(equations.curvature, theta))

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
    return System(problem.sample, equations, theta, k, every, ~every, derived=derived)


MODEL = Model(fit, restore, ("sandwich", "bootstrap"), describe, compares_variances=True)
