"""The average effect against the lag, or against the time of treatment, or the dose."""

from collections.abc import Iterator

import numpy as np

from pgest.arrays import Floats
from pgest.report.curves import Curve, band, region_of
from pgest.report.figures.canvas import GREY, Picture, canvas, colour, label
from pgest.report.figures.effects import draw_curve, effect_axis
from pgest.report.intervals import intervals_name
from pgest.report.names import Names
from pgest.results.contents import Results

MOST_TICKS, DOSES = 12, 60
AXES = {"lag": "Lag, in time steps", "time": "Time of the treatment", "stage": "Stage"}


def by_stage(results: Results) -> Iterator[Picture]:
    method = results.leading_method
    fit = results.model_of(method)
    if not fit.stages:
        return
    region = region_of(results, method)
    weights = {target.name: target.weights for target in fit.targets}
    series: dict[tuple[str, str], dict[int, Floats]] = {}  # a regime's stages may differ in arms
    for at, stage in enumerate(fit.stages):
        for one, average in zip(stage.comparisons, stage.averages, strict=True):
            series.setdefault((one.arm, one.against), {})[at] = weights[average]
    figure, count = canvas(3.2), len(series)
    axes = figure.subplots()
    for j, ((arm, against), own) in enumerate(series.items()):
        effect, lower, upper = band(region, np.array(list(own.values())), fit)
        x = np.array(list(own)) + 0.3 * ((j + 0.5) / count - 0.5)
        name = f" {label(arm, 20, 1)} vs {label(against, 20, 1)}"
        axes.plot(x, effect, "o-", color=colour(j), linewidth=0.8, label=name)
        axes.vlines(x, lower, upper, color=colour(j))
    kind, every = fit.stages[0].name.partition(" ")[0], -(-len(fit.stages) // MOST_TICKS)
    names = [label(stage.name.partition(" ")[2], 12, 1) for stage in fit.stages[::every]]
    axes.set_xticks(range(0, len(fit.stages), every), names)
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_xlabel(AXES[kind])
    axes.set_ylabel(label(effect_axis(fit), 32))
    if count > 1:
        figure.legend(loc="outside upper center", ncols=3)
    after = "each later stage's rule" if fit.spec.needs.in_stages else "the reference"
    caption = f"The average effect of one visit's treatment, with {after} after it."
    if method:
        caption += f" Bars are {intervals_name(results.inference[method])}."
    yield Picture(kind, f"The effect by {kind}", caption, figure)


def dose_response(results: Results) -> Iterator[Picture]:
    method = results.leading_method
    fit = results.model_of(method)
    if not (dose := fit.data.treatment.dose):
        return
    region, dose = region_of(results, method), (fit.stages and fit.stages[0].dose) or dose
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
    names = Names(fit)
    axes.set_xlabel(label(names.measured(names.treatment_column), 70))
    axes.set_ylabel(label(effect_axis(fit), 32))
    when = f", at {fit.stages[0].name}" if fit.stages else ""
    caption = f"Against a dose of {dose['reference']:g}{when}, with the modifiers at their means."
    yield Picture("dose", "The effect of each dose", caption, figure)
