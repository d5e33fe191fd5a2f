"""`model: regime`. The engine fits each stage as one decision, and this joins them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pgest.arrays import Bools, Columns, Floats, Ints, Json
from pgest.caveats import collected, warn
from pgest.data import Problem
from pgest.data.budget import Workload
from pgest.engine.adapt import adapted, relearned
from pgest.engine.recipe import Checks, Estimate, Fitted, Recipe, Solution, fit, restore, store
from pgest.engine.record import FitRecord
from pgest.engine.system import Equations, System
from pgest.engine.wording import Wording, schedule_notes
from pgest.errors import EstimationError, some
from pgest.learning.examples import Task
from pgest.learning.tasks import dropout_tasks
from pgest.models.regime import checks, words
from pgest.models.regime.backward import backward, fit_dropout, joint_system
from pgest.models.regime.decisions import CHOSEN, SCALES, Decision, find_decisions
from pgest.models.regime.effects import StageEffects, joint_selection, with_all_modifiers
from pgest.models.regime.equation import Dropout, RegimeEquations, StageModel
from pgest.models.regime.options import Rule
from pgest.models.regime.value import cross_fitted_value
from pgest.models.snmm.nested.equation import NestedEquations
from pgest.models.snmm.nested.recipe import Nested
from pgest.models.snmm.nested.select import NestedSolution
from pgest.nuisance.checks import check_nuisance
from pgest.nuisance.two_arms import Nuisance
from pgest.spec.regime import RegimeSpec, StageSpec, key_at
from pgest.terms.design import Design


@dataclass(frozen=True)
class RegimeSolution(Solution):
    equations: RegimeEquations
    fits: Sequence[Fitted]  # by stage
    effects: Sequence[StageEffects]

    @property
    def decisions(self) -> list[Decision]:
        return [stage.decision for stage in self.equations.stages]


class Regime(Recipe[RegimeSpec, RegimeSolution]):
    methods = ("sandwich", "onestep-full", "simultaneous", "bootstrap", "split")

    def workload(self, problem: Problem[RegimeSpec]) -> Workload:
        """Each subject has a row for every stage, with all the stages' parameters in it."""
        count, arms = len(problem.summary.step_names), len(problem.sample.arms)
        widest = max(len(design.columns) for design in problem.as_read.values()) + count * arms
        order, spread = count * arms * widest, count * problem.sample.n_subjects
        return Workload(-(-2 * order * spread // problem.sample.n_rows), order)

    def learning_tasks(self, problem: Problem[RegimeSpec]) -> list[Task]:
        return dropout_tasks(problem)

    def checks_confounders(self, spec: RegimeSpec) -> bool:
        return False  # each stage checks its own

    def solve(self, problem: Problem[RegimeSpec], advise: bool) -> RegimeSolution:
        decisions, dropout, fits = find_decisions(problem), fit_dropout(problem), list[Fitted]()

        def solve_stage(j: int, stage: Problem[StageSpec]) -> tuple[StageModel, Rule]:
            fits.insert(0, fit(adapted(stage), False))
            own = _nested(fits[0])
            checks.require_every_arm_open(own)
            model = StageModel(decisions[j].as_fitted(own.problem), own.setup.equations)
            return model, model.rule(own.system.theta)

        models = [model for model, _ in backward(problem, decisions, dropout, solve_stage)]
        equations, stages = RegimeEquations(models, dropout), [_nested(one) for one in fits]
        system = joint_system(problem, equations, [stage.system for stage in stages])
        problem = with_all_modifiers(problem, [stage.problem for stage in stages])
        effects = _effects(problem, equations, fits)
        problem = _with_stage_findings(problem, decisions, effects)
        selection = joint_selection(stages, equations.places, system.theta)
        return RegimeSolution(
            problem, dropout.nuisance, system, selection, equations, fits, effects
        )

    def refit(self, problem: Problem[RegimeSpec], whole: Equations, counts: Ints) -> Floats:
        """With the whole fit's stages and candidates, so that ψ means the same in every draw."""
        assert isinstance(whole, RegimeEquations)
        dropout = fit_dropout(replace(problem, sample=problem.sample.resample(counts)))

        def refit_stage(j: int, stage: Problem[StageSpec]) -> tuple[StageModel, Rule]:
            model = whole.stages[j]
            own = Nested().refit(stage, model.equations, counts[model.decision.members])
            return model, model.rule(own)

        found = backward(problem, [one.decision for one in whole.stages], dropout, refit_stage)
        return np.concatenate([rule.psi[model.live] for model, rule in found])

    def as_chosen(
        self, problem: Problem[RegimeSpec], solution: RegimeSolution, estimate: Estimate
    ) -> Problem[RegimeSpec]:
        chosen = {
            key_at(CHOSEN, decision.name): decision.designs["modifiers"].named(
                own.estimate.selected
            )
            for decision, own in zip(solution.decisions, solution.fits, strict=True)
        }
        learners = problem.spec.learners or ("flexible" if problem.spec.discovers else None)
        problem = problem.with_keys(discover=False, learners=learners)
        return replace(problem, as_read={**problem.as_read, **chosen})

    def scaled_as(self, problem: Problem[RegimeSpec], other: RegimeSolution) -> Problem[RegimeSpec]:
        scales = {key_at(SCALES, one.name): one.designs["modifiers"] for one in other.decisions}
        return replace(problem, as_read={**problem.as_read, **scales})

    def candidate_groups(self, solution: RegimeSolution) -> list[str]:
        return [
            name and f"{name}, {decision.label}"
            for decision, own in zip(solution.decisions, solution.fits, strict=True)
            for name in Nested().candidate_groups(_nested(own))
        ]

    def with_system(self, solution: RegimeSolution, system: System) -> RegimeSolution:
        fits = []
        for own, at in zip(solution.fits, solution.equations.places, strict=True):
            part = own.solution.system.standing_at(system.theta[at], system.active[at])
            stage = Nested().with_system(_nested(own), part)
            fits.append(Fitted(stage, Nested().estimate(stage), own.checks))
        effects = _effects(solution.problem, solution.equations, fits)
        return replace(super().with_system(solution, system), fits=fits, effects=effects)

    def estimate(self, solution: RegimeSolution) -> Estimate:
        problem, system, spec = solution.problem, solution.system, solution.problem.spec
        targets = [target for effects in solution.effects for target in effects.joint_targets()]
        stages = [effects.joint_stage() for effects in solution.effects]
        coefficients, rules, chosen, stored = {}, {}, {}, []
        for model, own in zip(solution.equations.stages, solution.fits, strict=True):
            name, stage, theta = (
                model.decision.name,
                own.solution.problem,
                own.solution.system.theta,
            )
            for part, values in own.estimate.coefficients.items():
                start = f"{part[:-1]}, " if part.endswith("]") else f"{part}["
                coefficients[f"{start}{model.decision.label}]"] = values
            names_arms = len(problem.sample.arms) > 2
            rules[name] = words.rule_text(stage.sample, model.rule(theta), spec.goal, names_arms)
            chosen[name] = own.estimate.selected
            about = {"name": name, "designs": stage.summary.designs, "learners": stage.learners}
            stored.append(about | {"criterion": stage.spec.criterion, "state": store(own)})
        table: Columns = {
            "stage": list(chosen),
            "subjects": [int(effects.census.subjects[0]) for effects in solution.effects],
            "modifiers": [some(terms, 12) or "none" for terms in chosen.values()],
        }
        return Estimate(
            system.theta[: system.n_effects],
            sorted(targets, key=lambda target: target.kind == "summary"),
            coefficients | solution.equations.dropout.nuisance.coefficients(problem.sample),
            words.estimand(problem),
            {"stages": stored},
            {"rules": rules, "selected_by_stage": chosen},
            [
                *(
                    f"Rule at stage {name}, to {spec.goal} {spec.outcome}: {x}."
                    for name, x in rules.items()
                ),
                *_left_out(problem, solution.decisions),
            ],
            {"What informs each stage": table},
            stages[0].comparisons,
            stages,
        )

    def check(self, solution: RegimeSolution) -> Checks:
        problem, dropout = solution.problem, solution.equations.dropout.nuisance
        found = checks.diagnose_stages(solution.decisions, [_nested(one) for one in solution.fits])
        found |= check_nuisance(problem, dropout, treated=None)
        checks.doubt_early_dropouts(problem, dropout)
        done = Checks(found, notes=schedule_notes(problem, dropout))
        try:
            value = cross_fitted_value(problem, solution.system)
        except EstimationError as error:
            warn("no-value", f"The regime's value is not given. Without one fold: {error.cause}")
            return done
        title = f"The mean of {problem.spec.outcome} under each policy, cross-fitted"
        return replace(done, details={"value": value}, tables={title: value})

    def system(
        self, problem: Problem[RegimeSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        nuisance = replace(Nuisance.from_json(problem.spec, state["nuisance"]), propensity=0.5)
        dropout = Dropout(nuisance, problem.spec.estimand == "population")
        decisions, systems = find_decisions(problem), list[System]()

        def restore_stage(j: int, stage: Problem[StageSpec]) -> tuple[StageModel, Rule]:
            stored = state["stages"][j]
            designs = {name: Design.from_json(one) for name, one in stored["designs"].items()}
            stage = relearned(stage, designs, stored["learners"])
            stage = stage.with_keys(criterion=stored["criterion"])
            systems.insert(0, own := restore(stage, stored["state"]))
            assert isinstance(own.equations, NestedEquations)
            model = StageModel(decisions[j].as_fitted(stage), own.equations)
            return model, model.rule(own.theta)

        with collected() as warnings:  # the fit has stored all but one kind of these
            models = [model for model, _ in backward(problem, decisions, dropout, restore_stage)]
        for caveat in (one for one in warnings if one.code == "learner-differs"):
            warn(*caveat)
        return joint_system(problem, RegimeEquations(models, dropout), systems)

    def title(self, spec: RegimeSpec) -> str:
        return words.title(spec)

    def wording(self, spec: RegimeSpec, fit: FitRecord) -> Wording:
        return words.wording(spec, fit)


def _nested(fitted: Fitted) -> NestedSolution:
    assert isinstance(fitted.solution, NestedSolution)
    return fitted.solution


def _effects(
    problem: Problem[RegimeSpec], equations: RegimeEquations, fits: Sequence[Fitted]
) -> list[StageEffects]:
    places = equations.effect_places
    return [
        StageEffects(problem, stage.decision, _nested(own), at, sum(map(len, places)))
        for stage, own, at in zip(equations.stages, fits, places, strict=True)
    ]


def _with_stage_findings(
    problem: Problem[RegimeSpec], decisions: Sequence[Decision], effects: Sequence[StageEffects]
) -> Problem[RegimeSpec]:
    """With the stages' learners, and what they found of their terms' support."""
    learners = [
        report | {"model": f"{report['model']} at {decision.label}"}
        for decision, own in zip(decisions, effects, strict=True)
        for report in own.problem.learners
    ]
    summary = replace(
        problem.summary,
        thin=[name for own in effects for name in own.thin()],
        least_support=min(own.problem.summary.least_support for own in effects),
    )
    return replace(problem, summary=summary, learners=[*problem.learners, *learners])


def _left_out(problem: Problem[RegimeSpec], decisions: Sequence[Decision]) -> list[str]:
    notes = [
        f"Left out at {one.label}, as having no values or no variation of their own there: "
        f"{some(one.left_out, 12)}."
        for one in decisions
        if one.left_out
    ]
    fitted = {decision.name for decision in decisions}
    if idle := [one["name"] for one in problem.summary.step_names if one["name"] not in fitted]:
        notes.append(f"Treatments do not differ at stage {some(idle)}, which has no rule.")
    return notes
