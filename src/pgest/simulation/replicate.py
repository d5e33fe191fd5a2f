"""One data set of a study: every spec and method on it, scored against the truth."""

from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np

from pgest.analysis import Analysis, Resources
from pgest.arrays import Json
from pgest.data.files.memory import array_source
from pgest.errors import EstimationError, InputError
from pgest.numerics.glm import logit
from pgest.simulation.designs import find_design
from pgest.simulation.designs.base import Simulated
from pgest.simulation.study_file import Scenario, Study

FIT = ""  # in place of a method's label, for the scores of the fit itself
# An error is scored on the scale of its standard error.
LINKS: dict[str, Callable[[Any], Any]] = {"identity": float, "log": np.log, "logit": logit}


def run_replicate(study: Study, scenario: Scenario, replicate: int) -> list[dict[str, Json]]:
    """For each variant, by method: `metrics` and `terms`, or why it `failed`."""
    rng = scenario.rng(study.file.seed, replicate)
    data, seed = scenario.generate(rng), int(rng.integers(2**62))
    source, found = array_source(scenario.name, data.columns), []
    for variant in study.variants:
        spec = variant.spec(data.spec, seed)
        try:
            analysis = Analysis.fit(spec, source, Resources(jobs=1), diagnose=False)
        except (EstimationError, InputError) as error:
            found.append({label: {"failed": error.cause} for label in (FIT, *study.methods)})
            continue
        scores = {FIT: _score_fit(analysis, data)}
        if own := find_design(scenario.name).metrics:
            scores[FIT]["metrics"] |= own(scenario.settings(), data, analysis)
        for label, options in study.methods.items():
            scores[label] = _score_method(analysis, data, options)
        found.append(scores)
    return found


def _score_fit(analysis: Analysis, data: Simulated) -> Json:
    selected, metrics = set(analysis.results.fit.selected), {}
    candidates = {target.modifier for target in analysis.results.fit.targets} - {None}
    if candidates and analysis.results.fit.lambda_:
        missed, extra = data.modifiers - selected, selected - data.modifiers
        metrics = {
            "FN": float(bool(missed)),
            "FP": float(bool(extra)),
            "EXACT": float(not missed and not extra),
            "AFP": float(len(extra)),
        }
    terms = {
        target.name: {"error": target.value(analysis.results.fit.effects) - truth}
        | ({"selected": float(target.selected)} if metrics and target.modifier else {})
        for target in analysis.results.fit.targets
        if (truth := data.truth.get(target.name, 0.0 if target.modifier else None)) is not None
    }
    return {"metrics": metrics, "terms": terms}


def _score_method(analysis: Analysis, data: Simulated, options: Json) -> Json:
    settings = {key: value for key, value in options.items() if key != "method"}
    try:
        (name,) = analysis.infer([options["method"]], settings)
    except EstimationError as error:
        return {"failed": error.cause}
    result = analysis.results.inference[name]
    truth = {
        target.name: 0.0 for target in analysis.results.fit.targets if target.modifier
    } | data.truth
    rows = [row for row in result["terms"] if row["term"] in truth]
    if any(row["lower"] is None or row["upper"] is None for row in rows):
        return {"failed": "An interval is not finite."}
    covers = {row["term"]: row["lower"] <= truth[row["term"]] <= row["upper"] for row in rows}
    chosen = [row for row in rows if row["selected"]]
    metrics = {"joint_coverage": float(all(covers.values()))}
    if chosen:
        metrics["FCR"] = fmean(not covers[row["term"]] for row in chosen)
        metrics["length"] = fmean(row["upper"] - row["lower"] for row in chosen)
    if real := [row for row in chosen if truth[row["term"]] and row["scale"] == "identity"]:
        metrics["power"] = fmean(not row["lower"] <= 0 <= row["upper"] for row in real)
    if result["joint_test"]:
        metrics["joint_test_rejects"] = float(result["joint_test"]["p_value"] < 1 - result["level"])
    terms = {}
    for row in (row for row in rows if row["term"] in data.truth):
        name, link = row["term"], LINKS[row["scale"]]
        miss = link(row["estimate"]) - link(truth[name])
        terms[name] = {"error": miss, "covers": float(covers[name]), "se": row["std_error"]}
    return {"metrics": metrics, "terms": terms}
