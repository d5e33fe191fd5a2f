"""Decisions at several stages, with one final outcome, written in terms of their regrets.

The outcome is 1, plus noise and what each stage's news adds, less each decision's regret. So the
blips are the true ones under later best treatment, and the best regime's value is 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from pgest.analysis import Analysis
from pgest.arrays import Floats, Json
from pgest.simulation.designs.base import (
    PANEL_ROLES,
    Columns,
    Design,
    PanelParameters,
    Simulated,
    Subjects,
    draw_logistic,
    until_dropout,
)

BEST_VALUE, TEST_SIZE = 1.0, 10_000
LAST = "lag(a)"
Blip = dict[str, float]  # by modifier, with "" for the main effect
Policy = Callable[[int, dict[str, Floats]], Floats]
"""From a stage's position and what is known there, to the treatments."""

FIRST: Blip = {"": 0.4, "x1": 1.0, "x2": -0.5}
LATER: dict[str, Blip] = {
    "regular": {"": -0.3, "x1": -0.9, LAST: 0.8},
    "nearly-tied": {"": 0.02, LAST: 0.98},  # almost no effect in those who were not treated
    "none": {"": 0.0},
}


class Parameters(PanelParameters):
    """`later` is the blip after the first stage, and `strength` multiplies every blip.

    In a `smart`, treatment is randomized, and a later stage is open only to non-responders.
    """

    n: Subjects = 1000
    J: int = Field(default=2, ge=1, le=20)
    candidates: int = Field(default=3, ge=2, le=200)
    later: Literal["regular", "nearly-tied", "none"] = "regular"
    strength: float = Field(default=1.0, ge=0, le=100)
    smart: bool = False
    dropout: bool = False

    def width(self) -> int:
        return self.candidates + 10

    def blip(self, stage: int) -> Blip:
        own = LATER[self.later] if stage else FIRST
        return {name: self.strength * value for name, value in own.items()}

    def names(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.candidates)]


def follow(p: Parameters, rng: Generator, policy: Policy | None = None) -> tuple[Columns, Floats]:
    """Arrays (n, J) by column, and each subject's regret (n,). By default, under usual care."""
    x, a = np.zeros((p.candidates, p.n)), np.zeros(p.n)
    y, regret, stages = BEST_VALUE + rng.standard_normal(p.n), np.zeros(p.n), []
    for stage in range(p.J):
        news = rng.standard_normal(x.shape)
        x = 0.4 * x + news
        x[0] += 0.5 * a
        known: dict[str, Floats] = {"": np.ones(p.n), LAST: a} | dict(
            zip(p.names(), x, strict=True)
        )
        is_open = (x[1] < 0.5) | (stage == 0) | (not p.smart)
        usual = draw_logistic((-0.2 + 0.8 * x[0] + 0.7 * a) * (not p.smart), rng)
        a = is_open * (policy(stage, known) if policy else 1.0 * usual)
        blip = _score(p.blip(stage), known)
        regret += is_open * (np.maximum(blip, 0) - a * blip)
        y += news[0] + 0.4 * (news[0] ** 2 - 1)
        stages.append({name: known[name] for name in p.names()} | {"a": a, "open": 1 * is_open})
    wide = {name: np.column_stack([one[name] for one in stages]) for name in stages[0]}
    wide["y"] = np.where(np.arange(p.J) == p.J - 1, (y - regret)[:, None], np.nan)
    return wide, regret


def _score(blip: Blip, known: dict[str, Floats]) -> Floats:
    return np.sum([value * known[name] for name, value in blip.items()], axis=0)


def generate(p: Parameters, rng: Generator) -> Simulated:
    wide = follow(p, rng)[0]
    wide["a"] = wide["a"].astype(int)
    leaves = draw_logistic(-2.5 + 0.7 * wide["x1"] - 0.5 * wide["a"], rng) * p.dropout
    names = [*p.names(), LAST] if p.J > 1 else p.names()
    spec: Json = PANEL_ROLES | {"model": "regime", "modifiers": names}
    spec["covariates"] = [*names, "lag(x1)"] if p.J > 1 else names
    if p.smart:
        spec |= {"availability": "open", "propensity": {"value": 0.5}}
    else:
        del wide["open"]
    if p.dropout:
        spec["censoring"] = {"covariates": ["x1", "a"]}
    blips = [p.blip(stage) for stage in range(p.J)]
    truth = {_term(j, name): value for j, blip in enumerate(blips) for name, value in blip.items()}
    modifiers = frozenset(name for blip in blips for name in blip if name and blip[name])
    hidden = {"test_seed": int(rng.integers(2**62))}
    return Simulated(until_dropout(wide, leaves, ["y"]), spec, truth, modifiers, hidden)


def _term(stage: int, modifier: str) -> str:
    return f"a[stage {stage + 1}]:{modifier}".removesuffix(":")


def regret_of(p: Parameters, estimates: dict[str, float], seed: int) -> float:
    """How far the rules with these terms fall short of the best regime, on new subjects."""
    test = p.model_copy(update={"n": TEST_SIZE})
    return float(follow(test, np.random.default_rng(seed), partial(_by_rule, estimates))[1].mean())


def _by_rule(estimates: dict[str, float], stage: int, known: dict[str, Floats]) -> Floats:
    return 1.0 * (_score({name: estimates.get(_term(stage, name), 0) for name in known}, known) > 0)


def _metrics(p: Parameters, data: Simulated, analysis: Analysis) -> dict[str, float]:
    fit = analysis.results.fit
    estimates = {target.name: target.value(fit.effects) for target in fit.targets}
    return {"regret": regret_of(p, estimates, data.hidden["test_seed"])}


DESIGN = Design(Parameters, generate, _metrics)
