"""The record of a fit: how fit.json and its tables are made, and the typed view of that file."""

import platform
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow

from pgest import __version__, caveats
from pgest.arrays import Columns, Floats, Json
from pgest.data import DataSummary, Problem
from pgest.engine.recipe import Fitted, find_recipe, store
from pgest.engine.targets import (
    AVERAGE_EFFECT,
    Comparison,
    PopulationEffect,
    Stage,
    Target,
    set_aside_terms,
    weight_matrix,
)
from pgest.engine.wording import Wording
from pgest.spec.base import Spec
from pgest.spec.load import dump_spec, load_spec, spec_class

FORMAT_VERSION = 2
FIRST_RELEASE = 1  # the format of pgest 0.1.0
PATH_COLUMNS = ("lambda", "dric", "df", "n_selected", "converged")


@dataclass(frozen=True)
class FitRecord:
    """fit.json, as docs/results.md describes it. Only a model reads its own keys of `document`."""

    document: Json
    model: str
    stored_spec: Json
    title: str
    estimand: str
    selected: list[str]
    lambda_: float | None
    criterion: str | None
    average_effect: float | None
    population: list[PopulationEffect]
    warnings: list[caveats.Caveat]
    notes: list[str]
    tables: dict[str, Columns]
    diagnostics: Json
    version: str
    data: DataSummary
    effects: Floats
    targets: list[Target]
    comparisons: list[Comparison]
    state: Json
    learners: list[Json]
    discovered: list[str]
    stages: list[Stage]

    @classmethod
    def from_json(cls, document: Json) -> "FitRecord":
        """Raises KeyError for a key that the document lacks."""
        as_stored = ("model", "title", "selected", "criterion", "average_effect", "notes", "tables")
        effects = np.array(document["effects"], dtype=float)
        return cls(
            document,
            **{key: document[key] for key in as_stored},
            stored_spec=document["spec"],
            state=document["state"],
            stages=[Stage.from_json(one) for one in document.get("stages", ())],
            learners=document.get("learners", []),
            discovered=document.get("discovered", []),
            estimand=document.get("estimand", ""),
            lambda_=document["lambda"],
            population=[PopulationEffect(**one) for one in document.get("population", ())],
            warnings=caveats.from_json(document),
            diagnostics=document["diagnostics"],
            version=document["versions"]["pgest"],
            data=DataSummary.from_json(document["data"]),
            effects=effects,
            targets=[Target.from_json(one, len(effects)) for one in document["targets"]],
            comparisons=[Comparison(**one) for one in document["comparisons"]],
        )

    def as_chosen_by(self, inference: Json) -> "FitRecord":
        """With the model that a method chose for itself, if it did."""
        if not (model := inference.get("model")):
            return self
        designs = self.data.designs | {"modifiers": model["modifiers"]}
        effects = np.array(inference["region"]["center"], dtype=float)
        return replace(
            self,
            data=replace(self.data, designs=designs, set_aside=model["set_aside"]),
            effects=effects,
            targets=[Target.from_json(one, len(effects)) for one in model["targets"]],
            comparisons=[Comparison(**one) for one in model["comparisons"]],
            selected=model["selected"],
            stages=[Stage.from_json(one) for one in model["stages"]],
        )

    @property
    def is_first_release(self) -> bool:
        return bool(self.document["format_version"] == FIRST_RELEASE)

    @property
    def imputation(self) -> Json | None:
        """What was missing, if the fit pools several imputations."""
        return self.document.get("imputation")

    @property
    def characteristics(self) -> Json | None:
        """The covariates by arm, unless the fit is older than that table."""
        return self.document.get("characteristics")

    @cached_property
    def spec(self) -> Spec:
        """With any key whose default has since changed set to what the fit used."""
        implied = spec_class(self.model).first_release_keys
        return load_spec((implied if self.is_first_release else {}) | self.stored_spec)

    @cached_property
    def wording(self) -> Wording:
        return find_recipe(self.spec).wording(self.spec, self)

    @cached_property
    def contrast_weights(self) -> dict[str, float]:
        """The spec's contrast by arm, without the arms that it leaves out."""
        given, treatment = self.stored_spec.get("contrast") or {}, self.data.treatment
        if not isinstance(given, dict):
            given = dict(zip(treatment.arms, given, strict=True))
        arm_of = dict(zip(treatment.codes, treatment.arms, strict=True))
        return {str(arm_of.get(arm, arm)): weight for arm, weight in given.items() if weight}

    @cached_property
    def weighted_contrast(self) -> str | None:
        """The spec's contrast, written out, unless it simply sets one arm against another."""
        used, treatment = self.contrast_weights, self.data.treatment
        if sorted(used.values()) in ([], [-1, 1]):
            return None
        return " ".join(f"{c:+g}·({treatment.column} = {arm})" for arm, c in used.items())


def fit_document(fitted: Fitted, warnings: list[caveats.Caveat]) -> Json:
    """The content of fit.json."""
    solution, estimate, checks = fitted
    problem, selection = solution.problem, solution.selection
    averages = (t.value(estimate.effects) for t in estimate.targets if t.name == AVERAGE_EFFECT)
    untreated, treated, *_ = problem.sample.arms
    return {
        "format_version": FORMAT_VERSION,
        "model": problem.spec.model,
        "title": find_recipe(problem.spec).title(problem.spec),
        "estimand": estimate.estimand,
        "selected": estimate.selected,
        "discovered": [term for term in problem.discovered if term in estimate.selected],
        "learners": problem.learners,
        "lambda": selection.lambda_ if selection else None,
        "criterion": selection.choice.criterion if selection else None,
        "n_subjects": problem.summary.n_subjects,
        "n_rows": problem.summary.n_rows,
        "average_effect": next(averages, None),
        "population": [effect._asdict() for effect in checks.population],
        **estimate.details,
        **checks.details,
        **caveats.to_json(warnings),
        "notes": [*estimate.notes, *checks.notes],
        "tables": estimate.tables | checks.tables,
        "diagnostics": checks.diagnostics,
        "spec": spec_with_defaults(problem.spec),
        "versions": {
            "pgest": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "pyarrow": pyarrow.__version__,
        },
        "data": _stored_summary(problem),
        "effects": estimate.effects,
        "targets": [target.to_json() for target in estimate.targets],
        "comparisons": estimate.comparisons or [Comparison(treated, untreated)],
        "stages": estimate.stages,
        "state": store(fitted),
    }


def _stored_summary(problem: Problem) -> DataSummary:
    """A scattered time step may be one subject's, so it is stored only if it has parameters."""
    steps = problem.summary.steps
    if problem.spec.correlation == "unstructured" or (np.diff(steps or []) == 1).all():
        return problem.summary
    return replace(problem.summary, steps=None)


def spec_with_defaults(spec: Spec) -> Json:
    """The spec as it is stored, so that a later change of a default cannot change its meaning."""
    document, lists = dump_spec(spec) | spec.implied_keys(), spec.stored_lists()
    if "modifiers" in lists:
        document["modifiers"] = lists["modifiers"]
    if "propensity" in lists:
        document["propensity"]["covariates"] = lists["propensity"]
        document["propensity"]["history"] = spec.models_history()
    return document


def fit_tables(fitted: Fitted) -> dict[str, Columns]:
    """The CSV files of a fit, by name."""
    solution, estimate, _ = fitted
    terms = [target for target in estimate.targets if target.kind == "term"]
    derived = [target for target in estimate.targets if target.kind == "derived"]
    rows = [("blip", t.name, t.value(estimate.effects), t.selected) for t in terms]
    rows += [("blip", name, 0.0, False) for name in set_aside_terms(solution.problem.summary)]
    rows += [("derived", t.name, t.value(estimate.effects), t.selected) for t in derived]
    for part, values in estimate.coefficients.items():
        rows += [(part, term, value, value != 0) for term, value in values.items()]
    names = ("part", "term", "estimate", "selected")
    path: Columns = {name: [] for name in PATH_COLUMNS}
    along: Floats = np.zeros((0, len(estimate.effects)))
    if solution.selection:
        path = solution.selection.table(solution.problem)
        along = solution.selection.path.theta[:, : len(estimate.effects)]
    return {
        "coefficients": {name: [row[j] for row in rows] for j, name in enumerate(names)},
        "path": path,
        "path-coefficients": {
            "lambda": np.repeat(path["lambda"], len(terms)).tolist(),
            "term": [term.name for term in terms] * len(along),
            "estimate": (along @ weight_matrix(terms).T + 0.0).ravel().tolist(),
        },
    }
