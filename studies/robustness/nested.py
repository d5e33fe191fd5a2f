"""The cells of `snmm` with lags, a final outcome, ratios, arms and doses, all under feedback."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from studies.designs.delayed import BEND, Delayed
from studies.robustness.cell import Cell

SPEC = {"model": "snmm", "id": "id", "time": "t", "treatment": "a", "outcome": "y"}
SPEC |= {"covariates": ["x", "l", "w", "last_w"], "modifiers": ["x", "l"], "lambda": {"n": 20}}
ARMS, DOSE = {"column": "a", "reference": "p"}, {"column": "a", "type": "dose"}


@dataclass(frozen=True)
class Blip:
    """At x = 0: the effect of a = 1 at one `time` alone, so many visits later or on the total."""

    row: str
    lag: int | None = None
    time: int = 0

    def exact(self, design: Delayed) -> float:
        return design.on_total(self.time, 0) if self.lag is None else design.blip(self.lag, 0)

    def oracle(self, design: Delayed, rng: Generator) -> float:
        untreated, treated = (self._mean(design, deepcopy(rng), dose) for dose in (0, 1))
        return math.log(treated / untreated) if design.scale < 1 else treated - untreated

    def _mean(self, design: Delayed, rng: Generator, dose: float) -> float:
        forced = tuple(dose * (np.arange(design.visits) == self.time))
        data = replace(design, dropout=False, missed=0).draw(rng, forced)
        return data.y[(data.x == 0) & (data.t == self.time + (self.lag or 0))].mean()


class Bend(Blip):
    def exact(self, design: Delayed) -> float:
        return BEND

    def oracle(self, design: Delayed, rng: Generator) -> float:
        none, one, two = (self._mean(design, deepcopy(rng), dose) for dose in (0, 1, 2))
        return (none - 2 * one + two) / 2


def nested_effects() -> Iterator[Cell]:
    final = {"outcome_at": "last", "covariates": [*SPEC["covariates"], "so_far"]}
    pooled = final | {"covariates": [*final["covariates"], "C(t)*l", "C(t)*x", "C(t)*w"]}
    log, first = {"link": "log", "lags": 1}, Blip("a[lag 1]", 1)
    kinds: dict[str, tuple[dict[str, Any], dict[str, Any], Blip]] = {
        "lags": ({}, {"lags": 2}, Blip("a[lag 2]", 2)),
        "a final outcome, pooled": ({"outcome": "pooled"}, pooled, Blip("a")),
        "a final outcome, by time": (
            {"outcome": "total"},
            final | {"by_time": True},
            Blip("a[time 1]", time=1),
        ),
        "risk ratios by lag": ({"outcome": "binary", "n": 2000}, log, first),
        "rate ratios by lag": ({"outcome": "count"}, log | {"exposure": "days"}, first),
        "three arms by lag": (
            {"treatment": "arms"},
            {"treatment": ARMS, "lags": 1},
            Blip("a[q, lag 1]", 1),
        ),
        "a dose by lag": ({"treatment": "dose"}, {"treatment": DOSE, "lags": 1}, first),
        "a quadratic dose": (
            {"treatment": "quadratic"},
            {"treatment": DOSE, "degree": 2},
            Bend("a^2", 0),
        ),
    }
    for feature, (design, keys, estimand) in kinds.items():
        for wrong in ("outcome", "propensity"):
            name = f"{feature}, with a wrong {wrong} model"
            yield Cell(
                Delayed(wrong=wrong, **design), SPEC | keys, estimand, name, wrong == "outcome"
            )
    dropout = {"lags": 1, "censoring": {"covariates": ["l", "w"]}}
    yield Cell(Delayed(dropout=True), SPEC | dropout, first, "lags, with dropout")
    yield Cell(Delayed(missed=0.1), SPEC | {"lags": 1}, first, "lags, with missed visits", False)
