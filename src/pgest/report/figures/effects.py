"""The forest plot, and the effect against each modifier."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pgest.arrays import Floats, Json
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison, Target
from pgest.inference.sandwich import VARIANCES
from pgest.report.curves import Curve, band, curves, moves, region_of
from pgest.report.figures.canvas import GREY, MARKERS, Picture, canvas, colour, label, rows_axis
from pgest.report.intervals import KINDS, intervals_name
from pgest.report.layout import marked, number, percent
from pgest.report.names import Names, names_of
from pgest.report.typical import effect_notes
from pgest.results.contents import Results

MOST_ROWS = 30  # beyond this, the forest plot leaves out what was not selected
PANELS = 12


def effect_axis(fit: FitRecord) -> str:
    names = Names(fit)
    if fit.spec.ratio:
        return f"Log {fit.spec.ratio} for {names.outcome}"
    return f"Effect on {names.measured_outcome}"


def _column_of(fit: FitRecord, target: Target) -> int:
    """Its place in the modifiers' design."""
    columns = fit.data.designs["modifiers"]["columns"]
    named = [j for j, name in enumerate(columns) if target.name.endswith(f":{name}")]
    return max(named, key=lambda j: len(columns[j]), default=0)


def step_of(fit: FitRecord, target: Target) -> float:
    """The change in a modifier that a figure shows: one standard deviation, or 0 to 1."""
    design, column = fit.data.designs["modifiers"], _column_of(fit, target)
    center, scale = design["center"][column], design["scale"][column]
    return 1.0 if math.isclose(scale**2, center * (1 - center), rel_tol=1e-6) else float(scale)


def _row_name(fit: FitRecord, names: Names, target: Target, step: float) -> str:
    name = names.modifier(marked(target.name, target.selected))
    if step == 1:
        return name
    column = fit.data.designs["modifiers"]["columns"][_column_of(fit, target)]
    return f"{name} (per {names.amount(number(step, 3), column)})"


def forest(results: Results) -> Iterator[Picture]:
    fit, series = results.fit, _series(results)
    targets = [t for t in fit.targets if any(t.name in rows for rows in series.values())]
    kinds = ("summary",) if fit.spec.ratio else ("summary", "derived")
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
    steps = [1.0] * len(effects) + [step_of(fit, t) for t in modifiers]
    names = names_of(results)
    labels = [label(_row_name(fit, names, *row), 34, 3) for row in zip(shown, steps, strict=True)]
    lines = 1 + max(text.count("\n") for text in labels)
    figure = canvas(1.2 + len(shown) * max(0.08 + 0.15 * lines, 0.1 + 0.085 * len(series)))
    axes = figure.subplots()
    for j, (name, rows) in enumerate(series.items()):
        found = [rows.get(t.name, {}) for t in shown]
        keys = ("estimate", "lower", "upper")
        values = np.array([[row.get(key) for row in found] for key in keys], dtype=float) * steps
        y = np.arange(len(shown)) + 0.8 * ((j + 0.5) / len(series) - 0.5)
        axes.hlines(y, values[1], values[2], color=colour(j), linewidth=1.3)
        axes.plot(
            values[0], y, MARKERS[j % len(MARKERS)], color=colour(j), markersize=4, label=name
        )
    rows_axis(axes, labels)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_xlabel(label(effect_axis(fit), 48))
    figure.legend(loc="outside upper center", ncols=3)
    caption = "Estimates and intervals, by method."
    if modifiers:
        caption += " A modifier's row is the change in the effect for one standard deviation of it"
        per_time = ", for each unit of time since the start" if fit.wording.after else ""
        caption += f", or from 0 to 1{per_time}."
    if len(fit.comparisons[0].blocks) > 1:
        caption += " A row that names one arm is the change in that arm's own outcome."
    if "split" in results.inference:
        caption += " The split-sample model has its own terms, of which only these are drawn."
    if not all(t.selected for t in shown):
        caption += " † Not selected."
    yield Picture("forest", "The estimates side by side", caption, figure)


def against_modifiers(results: Results) -> Iterator[Picture]:
    method = results.leading_method
    fit = results.model_of(method)
    region = region_of(results, method)
    compared, every = {"": fit.comparisons}, list(curves(fit))
    if fit.stages:
        compared = {stage.name: list(stage.comparisons) for stage in fit.stages}
        every = [
            curve._replace(title=", ".join(filter(None, [stage.name, curve.title])))
            for stage in fit.stages
            for curve in every
            if any(moves(fit, one, curve) for one in stage.comparisons)
        ]
    said = effect_notes(results, fit)
    if method:
        marks = {"Bars" if curve.labels else "Bands": None for curve in every}
        said.append(
            f"{' and '.join(marks).capitalize()} are {intervals_name(results.inference[method])}."
        )
    if not all(curve.labels for curve in every):
        said.append("A line spans about the middle 95% of the modifier's values.")

    def draw(axes: Any, curve: Curve) -> None:
        own = next(
            own
            for name, own in compared.items()
            if f"{curve.title},".startswith(f"{name}," * bool(name))
        )
        for j, one in enumerate(own):
            weights = one.weights(curve.rows, len(fit.effects))
            draw_curve(axes, curve, band(region, weights, fit), j, len(own))
        if _arms_differ(fit):
            axes.legend(axes.lines[: len(own)], _arm_names(own), fontsize=7)

    title = "The effect against each modifier"
    if len({curve.variable for curve in every}) == 1:
        names = Names(fit)
        title = f"The effect of {names.treatment}, by {names.variable(every[0].variable)}"
    yield from curve_pages(fit, every, draw, "effect", title, " ".join(said))


def _arm_names(compared: Sequence[Comparison]) -> list[str]:
    return [f" {label(one.arm, 20, 1)} vs {label(one.against, 20, 1)}" for one in compared]


def _arms_differ(fit: FitRecord) -> bool:
    return len({tuple(_arm_names(stage.comparisons)) for stage in fit.stages}) > 1


def curve_pages(
    fit: FitRecord,
    every: Sequence[Curve],
    draw: Callable[[Any, Curve], None],
    name: str,
    title: str,
    caption: str,
) -> Iterator[Picture]:
    """A panel for each curve, on as many pages as they need."""
    compared = fit.comparisons
    for first in range(0, len(every), PANELS):
        page = every[first : first + PANELS]
        across = min(len(page), 2 if len(page) == 4 else 3)
        down = math.ceil(len(page) / across)
        figure = canvas(0.8 + down * {1: 2.9, 2: 2.2, 3: 1.9}[across])
        panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
        for axes, curve in zip(panels, page, strict=False):
            draw(axes, curve)
            axes.set_title(label(curve.title, 72 // across, 3), fontsize=8)
            axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
            axes.set_xlabel(label(curve.name, 69 // across))
        for axes in panels[len(page) :]:
            axes.remove()
        if down == 1:
            panels[0].set_ylabel(label(effect_axis(fit), 42 if across == 1 else 28))
        else:
            figure.supylabel(label(effect_axis(fit), 28 * down), fontsize="medium", ma="center")
        if len(compared) > 1 and not _arms_differ(fit):
            names = _arm_names(compared)
            figure.legend(panels[0].lines[: len(names)], names, loc="outside upper center", ncols=3)
        own = f"{name}-{first // PANELS + 1}" if first else name
        yield Picture(own, f"{title}, continued" if first else title, caption, figure)


def _series(results: Results) -> dict[str, dict[str, Json]]:
    """Each method's rows by term, and each further variance's."""
    series = {}
    for method, found in results.inference.items():
        name = f"{KINDS[method]}, {percent(found['level'])}"
        series[name] = [*found["terms"], *found["summaries"]]
        for variance, rows in found["variances"].items():
            if variance in VARIANCES and variance != found["variance"]:
                series[f"{KINDS[method]}, {variance} variance"] = rows
    return {name: {row["term"]: row for row in rows} for name, rows in series.items()}


def draw_curve(
    axes: Any, curve: Curve, band: tuple[Floats, Floats, Floats], j: int, count: int
) -> None:
    effect, lower, upper = band
    if not curve.labels:
        axes.plot(curve.x, effect, color=colour(j))
        axes.fill_between(curve.x, lower, upper, color=colour(j), alpha=0.18, linewidth=0)
        axes.locator_params(axis="x", nbins=8 // axes.get_gridspec().ncols + 1)
        axes.margins(x=0)
        return
    x = np.arange(len(effect)) + 0.5 * ((j + 0.5) / count - 0.5)
    axes.plot(x, effect, "o", color=colour(j), markersize=4)
    axes.vlines(x, lower, upper, color=colour(j))
    every = math.ceil(len(x) / 12)
    names = [label(text, 14, 1) for text in curve.labels[: len(x) : every]]
    axes.set_xticks(range(0, len(x), every), names, rotation=60 * (sum(map(len, names)) > 20))
    axes.set_xlim(-0.5, len(x) - 0.5)
