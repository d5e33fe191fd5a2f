"""`model: msm`: a marginal structural model, by inverse probability weights."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data import Block, Problem
from pgest.data.holders import every_row
from pgest.engine.population import population_effects
from pgest.engine.recipe import Checks, Estimate, Recipe, Solution
from pgest.engine.record import FitRecord
from pgest.engine.screen import require_events, without_thin_modifiers
from pgest.engine.system import System
from pgest.engine.targets import (
    AVERAGE_EFFECT,
    POPULATION_EFFECT,
    Target,
    as_ratios,
    blip_names,
    blip_targets,
)
from pgest.engine.wording import (
    LOK,
    Wording,
    arms_phrase,
    population_phrase,
    scale_phrase,
    schedule_notes,
)
from pgest.errors import EstimationError, some
from pgest.learning.examples import Task
from pgest.learning.tasks import outcome_task, two_arm_tasks
from pgest.models.msm import checks
from pgest.models.msm.equation import MsmEquations, Trend
from pgest.models.msm.layout import Outcomes, judge_layout
from pgest.models.msm.means import Derived, arm_means
from pgest.nuisance.cumulative import Weighting, at_risk, ever_stops
from pgest.nuisance.glms import KeptGlm
from pgest.nuisance.pooling import fit_with_pooling
from pgest.nuisance.schedule import Response
from pgest.numerics.identify import fit_glm, require_rows
from pgest.spec.msm import MsmSpec

WHERE = "the marginal structural model"
REMEDY = "Remove or merge terms in baseline and modifiers, or set time_trend: linear."
KINDS = {
    "gaussian": "Linear",
    "poisson": "Log-linear",
    "binomial": "Logistic",
    "survival": "Pooled logistic",
}


@dataclass(frozen=True)
class MsmSolution(Solution):
    equations: MsmEquations
    outcomes: Outcomes
    derived: list[Derived]
    weights: Floats  # of the rows whose outcome counts

    @property
    def has_means(self) -> bool:
        """Whether it gives the arms' means over everyone. In a panel only a linear model does."""
        return not self.problem.summary.is_panel or self.problem.spec.family == "gaussian"


class Msm(Recipe[MsmSpec, MsmSolution]):
    compares_variances = True
    has_e_values = True
    first_release_state = {"weighting": "nuisance"}

    def learning_tasks(self, problem: Problem[MsmSpec]) -> list[Task]:
        return [*two_arm_tasks(problem, at_risk(ever_stops(problem.sample))), outcome_task(problem)]

    def solve(self, problem: Problem[MsmSpec], advise: bool) -> MsmSolution:
        spec, sample = problem.spec, problem.sample
        problem = without_thin_modifiers(problem, every_row, selects=False)
        outcomes = Outcomes.of(problem)
        judge_layout(problem, outcomes)
        if outcomes.is_binary or spec.family == "poisson":
            require_events(problem, outcomes.events)
        decided = partial(_is_decided, at_risk(ever_stops(sample)))
        fit_weights = partial(
            Weighting.fit, stabilize=spec.stabilize, truncate=spec.truncate, fully=spec.is_survival
        )
        problem, weighting = fit_with_pooling(problem, decided, fit_weights)
        trend = Trend.of(
            spec.time_trend, outcomes.visits, not problem.first_release, outcomes.empty
        )
        equations = MsmEquations(weighting, spec.row_family, trend, spec.effect_of)
        equations = checks.with_periods(problem, equations)
        system = _solve(problem, equations)
        if (wider := checks.with_own_trends(problem, equations, system.theta)) is not equations:
            equations, system = wider, _solve(problem, wider)
        weights = weighting.gather(problem.sample)
        system = replace(system, most_subjects=weighting.most_subjects(weights, sample.n_subjects))
        derived: list[Derived] = []
        if not problem.summary.is_panel:
            derived, sampling = arm_means(
                problem.sample, equations, system.theta, outcomes.is_binary
            )
            gradients = np.array([row.gradient for row in derived])
            system = replace(system, derived=gradients, sampling=sampling)
        return MsmSolution(problem, weighting, system, None, equations, outcomes, derived, weights)

    def estimate(self, solution: MsmSolution) -> Estimate:
        problem, equations = solution.problem, solution.equations
        design, is_panel = problem.designs["modifiers"], problem.summary.is_panel
        k, name = len(design.columns), problem.spec.treatment.column
        blip = blip_targets(name, design, np.ones(k, dtype=bool), solution.outcomes.modifiers)
        if k > 1 or is_panel:
            blip += as_ratios(blip, problem.spec.ratio)
        effects, over_time = np.split(solution.system.theta, [solution.system.n_effects])
        free = problem.designs["baseline"].raw_coefficients(effects[k:])
        free |= zip(equations.trend.names, over_time.tolist(), strict=True)
        return Estimate(
            np.concatenate([effects, [row.value for row in solution.derived]]),
            _targets(blip, solution.derived, len(effects)),
            {"treatment_free": free, **equations.weighting.nuisance.coefficients(problem.sample)},
            _estimand(problem, solution.outcomes, solution.has_means),
            {"trend": equations.trend},
            {"cause": _cause(problem), "hazard": solution.outcomes.end_at_event and is_panel},
        )

    def check(self, solution: MsmSolution) -> Checks:
        problem, system, equations = solution.problem, solution.system, solution.equations
        found = checks.diagnose(problem, equations.weighting, solution.weights)
        if problem.summary.is_panel:
            found |= checks.check_form(problem, equations, system.theta, partial(_solve, problem))
            checks.check_baseline_form(problem, equations, system.theta)
        notes = _notes(problem, equations, found["weights"], system.most_subjects < np.inf)
        if not solution.has_means:
            return Checks(found, notes=notes)
        population = population_effects(system, equations.predictions, problem.spec.family)
        return Checks(found, population, notes)

    def system(
        self, problem: Problem[MsmSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        spec = problem.spec
        weighting = Weighting.from_json(problem, state["nuisance"], spec.truncate)
        equations = MsmEquations(
            weighting, spec.row_family, Trend(**state["trend"]), spec.effect_of
        )
        return _system(problem, equations, theta)

    def title(self, spec: MsmSpec) -> str:
        link = KINDS[spec.family]
        kind = "stabilised inverse" if spec.stabilize else "inverse"
        return f"{link} marginal structural model, by {kind} probability weights"

    def wording(self, spec: MsmSpec, fit: FitRecord) -> Wording:
        kind = "stabilised inverse" if spec.stabilize else "inverse"
        forms = {"current": " of the current treatment", "ever": " of having ever been treated"}
        family = "pooled logistic" if spec.is_survival else spec.family
        model = f"{family} marginal structural model{forms.get(spec.effect_of, '')}"
        method = f"We fitted a {model} with {kind} probability of treatment weights"
        if spec.truncate:
            method += f", truncated at the outer {100 * spec.truncate:.10g}% on each side"
        words = Wording(method, LOK, held_fixed="baseline")
        if fit.document.get("hazard"):
            words = words._replace(risk_set="at a visit, among those with no event before it")
        if not fit.data.is_panel:
            return words
        each_visit = f"each visit with {spec.treatment.column} = {fit.data.treatment.arms[1]}"
        return words._replace(cause=fit.document.get("cause", each_visit))


def _is_decided(decisions: Response, block: Block) -> Bools:
    return decisions(block)[1] > 0


def _solve(problem: Problem[MsmSpec], equations: MsmEquations) -> System:
    """The equations at their root. Their Jacobian is the weighted likelihood's information."""
    names = blip_names(problem.spec.treatment.column, problem.designs["modifiers"])
    names += [*problem.designs["baseline"].columns, *equations.trend.names]
    require_rows(problem.sample.n_rows, len(names), WHERE, REMEDY)
    likelihood = KeptGlm(problem.sample, equations.glm_rows, len(names))
    is_linear = equations.family == "gaussian"
    start = np.zeros(len(names)) if is_linear else likelihood.first_guess()
    if not np.isfinite(likelihood(start).information).all():
        raise EstimationError("The weights overflow.", "Shorten the follow-up, or set truncate.")
    theta = start + fit_glm(
        lambda move: likelihood(start + move), names, WHERE, REMEDY, 0, is_linear, blame_first=True
    )
    _, score, information = likelihood(theta)
    return replace(_system(problem, equations, theta), known=(score, information))


def _system(problem: Problem[MsmSpec], equations: MsmEquations, theta: Floats) -> System:
    """The trend is no effect, as a resample may lack its last visits."""
    every = np.ones(len(theta), dtype=bool)
    n_effects = len(theta) - len(equations.trend.names)
    return System(problem.sample, equations, theta, n_effects, every, ~every)


def _targets(blip: list[Target], derived: list[Derived], p: int) -> list[Target]:
    unit = np.eye(p + len(derived))
    return [replace(t, weights=t.weights @ unit[: len(t.weights)]) for t in blip] + [
        Target(row.name, weights, row.kind, row.scale, tested=row.tested)
        for row, weights in zip(derived, unit[p:], strict=True)
    ]


def _cause(problem: Problem[MsmSpec]) -> str:
    """What the treatment's term is the effect of."""
    treated = f"{problem.spec.treatment.column} = {problem.sample.arms[1]}"
    if not problem.summary.is_panel:
        return arms_phrase(problem)
    return {
        "cumulative": f"each visit with {treated} so far",
        "current": f"{treated} at the current visit",
        "ever": f"having had {treated} at any visit so far",
    }[problem.spec.effect_of]


def _estimand(problem: Problem[MsmSpec], rows: Outcomes, has_population_row: bool) -> str:
    spec, designs = problem.spec, problem.designs
    if not problem.summary.is_panel:
        outcome = ""
    elif problem.summary.final_outcome:
        outcome = " on the final outcome"
    elif rows.end_at_event:
        outcome = " on the hazard, which is a visit's risk among those with no event before it"
    else:
        outcome = " on the outcome at each visit"
    said = [
        f"This is the effect of {_cause(problem)}{outcome}, {scale_phrase(problem)}, if treatment "
        f"were set for everyone in {population_phrase(problem)}."
    ]
    if designs["baseline"].terms and spec.family != "gaussian":
        said.append(
            f"The terms compare subjects who have the same {some(designs['baseline'].terms)}."
        )
    if designs["modifiers"].terms:
        said.append(f"The {AVERAGE_EFFECT} takes the analysed subjects' modifiers as fixed.")
    if has_population_row and designs["baseline"].terms:
        said.append(f"The {POPULATION_EFFECT} compares the means over the whole population.")
    return " ".join(said)


def _notes(
    problem: Problem[MsmSpec], equations: MsmEquations, weights: Json, long_tail: bool
) -> list[str]:
    weighting, trend = equations.weighting, equations.trend
    said = [
        f"Weights: mean {weights['mean']:.3g}, from {weights['min']:.3g} to {weights['max']:.3g}; "
        f"effective sample size {weights['effective_sample_size']:,.0f}."
    ]
    if long_tail:
        said.append(
            "The weights have a long tail. The default intervals allow for that by counting on "
            "fewer subjects than the sample suggests."
        )
    if problem.summary.is_panel and not weighting.stops:
        said.append("Treatment never stops, so the propensity model is that of starting it.")
    if trend.empty:
        visits = some([str(visit + 1) for visit in trend.empty])
        said.append(f"The outcome is the same for all at visit {visits}, which compares nothing.")
    if trend.periods:
        said.append(
            "In some periods of the study there was no choice of treatment, so the marginal model "
            "also has a trend in the study's own time."
        )
    if trend.own:
        said.append("The marginal model gives each modifier a quadratic trend of its own.")
    return said + schedule_notes(problem, weighting.nuisance)
