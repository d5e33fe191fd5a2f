"""A fit's finding, in plain sentences and in the outcome's units."""

import math

import numpy as np

from pgest.arrays import Json
from pgest.errors import some
from pgest.report.layout import number, p_value, percent
from pgest.results.record import Results

AFTER_SELECTION = ("onestep-dantzig", "onestep-lasso", "onestep-full", "upos", "simultaneous")
SLOPES_SAID = 3


def leading_method(results: Results) -> str | None:
    """Of the methods that were run, one that is valid after selection if there is any."""
    ranked = (*AFTER_SELECTION, "sandwich", "bootstrap")
    return next((method for method in ranked if method in results.inference), None)


def finding(results: Results) -> list[str]:
    fit, method = results.fit, leading_method(results)
    inference = results.inference.get(method or "", {"terms": [], "summaries": []})
    rows = {row["term"]: row for row in (*inference["terms"], *inference["summaries"])}
    for target in fit["targets"]:
        estimate = float(np.array(fit["effects"])[target["on"]] @ target["weights"])
        rows.setdefault(target["name"], {"estimate": estimate, "lower": None, "upper": None})
    averages = [t for t in fit["targets"] if t["kind"] == "summary" and t["scale"] == "identity"]
    sentences = [
        _average(fit, one, rows[target["name"]], inference.get("level"))
        for one, target in zip(fit["comparisons"], averages, strict=True)
    ]
    sentences += _modification(fit, rows)
    if test := inference.get("joint_test"):
        sentences.append(f"A joint test of no effect modification gives p {_p(test['p_value'])}.")
    if "rule" in fit:
        sentences.append(f"To {fit['spec']['goal']} {fit['data']['outcome']}: {fit['rule']}.")
    if method:
        ignores = bool(fit["lambda"]) and method == "sandwich"
        sentences.append(f"The intervals are by {method}{', and ignore selection' * ignores}.")
    return sentences


def _average(fit: Json, comparison: Json, row: Json, level: float | None) -> str:
    family, outcome = fit["spec"]["family"], fit["data"]["outcome"]
    name = fit["data"]["treatment"]["column"]
    cause = f"{name} = {comparison['arm']}, against {comparison['against']},"
    if "duration" in fit:
        cause = f"starting {name}"
    elif fit["model"] == "msm" and fit["data"]["occasions"]["max"] > 1:
        cause = f"each visit with {name} = {comparison['arm']}"
    values = [row[key] for key in ("estimate", "lower", "upper")]
    if family == "gaussian":
        sign = -1 if row["estimate"] < 0 else 1
        change = f"{'lower' if sign < 0 else 'raise'} {outcome} by {number(abs(values[0]), 3)}"
    else:
        values = [value and math.exp(min(value, 700)) for value in values]
        what = "odds" if family == "binomial" else "rate"
        change = f"multiply the {what} of {outcome} by {number(values[0] or 1, 3)}"
    text = f"On average, {cause} is estimated to {change}"
    if "duration" in fit:
        text += f" after {fit['duration']:g} units of time"
    if level is None or row["lower"] is None or row["upper"] is None:
        return f"{text}."
    of = " for the change" * (family == "gaussian")
    interval = f"{percent(level)} interval{of}: {number(values[1], 3)} to {number(values[2], 3)}"
    unsure = ", which allows for no effect at all" * (row["lower"] <= 0 <= row["upper"])
    return f"{text} ({interval}{unsure})."


def _modification(fit: Json, rows: dict[str, Json]) -> list[str]:
    slopes = [t for t in fit["targets"] if t["modifier"]]
    if not slopes:
        return []
    if not fit["selected"]:
        return [
            "No modifier was selected, which does not show that the effect is the same for all."
        ]
    verb = (
        "was found" if fit["lambda"] and len(fit["comparisons"][0]["blocks"]) == 1 else "is allowed"
    )
    sentences = [f"The effect {verb} to differ with {some(fit['selected'])}."]
    prefix = f"{fit['data']['treatment']['column']}:"
    simple = [t for t in slopes if t["selected"] and t["name"] == prefix + t["modifier"]]
    if len(simple) == len(fit["selected"]) <= SLOPES_SAID and "duration" not in fit:
        scale = "" if fit["spec"]["family"] == "gaussian" else " on the log scale"
        changes = [
            f"by {number(rows[t['name']]['estimate'], 3)} for {t['modifier']}" for t in simple
        ]
        sentences.append(f"One unit more changes it{scale} {' and '.join(changes)}.")
    return sentences


def _p(value: float) -> str:
    return p_value(value).replace("<", "< ") if value < 0.001 else f"= {p_value(value)}"
