"""Contours of what a missing confounder of each strength could leave of the average effect."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pgest.arrays import Floats, Json
from pgest.errors import some
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, label
from pgest.report.layout import number, percent
from pgest.report.sensitivity import lead_row
from pgest.results.contents import Results
from pgest.sensitivity.bounds import Bounds, Gain, Strength

POINTS, CONTOURS = 121, 8
ROOM = 1.8  # the axes reach so many times as far as the furthest mark
MOST_SHARE = 0.99


def contours(results: Results) -> Iterator[Picture]:
    if not (found := results.sensitivity):
        return
    row = lead_row(found)
    if row["robustness_value"] is None and row["e_value"] is None:
        return
    figure = canvas(4.6)
    draw = _draw_bounds if found["analysis"] == "bounds" else _draw_ratios
    caption = draw(figure.subplots(), found, row)
    figure.legend(loc="outside upper center", ncols=2)
    yield Picture("sensitivity", "How strong a missing confounder must be", caption, figure)


def _draw_bounds(axes: Any, found: Json, row: Json) -> str:
    stored = found["bounds"][row["term"]]
    bounds = Bounds(**{key: np.nan if value is None else value for key, value in stored.items()})
    value = row["robustness_value"]
    marks = {"robustness value": Strength(value, value)}
    if row["bound_lower"] is not None:
        marks["the strength in the table"] = Strength(row["outcome_share"], row["treatment_share"])
    if benchmark := found["benchmark"]:
        gain = next(one for one in benchmark["gains"] if one["term"] == row["term"])
        name = label(f"as strong as {some(benchmark['covariates'])}", 44, 1)
        as_strong = Gain(gain["outcome_share"], gain["treatment_share"]).times(1)
        if np.max(as_strong) < 1:  # which it is not if either is NaN
            marks[name] = as_strong
    reach = min(max(ROOM * float(np.max(list(marks.values()))), 0.01), MOST_SHARE)
    grid = reach * np.linspace(0, 1, POINTS) ** 2  # the contours bend most near the axes
    factor, side = Strength(grid[:, None], grid).factor, bounds.toward_zero
    _draw_levels(axes, grid, bounds.bound(factor, side), 0)
    _draw_edge(axes, grid, bounds.bound(factor, side), 0, "solid", "the estimate reaches 0")
    doubt = f"its {percent(found['level'])} interval reaches 0"
    _draw_edge(axes, grid, bounds.limit(factor, side), 0, "dashed", doubt)
    for (name, mark), shape, size in zip(marks.items(), "Dox", (6, 6, 9), strict=False):
        if min(mark) >= 0 and max(mark) <= reach:
            at = (mark.treatment_share, mark.outcome_share)
            axes.plot(*at, shape, markersize=size, color=colour(0), label=name, clip_on=False)
    for axis, role in ((axes.xaxis, "treatment"), (axes.yaxis, "outcome")):
        axis.set_major_formatter(PercentFormatter(1))
        axis.set_label_text(f"Share of the {role}'s remaining variance")
    return (
        f"The {row['term']} is {number(row['estimate'], 3)}. Each contour is what is left of it, "
        "at worst, beside a confounder that explains these shares."
    )


def _draw_ratios(axes: Any, found: Json, row: Json) -> str:
    value, ratio = row["e_value"], row["risk_ratio"]
    grid = 1 + max(ROOM * value - 1, 1) * np.linspace(0, 1, POINTS) ** 2
    bias = _bias_factor(grid[:, None], grid)
    left = ratio / bias if ratio > 1 else ratio * bias
    _draw_levels(axes, grid, left, 1)
    _draw_edge(axes, grid, left, 1, "solid", "the estimate reaches 1")
    if limit := row["e_value_interval"]:
        doubt = f"its {percent(found['level'])} interval reaches 1"
        _draw_edge(axes, grid, bias, _bias_factor(limit, limit), "dashed", doubt)
    axes.plot(value, value, "D", color=colour(0), label="E-value", clip_on=False)
    axes.set_xlabel("The confounder's risk ratio with the treatment")
    axes.set_ylabel("The confounder's risk ratio with the outcome")
    return (
        f"The {row['term']} stands for a risk ratio of {number(ratio, 3)}. Each contour is what is "
        "left of that, at worst, beside a confounder with these risk ratios."
    )


def _bias_factor(with_outcome: Any, with_treatment: Any) -> Any:
    return with_outcome * with_treatment / (with_outcome + with_treatment - 1)


def _draw_levels(axes: Any, grid: Floats, values: Floats, nothing: float) -> None:
    """Round levels of `values` (m, m) over `grid` (m,), but for that of no effect."""
    inner = values[: 9 * POINTS // 10, : 9 * POINTS // 10]  # a share near 1 has no bound
    ticks = np.asarray(MaxNLocator(CONTOURS).tick_values(inner.min(), inner.max()))
    levels = ticks[np.abs(ticks - nothing) > np.diff(ticks)[0] / 2]
    lines = axes.contour(grid, grid, values, levels, colors=GREY, linewidths=0.7, linestyles="-")
    axes.clabel(lines, fmt="%g", fontsize=8)


def _draw_edge(axes: Any, grid: Floats, values: Floats, at: float, style: str, name: str) -> None:
    if values.min() < at - 1e-12 and at + 1e-12 < values.max():
        axes.contour(grid, grid, values, [at], colors=colour(1), linestyles=style)
        axes.plot([], [], color=colour(1), linestyle=style, label=name)
