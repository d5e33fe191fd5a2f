"""`model: snmm` with lags, a final outcome, several arms, a dose or the log link."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.data.budget import Workload
from pgest.engine.linear_form import LinearForm
from pgest.engine.recipe import Checks, Estimate, Recipe
from pgest.engine.record import FitRecord
from pgest.engine.screen import require_outcome_by_visit, without_thin_modifiers
from pgest.engine.system import Equations, System
from pgest.engine.targets import candidate_names
from pgest.engine.wording import Wording, schedule_notes
from pgest.errors import EstimationError
from pgest.learning.evidence import Chances
from pgest.learning.examples import Task
from pgest.methods import METHODS
from pgest.models.snmm.nested import checks, words
from pgest.models.snmm.nested.effects import Effects
from pgest.models.snmm.nested.equation import NestedEquations
from pgest.models.snmm.nested.follow_up import refuse_rows_that_end_at_the_event
from pgest.models.snmm.nested.learning import nested_tasks
from pgest.models.snmm.nested.linear_form import LINEAR_FORM
from pgest.models.snmm.nested.select import NestedSolution, select
from pgest.models.snmm.nested.setup import Setup, equations_of, nested_system, take_census
from pgest.models.snmm.nested.stack import Stack
from pgest.models.snmm.nested.stages import effect_columns
from pgest.nuisance.fit_treatments import TreatmentModels
from pgest.nuisance.treatments import Amounts, TreatmentModel
from pgest.spec.snmm import SnmmSpec
from pgest.subjects import to_rows


class Nested(Recipe[SnmmSpec, NestedSolution]):
    methods = METHODS

    def checks_confounders(self, spec: SnmmSpec) -> bool:
        return not spec.by_time  # the quick check has one model of the outcome, and this has many

    def workload(self, problem: Problem[SnmmSpec]) -> Workload:
        """A row is in each lag's pairs, and some methods write those out with every parameter."""
        usual, spec, designs = super().workload(problem), problem.spec, problem.designs
        arms = len(problem.sample.arms) - 1
        stage = arms * len(designs["modifiers"].columns) + 1 + len(designs["covariates"].columns)
        order = stage * (len(problem.summary.step_names) or spec.lags + 1)
        nuisance = max(arms, spec.degree) * usual.width
        return Workload(
            order * (spec.lags + 1) // 2 + order + nuisance, max(order, arms * usual.order)
        )

    def learning_tasks(self, problem: Problem[SnmmSpec]) -> list[Task]:
        return nested_tasks(problem, Amounts.of(problem, problem.spec.degree))

    def chances(self, problem: Problem[SnmmSpec]) -> Chances:
        return partial(_chances, _models(problem))

    def solve(self, problem: Problem[SnmmSpec], advise: bool) -> NestedSolution:
        spec = problem.spec
        if spec.outcome_at == "every":
            require_outcome_by_visit(problem)
        if spec.lags:
            refuse_rows_that_end_at_the_event(problem)
        if spec.looks_ahead and problem.summary.is_panel and not problem.sample.total(_switches):
            raise EstimationError(
                "Nobody's treatment ever changes, so the visits' effects cannot be told apart.",
                "Remove lags, or for a final outcome keep one row for each subject.",
            )
        if spec.link == "log" and spec.family == "gaussian":
            problem = problem.with_keys(family=_family(problem))
        models = _models(problem)
        # A risk of 1 makes an odds ratio infinite, and not a risk ratio.
        screened = problem.with_keys(family="poisson" if spec.link == "log" else "gaussian")
        if spec.looks_ahead:  # a row's own outcome is then not the one that it is set against
            screened = problem.with_keys(family="gaussian")
        decided = partial(_is_decided, models.treatment)
        screened = without_thin_modifiers(screened, decided, spec.penalty != "none")
        return select(Setup.of(replace(screened, spec=problem.spec), models))

    def refit(self, problem: Problem[SnmmSpec], whole: Equations, counts: Ints) -> Floats:
        """With the whole fit's stages and terms, so that ψ means the same in every draw."""
        assert isinstance(whole, NestedEquations)
        problem = replace(problem, sample=problem.sample.resample(counts))
        equations = replace(whole, models=TreatmentModels.fit(problem, whole.models.amounts))
        census = take_census(problem.sample, equations)
        if not census.pairs.all():
            raise EstimationError("Some lag or time has no rows.", "")
        system = select(Setup(problem, equations, census)).system
        return system.theta[: system.n_effects]

    def candidate_groups(self, solution: NestedSolution) -> list[str]:
        equations, names = solution.setup.equations, candidate_names(solution.problem)
        own = [names[column] for column in effect_columns(equations)]
        stages = equations.stack.stages
        return [
            own[j] and f"{own[j]} at {stages[s]}" for s, j in np.argwhere(equations.stack.effects)
        ]

    def estimate(self, solution: NestedSolution) -> Estimate:
        problem, system, equations = solution.problem, solution.system, solution.setup.equations
        effects, design = Effects(solution.setup, system.active), problem.designs["covariates"]
        is_staged = len(effects.stages) > 1 or problem.spec.by_time
        coefficients = {}
        for name, delta in zip(effects.names, equations.stack.split(system.theta)[1], strict=True):
            part = f"treatment_free[{name}]" if is_staged and name != "lag 0" else "treatment_free"
            coefficients[part] = design.raw_coefficients(delta)
        is_chosen_once = problem.summary.is_panel and not problem.sample.total(_switches)
        return Estimate(
            system.theta[: system.n_effects],
            effects.targets(),
            coefficients | equations.models.coefficients(problem.sample),
            words.estimand(problem, is_chosen_once),
            {"stack": equations.stack.to_json()},
            notes=[*effects.sustained_note(), *words.exposure_note(problem.spec)],
            tables={"What informs each effect": effects.by_stage()} if is_staged else {},
            comparisons=effects.stages[0].comparisons,
            stages=effects.stages if is_staged else (),
        )

    def check(self, solution: NestedSolution) -> Checks:
        problem, nuisance = solution.problem, solution.setup.equations.models.nuisance
        found = checks.diagnose(solution.setup, system := solution.system)
        if solution.selection and system.leverage_is_negligible():  # one pass for two methods
            system.plain_sums[:] = [system.sums(np.eye(len(system.theta)))]
        return Checks(found, notes=schedule_notes(problem, nuisance))

    def system(
        self, problem: Problem[SnmmSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        amounts = Amounts.of(problem, problem.spec.degree)
        models = TreatmentModels.from_json(problem, amounts, state["nuisance"])
        equations = equations_of(problem, models, Stack.from_json(state["stack"]))
        return nested_system(problem, equations, theta, active)

    def linear_form(self, spec: SnmmSpec) -> LinearForm | None:
        return None if spec.looks_ahead or spec.link == "log" else LINEAR_FORM

    def title(self, spec: SnmmSpec) -> str:
        return words.title(spec)

    def wording(self, spec: SnmmSpec, fit: FitRecord) -> Wording:
        return words.wording(spec, fit)


class LogNested(Nested):
    methods = tuple(method for method in METHODS if method != "upos")
    scope = "link: log, whose equations are not linear in the effects"
    has_e_values = True


def _models(problem: Problem[SnmmSpec]) -> TreatmentModels:
    models = TreatmentModels.fit(problem, Amounts.of(problem, problem.spec.degree))
    regressors = getattr(models.treatment, "regressors", None)
    if regressors and regressors.closed:
        warn(
            "rows-set-aside",
            "The times at which everyone had the same treatment were set aside. The effect is that "
            "at the other times.",
        )
    return models


def _chances(models: TreatmentModels, block: Block) -> tuple[Floats, Floats]:
    rows = models.treatment.rows(block, population=False)
    assert rows.chances is not None
    return rows.weights * models.nuisance.at(block).censoring_weights, rows.chances


def _is_decided(model: TreatmentModel, block: Block) -> Bools:
    return (model.rows(block, population=False).weights > 0) & np.isfinite(block.outcome)


def _switches(block: Block) -> int:
    given = block.panel.roles.get("dose", block.treatment)
    changed = given != to_rows(given[block.starts[:-1]], block.starts)
    return int((changed * block.panel.roles.get("recorded", 1)).sum())


def _family(problem: Problem[SnmmSpec]) -> str:
    """Which names the ratio: of risks, of rates, or of other means."""
    above_one, fractions = problem.sample.total(_outcome_kinds)
    if fractions:
        return "gaussian"
    return "poisson" if above_one or problem.spec.exposure else "binomial"


def _outcome_kinds(block: Block) -> tuple[int, int]:
    y = np.nan_to_num(block.outcome)
    return int((y > 1).sum()), int((y % 1 > 0).sum())
