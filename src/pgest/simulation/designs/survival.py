"""Time to an event under time-varying confounding and dropout, with an exact marginal model.

Each subject has a reserve E ~ Exp(1), and has the event once the sum of −log(1 − hazard) passes it.
So under any fixed treatments the hazard is exactly the model's. A marker shows who has little
reserve, and treatment lowers it. It drives both treatment and dropout.
"""

from typing import Literal

import numpy as np
from numpy.random import Generator

from pgest.arrays import Floats
from pgest.numerics.glm import expit, softplus
from pgest.simulation.designs.base import (
    Coefficient,
    Columns,
    Design,
    Occasions,
    PanelParameters,
    Simulated,
    Subjects,
    draw_logistic,
    lagged,
    long_columns,
    panel_with_blip,
)


class Parameters(PanelParameters):
    """`effect` is the log hazard ratio at v = 0, and `modification` what v = 1 adds to it.

    Unless treatment `stops`, it goes on once begun. Intercepts fall with log J, so that the share
    who start, drop out or have the event changes little with the number of intervals.
    """

    n: Subjects = 2_000
    J: Occasions = 10
    effect: Coefficient = -0.6
    modification: Coefficient = 0.0
    effect_of: Literal["cumulative", "current", "ever"] = "current"
    stops: bool = False
    strength: Coefficient = 0.6


def log_odds(p: Parameters, v: Floats, a: Floats) -> Floats:
    """Of the event in each interval (n, J), for the baseline v (n, 1) and treatments (n, J)."""
    doses = a.cumsum(axis=1)
    summary = {"cumulative": doses, "current": a, "ever": doses > 0}[p.effect_of]
    untreated = np.log(0.5 / p.J) + 0.3 * np.arange(p.J) / p.J + 0.3 * v
    return untreated + summary * (p.effect + p.modification * v)


def histories(p: Parameters, rng: Generator, forced: int | None = None) -> Columns:
    """Arrays of (n, J), as if nobody left. `y` is 1 from the interval of the event onward."""
    v = 1.0 * (rng.random((p.n, 1)) < 0.5)
    reserve = rng.exponential(size=(p.n, 1))
    marker = 1.8 * np.exp(-reserve) - 0.9 + 0.8 * rng.standard_normal((p.n, p.J))
    a, before = np.zeros((p.n, p.J)), np.zeros(p.n)
    for j in range(p.J):
        marker[:, j] -= 0.5 * before
        tendency = np.log(1.5 / p.J) + p.strength * marker[:, j] + 0.2 * v[:, 0]
        chosen = draw_logistic(tendency + 4 * before, rng)
        a[:, j] = chosen if p.stops else np.maximum(chosen, before)
        if forced is not None:
            a[:, j] = forced
        before = a[:, j]
    y = 1.0 * (softplus(log_odds(p, v, a)).cumsum(axis=1) > reserve)
    return {"v": np.repeat(v, p.J, axis=1), "l": marker, "a": a, "y": y}


def truth(p: Parameters) -> dict[str, float]:
    """Of the rows at the horizon J."""
    v, found = np.array([[0.0], [1.0]]), {}
    for arm in (0, 1):
        hazards = expit(log_odds(p, v, np.full((2, p.J), float(arm))))
        survival = np.append(1, (1 - hazards).cumprod(axis=1).mean(axis=0))
        found[f"risk[{arm}]"] = 1 - survival[-1]
        found[f"restricted mean[{arm}]"] = (survival[:-1] + survival[1:]).sum() / 2
    for name in ("risk", "restricted mean"):
        found[f"{name} difference"] = found[f"{name}[1]"] - found[f"{name}[0]"]
    found["risk ratio"] = found["risk[1]"] / found["risk[0]"]
    return found | {"a (hazard ratio)": np.exp(p.effect)}


def _generate(p: Parameters, rng: Generator) -> Simulated:
    wide = histories(p, rng)
    leaves = draw_logistic(np.log(0.4 / p.J) + p.strength * wide["l"] - 0.3 * wide["a"], rng)
    present = lagged(leaves + wide["y"]).cumsum(axis=1).ravel() == 0
    wide["y"] = np.where(leaves, np.nan, wide["y"])
    columns = {name: values[present] for name, values in long_columns(wide).items()}
    slopes = {"v": p.modification} if p.modification else {}
    spec = {
        "model": "msm",
        "family": "survival",
        "effect_of": p.effect_of,
        "horizon": p.J,
        "covariates": ["l"],
        "baseline": ["v"],
        "modifiers": list(slopes),
        "censoring": {"covariates": ["v", "a", "l"]},
    }
    data = panel_with_blip(columns, spec, p.effect, slopes)
    data.truth.update(truth(p))
    return data


DESIGN = Design(Parameters, _generate)
