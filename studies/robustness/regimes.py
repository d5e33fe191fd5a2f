"""The cells of `regime`: the first stage's effect, whatever the later ones are, and the values."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.stats import norm

from pgest.simulation.designs import regime
from studies.designs.stages import Choices, Stages
from studies.robustness.cell import Cell

FIRST = "a[stage 1]"
QUICK = {"folds": 2, "lambda": {"n": 20}}


@dataclass(frozen=True)
class FirstEffect:
    """At x1 = x2 = 0, with the best treatment afterwards. Those two have mean 0."""

    row: str = FIRST

    def exact(self, design: Stages) -> float:
        return regime.FIRST[""]

    def oracle(self, design: Stages, rng: Generator) -> float:
        return _mean_outcome(design, deepcopy(rng), 1, None) - _mean_outcome(design, rng, 0, None)


@dataclass(frozen=True)
class NeverTreated:
    row: str = "never treat"

    def exact(self, design: Stages) -> float:
        """Each blip is then normal, and its regret is E max(0, blip)."""
        first, later = (design.parameters.blip(stage) for stage in (0, 1))
        spreads = np.hypot(first["x1"], first["x2"]), abs(later["x1"]) * np.hypot(1, 0.4)
        return regime.BEST_VALUE - sum(map(_positive_part, (first[""], later[""]), spreads))

    def oracle(self, design: Stages, rng: Generator) -> float:
        return _mean_outcome(design, rng, 0, 0)


@dataclass(frozen=True)
class FirstChoice:
    """The mean effect of the arm q, or the dose's square, at the first stage."""

    row: str

    def exact(self, design: Choices) -> float:
        return 0.5 if design.treatment == "arms" else -0.25

    def oracle(self, design: Choices, rng: Generator) -> float:
        none, one, two = (design.draw(deepcopy(rng), first).y.mean() for first in (0, 1, 2))
        return one - none if design.treatment == "arms" else (none - 2 * one + two) / 2


def _positive_part(mean: float, spread: float) -> float:
    return float(mean * norm.cdf(mean / spread) + spread * norm.pdf(mean / spread))


def _mean_outcome(design: Stages, rng: Generator, first: int, later: int | None) -> float:
    """With `later` None, the later treatments are the best ones."""

    def policy(stage: int, known: dict[str, np.ndarray]) -> np.ndarray:
        if stage and later is None:
            blip = design.parameters.blip(stage)
            return 1.0 * (sum(value * known[name] for name, value in blip.items()) > 0)
        return np.full(design.n, 1.0 * (later if stage else first))

    return float(regime.follow(design.parameters, rng, policy)[0]["y"][:, -1].mean())


def regimes() -> Iterator[Cell]:
    designs = {
        "a regular second stage": Stages(),
        "a nearly tied second stage": Stages(later="nearly-tied"),
        "no second-stage effect": Stages(later="none"),
        "three stages, with the second treatment in the last blip": Stages(J=3),
        "a SMART": Stages(smart=True),
        "informative dropout": Stages(dropout=True),
    }
    for feature, design in designs.items():
        yield Cell(design, design.spec() | QUICK, FirstEffect(), feature)
    for feature in ("a regular second stage", "informative dropout"):
        design = designs[feature]
        yield Cell(design, design.spec() | QUICK, NeverTreated(), f"a fixed policy, with {feature}")
    spec = Stages().spec() | QUICK | {"covariates": ["x", "lag(x)"], "modifiers": ["x"]}
    arms, dose = {"column": "a", "reference": "p"}, {"column": "a", "type": "dose"}
    yield Cell(Choices(), spec | {"treatment": arms}, FirstChoice("a[q, stage 1]"), "three arms")
    spec |= {"treatment": dose, "degree": 2}
    yield Cell(Choices("dose"), spec, FirstChoice("a^2[stage 1]"), "a quadratic dose")
