"""A fit's finding, in plain sentences and in the outcome's units."""

import math
from dataclasses import replace

import numpy as np

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.engine.targets import AVERAGE_EFFECT, POPULATION_EFFECT, Comparison, Target
from pgest.errors import some
from pgest.report.curves import has_several_modifiers, region_of
from pgest.report.directions import directions
from pgest.report.intervals import IGNORE_SELECTION, intervals_sentence
from pgest.report.layout import interval, listed, number, p_equals, percent
from pgest.report.learning import ranking_sentence
from pgest.report.names import Names, names_of
from pgest.report.sensitivity import sensitivity_sentence
from pgest.report.typical import profiles
from pgest.results.contents import Results
from pgest.terms.syntax import parse

TERMS_SAID = 5
BOUNDS = ("estimate", "lower", "upper")
NO_PROOF = "which does not show that the effect is the same for all"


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
        sentences += _modification(results)
    if (test := inference.get("joint_test")) and inference.get("covers_search") is not False:
        sentences.append(
            f"A joint test of no effect modification gives {p_equals(test['p_value'])}."
        )
    if results.calibration:
        sentences.append(ranking_sentence(results.calibration))
    if results.sensitivity:
        sentences.append(sensitivity_sentence(results.sensitivity))
    return [
        *sentences,
        *_own_findings(fit, rows),
        intervals_sentence(results, bool(fit.population)),
    ]


def _average(fit: FitRecord, comparison: Comparison, row: Json, level: float | None) -> str:
    names = Names(fit)
    family, outcome = fit.spec.family, names.outcome
    values = [row[key] for key in BOUNDS]
    of, nothing = "", "no effect at all"
    if contrast := fit.weighted_contrast:
        scale = {"gaussian": "mean", "poisson": "log mean", "binomial": "log odds"}[family]
        claim = f"the contrast {contrast} in the {scale} of {outcome} is estimated at "
        claim += number(values[0], 3)
        nothing = "0"
    elif not fit.spec.ratio:
        size = names.amount(number(abs(values[0]), 3), names.outcome_column)
        change = f"{'lower' if values[0] < 0 else 'raise'} {outcome} by {size}"
        claim = f"{_cause(fit, comparison)} is estimated to {change}"
        of = " for the change" * (values[0] < 0)
    else:
        values = [None if value is None else math.exp(min(value, 700)) for value in values]
        what = f"{fit.spec.ratio.removesuffix(' ratio')} of {outcome}"
        if fit.wording.risk_set:
            what += f" {fit.wording.risk_set},"
        change = f"multiply the {what} by {number(values[0], 3)}"
        claim = f"{_cause(fit, comparison)} is estimated to {change}"
    text = f"{_over_whom(fit)}, {claim}"
    if after := names.wording.after:
        text += f" after {after}"
    if level is None or row["lower"] is None or row["upper"] is None:
        return f"{text}."
    limits = f"{percent(level)} interval{of}: {interval(values[1], values[2], digits=3)}"
    if row["lower"] <= 0 <= row["upper"]:
        limits += f", which allows for {nothing}"
    if text.endswith(")"):  # a unit, or a formula
        return f"{text}, with a {limits.replace(':', ' of', 1)}."
    return f"{text} ({limits})."


def _by_stage(fit: FitRecord, rows: dict[str, Json]) -> list[str]:
    if not fit.stages or any(len(stage.comparisons) > 1 for stage in fit.stages):
        return []
    said = [f"{_with_limits(rows[stage.averages[0]])} at {stage.name}" for stage in fit.stages]
    what = f"log {fit.spec.ratio}s" if fit.spec.ratio else "effects"
    sentences = [f"The average {what} are {some(said, 8)}."]
    if sustained := rows.get(f"{AVERAGE_EFFECT} [sustained]"):
        sentences.append(
            f"For treatment that is sustained, they add up to {_with_limits(sustained)}."
        )
    return sentences


def _with_limits(row: Json, times: float = 1) -> str:
    estimate = number(times * row["estimate"], 3)
    if row["lower"] is None or row["upper"] is None:
        return estimate
    return f"{estimate} ({interval(times * row['lower'], times * row['upper'], 3)})"


def _own_findings(fit: FitRecord, rows: dict[str, Json]) -> list[str]:
    """A rule comes from the selected model, which need not agree with the leading method."""
    if not (said := list(Names(fit).wording.findings)):
        return []
    if fit.wording.risk_curves:
        difference = _with_limits(rows["risk difference"], 100)
        said.insert(1, f"In percentage points, the difference is {difference}.")
    own = {t.name: t.weights @ fit.effects for t in fit.targets}
    averages = {name: stage.name for stage in fit.stages for name in stage.averages}
    opposed = [
        stage
        for name, stage in (averages or {AVERAGE_EFFECT: ""}).items()
        if name in own and own[name] * rows[name]["estimate"] < 0
    ]
    if opposed:
        where = f" at {listed(list(dict.fromkeys(opposed)))}" if averages else ""
        said.append(
            f"This comes from the selected model, whose average effect{where} points the other way "
            "from the leading table's."
        )
    return said


def _given(fit: FitRecord) -> str:
    """The terms that the model's own ratios hold fixed."""
    terms = Names(fit).terms(fit.data.designs[fit.wording.held_fixed]["terms"])
    return listed(terms) if len(terms) <= TERMS_SAID else some(terms, TERMS_SAID)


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
        return [f"That is the {POPULATION_EFFECT.lower()}."]
    ratio = number(math.exp(min(rows[AVERAGE_EFFECT]["estimate"], 700)), 3)
    return [
        f"That is the {POPULATION_EFFECT.lower()}, a marginal ratio. The conditional one, among "
        f"subjects with the same {_given(fit)}, is {ratio}."
    ]


def _cause(fit: FitRecord, comparison: Comparison) -> str:
    names = Names(fit)
    if cause := names.wording.cause:
        return cause
    is_labelled = names.treatment != fit.data.treatment.column
    if is_labelled and fit.data.treatment.arms == ["0", "1"] == [
        comparison.against,
        comparison.arm,
    ]:
        return names.treatment
    return f"{names.treatment} = {comparison.arm}, against {comparison.against},"


def _all(results: Results, terms: list[str]) -> str:
    return listed(names_of(results).terms(terms))


def _modification(results: Results) -> list[str]:
    fit = results.fit
    slopes = [t for t in fit.targets if t.modifier]
    if not slopes:
        return []
    if not fit.selected:
        return [f"No modifier was selected, {NO_PROOF}."]
    every = _all(results, fit.selected)
    if fit.wording.selects_predictors and fit.lambda_:
        sentences = [f"The outcome under some arm, and perhaps the effect, differs with {every}."]
    elif not fit.lambda_ and not fit.discovered:
        sentences = [f"The effect is allowed to differ with {every}."]
    else:
        sentences = _selected(results, slopes)
    region = region_of(results, results.leading_method)
    return [*sentences, *directions(fit, region, _confirmed(results)), *_at_the_ends(results)]


def _at_the_ends(results: Results) -> list[str]:
    """With one modifier, two numbers show how far it moves the effect."""
    fit, method = results.fit, results.leading_method
    found = list(profiles(fit, region_of(results, method)))
    if len(found) != 1 or found[0].effect.name or found[0].curve.title:
        return []
    (_, curve, values), names = found[0], Names(fit)
    if (
        "low" not in fit.data.spreads[curve.variable]
        or found[0].effect.comparison.square is not None
    ):
        return []
    said = []
    for j in (0, -1):
        value, lower, upper = values[:, j]
        ends = interval(lower, upper, digits=3)
        at = names.amount(f"{curve.x[j]:,.10g}", parse(curve.variable).text)
        which = "it" if j else names.variable(curve.variable)
        said.append(f"{number(value, 3)}{f' ({ends})' * bool(ends)} where {which} is {at}")
    others = ", for an otherwise typical subject" * has_several_modifiers(fit)
    return [f"It is estimated at {said[0]} and at {said[1]}{others}."]


def _by_split(results: Results, inference: Json) -> list[str]:
    """Its model has terms of its own, and only those can be confirmed."""
    whole, own = results.fit, results.model_of("split")
    clear = {row["term"] for row in inference["terms"] if _is_clear(row, inference["level"])}
    found = list(dict.fromkeys(t.modifier for t in own.targets if t.modifier and t.name in clear))
    every = _all(results, whole.selected) or "no modifier"
    sentences = [f"From all the subjects, this was selected: {every}.", *directions(whole, None)]
    if not own.selected:
        said = f"A part of the subjects chose none, {NO_PROOF}."
        return [*sentences, said]
    is_same = set(own.selected) == set(whole.selected)
    chosen = "the same terms" if is_same else _all(results, own.selected)
    borne = "that" if found == own.selected else _all(results, found) or "none of that"
    sentences.append(
        f"When the choice was made again in a part of the subjects, they chose {chosen}. The other "
        f"subjects confirm {borne}."
    )
    if directions(own, None) != directions(whole, None):
        sentences += directions(own, None, clear, "their model")
    return sentences + _extremes_of_split(results)


def _extremes_of_split(results: Results) -> list[str]:
    """The effect at the two ends of whichever modifier moves it most."""
    fit = results.model_of("split")
    found = [one for one in profiles(fit, region_of(results, "split")) if not one.effect.name]
    if not found:
        return []
    _, curve, values = max(found, key=lambda one: np.ptp(one.values[0]))
    ends = [
        f"{_with_limits(dict(zip(BOUNDS, values[:, j], strict=True)))} where "
        f"{Names(fit).variable(curve.variable)} is {curve.labels[j]}"
        for j in (values[0].argmin(), values[0].argmax())
    ]
    among = f" among those {curve.title.replace('where', 'in whom', 1)}" * bool(curve.title)
    what = "effect" if fit.weighted_contrast else fit.spec.ratio or "effect"
    return [f"In those other subjects, the {what}{among} is {ends[0]}, and {ends[1]}."]


def _confirmed(results: Results) -> set[str] | None:
    """The terms that are clear by a method that allows for any selection, if one has been run."""
    valid = [
        one
        for name, one in results.inference.items()
        if not (name in IGNORE_SELECTION and results.was_selected)
        and one.get("covers_search") is not False
    ]
    clear = {row["term"] for one in valid for row in one["terms"] if _is_clear(row, one["level"])}
    return clear if valid else None


def _selected(results: Results, slopes: list[Target]) -> list[str]:
    """A modifier is said to be found only if a method that allows for selection bears it out."""
    fit = results.fit
    if (clear := _confirmed(results)) is None:
        every = _all(results, fit.selected)
        return [f"The selected model has {every}, which no method run here can confirm."]
    found = [
        name for name in fit.selected if any(t.name in clear for t in slopes if t.modifier == name)
    ]
    sentences = [f"The effect was found to differ with {_all(results, found)}."] if found else []
    if others := _all(results, [name for name in fit.selected if name not in found]):
        sentences.append(
            f"The model also has {others}, for which the evidence is weak."
            if found
            else f"The selected model lets the effect differ with {others}, but the evidence for "
            "that is weak."
        )
    return sentences


def _is_clear(row: Json, level: float) -> bool:
    """By its adjusted p-value, or for `upos`, which has none, by its joint interval."""
    if row["p_adjusted"] is not None:
        return bool(row["p_adjusted"] < 1 - level)
    return row["lower"] is not None and not row["lower"] <= 0 <= row["upper"]
