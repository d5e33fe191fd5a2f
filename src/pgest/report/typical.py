"""The effect for a few typical subjects: each selected modifier's low, middle and high values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.engine.record import FitRecord
from pgest.inference.regions import Region
from pgest.report.curves import (
    Curve,
    Effect,
    band,
    curves,
    effects_of,
    has_several_modifiers,
    moves,
    region_of,
)
from pgest.report.intervals import intervals_name
from pgest.report.layout import TextTable, interval, number
from pgest.report.names import Names
from pgest.results.contents import Results


class Profile(NamedTuple):
    """`values` (3, P) are the estimate and its limits at each point, as ratios if the fit's are."""

    effect: Effect
    curve: Curve
    values: Floats


def profiles(fit: FitRecord, region: Region | None) -> Iterator[Profile]:
    pairs = list(zip(curves(fit), curves(fit, typical=True), strict=True))
    for effect in effects_of(fit):
        for whole, few in pairs:
            if len(few.x) and moves(fit, effect.comparison, whole):
                weights = effect.comparison.weights(few.rows, len(fit.effects))
                values = np.array(band(region, weights, fit))
                if region is None:
                    values[1:] = np.nan
                is_ratio = fit.spec.ratio and not fit.weighted_contrast
                yield Profile(effect, few, np.exp(values.clip(max=700)) if is_ratio else values)


def typical_table(results: Results) -> TextTable | None:
    method = results.leading_method
    fit = results.model_of(method)
    if not (found := list(profiles(fit, region_of(results, method)))):
        return None
    rows = []
    for effect, curve, values in found:
        among = ", ".join(filter(None, [effect.name, curve.name, curve.title]))
        for j, (label, (value, lower, upper)) in enumerate(
            zip(curve.labels, values.T, strict=True)
        ):
            rows.append(["" if j else among, label, number(value, 3), interval(lower, upper, 3)])
    what = "effect" if fit.weighted_contrast else fit.spec.ratio or "effect"
    title = "The effect for typical subjects"
    if method:
        title += f", with {intervals_name(results.inference[method])}"
    header = ["modifier", "value", what, "interval"][: 4 if method else 3]
    rows = [row[: len(header)] for row in rows]
    return TextTable(title, header, rows, (0, 1), _note(results, fit, found))


def _note(results: Results, fit: FitRecord, found: list[Profile]) -> str:
    names, said = Names(fit), []
    if fit.weighted_contrast:
        said.append(f"The effect is the contrast {fit.weighted_contrast}, on the model's scale.")
    elif not fit.spec.ratio:
        said.append(f"Effects are differences in {names.measured_outcome}.")
    said += effect_notes(results, fit)
    if any("low" in fit.data.spreads[one.curve.variable] for one in found):
        said.append("Low, typical and high are the rounded 2.5%, 50% and 97.5% points.")
    if np.isnan([one.values[1].max() for one in found]).any() and results.leading_method:
        said.append("An interval is missing where too few subjects inform it.")
    return " ".join(said)


def effect_notes(results: Results, fit: FitRecord) -> list[str]:
    """Which effect is shown against a modifier. `fit` is the leading method's model."""
    said, names = [], Names(fit)
    if fit.data.treatment.dose:
        where = ", at a dose of 0" if fit.comparisons[0].square is not None else ""
        said.append(f"This is the slope in {names.measured(names.treatment_column)}{where}.")
    elif cause := names.wording.cause:
        after = f", after {names.wording.after}" if fit.wording.after else ""
        said.append(f"This is the effect of {cause}{after}.")
    if has_several_modifiers(fit):
        said.append("Any other modifiers are near their medians, or at their commonest levels.")
    if fit is not results.fit:
        said.append("The model is the one that the first part of the subjects chose.")
    return said
