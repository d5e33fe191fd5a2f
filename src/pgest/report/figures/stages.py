"""The average effect against the lag, or against the time of treatment, or the dose."""

from collections.abc import Iterator

import numpy as np

from pgest.report.curves import Curve
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, finish, label
from pgest.report.figures.effects import band, draw_curve, effect_axis, region_of
from pgest.report.layout import percent
from pgest.results.contents import Results

MOST_TICKS, DOSES = 12, 60


def by_stage(results: Results) -> Iterator[Picture]:
    method = results.leading_method
    fit = results.model_of(method)
    if not fit.stages:
        return
    region = region_of(results, method)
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
    caption = "The average effect of one visit's treatment, with the reference after it."
    if method:
        caption += f" Bars are {percent(results.inference[method]['level'])} intervals by {method}."
    yield finish(figure, kind, f"The effect by {kind}", caption)


def dose_response(results: Results) -> Iterator[Picture]:
    method = results.leading_method
    fit = results.model_of(method)
    if not (dose := fit.data.treatment.dose):
        return
    region = region_of(results, method)
    doses, k, one = (
        np.linspace(dose["low"], dose["high"], DOSES),
        len(fit.effects),
        fit.comparisons[0],
    )
    at_means = np.eye(1, len(fit.data.designs["modifiers"]["columns"]))
    weights = np.outer(doses - dose["reference"], one.weights(at_means, k))
    weights += np.outer(doses**2 - dose["reference"] ** 2, one.square_weights(k))
    figure = canvas(3.2)
    axes = figure.subplots()
    draw_curve(axes, Curve("", doses, [], weights), band(region, weights, fit), 0, 1)
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_xlabel(label(fit.data.treatment.column))
    axes.set_ylabel(label(effect_axis(fit), 32))
    when = f", at {fit.stages[0].name}" if fit.stages else ""
    caption = f"Against a dose of {dose['reference']:g}{when}, with the modifiers at their means."
    yield finish(figure, "dose", "The effect of each dose", caption)
