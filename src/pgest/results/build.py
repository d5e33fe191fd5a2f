"""From an estimate to the documents and tables of a results folder."""

import platform
from typing import Any

import numpy as np
import pyarrow

from pgest import __version__
from pgest.arrays import Columns, Json
from pgest.models.base import Estimate, Problem
from pgest.models.targets import AVERAGE_EFFECT, Comparison, Target, set_aside_terms, weight_matrix
from pgest.results.formats import to_plain
from pgest.results.record import FORMAT_VERSION, Results
from pgest.spec.base import Spec
from pgest.spec.load import dump_spec

PATH_COLUMNS = ("lambda", "dric", "df", "n_selected", "converged")


def build_results(
    problem: Problem[Any], estimate: Estimate, title: str, source: Json, warnings: list[str]
) -> Results:
    """`source` names the data and gives its hash."""
    terms = [target for target in estimate.targets if target.kind == "term"]
    average = [t.value(estimate.effects) for t in estimate.targets if t.name == AVERAGE_EFFECT]
    arms = problem.sample.arms
    fit = {
        "format_version": FORMAT_VERSION,
        "model": problem.spec.model,
        "title": title,
        "estimand": estimate.estimand,
        "selected": list(dict.fromkeys(t.modifier for t in terms if t.modifier and t.selected)),
        "lambda": estimate.lambda_,
        "criterion": estimate.path.criterion if estimate.path else None,
        "n_subjects": problem.summary["n_subjects"],
        "n_rows": problem.summary["n_rows"],
        "average_effect": average[0] if average else None,
        "population": [effect._asdict() for effect in estimate.population],
        **estimate.details,
        "warnings": list(dict.fromkeys(warnings)),
        "notes": estimate.notes,
        "tables": estimate.tables,
        "diagnostics": estimate.diagnostics,
        "spec": spec_with_defaults(problem.spec),
        "versions": {
            "pgest": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "pyarrow": pyarrow.__version__,
        },
        "data": source | problem.summary,
        "effects": estimate.effects,
        "targets": [target.to_json() for target in estimate.targets],
        "comparisons": [vars(c) for c in estimate.comparisons or [Comparison(arms[1], arms[0])]],
        "state": estimate.state,
    }
    coefficients = _coefficients(estimate, terms, set_aside_terms(problem.summary))
    tables = {"coefficients": coefficients, **_path_tables(estimate, terms)}
    return Results(to_plain(fit), tables)


def spec_with_defaults(spec: Spec) -> Json:
    document, lists = dump_spec(spec) | spec.implied_keys(), spec.term_lists()
    if "modifiers" in lists:
        document["modifiers"] = lists["modifiers"]
    if "propensity" in lists:
        document["propensity"]["covariates"] = lists["propensity"]
        document["propensity"]["history"] = spec.models_history()
    return document


def _coefficients(estimate: Estimate, terms: list[Target], set_aside: list[str]) -> Columns:
    rows = [("blip", term.name, term.value(estimate.effects), term.selected) for term in terms]
    rows += [("blip", name, 0.0, False) for name in set_aside]
    derived = (target for target in estimate.targets if target.kind == "derived")
    rows += [("derived", t.name, t.value(estimate.effects), t.selected) for t in derived]
    for part, values in estimate.nuisance.items():
        rows += [(part, term, value, value != 0) for term, value in values.items()]
    names = ("part", "term", "estimate", "selected")
    return {name: list(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}


def _path_tables(estimate: Estimate, terms: list[Target]) -> dict[str, Columns]:
    columns: Columns = {name: [] for name in PATH_COLUMNS}
    values = np.zeros(0)
    if estimate.path:
        columns = estimate.path.columns
        values = estimate.path.effects @ weight_matrix(terms).T + 0.0
    coefficients = {
        "lambda": np.repeat(columns["lambda"], len(terms)).tolist(),
        "term": [term.name for term in terms] * len(columns["lambda"]),
        "estimate": values.ravel().tolist(),
    }
    return {"path": columns, "path-coefficients": coefficients}
