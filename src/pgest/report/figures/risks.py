"""The risk over time under each strategy of treatment."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import PercentFormatter

from pgest.report.figures.canvas import Picture, canvas, colour, label
from pgest.report.intervals import intervals_name
from pgest.report.names import Names
from pgest.results.contents import Results

LINES = ("--", "-")  # so that the strategies differ in grey too


def risk_curves(results: Results) -> Iterator[Picture]:
    fit, method = results.fit, results.leading_method
    names = Names(fit)
    if not (curves := names.wording.risk_curves):
        return
    rows = {row["term"]: row for row in results.inference[method]["curves"]} if method else {}
    figure = canvas(3.6)
    axes = figure.subplots()
    for j, (strategy, risks) in enumerate(curves.risks.items()):
        line = LINES[j % len(LINES)]
        axes.plot(curves.times, risks, line, color=colour(j), label=label(strategy, 72))
        if rows:
            targets = curves.targets[strategy]
            bounds = [[rows[name][key] for name in targets.values()] for key in ("lower", "upper")]
            lower, upper = np.array(bounds, dtype=float)
            axes.fill_between(list(targets), lower, upper, color=colour(j), alpha=0.18, linewidth=0)
            axes.vlines(curves.times[-1], lower[-1], upper[-1], color=colour(j), alpha=0.5)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(label(curves.axis, 70, 1))
    axes.set_ylabel(label(f"Risk of {names.outcome}", 36))
    figure.legend(loc="outside upper center", ncols=1 if max(map(len, curves.risks)) > 36 else 2)
    caption = curves.caption
    if method:
        caption += (
            f" Bands are {intervals_name(results.inference[method])}, for each time on its own."
        )
    yield Picture("risk", "The risk over time", caption, figure)
