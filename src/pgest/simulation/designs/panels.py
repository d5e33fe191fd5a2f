"""pgest's own designs. Each is a panel with one feature that the papers' designs lack."""

import numpy as np
from numpy.random import Generator

from pgest.simulation.designs.base import (
    Coefficient,
    Occasions,
    PanelParameters,
    Simulated,
    Subjects,
    draw_logistic,
    lagged,
    long_columns,
    panel_with_blip,
    until_dropout,
)

PSI = (1.0, -0.04, 0.001)  # of `initiation`, by the power of the start time


class Feedback(PanelParameters):
    n: Subjects = 2_000
    J: Occasions = 6


def feedback(p: Feedback, rng: Generator) -> Simulated:
    """Treatment moves a later covariate, whose square the spec leaves out of the outcome model.

    `weighting: full` is then biased under a non-diagonal correlation, though the propensity is
    right.
    """
    level = rng.standard_normal((p.n, p.J))
    a = np.zeros((p.n, p.J), dtype=np.int64)
    for j in range(p.J):
        treated = a[:, j - 1] if j else 0
        if j:
            level[:, j] += 0.3 * level[:, j - 1] + treated
        a[:, j] = draw_logistic(-0.3 + 0.6 * level[:, j] - 0.5 * treated, rng)
    errors = 1.5 * rng.standard_normal((p.n, 1)) + rng.standard_normal((p.n, p.J))
    y = 1 + level + 0.5 * level**2 + a * (1 + 0.5 * level) + errors
    spec = {
        "covariates": ["l"],
        "propensity": {"covariates": ["l", "a_lag"]},
        "penalty": "none",
        "correlation": "exchangeable",
        "weighting": "sequential",
    }
    columns = long_columns({"a": a, "y": y, "l": level, "a_lag": lagged(a)})
    return panel_with_blip(columns, spec, 1.0, {"l": 0.5})


class Dropout(PanelParameters):
    n: Subjects = 2_000
    J: Occasions = 4


def dropout(p: Dropout, rng: Generator) -> Simulated:
    """Informative dropout, through a symptom that is recorded after treatment and before the
    outcome.

    Subjects with a high symptom have high outcomes and leave, above all when treated. The symptom
    follows treatment, so it cannot be a covariate: only censoring weights remove the bias.
    """
    level, surprise, noise = rng.standard_normal((3, p.n, p.J))
    for j in range(1, p.J):
        level[:, j] += 0.5 * level[:, j - 1]
    a = draw_logistic(0.5 * level, rng)
    symptom = 0.5 * a + surprise
    errors = 0.5 * rng.standard_normal((p.n, 1)) + 0.5 * noise
    y = 1 + level + a * (1 + 0.5 * level) + 1.5 * surprise + errors
    leaves = draw_logistic(-3.2 + 1.5 * a + 0.8 * symptom + 0.2 * level, rng)
    wide = {"a": a, "y": y, "l": level, "symptom": symptom}
    spec = {
        "covariates": ["l"],
        "censoring": {"covariates": ["a", "symptom", "l"]},
        "penalty": "none",
    }
    return panel_with_blip(until_dropout(wide, leaves, ["y"]), spec, 1.0, {"l": 0.5})


class MicroRandomized(PanelParameters):
    n: Subjects = 100
    J: Occasions = 30


def micro_randomized(p: MicroRandomized, rng: Generator) -> Simulated:
    """A micro-randomized trial: known probabilities, and availability that treatment lowers."""
    state = rng.standard_normal((p.n, p.J))
    for j in range(1, p.J):
        state[:, j] += 0.5 * state[:, j - 1]
    probability = np.where(state > 0, 0.6, 0.3)
    available, a = np.zeros((2, p.n, p.J), dtype=np.int64)
    for j in range(p.J):
        available[:, j] = rng.random(p.n) < 0.9 - 0.5 * (a[:, j - 1] if j else 0)
        a[:, j] = available[:, j] * (rng.random(p.n) < probability[:, j])
    # Availability and the square shift the outcome, and the spec models neither.
    untreated = 1 + state + 0.3 * state**2 + available - 0.4 * lagged(a)
    errors = 0.7 * rng.standard_normal((p.n, 1)) + rng.standard_normal((p.n, p.J))
    y = untreated + a * (0.5 + 0.3 * state) + errors
    wide = {"a": a, "y": y, "l": state, "a_lag": lagged(a), "avail": available, "p": probability}
    spec = {
        "covariates": ["l", "a_lag"],
        "modifiers": ["l"],
        "propensity": {"column": "p"},
        "availability": "avail",
        "penalty": "none",
    }
    return panel_with_blip(long_columns(wide), spec, 0.5, {"l": 0.3})


class TimeVarying(PanelParameters):
    """`strength` is the score's pull on treatment and dropout. The weights' tail grows with it."""

    n: Subjects = 2_000
    J: Occasions = 4
    strength: Coefficient = 0.25


def time_varying(p: TimeVarying, rng: Generator) -> Simulated:
    """Treatment raises a health score, which lowers the next treatment's chance, and dropout's.

    The score is a random walk, so the mean outcome is linear in the number of treatments so far.
    """
    score = rng.standard_normal((p.n, p.J + 1)) * np.append(1, np.full(p.J, 0.5))
    a = np.zeros((p.n, p.J), dtype=np.int64)
    for j in range(p.J):
        a[:, j] = draw_logistic(
            -0.1 - p.strength * score[:, j] + 0.5 * (a[:, j - 1] if j else 0), rng
        )
        score[:, j + 1] += score[:, j] + 0.3 * a[:, j]
    y = 1 + score[:, 1:] + 0.2 * a.cumsum(axis=1) + rng.standard_normal((p.n, p.J))
    leaves = draw_logistic(-2.2 - 1.25 * p.strength * score[:, :-1] - 0.8 * a, rng)
    wide = {"a": a, "y": y, "l": score[:, :-1], "a_lag": lagged(a)}
    spec = {"model": "msm", "covariates": ["l", "a_lag"], "censoring": {"covariates": ["l", "a"]}}
    return panel_with_blip(until_dropout(wide, leaves, ["y"]), spec, 0.5, {})


class Initiation(PanelParameters):
    n: Subjects = 2_000
    J: Occasions = 24


def initiation(p: Initiation, rng: Generator) -> Simulated:
    """A marker falls at a rate set by a drifting severity, which hastens treatment and dropout.

    Without treatment, the marker d visits after m has the mean y_m − 0.3·d·l_m. So a treatment-free
    model in y and l is right, and one without l is wrong.
    """
    severity = rng.standard_normal((p.n, 1)) + rng.normal(0, 0.2, (p.n, p.J)).cumsum(axis=1)
    untreated = 5 + (rng.standard_normal((p.n, p.J)) - 0.3 * lagged(severity)).cumsum(axis=1)
    a = np.minimum(draw_logistic(-3 + 0.5 * severity, rng).cumsum(axis=1), 1)
    start = 1 + (a == 0).sum(axis=1, keepdims=True)
    y = untreated + np.polyval(PSI[::-1], start) * lagged(a).cumsum(axis=1)
    leaves = lagged(draw_logistic(-3.6 + 0.5 * severity - 0.7 * a, rng))
    spec = {
        "model": "initiation",
        "covariates": ["y", "l"],
        "propensity": {"covariates": ["l"]},
        "censoring": {"covariates": ["l", "a"]},
        "horizon": 6,
    }
    columns = until_dropout({"a": a, "y": y, "l": severity}, leaves, ["a", "y", "l"])
    return panel_with_blip(columns, spec, PSI[0], {"time": PSI[1], "I(time**2)": PSI[2]})
