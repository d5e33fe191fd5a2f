"""The recipe that the models of one visit's effect share.

The blip is the effect of a row's treatment, A·Bψ for the modifiers B. Such a model also has a
treatment-free part Hδ in the covariates, and its parameters are θ = (ψ, δ).
"""

from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.data import Block, Problem
from pgest.engine import diagnostics, wald
from pgest.engine.recipe import Checks, Estimate, Recipe, Solution
from pgest.engine.screen import require_outcome_by_visit, without_thin_modifiers
from pgest.engine.selection import Selection
from pgest.engine.system import Equations, System
from pgest.engine.targets import Layout, as_ratios, blip_targets, candidate_names
from pgest.engine.wording import schedule_notes, visit_effect_estimand
from pgest.errors import some
from pgest.learning.evidence import Chances
from pgest.methods import METHODS
from pgest.nuisance.checks import check_nuisance
from pgest.nuisance.fit import fit_nuisance
from pgest.nuisance.two_arms import Nuisance, treated_when_available
from pgest.numerics.penalties import Groups
from pgest.spec.base import PenalizedSpec

SHRUNKEN = 0.75  # of a modifier's unpenalized size


@dataclass(frozen=True)
class BlipSolution(Solution):
    nuisance: Nuisance
    mean_row: Floats  # (k,), the mean of B over the rows on which the arms are compared


S = TypeVar("S", bound=PenalizedSpec)
T = TypeVar("T", bound=BlipSolution)


class BlipRecipe(Recipe[S, T]):
    """A subclass gives `select`, `check`, `system` and `title`."""

    methods = tuple(method for method in METHODS if method != "upos")  # that needs U linear in θ

    def solve(self, problem: Problem[S], advise: bool) -> T:
        require_outcome_by_visit(problem)
        nuisance = self.fit_nuisance(problem)
        selects = problem.spec.penalty != "none"
        problem = without_thin_modifiers(problem, nuisance.compared, selects)
        return self.select(problem, nuisance, advise)

    def fit_nuisance(self, problem: Problem[S]) -> Nuisance:
        return fit_nuisance(problem)

    def chances(self, problem: Problem[S]) -> Chances:
        return self.fit_nuisance(problem).chances

    def select(self, problem: Problem[S], nuisance: Nuisance, advise: bool) -> T:
        """Solve along the grid of λ, and choose."""
        raise NotImplementedError

    def candidate_groups(self, solution: T) -> list[str]:
        return candidate_names(solution.problem)

    def estimate(self, solution: T) -> Estimate:
        problem, system = solution.problem, solution.system
        psi, delta = np.split(system.theta, [system.n_effects])
        name, design = problem.spec.treatment.column, problem.designs["modifiers"]
        targets = blip_targets(name, design, system.active[: len(psi)], solution.mean_row)
        treatment_free = problem.designs["covariates"].raw_coefficients(delta)
        return Estimate(
            psi,
            targets + as_ratios(targets, problem.spec.ratio),
            {"treatment_free": treatment_free, **solution.nuisance.coefficients(problem.sample)},
            visit_effect_estimand(problem, solution.nuisance),
        )


class EquationRecipe(BlipRecipe[S, BlipSolution]):
    """A whole model from its `equation` and `title`, with selection by `engine/wald.py`.

    `snmm` and `rule` have faster solvers and their papers' criteria, so they do not use this.
    """

    linear = False  # whether the equation is linear in θ

    def equation(self, problem: Problem[S], nuisance: Nuisance) -> Equations:
        raise NotImplementedError

    def select(self, problem: Problem[S], nuisance: Nuisance, advise: bool) -> BlipSolution:
        layout = Layout.of(problem)
        every = np.ones(len(layout.terms), dtype=bool)
        full = self._system(problem, nuisance, 0.0 * every, every).refit(every)
        sums = problem.sample.total(partial(_modifier_sums, nuisance))
        if problem.spec.penalty == "none" or not layout.penalized.any():
            return BlipSolution(problem, nuisance, full, None, sums / sums[0])
        wald.require_subjects(problem.sample.n_subjects, int(layout.penalized.sum()))
        criterion = wald.wald_criterion(full, layout.penalized)
        path = wald.quadratic_path(problem.spec, full, criterion, layout.terms)
        choice = wald.choose_by_wald(criterion, path, path.usable(), layout.terms)
        assert choice.refit is not None
        chosen = full.refit(choice.refit)
        return BlipSolution(problem, nuisance, chosen, Selection(path, choice, {}), sums / sums[0])

    def check(self, solution: BlipSolution) -> Checks:
        problem, nuisance = solution.problem, solution.nuisance
        diagnostics.warn_of_few_subjects(problem)
        sums = problem.sample.total(
            partial(diagnostics.overlap_sums, nuisance, treated_when_available)
        )
        found = diagnostics.judge_weights(problem, nuisance, sums)
        found |= check_nuisance(problem, nuisance)
        return Checks(found, notes=schedule_notes(problem, nuisance))

    def system(self, problem: Problem[S], state: Json, theta: Floats, active: Bools) -> System:
        nuisance = Nuisance.from_json(problem.spec, state["nuisance"])
        return self._system(problem, nuisance, theta, active)

    def _system(self, problem: Problem[S], nuisance: Nuisance, theta: Floats, on: Bools) -> System:
        equation = self.equation(problem, nuisance)
        return Layout.of(problem).system(problem, equation, theta, on, self.linear)


def modifier_names(problem: Problem, active: Bools) -> list[str]:
    """The modifiers that have a column in `active` (p,)."""
    design = problem.designs["modifiers"]
    terms = np.unique(design.term_of_column[active[: len(design.columns)]])
    return [design.terms[term] for term in terms if term >= 0]


def shrinkage(problem: Problem, system: System) -> str:
    """A sentence on the modifiers that a Newton step toward no penalty enlarges much, if any."""
    terms = Layout.of(problem).terms
    on = system.active & (terms >= 0)
    unpenalized = system.theta + system.inverse_jacobian() @ system.score
    size = Groups(terms[on]).size
    shrunken = np.zeros_like(on)
    shrunken[on] = size(system.theta[on]) < SHRUNKEN * size(unpenalized[on])
    if not (names := some(modifier_names(problem, shrunken))):
        return ""
    bias = "which biases the estimates and their sandwich intervals"
    return f"The penalty shrinks {names} by over a quarter, {bias}."


def _modifier_sums(nuisance: Nuisance, block: Block) -> Floats:
    rows = nuisance.at(block)
    return (rows.weights * rows.compared) @ block.matrix("modifiers")
