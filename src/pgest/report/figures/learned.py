"""The discovered shapes, and the calibration of the predicted effects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pgest.engine.record import FitRecord
from pgest.report.curves import Curve, discovered_shapes
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, label
from pgest.report.figures.effects import curve_pages, draw_curve, effect_axis
from pgest.report.layout import percent
from pgest.report.learning import ranking_sentence
from pgest.results.contents import Results


def shapes(fit: FitRecord) -> Iterator[Picture]:
    caption = (
        "What each term that the search found adds to the whole fit's effect. A product's other "
        "factors are at their largest. There are no bands, since the same data chose the shapes."
    )
    every, draw = list(discovered_shapes(fit)), partial(_draw_shape, fit)
    yield from curve_pages(fit, every, draw, "shapes", "The discovered shapes", caption)


def _draw_shape(fit: FitRecord, axes: Any, curve: Curve) -> None:
    effect = curve.rows @ fit.effects
    draw_curve(axes, curve, (effect, effect, effect), 0, 1)


def calibration(results: Results) -> Iterator[Picture]:
    if not (found := results.calibration):
        return
    names = [test["comparison"] for test in found["tests"]]
    figure = canvas(3.2)
    axes = figure.subplots()
    for j, name in enumerate(names):
        rows = [row for row in found["rows"] if row["comparison"] == name]
        keys = ("quarter", "predicted", "estimate", "lower", "upper")
        x, predicted, estimate, lower, upper = np.array([[r[k] for r in rows] for k in keys], float)
        x += 0.6 * ((j + 0.5) / len(names) - 0.5)
        axes.vlines(x, lower, upper, color=colour(j))
        axes.plot(x, estimate, "o", color=colour(j), label=f"observed, {label(name, 40, 1)}")
        axes.plot(x, predicted, "_", color="black", markersize=14, label=None if j else "predicted")
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_xticks([1, 2, 3, 4], ["1, least", "2", "3", "4, most"])
    axes.set_xlabel("Quarter of predicted benefit")
    axes.set_ylabel(label(effect_axis(results.fit), 32))
    figure.legend(loc="outside upper center", ncols=3)
    caption = f"Bars are {percent(found['level'])} intervals. {ranking_sentence(found)}"
    yield Picture(
        "calibration", "Predicted and observed effects in unseen subjects", caption, figure
    )
