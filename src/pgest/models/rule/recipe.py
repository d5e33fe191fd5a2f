"""`model: rule`: a doubly robust treatment rule, for continuous, count and binary outcomes."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.caveats import attempt, warn
from pgest.data import Block, Problem
from pgest.data.budget import Workload
from pgest.engine import diagnostics
from pgest.engine.blip import BlipRecipe, shrinkage
from pgest.engine.formulas import rule_as_text
from pgest.engine.population import Augmentation, Predictions, augmented, population_effects
from pgest.engine.recipe import Checks, Estimate
from pgest.engine.record import FitRecord
from pgest.engine.system import System
from pgest.engine.targets import POPULATION_EFFECT, Layout
from pgest.engine.wording import Wording, schedule_notes
from pgest.errors import EstimationError
from pgest.models.rule import exposure
from pgest.models.rule.equation import RuleEquations, RuleRows, Smoothing
from pgest.models.rule.select import RuleSolution, select
from pgest.models.rule.setup import Setup, rule_nuisance, treatment_model
from pgest.models.rule.value import cross_fitted_value
from pgest.nuisance.checks import check_nuisance
from pgest.nuisance.schedule import Response
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.linalg import side_by_side
from pgest.spec.rule import RuleSpec

SOURCE = (
    "Bian Z, Moodie EEM, Shortreed SM, Lambert SD, Bhatnagar S. Variable selection for "
    "individualized treatment rules with discrete outcomes."
)
SCALES = {"gaussian": "differences", "poisson": "log rate ratios", "binomial": "log odds ratios"}
FOLD_STACKS, SCIPY_BYTES = 3, 15_000_000


class Rule(BlipRecipe[RuleSpec, RuleSolution]):
    has_e_values = True

    def workload(self, problem: Problem[RuleSpec]) -> Workload:
        """A fold's rule is fitted while the whole sample's is held, and A-learning has two rows."""
        usual = super().workload(problem)
        rows = 1 + (problem.spec.initial == "a-learning")
        return Workload(rows * usual.width, usual.order, FOLD_STACKS, SCIPY_BYTES)

    def fit_nuisance(self, problem: Problem[RuleSpec]) -> Nuisance:
        return rule_nuisance(problem)

    def select(self, problem: Problem[RuleSpec], nuisance: Nuisance, advise: bool) -> RuleSolution:
        setup = Setup.of(problem, nuisance)
        if problem.spec.models_treatment_without_event and problem.spec.propensity.known:
            warn(
                "not-doubly-robust",
                "With a binary outcome the known propensity stands for P(treated | no event), "
                "which randomization does not fix. The rule then rests on the outcome model alone. "
                "For double robustness, give propensity.covariates instead.",
            )
        return replace(select(setup), problem=problem)  # the stored spec keeps its `auto`

    def estimate(self, solution: RuleSolution) -> Estimate:
        setup = solution.setup
        spec = setup.problem.spec
        estimate = super().estimate(solution)
        formula = rule_as_text(solution.problem.sample, estimate.effects, spec.goal)
        notes = [f"Rule, to {spec.goal} {spec.outcome}: {formula}."]
        notes.append(f"Terms are {SCALES[spec.family]}.")
        if spec.exposure:
            notes.append(exposure.note(spec))
        constants = {
            "exposure_weights": spec.exposure_weights,
            "smoothing": setup.equations.smoothing._asdict(),
            "given": setup.equations.given,
            "unused": setup.equations.unused,
        }
        details = {"rule": formula, "dispersion": solution.dispersion}
        return replace(estimate, constants=constants, details=details, notes=notes)

    def check(self, solution: RuleSolution) -> Checks:
        setup = solution.setup
        problem = setup.problem
        notes = schedule_notes(problem, solution.nuisance)
        checks = Checks(_diagnose(setup), notes=notes)
        predict = partial(_predictions, setup.equations, setup.of_all_rows)
        family, should_agree = problem.spec.family, problem.spec.estimand == "overlap"
        try:
            population = population_effects(solution.system, predict, family, should_agree)
            checks = replace(checks, population=population)
            if said := shrinkage(problem, solution.system):
                notes.append(f"{said} It moves the rule too. A finer grid of λ may shrink less.")
        except EstimationError as error:
            warn("no-population-effect", f"The {POPULATION_EFFECT} is not given. {error.cause}")
        if problem.discovered:
            notes.append(
                "The rule's value is not given, since every subject helped to find its terms. "
                "`pgest calibrate` gives the gain from such a rule in unseen subjects."
            )
            return checks
        try:
            value = cross_fitted_value(problem, setup.data.census.rates.mean)
        except EstimationError as error:
            warn("no-value", f"The rule's value is not given. Without one fold: {error.cause}")
            return checks
        seen = setup.data.census.rates
        if not all(seen.low <= one <= seen.high for one in value["value"][:3]):
            warn(
                "no-value",
                "The rule's value is not given, because some policy's weighted mean is outside the "
                "outcome's range. Some rows have a propensity near 0 or 1.",
            )
            return checks
        what = "rate" if problem.spec.exposure else "mean"
        title = f"The {what} of {problem.spec.outcome} under each policy, cross-fitted"
        return replace(checks, details={"value": value}, tables={title: value})

    def system(
        self, problem: Problem[RuleSpec], state: Json, theta: Floats, active: Bools
    ) -> System:
        spec, given = problem.spec, state.get("given", 0)
        nuisance = Nuisance.from_json(spec, state["nuisance"], treatment_model(spec, given))
        equations = replace(
            RuleEquations.of(problem, nuisance, given),
            per_exposure=state.get("exposure_weights") == "equal",
            smoothing=Smoothing(**state.get("smoothing", {})),
            unused=tuple(state.get("unused", ())),
        )
        return Layout.of(problem).system(
            problem, equations, theta, active, spec.family == "gaussian"
        )

    def title(self, spec: RuleSpec) -> str:
        link = {"gaussian": "identity", "poisson": "log", "binomial": "logit"}[spec.family]
        if spec.penalty == "none":
            how = "A-learning" if spec.initial == "a-learning" else "a weighted GLM"
        else:
            by = "cross-validation" if spec.criterion == "cv" else "an information criterion"
            how = f"{spec.penalty.replace('-', ' ')} and {by}"
        weights = ", bounded weights" if spec.bounds_weights else ""
        if spec.estimand == "population":
            weights += ", weighted to the population"
        return f"Doubly robust treatment rule, {link} link{weights}, by {how}"

    def wording(self, spec: RuleSpec, fit: FitRecord) -> Wording:
        is_a_learning = (spec.penalty, spec.initial) == ("none", "a-learning")
        how = "A-learning" if is_a_learning else "a doubly robust weighted GLM"
        method = f"We estimated a treatment rule by {how} ({spec.family} family)"
        if spec.exposure:
            method += f", with {spec.exposure} as the exposure"
        if spec.count_weights == "bounded":
            method += ", with the weights rescaled to be bounded"
        among = "those with the event" if fit.state.get("given") else "those with no event"
        value = f"The rule's value was cross-fitted over {spec.folds} folds of subjects"
        return Wording(
            method,
            SOURCE,
            held_fixed="covariates",
            has_outcome_model=True,
            propensity_rows=among if spec.models_treatment_without_event else "",
            selection=[value] if "value" in fit.document else [],
            findings=[f"To {spec.goal} {spec.outcome}: {fit.document['rule']}."],
        )


def _diagnose(setup: Setup) -> Json:
    """Overlap, and the covariates' balance under the estimand's own weights, among others."""
    problem, equations = setup.problem, setup.equations
    spec, usual = problem.spec, diagnostics.treated_share(problem)
    diagnostics.warn_of_few_subjects(problem)
    modelled = treatment_model(spec, equations.given)
    sums, support = setup.data.rows.total(partial(_diagnostic_sums, modelled, usual))
    is_part = spec.models_treatment_without_event and not spec.propensity.known
    with attempt(f"Among those with {spec.outcome} = {equations.given}: " if is_part else ""):
        found = diagnostics.judge_weights(problem, equations.nuisance, sums)
    found |= diagnostics.modifier_rows(support, problem.designs["modifiers"].columns)
    found |= check_nuisance(problem, equations.nuisance)
    exposure.warn_of_follow_up(spec, setup.data)
    return found


def _diagnostic_sums(
    modelled: Response, usual: float, rows: RuleRows
) -> tuple[diagnostics.WeightSums, Floats]:
    base = rows.base
    if rows.nuisance.propensity:
        base = base * (modelled(rows.block)[1] > 0)
    if rows.population:
        weights: Floats = base * rows.nuisance.inverse_weights
    else:
        weights = base * np.abs(rows.a - rows.propensity)
    sums = diagnostics.WeightSums.of(rows.h, rows.a, rows.propensity, base, weights, usual)
    return sums, diagnostics.support_sums(rows.b, rows.a, rows.base)


def _predictions(
    equations: RuleEquations, nuisance: Nuisance, block: Block, theta: Floats
) -> Predictions:
    """Each arm's mean or rate. Rows count by their exposure if they do so in the fit."""
    rows = RuleRows(equations, block)
    designs = [side_by_side((arm, rows.b), (1.0, rows.h)) for arm in (0, 1)]
    means = [rows.family.mean(x @ theta) for x in designs]
    slopes = [x * rows.family.variance(m)[:, None] for x, m in zip(designs, means, strict=True)]
    rates = np.nan_to_num(block.outcome) / rows.exposure
    own = Augmentation(nuisance.at(block), rates, stacked=nuisance is equations.nuisance)
    found = augmented(own, np.column_stack(means), slopes)
    if equations.per_exposure:
        return found
    return found._replace(weights=found.weights * rows.exposure)
