"""The effect, its interval and the recommended arm for new rows, from a stored fit alone."""

from typing import Any, NamedTuple

import numpy as np

from pgest.analysis import Analysis, Data
from pgest.arrays import Bools, Floats
from pgest.data.files import Source, frame_source, open_source
from pgest.data.new_rows import new_rows
from pgest.errors import InputError
from pgest.inference.regions import Region
from pgest.models.targets import RATIOS
from pgest.spec.base import METHOD_ALIASES, DataFile

ROWS_AT_ONCE = 20_000


class Prediction(NamedTuple):
    """`table` has a row for each of the data's, in their order. `about` says how to read it."""

    table: dict[str, Any]
    method: str | None
    about: list[str]
    warnings: list[str]


def predict(analysis: Analysis, data: Data, method: str | None = None) -> Prediction:
    spec, results, warnings = analysis.spec, analysis.results, list[str]()
    method = _stored_method(analysis, method)
    source = _open(analysis, data, warnings)
    region = Region.from_json(results.inference[method]["region"]) if method else None
    rows = new_rows(spec, results.fit["data"], source, _used_columns(analysis, region), warnings)
    whole = np.flatnonzero(np.isfinite(rows).all(axis=1))
    compared = analysis.comparisons
    found = np.full((len(compared), 3, len(rows)), np.nan)
    for first in range(0, len(whole), ROWS_AT_ONCE):
        at = whole[first : first + ROWS_AT_ONCE]
        for own, comparison in zip(found, compared, strict=True):
            weights = comparison.weights(rows[at], len(analysis.effects))
            own[:, at] = _intervals(region, weights, analysis.effects)
    gains = np.nan_to_num(found[:, 0]) * (1 if spec.goal == "maximize" else -1)
    best = gains.argmax(axis=0)
    effect, lower, upper = found[best, :, np.arange(len(rows))].T
    arms = _as_coded([one.arm for one in compared] + [compared[0].against])
    choices = np.where(gains.max(axis=0) > 0, best, -1)
    table: dict[str, Any] = {"effect": effect, "lower": lower, "upper": upper}
    pairs = zip(choices.tolist(), np.isnan(effect).tolist(), strict=True)
    table["recommended"] = [None if lacking else arms[j] for j, lacking in pairs]
    table["method"] = [method] * len(rows)
    if spec.family in RATIOS:
        with np.errstate(over="ignore"):
            ratios = np.exp([effect, lower, upper])
        table |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
    if len(compared) > 1:
        table |= {f"effect[{c.arm}]": own[0] for c, own in zip(compared, found, strict=True)}
    if method is None:
        warnings.append("The fit holds no inference, so there are no intervals. Run `pgest infer`.")
    return Prediction(table, method, _about(analysis, method), warnings)


def _used_columns(analysis: Analysis, region: Region | None) -> Bools:
    """The modifiers' columns that move an effect or its interval."""
    moves = analysis.effects != 0
    if region is not None:
        moves = np.nan_to_num(region.intervals(np.eye(len(moves)))[:4]).any(axis=0)
    width = len(analysis.results.fit["data"]["designs"]["modifiers"]["columns"])
    return moves[: width * len(analysis.comparisons[0].blocks)].reshape(-1, width).max(axis=0)


def _intervals(region: Region | None, weights: Floats, effects: Floats) -> Floats:
    """(3, N): the estimate, and the two bounds."""
    if region is None:
        return np.outer([1, np.nan, np.nan], weights @ effects)
    found = region.intervals(weights)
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


def _open(analysis: Analysis, data: Data, warnings: list[str]) -> Source:
    if not isinstance(data, str) and not hasattr(data, "__fspath__"):
        return frame_source(data)
    # The marks of missing values are the study's. The dialect is the new file's own.
    marks = analysis.spec.data.na_values if analysis.spec.data else ()
    return open_source(DataFile(path=str(data), na_values=marks), warnings)


def _as_coded(labels: list[str]) -> list[Any]:
    """Arms that are whole numbers stay numbers."""
    numeric = all(x.isascii() and x.isdecimal() and x == str(int(x[:15])) for x in labels)
    return [int(label) for label in labels] if numeric else labels


def _about(analysis: Analysis, method: str | None) -> list[str]:
    spec, compared = analysis.spec, analysis.comparisons
    arm = compared[0].arm if len(compared) == 1 else "the best other arm"
    scale = f", as a log {RATIOS[spec.family]}" if spec.family in RATIOS else ""
    lines = [
        f"The effect is that of {arm} against {compared[0].against}{scale}. The recommended arm "
        f"is the one that would {spec.goal} {spec.outcome}."
    ]
    if method:
        stored = analysis.results.inference[method]
        lines.append(
            f"The effects and their {100 * stored['level']:g}% intervals are from {method}."
        )
        joint = "Each row's interval holds on its own."
        lines.append(joint if method == "simultaneous" else stored["meaning"])
    return lines
