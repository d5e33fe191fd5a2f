"""A cell's measures of performance, each with its Monte Carlo error."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Json


class Measure(NamedTuple):
    """`term` is empty for a measure of the whole fit."""

    term: str
    metric: str
    value: float
    mc_error: float
    replicates: int


def measures(scores: list[Json]) -> Iterator[Measure]:
    """Over the replicates that did not fail."""
    metrics: dict[str, list[float]] = defaultdict(list)
    terms: dict[str, list[Json]] = defaultdict(list)
    for score in scores:
        for name, value in score.get("metrics", {}).items():
            metrics[name].append(value)
        for name, values in score.get("terms", {}).items():
            terms[name].append(values)
    for name, values in metrics.items():
        yield Measure("", name, *_mean(np.array(values, dtype=float)), len(values))
    for term, rows in terms.items():
        columns = {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}
        for name, (value, error) in _of_term(columns).items():
            yield Measure(term, name, value, error, len(rows))


def _of_term(columns: dict[str, Floats]) -> dict[str, tuple[float, float]]:
    error = columns["error"]
    spread = (error - error.mean()) ** 2 * len(error) / max(len(error) - 1, 1)
    found = {"bias": _mean(error), "empirical_se": _root(spread), "rmse": _root(error**2)}
    if "selected" in columns:
        found["selected"] = _mean(columns["selected"])
    if "covers" in columns:
        found["coverage"] = _mean(columns["covers"])
    if "se" in columns and np.isfinite(variance := columns["se"] ** 2).all() and spread.any():
        found["estimated_se"] = _root(variance)
        ratio = found["estimated_se"][0] / found["empirical_se"][0]
        relative = (variance / variance.mean() - spread / spread.mean()) / 2
        found["se_ratio"] = (ratio, ratio * _mean(relative)[1])
    return found


def _mean(values: Floats) -> tuple[float, float]:
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(values.mean()), float(error)


def _root(squares: Floats) -> tuple[float, float]:
    """√mean, by the delta method."""
    mean, error = _mean(squares)
    return mean**0.5, error / (2 * mean**0.5) if mean else 0.0
