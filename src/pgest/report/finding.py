"""A fit's finding, in plain sentences and in the outcome's units."""

import math
from dataclasses import replace

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT, POPULATION_EFFECT, Comparison, Target
from pgest.errors import some
from pgest.report.layout import number, p_equals, percent
from pgest.report.learning import ranking_sentence
from pgest.report.sensitivity import sensitivity_sentence
from pgest.results.contents import Results

SLOPES_SAID = 3
IGNORE_SELECTION = ("sandwich", "bootstrap")


def finding(results: Results) -> list[str]:
    fit, method = results.fit, results.leading_method
    if any(effect.rests_on_few(fit.data.n_subjects) for effect in fit.population):
        fit = replace(fit, population=[])
    inference = results.inference.get(method or "", {"terms": [], "summaries": []})
    rows = {row["term"]: row for row in (*inference["terms"], *inference["summaries"])}
    estimates = {effect.name: effect.estimate for effect in fit.population}
    estimates |= {target.name: float(target.weights @ fit.effects) for target in fit.targets}
    for name, estimate in estimates.items():
        rows.setdefault(name, {"estimate": estimate, "lower": None, "upper": None})
    averages = [effect.name for effect in fit.population]
    averages = averages or [
        t.name for t in fit.targets if (t.kind, t.scale) == ("summary", "identity")
    ]
    sentences = [
        _average(fit, one, rows[name], inference.get("level"))
        for one, name in zip(fit.comparisons, averages, strict=False)
    ]
    sentences += [*filter(None, [fit.wording.qualifier]), *_which_average(fit, rows)]
    sentences += _by_stage(fit, rows)
    if method == "split":
        sentences += _by_split(results, inference)
    else:
        sentences += _modification(results, rows)
    if (test := inference.get("joint_test")) and inference.get("covers_search") is not False:
        sentences.append(
            f"A joint test of no effect modification gives {p_equals(test['p_value'])}."
        )
    if results.calibration:
        sentences.append(ranking_sentence(results.calibration))
    if results.sensitivity:
        sentences.append(sensitivity_sentence(results.sensitivity))
    sentences += fit.wording.findings
    if method == "sandwich" and (fit.lambda_ or fit.discovered):
        sentences.append("The terms' intervals are by sandwich, and ignore selection.")
    elif method:
        sentences.append(f"The terms' intervals are by {method}.")
    return sentences


def _average(fit: FitRecord, comparison: Comparison, row: Json, level: float | None) -> str:
    family, outcome = fit.spec.family, fit.data.outcome
    values = [row[key] for key in ("estimate", "lower", "upper")]
    of, nothing = "", "no effect at all"
    if contrast := fit.weighted_contrast:
        scale = {"gaussian": "mean", "poisson": "log mean", "binomial": "log odds"}[family]
        claim = f"the contrast {contrast} in the {scale} of {outcome} is estimated at "
        claim += number(values[0], 3)
        nothing = "0"
    elif not fit.spec.ratio:
        change = f"{'lower' if values[0] < 0 else 'raise'} {outcome} by {number(abs(values[0]), 3)}"
        claim, of = f"{_cause(fit, comparison)} is estimated to {change}", " for the change"
    else:
        values = [None if value is None else math.exp(min(value, 700)) for value in values]
        what = f"{fit.spec.ratio.removesuffix(' ratio')} of {outcome}"
        if fit.wording.risk_set:
            what += f" {fit.wording.risk_set},"
        change = f"multiply the {what} by {number(values[0], 3)}"
        claim = f"{_cause(fit, comparison)} is estimated to {change}"
    text = f"{_over_whom(fit)}, {claim}"
    if fit.wording.after:
        text += f" after {fit.wording.after}"
    if level is None or row["lower"] is None or row["upper"] is None:
        return f"{text}."
    interval = f"{percent(level)} interval{of}: {number(values[1], 3)} to {number(values[2], 3)}"
    if row["lower"] <= 0 <= row["upper"]:
        interval += f", which allows for {nothing}"
    return f"{text} ({interval})."


def _by_stage(fit: FitRecord, rows: dict[str, Json]) -> list[str]:
    if not fit.stages or any(len(stage.comparisons) > 1 for stage in fit.stages):
        return []
    said = [f"{number(rows[s.averages[0]]['estimate'], 3)} at {s.name}" for s in fit.stages]
    what = f"log {fit.spec.ratio}s" if fit.spec.ratio else "effects"
    return [f"The average {what} are {some(said, 8)}."]


def _given(fit: FitRecord) -> str:
    """The terms that the model's own ratios hold fixed."""
    return some(fit.data.designs[fit.wording.held_fixed]["terms"])


def _is_conditional(fit: FitRecord) -> bool:
    """Whether the model's ratios are not the population's."""
    return bool(fit.spec.ratio and _given(fit))


def _over_whom(fit: FitRecord) -> str:
    if _is_conditional(fit) and not fit.population:
        return f"On average, and among subjects with the same {_given(fit)}"
    return "On average"


def _which_average(fit: FitRecord, rows: dict[str, Json]) -> list[str]:
    if not fit.population:
        return []
    if not _is_conditional(fit) or AVERAGE_EFFECT not in rows or fit.weighted_contrast:
        return [f"That is the {POPULATION_EFFECT}."]
    ratio = number(math.exp(min(rows[AVERAGE_EFFECT]["estimate"], 700)), 3)
    return [
        f"That is the {POPULATION_EFFECT}, a marginal ratio. The conditional one, among subjects "
        f"with the same {_given(fit)}, is {ratio}."
    ]


def _cause(fit: FitRecord, comparison: Comparison) -> str:
    arms = f"{fit.data.treatment.column} = {comparison.arm}, against {comparison.against},"
    return fit.wording.cause or arms


def _modification(results: Results, rows: dict[str, Json]) -> list[str]:
    fit = results.fit
    slopes = [t for t in fit.targets if t.modifier]
    if not slopes:
        return []
    if not fit.selected:
        return [
            "No modifier was selected, which does not show that the effect is the same for all."
        ]
    if fit.wording.selects_predictors and fit.lambda_:
        return [
            "The outcome under some arm, and perhaps the effect, differs with "
            f"{some(fit.selected)}."
        ]
    if not fit.lambda_ and not fit.discovered:
        sentences = [f"The effect is allowed to differ with {some(fit.selected)}."]
    else:
        sentences = _selected(results, slopes)
    prefix = f"{fit.data.treatment.column}:"
    simple = [t for t in slopes if t.selected and t.name == f"{prefix}{t.modifier}"]
    if len(simple) == len(fit.selected) <= SLOPES_SAID and not (fit.wording.after or fit.stages):
        scale = " on the log scale" if fit.spec.ratio else ""
        changes = [f"by {number(rows[t.name]['estimate'], 3)} for {t.modifier}" for t in simple]
        sentences.append(f"One unit more changes it{scale} {' and '.join(changes)}.")
    return sentences


def _by_split(results: Results, inference: Json) -> list[str]:
    """Its model has terms of its own, and only those can be confirmed."""
    own = results.model_of("split")
    clear = {row["term"] for row in inference["terms"] if _is_clear(row, inference["level"])}
    found = list(dict.fromkeys(t.modifier for t in own.targets if t.modifier and t.name in clear))
    sentences = [
        f"The model of all the subjects has {some(results.fit.selected) or 'no modifier'}."
    ]
    if not own.selected:
        said = "A part of them chose none, which does not show that the effect is the same for all."
    else:
        said = f"A part of them chose {some(own.selected)}, and the others bear out "
        said += "all of that." if found == own.selected else f"{some(found) or 'none of that'}."
    return [*sentences, said]


def _selected(results: Results, slopes: list[Target]) -> list[str]:
    """A modifier is said to be found only if a method that allows for selection bears it out."""
    fit = results.fit
    valid = [
        one
        for name, one in results.inference.items()
        if name not in IGNORE_SELECTION and one.get("covers_search") is not False
    ]
    if not valid:
        return [
            f"The selected model has {some(fit.selected)}, which no method run here can confirm."
        ]
    clear = {row["term"] for one in valid for row in one["terms"] if _is_clear(row, one["level"])}
    found = [
        name for name in fit.selected if any(t.name in clear for t in slopes if t.modifier == name)
    ]
    sentences = [f"The effect was found to differ with {some(found)}."] if found else []
    if others := [name for name in fit.selected if name not in found]:
        sentences.append(
            f"The model also has {some(others)}, for which the evidence is weak."
            if found
            else f"The model has {some(others)}, but the evidence that the effect differs is weak."
        )
    return sentences


def _is_clear(row: Json, level: float) -> bool:
    """By its adjusted p-value, or for `upos`, which has none, by its joint interval."""
    if row["p_adjusted"] is not None:
        return bool(row["p_adjusted"] < 1 - level)
    return row["lower"] is not None and not row["lower"] <= 0 <= row["upper"]
