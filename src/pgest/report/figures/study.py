"""A study's measures, cell by cell, with their Monte Carlo errors."""

import re
from collections.abc import Iterator

import numpy as np

from pgest.arrays import Json
from pgest.report.figures.canvas import Picture, canvas, colour, label, rows_axis
from pgest.report.study_summary import varying_labels

OF_THE_FIT = ("EXACT", "error_rate", "error", "excess", "FCR", "joint_coverage", "power", "length")
OF_A_TERM = ("bias", "coverage")
MOST_CELLS = 120


def study_figures(summary: Json) -> Iterator[Picture]:
    measures = [(cell, measure) for cell in summary["cells"] for measure in cell["measures"]]
    first = next((measure["term"] for _, measure in measures if measure["term"]), None)
    for term, metric in [*(("", m) for m in OF_THE_FIT), *((first, m) for m in OF_A_TERM)]:
        found = [(cell, m) for cell, m in measures if (m["term"], m["metric"]) == (term, metric)]
        if found:
            yield _dots(found, f"{metric} of {term}" if term else metric.replace("_", " "), metric)


def _dots(found: list[tuple[Json, Json]], title: str, metric: str) -> Picture:
    shown = found[:MOST_CELLS]
    keys = [*varying_labels([cell for cell, _ in found]), "method"]
    labels = [
        label(", ".join(_said(k, c["labels"][k]) for k in keys if c["labels"].get(k, "") != ""), 48)
        for c, _ in shown
    ]
    figure = canvas(0.9 + len(shown) * (0.36 if any("\n" in text for text in labels) else 0.2))
    axes = figure.subplots()
    value, error = np.array([[m["value"], m["mc_error"]] for _, m in shown], dtype=float).T
    y = np.arange(len(shown))
    axes.hlines(y, value - 2 * error, value + 2 * error, color=colour(0))
    axes.plot(value, y, "o", color=colour(0), markersize=4)
    rows_axis(axes, labels)
    axes.set_xlabel(label(title, 50, 1))
    caption = "Bars are two Monte Carlo errors on each side."
    if len(found) > len(shown):
        caption += f" These are the first {len(shown)} cells."
    return Picture(re.sub("_", "-", metric.lower()), title[0].upper() + title[1:], caption, figure)


def _said(key: str, value: object) -> str:
    return str(value) if key in ("design", "spec", "method") else f"{key} {value}"
