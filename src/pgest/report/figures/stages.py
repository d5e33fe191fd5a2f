"""The average effect against the lag, or against the time of treatment."""

from collections.abc import Iterator

import numpy as np

from pgest.inference.regions import Region
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, finish, label
from pgest.report.figures.effects import band, effect_axis
from pgest.report.layout import percent
from pgest.results.contents import Results

MOST_TICKS = 12


def by_stage(results: Results) -> Iterator[Picture]:
    method = results.leading_method
    fit = results.model_of(method)
    if not fit.stages:
        return
    region = Region.from_json(results.inference[method]["region"]) if method else None
    weights, count = {target.name: target.weights for target in fit.targets}, len(fit.comparisons)
    figure = canvas(3.2)
    axes = figure.subplots()
    for j, one in enumerate(fit.comparisons):
        effect, lower, upper = band(
            region, np.array([weights[s.averages[j]] for s in fit.stages]), fit
        )
        x = np.arange(len(effect)) + 0.3 * ((j + 0.5) / count - 0.5)
        name = f" {label(one.arm, 20, 1)} vs {label(one.against, 20, 1)}"
        axes.plot(x, effect, "o-", color=colour(j), linewidth=0.8, label=name)
        axes.vlines(x, lower, upper, color=colour(j))
    kind, every = fit.stages[0].name.partition(" ")[0], -(-len(fit.stages) // MOST_TICKS)
    names = [label(stage.name.partition(" ")[2], 12, 1) for stage in fit.stages[::every]]
    axes.set_xticks(range(0, len(fit.stages), every), names)
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_xlabel("Lag, in time steps" if kind == "lag" else "Time of the treatment")
    axes.set_ylabel(label(effect_axis(fit), 32))
    if count > 1:
        figure.legend(loc="outside upper center", ncols=3)
    caption = "The average effect of one visit's treatment, with none after it."
    if method:
        caption += f" Bars are {percent(results.inference[method]['level'])} intervals by {method}."
    yield finish(figure, kind, f"The effect by {kind}", caption)
