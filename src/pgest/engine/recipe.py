"""What a model must tell the engine, and the order in which the engine asks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pgest.arrays import Bools, Columns, Floats, Ints, Json
from pgest.data import Problem
from pgest.data.budget import Workload
from pgest.discovery.terms import with_terms
from pgest.engine.linear_form import LinearForm
from pgest.engine.selection import Selection
from pgest.engine.system import Equations, System
from pgest.engine.targets import Comparison, PopulationEffect, Stage, Target
from pgest.engine.wording import Wording
from pgest.errors import InputError
from pgest.learning.evidence import Chances
from pgest.learning.examples import Task
from pgest.learning.tasks import outcome_task, two_arm_tasks
from pgest.spec.base import Spec

if TYPE_CHECKING:
    from pgest.engine.record import FitRecord

MOST_ADDED_COLUMNS = 40  # for the history and the trend, which the designs do not hold
SUBSETS = ("keep", "searched")  # designs that only mark terms of the modifiers


class NuisanceModels(Protocol):
    def to_json(self) -> Json: ...


@dataclass(frozen=True)
class Solution:
    """A model's equations, solved. A recipe's own subclass keeps what its later steps need.

    `problem` is the one that was solved in the end, which may have lost some terms.
    """

    problem: Problem
    nuisance: NuisanceModels
    system: System
    selection: Selection | None


@dataclass(frozen=True)
class Estimate:
    """What a solution says, in the k effect parameters ψ."""

    effects: Floats  # ψ, (k,)
    targets: list[Target]  # the rows of the results, each a combination of ψ
    coefficients: dict[str, dict[str, float]]  # the others, by part and term, in the data's units
    estimand: str  # in plain words
    constants: Json = field(default_factory=dict)  # what `Recipe.system` needs to have stored
    details: Json = field(default_factory=dict)  # the model's own keys of fit.json
    notes: Sequence[str] = ()  # sentences under the estimates
    tables: dict[str, Columns] = field(default_factory=dict)  # by title
    comparisons: Sequence[Comparison] = ()  # unless the effect is simply treated against untreated
    stages: Sequence[Stage] = ()  # if there is an effect for each lag, or each time

    @property
    def selected(self) -> list[str]:
        """The modifiers in the model."""
        return list(dict.fromkeys(t.modifier for t in self.targets if t.modifier and t.selected))


@dataclass(frozen=True)
class Checks:
    """What only a fit that someone will read needs. The last three add to the estimate's."""

    diagnostics: Json = field(default_factory=dict)
    population: Sequence[PopulationEffect] = ()
    notes: Sequence[str] = ()
    details: Json = field(default_factory=dict)
    tables: dict[str, Columns] = field(default_factory=dict)


S = TypeVar("S", bound=Spec)
T = TypeVar("T", bound=Solution)


class Recipe(Generic[S, T]):
    """A model, for specs of the class S and solutions of the class T."""

    methods: tuple[str, ...] = ("sandwich", "bootstrap")  # the inference methods that apply
    scope = ""  # what those are the methods of, if not of the whole model
    compares_variances = False  # whether the sandwich gives its variances side by side
    has_e_values = False  # whether E-values apply to the ratios that it reports
    first_release_state: Mapping[str, str] = {}  # the keys of `state` that 0.1.0 named otherwise

    def workload(self, problem: Problem[S]) -> Workload:
        """What its passes hold. By default, the columns of all the designs."""
        designs = problem.designs
        widths = [len(design.columns) for name, design in designs.items() if name not in SUBSETS]
        added = MOST_ADDED_COLUMNS * (problem.summary.is_panel and problem.spec.models_history())
        nuisance = sum(len(designs[n].columns) for n in ("propensity", "censoring") if n in designs)
        return Workload(sum(widths) + added, max(sum(widths) - nuisance, nuisance) + added)

    def learning_tasks(self, problem: Problem[S]) -> list[Task]:
        """What a learner may predict for it: the outcome last, even if it has no model of that."""
        return [*two_arm_tasks(problem), outcome_task(problem)]

    def checks_confounders(self, spec: S) -> bool:
        """Whether the last of those stands for its linear model of the outcome."""
        return True

    def chances(self, problem: Problem[S]) -> Chances:
        """The fitted chances of each arm. Only a model that selects needs to give them."""
        raise NotImplementedError

    def solve(self, problem: Problem[S], advise: bool) -> T:
        """Fit the nuisance models, and solve. Without `advise`, skip work that only advises."""
        raise NotImplementedError

    def refit(self, problem: Problem[S], whole: Equations, counts: Ints) -> Floats:
        """ψ on a resample that takes subject i `counts[i]` times. `whole` is the fit's equations,
        from which a model may take what need not be found again.
        """
        resampled = replace(problem, sample=problem.sample.resample(counts))
        return self.estimate(self.solve(resampled, False)).effects

    def as_chosen(self, problem: Problem[S], solution: T, estimate: Estimate) -> Problem[S]:
        """The problem with only those modifiers that a fit to other subjects chose."""
        theirs = solution.problem.designs
        problem = with_terms(problem, theirs.get("searched", theirs["keep"].subset(())))
        columns = theirs["modifiers"].named(estimate.selected).columns
        own = problem.designs["modifiers"]
        modifiers = own.without(set(own.columns) - set(columns))
        return problem.with_designs({"modifiers": modifiers, "keep": modifiers.subset(())})

    def scaled_as(self, problem: Problem[S], other: T) -> Problem[S]:
        """With any centres and scales that the `other` found, so that θ means the same."""
        return problem

    def candidate_groups(self, solution: T) -> list[str]:
        """For each of the k effects, a name that those which are selected together share, or ""."""
        return [""] * solution.system.n_effects

    def with_system(self, solution: T, system: System) -> T:
        """With another θ, or other active terms, than its own selection gave."""
        return replace(solution, system=system, selection=None)

    def estimate(self, solution: T) -> Estimate:
        raise NotImplementedError

    def check(self, solution: T) -> Checks:
        """Put the model's assumptions to the data, and warn of those that fail."""
        raise NotImplementedError

    def system(self, problem: Problem[S], state: Json, theta: Floats, active: Bools) -> System:
        """The equations of a stored fit. `state` has its `nuisance` and its `constants`."""
        raise NotImplementedError

    def linear_form(self, spec: S) -> LinearForm | None:
        """Only a model of a row's treatment on its own outcome's mean has bounds on confounding."""
        return None

    def title(self, spec: S) -> str:
        """What is fitted, in a line."""
        raise NotImplementedError

    def wording(self, spec: S, fit: "FitRecord") -> Wording:
        """The model's own words in a report."""
        return Wording(f"We fitted this model: {fit.title}")


class Fitted(NamedTuple):
    solution: Solution
    estimate: Estimate
    checks: Checks


def find_recipe(spec: Spec, methods: Sequence[str] = ()) -> Recipe[Any, Any]:
    """The spec's model. It is an error if one of the inference `methods` does not apply to it."""
    recipe: Recipe[Any, Any] = resolve_name(spec.recipe_name())()
    for method in methods:
        if method not in recipe.methods:
            raise InputError(
                f"The inference method '{method}' does not apply to "
                f"{recipe.scope or f'model: {spec.model}'}.",
                f"Use one of: {', '.join(recipe.methods)}.",
            )
    return recipe


def within_memory(problem: Problem) -> Problem:
    """With blocks that suit its model. It is an error if the memory limit is too low for that."""
    work = find_recipe(problem.spec).workload(problem)
    return replace(problem, sample=problem.sample.for_work(work))


def fit(problem: Problem, diagnose: bool) -> Fitted:
    """Fit any model. A study's replicate has no use for `diagnose`."""
    recipe = find_recipe(problem.spec)
    solution = recipe.solve(within_memory(problem), diagnose)
    estimate = recipe.estimate(solution)
    return Fitted(solution, estimate, recipe.check(solution) if diagnose else Checks())


def store(fitted: Fitted) -> Json:
    """The `state` of fit.json, from which `restore` rebuilds the equations with no refit."""
    nuisance = {"nuisance": fitted.solution.nuisance.to_json()}
    return fitted.solution.system.to_json() | nuisance | fitted.estimate.constants


def restore(problem: Problem, state: Json) -> System:
    """The inverse of `store`, on the data read again."""
    recipe = find_recipe(problem.spec)
    state = {recipe.first_release_state.get(key, key): value for key, value in state.items()}
    theta = np.array(state["theta"])
    active = np.array(state.get("active", [True] * len(theta)))
    return recipe.system(within_memory(problem), state, theta, active).with_stored(state)
