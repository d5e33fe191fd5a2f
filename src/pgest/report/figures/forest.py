"""The forest plot of the average effects and the modifiers, by every method."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.engine.targets import Target
from pgest.inference.sandwich import VARIANCES
from pgest.report.figures.canvas import GREY, MARKERS, Picture, canvas, colour, label, rows_axis
from pgest.report.figures.effects import effect_axis
from pgest.report.intervals import KINDS
from pgest.report.layout import NO_BREAK, number, percent
from pgest.report.names import Names, names_of
from pgest.results.contents import Results

MOST_ROWS = 30  # beyond this, it leaves out what was not selected


class _Group(NamedTuple):
    """The rows of one of the forest plot's panels, each for a change of one of the `steps`."""

    targets: list[Target]
    steps: list[float]
    axis: str


def _column_of(fit: FitRecord, target: Target) -> int:
    """Its place in the modifiers' design."""
    columns = fit.data.designs["modifiers"]["columns"]
    named = [j for j, name in enumerate(columns) if target.name.endswith(f":{name}")]
    return max(named, key=lambda j: len(columns[j]), default=0)


def step_of(fit: FitRecord, target: Target) -> float:
    """The change in a modifier that a figure shows: one standard deviation, or its two values."""
    design, column = fit.data.designs["modifiers"], _column_of(fit, target)
    if len(values := fit.data.spreads.get(design["columns"][column], {}).get("values", ())) == 2:
        return float(values[1] - values[0])
    center, scale = design["center"][column], design["scale"][column]
    return 1.0 if math.isclose(scale**2, center * (1 - center), rel_tol=1e-6) else float(scale)


def _row_name(fit: FitRecord, names: Names, target: Target, step: float) -> str:
    name = names.modifier(target.name) + f"{NO_BREAK}†" * (not target.selected)
    if step == 1:
        return name
    column = fit.data.designs["modifiers"]["columns"][_column_of(fit, target)]
    per = f"(per {names.amount(number(step, 3), column)})"
    return f"{name} {per.replace(' ', NO_BREAK)}"


def _change_axis(fit: FitRecord) -> str:
    if len(fit.comparisons[0].blocks) > 1:  # a row may be one arm's own
        return "Change, on the same scale"
    axis = effect_axis(fit)
    per_time = ", for each unit of time" if fit.wording.after else ""
    return f"Change in the {axis[0].lower()}{axis[1:]}{per_time}"


def _draw_rows(axes: Any, group: _Group, series: dict[str, dict[str, Json]]) -> None:
    """The methods that have a row share its height."""
    has_row = np.array([[t.name in rows for t in group.targets] for rows in series.values()])
    offsets = 0.8 * ((has_row.cumsum(axis=0) - 0.5) / has_row.sum(axis=0).clip(min=1) - 0.5)
    for j, (name, rows) in enumerate(series.items()):
        found = [rows.get(t.name, {}) for t in group.targets]
        keys = ("estimate", "lower", "upper")
        values = np.array([[row.get(key) for row in found] for key in keys], dtype=float)
        estimate, lower, upper = values * group.steps
        y, marker = np.arange(len(found)) + offsets[j], MARKERS[j % len(MARKERS)]
        axes.hlines(y, lower, upper, color=colour(j), linewidth=1.3)
        axes.plot(estimate, y, marker, color=colour(j), markersize=4, label=name)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.locator_params(axis="x", nbins=6)
    axes.set_xlabel(label(group.axis, 52))


def forest(results: Results) -> Iterator[Picture]:
    fit, series = results.fit, _series(results)
    targets = [t for t in fit.targets if any(t.name in rows for rows in series.values())]
    # A staged fit's derived rows are terms summed over lags, and no averages.
    kinds = ("summary",) if fit.spec.ratio or fit.stages else ("summary", "derived")
    effects = [t for t in targets if t.tested and t.scale == "identity" and t.kind in kinds]
    if series:
        effects += [Target(effect.name, np.zeros(0), "summary") for effect in fit.population]
    modifiers = [t for t in targets if t.modifier]
    if len(modifiers) > MOST_ROWS:
        modifiers = [t for t in modifiers if t.selected]
    if fit.comparisons[0].square is not None:  # a curve's terms have other units than its slope
        effects = [target for target in effects if target.kind == "summary"]
    if not (shown := effects + modifiers):
        return
    names = names_of(results)
    groups = [
        _Group(effects, [1.0] * len(effects), effect_axis(fit)),
        _Group(modifiers, [step_of(fit, t) for t in modifiers], _change_axis(fit)),
    ]
    groups = [group for group in groups if group.targets]
    labels = [
        [label(_row_name(fit, names, *row), 34, 3) for row in zip(*group[:2], strict=True)]
        for group in groups
    ]
    lines = 1 + max(text.count("\n") for own in labels for text in own)
    row_height = max(0.08 + 0.15 * lines, 0.1 + 0.085 * len(series))
    figure = canvas(0.6 + 0.6 * len(groups) + len(shown) * row_height)
    grid = {"height_ratios": list(map(len, labels)), "hspace": 0.25 / figure.get_figheight()}
    panels = figure.subplots(len(groups), gridspec_kw=grid, squeeze=False)[:, 0]
    for axes, group, own in zip(panels, groups, labels, strict=True):
        _draw_rows(axes, group, series)
        rows_axis(axes, own)
    across = 3 if max(map(len, series)) < 24 else 2
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=across)
    caption = "Estimates and intervals, by method."
    if modifiers:
        caption += " A modifier's row is the change in the effect for one standard deviation of it"
        per_time = ", for each unit of time since the start" if fit.wording.after else ""
        caption += f", or from the first of two values to the second{per_time}."
    if len(fit.comparisons[0].blocks) > 1:
        caption += " A row that names one arm is the change in that arm's own outcome."
    if "split" in results.inference:
        caption += " The split-sample model has its own terms, of which only these are drawn."
    if not all(t.selected for t in shown):
        caption += " † Not selected."
    yield Picture("forest", "The estimates side by side", caption, figure)


def _series(results: Results) -> dict[str, dict[str, Json]]:
    """Each method's rows by term, and each further variance's."""
    series = {}
    for found in results.leading_first():
        method = found["method"]
        name = f"{percent(found['level'])} {KINDS[method]}"
        if method == "sandwich" and results.was_selected:
            name += ", ignoring selection"
        series[name] = [*found["terms"], *found["summaries"]]
        for variance, rows in found["variances"].items():
            if variance in VARIANCES and variance != found["variance"]:
                series[f"{KINDS[method]}, {variance} variance"] = rows
    return {name: {row["term"]: row for row in rows} for name, rows in series.items()}
