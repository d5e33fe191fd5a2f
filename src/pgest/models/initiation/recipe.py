"""`model: initiation`: the effect of starting treatment, by a coarse structural nested model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.data.budget import Workload
from pgest.data.ids import FEWEST_SUBJECTS
from pgest.engine.recipe import Checks, Estimate, Recipe, Solution
from pgest.engine.record import FitRecord
from pgest.engine.screen import require_outcome_by_visit, without_thin_modifiers
from pgest.engine.system import System
from pgest.engine.targets import AVERAGE_EFFECT, Comparison, Target, blip_names, blip_targets
from pgest.engine.wording import LOK, Wording, scale_phrase, schedule_notes
from pgest.errors import EstimationError, InputError, some
from pgest.learning.examples import Task
from pgest.learning.tasks import outcome_task, two_arm_tasks
from pgest.models.initiation import checks
from pgest.models.initiation.equation import (
    ROUNDING,
    InitiationEquations,
    has_next,
    next_outcome,
    seen_next,
    starts_treatment,
)
from pgest.nuisance.fit import fit_nuisance
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.identify import require_independent
from pgest.numerics.linalg import independent_columns, inverse
from pgest.spec.initiation import InitiationSpec
from pgest.subjects import count_subjects, treated_before
from pgest.terms.design import Design
from pgest.terms.evaluate import Evaluator
from pgest.terms.factors import columns_of, has_lag
from pgest.terms.rounding import UP, roughly, rounded
from pgest.terms.syntax import Node, parse, show

REMEDY = "Lower degree, or remove such terms from modifiers and covariates."
BEYOND = 1.1  # times the longest treatment that was seen
SHOWN_STARTS = 5
START_UNITS = 10  # at the least, in the span of the chances to start
NEAREST_ROWS = 50  # at the least, over which the other modifiers are averaged


@dataclass(frozen=True)
class InitiationSolution(Solution):
    nuisance: Nuisance
    survey: Json
    gap: float  # the usual wait between two visits


class Initiation(Recipe[InitiationSpec, InitiationSolution]):
    compares_variances = True

    def workload(self, problem: Problem[InitiationSpec]) -> Workload:
        """Each start has up to three rows, of the blip's columns and the regression's two sets."""
        usual, designs = super().workload(problem), problem.designs
        p = len(designs["modifiers"].columns) + 1 + 2 * len(designs["covariates"].columns)
        return Workload(3 * p + usual.width, max(p, usual.order))

    def learning_tasks(self, problem: Problem[InitiationSpec]) -> list[Task]:
        tasks = two_arm_tasks(problem, starts_treatment, seen_next)
        return [*tasks, outcome_task(problem, next_outcome)]

    def solve(self, problem: Problem[InitiationSpec], advise: bool) -> InitiationSolution:
        survey = problem.sample.total(partial(_survey, _equations(problem, Nuisance(None, None))))
        gap = _usual_gap(problem, survey)
        _require_enough(problem, survey, gap)
        require_outcome_by_visit(problem)
        nuisance = fit_nuisance(problem, starts_treatment, seen_next)
        problem = without_thin_modifiers(problem, partial(_chances, nuisance), selects=False)
        system = _solve(problem, _equations(problem, nuisance))
        return InitiationSolution(problem, nuisance, system, None, survey, gap)

    def estimate(self, solution: InitiationSolution) -> Estimate:
        problem, system, survey = solution.problem, solution.system, solution.survey
        assert isinstance(system.equations, InitiationEquations)
        spec, sample, history = problem.spec, problem.sample, system.equations.history
        duration = spec.duration or spec.horizon or solution.gap
        _warn_of_durations(survey, duration)
        psi, delta = np.split(system.theta, [system.n_effects])
        sums = sample.total(partial(_modifier_sums, solution.nuisance))
        design, active = problem.designs["modifiers"], system.active[: len(psi)]
        targets = blip_targets(spec.treatment.column, design, active, duration * sums / sums[0])
        return Estimate(
            psi,
            targets + by_start(problem, duration),
            solution.nuisance.coefficients(sample) | _regression(problem, history, delta),
            _estimand(problem, duration),
            {"history": history},
            {
                "duration": duration,
                "time_unit": _time_unit(problem),
                "n_started": survey["starters"],
                "n_stopped": survey["stop"],
            },
            _notes(problem, survey["starters"]) + schedule_notes(problem, solution.nuisance),
            comparisons=[Comparison(sample.arms[1], sample.arms[0], [duration])],
        )

    def check(self, solution: InitiationSolution) -> Checks:
        starters = solution.survey["starters"]
        return Checks(checks.diagnose(solution.problem, solution.system, starters, solution.gap))

    def system(
        self, problem: Problem[InitiationSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        nuisance = Nuisance.from_json(problem.spec, state["nuisance"], starts_treatment, seen_next)
        equations = _equations(problem, nuisance)
        # The first release kept the leading columns: none, those of H, or all.
        leading = len(theta) - len(problem.designs["modifiers"].columns)
        history = state.get("history", np.arange(len(equations.history)) < leading)
        return _system(problem, replace(equations, history=np.array(history)), theta)

    def title(self, spec: InitiationSpec) -> str:
        kind = spec.estimator.replace("-", " ")
        horizon = f", horizon {spec.horizon:g}" if spec.horizon else ""
        return f"Coarse structural nested mean model of initiation, {kind} G-estimation{horizon}"

    def wording(self, spec: InitiationSpec, fit: FitRecord) -> Wording:
        horizon = f", up to {spec.horizon:g} units of time" if spec.horizon else ""
        return Wording(
            "We fitted a coarse structural nested mean model by "
            f"{spec.estimator.replace('-', ' ')} G-estimation, as intention to treat, in which the "
            f"effect is a polynomial of degree {spec.degree} in the start time, times the "
            f"duration{horizon}",
            LOK,
            cause=f"starting {spec.treatment.column}",
            after=f"{fit.document['duration']:g} {fit.document.get('time_unit', 'units of time')}",
            has_outcome_model=spec.estimator == "doubly-robust",
        )


def _warn_of_durations(survey: Json, duration: float) -> None:
    if duration > BEYOND * (longest := max(survey["longest"])):
        warn(
            "extrapolation",
            f"The effect is reported for a duration of {duration:g}, but nobody is seen more than "
            f"{roughly(longest, UP):g} after starting, so it is an extrapolation. Set a shorter "
            "duration.",
        )
    if survey["stop"]:
        warn(
            "treatment-stops",
            f"Treatment stops in {survey['stop']:,} subjects. The data are read as intention to "
            "treat: the effect is that of starting, whatever follows.",
        )


def _equations(problem: Problem[InitiationSpec], nuisance: Nuisance) -> InitiationEquations:
    spec, width = problem.spec, len(problem.designs["covariates"].columns)
    history = np.full(2 * width, spec.estimator == "doubly-robust")
    return InitiationEquations(
        nuisance, history, spec.horizon, (problem.summary.time or {})["size"]
    )


def _solve(problem: Problem[InitiationSpec], equations: InitiationEquations) -> System:
    """The regression keeps only what the pairs tell apart: with one duration, d·H is H again."""
    names = blip_names(problem.spec.treatment.column, problem.designs["modifiers"])
    jacobian, right, gram = problem.sample.total(equations.products)
    k, history = len(names), equations.history.copy()
    history[equations.history] = independent_columns(gram[k:, k:])
    kept = np.append(np.ones(k, dtype=bool), history[equations.history])
    jacobian, right, gram = jacobian[np.ix_(kept, kept)], right[kept], gram[np.ix_(kept, kept)]
    columns = problem.designs["covariates"].columns
    regressors = np.array([*columns, "duration", *(f"duration:{c}" for c in columns[1:])])
    require_independent(gram, [*names, *regressors[history]], "the initiation model", REMEDY)
    theta = inverse(jacobian, "The Jacobian of the initiation model", REMEDY) @ right
    system = _system(problem, replace(equations, history=history), theta)
    return replace(system, known=(right - jacobian @ theta, jacobian))


def _regression(
    problem: Problem[InitiationSpec], history: Bools, fitted: Floats
) -> dict[str, dict[str, float]]:
    design, delta = problem.designs["covariates"], np.zeros(len(history))
    delta[history] = fitted
    parts = zip(("treatment_free", "treatment_free_slope"), np.split(delta, 2), strict=True)
    return {name: design.raw_coefficients(values) for name, values in parts if values.any()}


def _usual_gap(problem: Problem[InitiationSpec], survey: Json) -> float:
    """One time step; for irregular visits, the usual wait between two, rounded."""
    time = problem.summary.time or {}
    if time["unit"] not in ("visit", "label") or not survey["gaps"]:
        return float(time["size"])
    return float(f"{np.median(np.concatenate(survey['gaps'])):.2g}")


def _require_enough(problem: Problem[InitiationSpec], survey: Json, gap: float) -> None:
    horizon, designs = problem.spec.horizon, problem.designs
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


def _system(
    problem: Problem[InitiationSpec], equations: InitiationEquations, theta: Floats
) -> System:
    k, every = len(problem.designs["modifiers"].columns), np.ones(len(theta), dtype=bool)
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


def _time_unit(problem: Problem[InitiationSpec]) -> str:
    """In the plural."""
    time = problem.summary.time or {}
    if "visits" in time:
        return f"{time['visits']['unit']}s"
    if not time.get("dates"):
        return f"units of {time['column']}"
    return "months" if time["unit"] == "month" else "days"


def _estimand(problem: Problem[InitiationSpec], duration: float) -> str:
    unit = _time_unit(problem)
    return (
        f"This is the effect of starting {problem.spec.treatment.column} at a visit, against never "
        f"starting, among those who do start then, {scale_phrase(problem)}. The terms give it for "
        f"each of the {unit} since the start. The {AVERAGE_EFFECT} is that after {duration:g} "
        f"{unit}: the model's mean over the analysed chances to start, taken as fixed. Where the "
        "modifiers miss some variation, it leans to those who are likeliest to start."
    )


def _notes(problem: Problem[InitiationSpec], starters: int) -> list[str]:
    said = [
        f"{starters:,} subjects start treatment before their last visit. A row's outcome is taken "
        "to precede its treatment."
    ]
    is_irregular = (problem.summary.time or {})["unit"] in ("visit", "label")
    if is_irregular and _time_unit(problem) != "visits":
        said.append(f"Durations and the horizon are in {_time_unit(problem)}, and not in visits.")
    return said


def by_start(problem: Problem[InitiationSpec], duration: float) -> list[Target]:
    """The effect of starting at some times, among those who could then start."""
    spec, sample, column = problem.spec, problem.sample, problem.summary.columns["time"]
    if not spec.degree or not problem.is_fresh:
        return []
    at_risk, started = map(np.concatenate, sample.total(partial(_times, column)))
    starts = list(dict.fromkeys(spec.starts or _usual_starts(at_risk, started)))
    slack = 0.05 * np.ptp(at_risk)
    earliest, latest = started.min() - slack, started.max() + slack
    if far := [f"{t:g}" for t in spec.starts if not earliest <= t <= latest]:
        warn(
            "extrapolation",
            f"Nobody starts treatment near {column} = {some(far)}, which is outside the observed "
            "starts, so the effect there is an extrapolation of the polynomial. Change starts.",
        )
    distances = np.abs(at_risk - np.array(starts)[:, None])
    nearest = min(NEAREST_ROWS, len(at_risk)) - 1
    radii = np.partition(distances, nearest, axis=1)[:, nearest]
    sums = sample.total(partial(_row_sums, sample.designs["modifiers"], column, starts, radii))
    return [
        Target(f"duration {duration:g} from {column}={start:g}", duration * row / row[0], "derived")
        for start, row in zip(starts, sums, strict=True)
    ]


def _usual_starts(at_risk: Floats, started: Floats) -> list[float]:
    """Quantiles of the starts. A time that few subjects have is their own, and is rounded."""
    width, starts = float(np.ptp(at_risk)) / START_UNITS, []
    for time in np.quantile(started, np.linspace(0, 0.9, SHOWN_STARTS), method="lower").tolist():
        if (at_risk == time).sum() >= FEWEST_SUBJECTS:
            starts.append(time)
        else:  # positive times stay positive, since a term may take their logarithm
            starts.append(rounded(time, min(width, time) if at_risk.min() > 0 else width))
    return starts


def _time_of(column: str, block: Block) -> Floats:
    return block.panel.variables[show(Node("column", column))]


def _times(column: str, block: Block) -> tuple[list[Floats], list[Floats]]:
    """Of the chances to start, and of the starts."""
    (treated, weights), times = starts_treatment(block), _time_of(column, block)
    return [times[weights > 0]], [times[treated * weights > 0]]


def _row_sums(
    design: Design, column: str, starts: list[float], radii: Floats, block: Block
) -> Floats:
    """(s, k): Σ w·B over the chances to start near each start, with the time set to it."""
    weights, times = starts_treatment(block)[1], _time_of(column, block)
    nodes = {f.variable: parse(f.variable) for term in design.coded for f in term.factors}
    of_time = [
        v for v, node in nodes.items() if set(columns_of(node)) == {column} and not has_lag(node)
    ]
    sums = np.zeros((len(starts), len(design.columns)))
    for row, start, radius in zip(sums, starts, radii, strict=True):
        near = (weights > 0) & (np.abs(times - start) <= radius)
        if not (count := int(near.sum())):
            continue
        variables = {name: block.panel.variables[name][near] for name in nodes}
        moved = Evaluator(
            {column: np.full(count, float(start))}, np.array([0, count]), np.arange(count)
        )
        variables |= {name: np.asarray(moved.values(nodes[name])) for name in of_time}
        row[:] = weights[near] @ design.encode(variables, count)
    return sums
