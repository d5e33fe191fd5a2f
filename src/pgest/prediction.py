"""The effect, its interval and the recommended arm for new rows, from a stored fit alone."""

import math
import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pgest.analysis import Analysis
from pgest.arrays import Bools, Floats
from pgest.caveats import Caveat, attempt, collected, warn
from pgest.data.column import read_columns
from pgest.data.files import Source, frame_source, open_source
from pgest.data.files.source import folded
from pgest.data.files.wide import WideSource, has_parts
from pgest.data.new_rows import new_rows, stages_of_rows, steps_of_rows
from pgest.data.opening import Data, expected_names
from pgest.engine.record import FitRecord
from pgest.engine.row_effects import RowEffects
from pgest.errors import InputError, some
from pgest.inference.regions import Region
from pgest.spec.sections import METHOD_ALIASES, DataFile
from pgest.terms.design import Design

ROWS_AT_ONCE = 20_000
BOUNDS = ("effect", "lower", "upper")
FAR = 10  # standard deviations
EVERY_CANDIDATE = ("onestep-full", "onestep-lasso", "onestep-dantzig", "simultaneous")
BAND = (
    "The band holds all at once for the terms, and not for these rows. Each row has the interval "
    "that the band gives the main effect, which is wider than one row alone would need."
)


class Prediction(NamedTuple):
    """`table` has a row for each of the data's, in their order. `about` says how to read it."""

    table: dict[str, Any]
    method: str | None
    about: list[str]
    warnings: list[Caveat]


def predict(analysis: Analysis, data: Data, method: str | None = None) -> Prediction:
    """By a `method` that has been run on the fit: by default, the spec's first."""
    method = _stored_method(analysis, method)
    with collected() as warnings:
        table = _table(analysis, data, method)
    return Prediction(table, method, _about(analysis, method), warnings)


def _table(analysis: Analysis, data: Data, method: str | None) -> dict[str, Any]:
    spec, results, fit = analysis.spec, analysis.results, analysis.results.model_of(method)
    source = _open(analysis, data)
    region = Region.from_json(results.inference[method]["region"]) if method else None
    if spec.needs.in_stages:
        return _by_own_stage(fit, source, region, method)
    return _effects(fit, source, region, method)


def _by_own_stage(
    fit: FitRecord, source: Source, region: Region | None, method: str | None
) -> dict[str, Any]:
    """Each row is judged by its own stage's rule, and needs only what that rule uses."""
    steps = stages_of_rows(fit.spec, fit.data, source)
    table: dict[str, Any] = {key: np.full(len(steps), np.nan) for key in BOUNDS}
    table |= {key: np.full(len(steps), None) for key in ("recommended", "method", "stage")}
    available = _column_or(fit.data.columns.get("availability"), source, 1) != 0
    shared = _column_or(fit.data.columns.get("propensity.column"), source, 0.5)
    for stage in fit.stages:
        own_column = fit.data.columns.get(f"propensity.column at {stage.name}")
        known = _column_or(own_column, source, 0.5) if own_column else shared
        is_open = available & ~np.isin(known, (0, 1))
        if not (wanted := (steps == stage.step) & is_open).any():
            continue
        data = replace(fit.data, treatment=replace(fit.data.treatment, dose=stage.dose))
        own = replace(fit, data=data, comparisons=list(stage.comparisons), stages=[])
        with attempt(f"At {stage.name}: "):
            found = _effects(own, source, region, method, wanted)
        found["stage"] = [stage.name.partition(" ")[2]] * len(steps)
        for name, values in found.items():
            column = table.setdefault(name, np.full(len(steps), np.nan))
            column[wanted] = np.array(values, dtype=column.dtype)[wanted]
    if idle := sum(stage is None for stage in table["stage"]):
        warn(
            "no-prediction",
            f"{idle:,} rows are at no stage that has a rule, or have no choice there.",
        )
    return {name: x.tolist() if x.dtype == object else x for name, x in table.items()}


def _column_or(name: str | None, source: Source, otherwise: float) -> Floats:
    """(N,), or (1,) if the new rows lack the column."""
    if name is None or folded(name) not in map(folded, source.columns):
        return np.array([otherwise])
    return next(read_columns(source, [source.resolve(name, "the fit")])).numbers()


def _effects(
    fit: FitRecord,
    source: Source,
    region: Region | None,
    method: str | None,
    wanted: Bools | None = None,
) -> dict[str, Any]:
    spec, compared = fit.spec, fit.comparisons
    if region is not None and len(compared) > 1:
        # The data choose which arm's interval is shown, so all of them must hold at once.
        region = replace(region, level=1 - (1 - region.level) / len(compared))
    rows = new_rows(spec, fit.data, source, _used_columns(fit, region), wanted)
    steps, is_whole = np.zeros(len(rows), dtype=int), np.isfinite(rows).all(axis=1)
    if fit.stages and fit.stages[0].step is not None:
        steps = steps_of_rows(spec, fit.data, source, len(rows))
    whole, columns = np.flatnonzero(is_whole), dict[str, Floats]()
    for at in np.split(whole, range(ROWS_AT_ONCE, len(whole), ROWS_AT_ONCE)):
        for name, values in _columns(RowEffects(fit, rows[at], steps[at]), region).items():
            columns.setdefault(name, np.full(len(rows), np.nan))[at] = values
    if untimed := int((is_whole & np.isnan(columns["effect"])).sum()):
        warn(
            "no-prediction",
            f"{untimed:,} rows have no time at which the fit has an effect, so they have only the "
            "columns of each time.",
        )
    table: dict[str, Any] = {key: columns.pop(key) for key in BOUNDS}
    effect, lower, upper = table.values()
    table["recommended"] = _recommended(fit, columns.pop("recommended"))
    table["method"] = [method] * len(rows)
    if spec.ratio:
        with np.errstate(over="ignore"):
            ratios = np.exp([effect, lower, upper])
        table |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
    table |= columns
    if aside := fit.data.set_aside:
        warn(
            "modifiers-set-aside",
            f"The fit set aside {some(aside)}. The data do not support the effect that is given "
            "for a row with such a value, or with a level that one arm lacked.",
        )
    if far := _far_outside(fit, rows[whole]):
        warn(
            "extrapolation",
            f"In {far:,} rows a modifier is far outside the fitted data, so the effect there is an "
            "extrapolation.",
        )
    if method is None:
        warn(
            "no-interval",
            "The fit holds no inference, so there are no intervals. Run `pgest infer`.",
        )
    elif unsupported := int((np.isnan(lower) & ~np.isnan(effect)).sum()):
        warn(
            "no-interval",
            f"Too few subjects inform the effect in {unsupported:,} rows, which have no interval.",
        )
    return table


def _columns(effects: RowEffects, region: Region | None) -> dict[str, Floats]:
    """The numbers of some rows. `recommended` is a dose, or a comparison's position, or −1."""
    fit, everyone = effects.fit, np.arange(len(effects.rows))
    # The recommendation is the selected model's, so the one-step methods do not change it.
    benefits, doses = effects.choice()
    best, arms = benefits.argmax(axis=1), [one.arm for one in fit.comparisons]
    found = np.array([_intervals(region, effects.leading(j, doses), fit) for j in range(len(arms))])
    columns = dict(zip(BOUNDS, found[best, :, everyone].T, strict=True))
    is_better = benefits.max(axis=1) > 0
    columns["recommended"] = doses if fit.data.treatment.dose else np.where(is_better, best, -1.0)
    if len(arms) > 1:
        columns |= {f"effect[{arm}]": own[0] for arm, own in zip(arms, found, strict=True)}
    if not fit.stages:
        return columns
    by_lag = fit.stages[0].step is None
    if not by_lag:
        is_timed = np.isin(effects.steps, [stage.step or 0 for stage in fit.stages])
        columns = {name: np.where(is_timed, values, np.nan) for name, values in columns.items()}
    for j, arm in enumerate(arms):
        more = {s.name: effects.of(s.comparisons[j], doses) for s in fit.stages[by_lag:]}
        more |= {"total": effects.total(j, doses)} if by_lag else {}
        for name, weights in more.items():
            label = f"{arm}, {name}" if len(arms) > 1 else name
            own = zip(BOUNDS, _intervals(region, weights, fit), strict=True)
            columns |= {f"{key}[{label}]": values for key, values in own}
    return columns


def _recommended(fit: FitRecord, choices: Floats) -> list[Any]:
    """In the data's own coding."""
    treatment, compared = fit.data.treatment, fit.comparisons
    if treatment.dose:
        return [None if math.isnan(dose) else dose for dose in choices.tolist()]
    code_of = dict(zip(treatment.arms, treatment.codes, strict=True))
    arms = _as_coded([code_of[arm] for arm in (*(c.arm for c in compared), compared[0].against)])
    return [None if math.isnan(j) else arms[int(j)] for j in choices.tolist()]


def _used_columns(fit: FitRecord, region: Region | None) -> Bools:
    """The modifiers' columns that move an effect or its interval."""
    moves = fit.effects != 0
    if region is not None:
        whole = replace(region, support=None).intervals(np.eye(len(moves)), tests=False)
        moves |= np.nan_to_num(whole[:4]).any(axis=0)
    unit = np.eye(len(fit.data.designs["modifiers"]["columns"]))
    compared = [*fit.comparisons, *(one for stage in fit.stages for one in stage.comparisons)]
    return np.any([one.weights(unit, len(moves))[:, moves].any(axis=1) for one in compared], axis=0)


def _far_outside(fit: FitRecord, rows: Floats) -> int:
    """Of the standardized `rows` (N, k). An indicator is never outside, however rare it is."""
    design = Design.from_json(fit.data.designs["modifiers"])
    is_indicator = np.isin(np.round(rows * design.scale + design.center, 9), (0, 1))
    return int(((np.abs(rows) > FAR) & ~is_indicator).any(axis=1).sum())


def _intervals(region: Region | None, weights: Floats, fit: FitRecord) -> Floats:
    """(3, N): the method's estimate, and its two bounds."""
    if region is None or not len(weights):
        return np.outer([1, np.nan, np.nan], weights @ fit.effects)
    found = region.intervals(weights, tests=False)
    return np.stack([found.estimate, found.lower, found.upper])


def _stored_method(analysis: Analysis, wanted: str | None) -> str | None:
    stored = analysis.results.inference
    if wanted is None:
        return next((m for m in (*analysis.spec.inference.methods, *stored) if m in stored), None)
    if (method := METHOD_ALIASES.get(wanted, wanted)) not in stored:
        raise InputError(
            f"The fit holds no inference by '{wanted}'. It has: {', '.join(stored) or 'none'}.",
            f"Run `pgest infer --method {wanted}` first, or name one of those.",
        )
    return method


def _open(analysis: Analysis, data: Data) -> Source:
    """The marks of missing values are the study's. The dialect is the new file's own."""
    spec, is_old = analysis.spec, analysis.results.fit.is_first_release
    own = spec.data or DataFile()
    file = DataFile(na_values=own.na_values, default_na=own.default_na)
    if not isinstance(data, str) and not hasattr(data, "__fspath__"):
        source = frame_source(data, file)
        source.first_release = is_old
    elif os.path.abspath(data) == own.path:
        source = open_source(own, expected_names(spec), is_old)
    else:
        source = open_source(file.model_copy(update={"path": str(data)}), (), is_old)
    wide = _so_far(source, own.wide) if spec.needs.in_stages else own.wide
    wide = {name: parts for name, parts in wide.items() if has_parts(source, parts, spec.time)}
    if not wide or not spec.time:
        return source
    warn("wide-data", "The data are wide, so each of their rows gives one row for each visit.")
    source.file = source.file.model_copy(update={"wide": wide})
    return WideSource(source, spec.time)


def _so_far(source: Source, wide: dict[str, Any]) -> dict[str, Any]:
    """A wide file of patients who are part-way through need not have the later stages' columns."""
    present, found = set(map(folded, source.columns)), dict(wide)
    for name, parts in wide.items():
        if not isinstance(parts, str) and folded(name) not in present:
            own = tuple(part if part and folded(part) in present else None for part in parts)
            found[name] = own if any(own) else parts
    return found


def _as_coded(labels: list[str]) -> list[Any]:
    """Arms that are whole numbers stay numbers."""
    numeric = all(x.isascii() and x.isdecimal() and x == str(int(x[:15])) for x in labels)
    return [int(label) for label in labels] if numeric else labels


def _about(analysis: Analysis, method: str | None) -> list[str]:
    spec, fit = analysis.spec, analysis.results.fit
    compared = fit.comparisons
    arm = compared[0].arm if len(compared) == 1 else "the best other arm"
    scale = f", as a log {spec.ratio}" if spec.ratio else ""
    what = f"that of {arm} against {compared[0].against}"
    if contrast := fit.weighted_contrast:
        what = f"the contrast {contrast}"
    if after := fit.wording.after:
        what = f"that of starting at the row's time against never, after {after}"
    kind, among = "arm", ""
    if spec.needs.in_stages and len(fit.data.treatment.arms) > 2:
        what = "that of the best other arm against the stage's reference"
    if dose := fit.data.treatment.dose:
        what = "that of one unit more"
        if compared[0].square is not None:
            what = f"that of the recommended dose against {dose['reference']:g}"
        kind, among = "dose", f", from {dose['low']:g} to {dose['high']:g}"
        if spec.needs.in_stages:
            among = ", within the range that was given at that stage"
    lines = [
        f"The effect is {what}{scale}. The recommended {kind} is the one that would {spec.goal} "
        f"{spec.outcome} under the fitted model{among}."
    ]
    if fit.stages and fit.stages[0].step is None:
        lines.append(
            "The effect is at lag 0, and the recommendation follows the total of all lags."
        )
    elif fit.stages:
        lines.append("Both are for the row's own time.")
    if spec.needs.in_stages:
        lines.append("They suppose that each later stage will follow its rule.")
    elif spec.needs.later_outcomes:
        lines.append("The recommendation is for this visit alone, and plans no later treatment.")
    if method:
        stored = analysis.results.inference[method]
        lines.append(
            f"The effects and their {100 * stored['level']:g}% intervals are from {method}."
        )
        lines.append(BAND if method == "simultaneous" else stored["meaning"])
        if method in EVERY_CANDIDATE:
            lines.append(
                "These effects use every candidate, so one may have the other sign from the "
                "selected model's, which makes the recommendation."
            )
        if "model" in stored:
            lines.append("The recommendation too is from the model that those subjects chose.")
        if len(compared) > 1:
            lines.append(
                f"The best arm is chosen from {len(compared)}, which flatters its effect. Its "
                "interval is widened to allow for that."
            )
    return lines
