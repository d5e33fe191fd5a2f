"""The effect against each modifier."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pgest.arrays import Floats
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison
from pgest.report.curves import Curve, band, curves, moves, region_of
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, label
from pgest.report.intervals import intervals_name
from pgest.report.names import Names
from pgest.report.typical import effect_notes
from pgest.results.contents import Results

PANELS = 12


def effect_axis(fit: FitRecord) -> str:
    names = Names(fit)
    if fit.spec.ratio:
        return f"Log {fit.spec.ratio} for {names.outcome}"
    return f"Effect on {names.measured_outcome}"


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
            panels[0].set_ylabel(label(effect_axis(fit), {1: 42, 2: 36, 3: 28}[across]))
        else:
            figure.supylabel(label(effect_axis(fit), 28 * down), fontsize="medium", ma="center")
        if len(compared) > 1 and not _arms_differ(fit):
            names = _arm_names(compared)
            figure.legend(panels[0].lines[: len(names)], names, loc="outside upper center", ncols=3)
        own = f"{name}-{first // PANELS + 1}" if first else name
        yield Picture(own, f"{title}, continued" if first else title, caption, figure)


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
