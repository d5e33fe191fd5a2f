"""The coefficients and the criterion along the grid of λ."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pgest.report.figures.canvas import COLOURS, GREY, Picture, canvas, colour, label, log_x
from pgest.report.figures.forest import step_of
from pgest.report.names import Names
from pgest.results.contents import Results


def lambda_path(results: Results) -> Iterator[Picture]:
    fit, path = results.fit, results.tables["path"]
    lambdas = np.array(path["lambda"], dtype=float)
    if (on := lambdas > 0).sum() < 2 or fit.lambda_ is None or not fit.criterion:
        return
    terms = [target for target in fit.targets if target.kind == "term"]
    values = np.array(results.tables["path-coefficients"]["estimate"], dtype=float)
    values = values.reshape(len(lambdas), len(terms))
    stages = np.array(path.get("stage_number", np.zeros(len(lambdas))))
    on &= stages == stages[0]
    moves = np.ptp(values[on], axis=0) != 0 if stages[0] else [True] * len(terms)
    terms, values = list(compress(terms, moves)), values[:, moves]
    lines = [(t, values[:, j] * step_of(fit, t)) for j, t in enumerate(terms) if t.modifier]
    chosen = int(np.abs(lambdas - fit.lambda_).argmin())
    lines.sort(key=lambda line: (not line[0].selected, -abs(line[1][chosen])))
    figure, names = canvas(4.8), Names(fit)
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 2])
    for rank, (target, line) in enumerate(lines):
        if target.selected and rank < len(COLOURS):
            top.plot(
                lambdas[on],
                line[on],
                color=colour(rank),
                label=f" {label(names.term(target.name), 38, 1)}",
            )
        else:
            shade = "#707070" if target.selected else "#cccccc"
            top.plot(lambdas[on], line[on], color=shade, linewidth=0.8, zorder=1)
    criterion = np.array(path[fit.criterion], dtype=float)
    bottom.plot(lambdas[on], criterion[on], ".-", color=colour(0), markersize=3)
    log_x(bottom)
    if fit.lambda_:
        for axes in (top, bottom):
            axes.axvline(fit.lambda_, color=GREY, linestyle="--", linewidth=1)
    top.set_ylabel("Change in the effect")
    bottom.set(xlabel="λ", ylabel=fit.criterion)
    if lines and lines[0][0].selected:
        figure.legend(
            loc="outside upper center",
            ncols=2 if any(len(names.term(t.name)) > 12 for t, _ in lines) else 4,
        )
    caption = (
        "Above, each modifier's coefficient for one standard deviation, or from 0 to 1; pale lines "
        "were not selected. Below, the criterion, with gaps where a fit did not converge. The "
        f"dashed line is the chosen λ, {fit.lambda_:.3g}."
    )
    if stages[0]:
        caption += f" This is the path of {fit.stages[int(stages[0]) - 1].name}."
    yield Picture("path", "The path and the criterion", caption, figure)
