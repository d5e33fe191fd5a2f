"""Overlap of the propensities, and balance before and after weighting."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import FuncFormatter

from pgest.arrays import Json
from pgest.engine.diagnostics import IMBALANCE
from pgest.engine.record import FitRecord
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, label, rows_axis
from pgest.report.names import Names
from pgest.results.contents import Results

MOST_TERMS = 30


def _by_arm(fit: FitRecord) -> dict[str, Json]:
    found = fit.diagnostics
    return found.get("by_arm", {fit.data.treatment.arms[1]: found} if "overlap" in found else {})


def overlap(results: Results) -> Iterator[Picture]:
    if not (arms := _by_arm(results.fit)):
        return
    across = min(len(arms), 2)
    down = math.ceil(len(arms) / across)
    figure = canvas(0.4 + 2.3 * down)
    panels = figure.subplots(down, across, squeeze=False).ravel()
    treatment = Names(results.fit).treatment
    for axes, (arm, found) in zip(panels, arms.items(), strict=False):
        for j, (side, name) in enumerate((("treated", "received it"), ("untreated", "did not"))):
            counts = (1 - 2 * j) * np.array(found["overlap"]["histogram"][side])
            centres = (np.arange(len(counts)) + 0.5) / len(counts)
            axes.bar(centres, counts, 0.92 / len(counts), color=colour(j), label=name)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):,.0f}"))
        axes.set(xlim=(0, 1), ylabel="Rows")
        axes.set_xlabel(label(f"Probability of {treatment} = {arm}", 72 // across))
    for axes in panels[len(arms) :]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    caption = "Where only one side has rows, the data cannot compare the treatments."
    if among := results.fit.wording.propensity_rows:
        caption += f" Treatment is modelled among {among}, as shown here."
    yield Picture("overlap", "Propensity overlap", caption, figure)


def balance(results: Results) -> Iterator[Picture]:
    tables = [found["balance"] for found in _by_arm(results.fit).values()]
    if not (names := list(dict.fromkeys(name for table in tables for name in table["term"]))):
        return
    both = np.zeros((2, len(names)))
    for table in tables:
        at, own = [names.index(name) for name in table["term"]], [table["before"], table["after"]]
        both[:, at] = np.maximum(both[:, at], np.abs(np.array(own, dtype=float)))
    order = np.argsort(-both.max(axis=0), kind="stable")[:MOST_TERMS]
    labels = [label(name) for name in Names(results.fit).terms(names[j] for j in order)]
    figure = canvas(1.1 + len(order) * (0.36 if any("\n" in text for text in labels) else 0.2))
    axes, y = figure.subplots(), np.arange(len(order))
    axes.plot(both[0, order], y, "o", color=colour(1), fillstyle="none", label="before weighting")
    axes.plot(both[1, order], y, "o", color=colour(0), markersize=4, label="after", clip_on=False)
    axes.axvline(IMBALANCE, color=GREY, linestyle="--", linewidth=1)
    rows_axis(axes, labels)
    axes.set_xlim(left=0)
    axes.set_xlabel("Difference between the arms, in standard deviations")
    figure.legend(loc="outside upper center", ncols=2)
    caption = f"Differences under {IMBALANCE}, the dashed line, are usually taken to be small."
    if len(tables) > 1:
        caption += " Each is the largest over the comparisons in the figure of overlap."
    if len(names) > len(order):
        caption += f" These are the worst {len(order)} of {len(names)}."
    yield Picture("balance", "Covariate balance", caption, figure)
