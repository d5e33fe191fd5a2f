"""A cohort with two arms, seen at one visit or at several. Each setting adds one feature.

A subject's untreated health is a random walk from N(0, 1). The marker x measures it, moves the
next treatment, and may be moved by the last. The outcome's linear predictor is

    intercept + health + z/2 + frailty·w + (effect + modification·z)·(amount of treatment)

where z is 0 or 1, and w is -1 or 1. Treatment does not move health, so its whole effect is the last
term. w moves the outcome and dropout, and never treatment. Arrays are (subjects, visits).
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

SAMPLED_SHARE_Z = 0.5
DAYS_BETWEEN_VISITS = 30


class Subjects(NamedTuple):
    """All that treatment does not move. Baseline values are (subjects, 1)."""

    time: np.ndarray
    attends: np.ndarray
    health: np.ndarray
    z: np.ndarray
    w: np.ndarray
    comorbid: np.ndarray
    year: np.ndarray
    weak: np.ndarray  # (subjects, weak confounders)


@dataclass(frozen=True)
class Cohort:
    n: int
    visits: int = 1

    # Who is in the study, and when they are seen.
    population_share_z: float = SAMPLED_SHARE_Z  # the sampling weights lead back to this
    holders: int = 0  # subjects with a rare trait, which has no effect on anything
    irregular: bool = False  # visits 30 ± 3 days apart, in place of times 0, 1, 2, ...
    staggered: bool = False  # entry at time 0, 1 or 2, and a common end
    missed: float = 0.0  # the chance of missing a later visit; twice that where z is 1

    # The log odds of treatment.
    treatment_intercept: float = -0.2
    confounding: float = 0.5  # the slope on x
    z_on_treatment: float = 0.3
    stickiness: float = 0.0  # the slope on the last treatment
    entry_shift: float = 0.0  # added at the first visit

    # When treatment can change. It is kept over a missed visit.
    decision_visits: tuple[int, ...] | None = None  # None is all of them
    kept_between_decisions: bool = False  # otherwise nobody is treated there
    never_stops: bool = False
    launch: int = 0  # nobody is treated before this time
    most_doses: int | None = None

    # The outcome.
    effect: float = 0.5
    modification: float = 0.0
    effect_of: Literal["current", "cumulative", "ever", "duration"] = "current"
    feedback: float = 0.0  # how far the last treatment lowers x
    intercept: float = 0.0
    frailty: float = 0.7
    trend: float = 0.0  # for each unit of time
    drift: float = 0.0  # a further trend where z is 1
    year_slope: float = 0.0
    comorbidity: float = 0.0  # a baseline confounder's slope, on treatment and on the outcome
    weak_confounders: int = 0  # each has a slope of 0.6 on treatment, and 0.06 on the outcome
    binary: bool = False
    unit: float = 1.0  # multiplies a continuous outcome

    # What is recorded.
    outcome_rows: Literal["every", "last", "last copied", "event copied"] = "every"
    dropout: Literal["none", "any visit", "last visit"] = "none"
    leaves_before_visit: bool = False  # so that the dropout's row has no treatment and no x

    def draw(self, rng: Generator) -> pd.DataFrame:
        subjects = self.subjects(rng)
        a = self._treatments(subjects, rng)
        y, has_row = self._as_recorded(self.outcomes(subjects, a, rng), subjects.attends)
        x = subjects.health - self.feedback * _previous(a)

        leaves = self._leaves(subjects, a, rng)
        has_row = has_row & ~_previous(np.logical_or.accumulate(leaves, axis=1))
        y = np.where(leaves, np.nan, y)
        if self.leaves_before_visit:
            a, x = np.where(leaves, np.nan, a), np.where(leaves, np.nan, x)

        ids = np.arange(self.n)[:, None]
        rare = ids < self.holders
        columns = {
            "id": ids,
            "t": subjects.time,
            "a": a,
            "y": y,
            "x": x,
            "x_at_entry": subjects.health[:, :1],
            "z": subjects.z,
            "w": subjects.w,
            "comorbid": subjects.comorbid,
            "year": subjects.year,
            "rare": rare.astype(int),
            "weight": self.sampling_weights(subjects),
        }
        if self.holders:
            columns["site"] = np.where(rare, "remote", np.where(ids % 2, "east", "north"))
        for j in range(self.weak_confounders):
            columns[f"weak{j + 1}"] = subjects.weak[:, [j]]
        return pd.DataFrame(
            {name: np.broadcast_to(wide, has_row.shape)[has_row] for name, wide in columns.items()}
        )

    def subjects(self, rng: Generator) -> Subjects:
        shape, baseline = (self.n, self.visits), (self.n, 1)
        z = rng.binomial(1, SAMPLED_SHARE_Z, baseline)
        steps = rng.standard_normal(shape)
        steps[:, 1:] *= 0.5

        time = np.tile(np.arange(self.visits), (self.n, 1))
        attends = (rng.random(shape) >= self.missed * (1 + z)) | (time == 0)
        if self.staggered:
            time = time + rng.integers(0, 3, baseline)
            attends &= time < self.visits
        if self.irregular:
            time = DAYS_BETWEEN_VISITS * time + rng.integers(-3, 4, shape) * (time > 0)

        return Subjects(
            time=time,
            attends=attends,
            health=steps.cumsum(axis=1),
            z=z,
            w=rng.choice([-1, 1], baseline),
            comorbid=rng.binomial(1, 0.3, baseline),
            year=rng.integers(2015, 2026, baseline),
            weak=rng.standard_normal((self.n, self.weak_confounders)),
        )

    def sampling_weights(self, subjects: Subjects) -> np.ndarray:
        share = self.population_share_z
        return np.where(subjects.z, share / SAMPLED_SHARE_Z, (1 - share) / (1 - SAMPLED_SHARE_Z))

    def outcomes(self, subjects: Subjects, a: np.ndarray, rng: Generator) -> np.ndarray:
        """Every visit's outcome under the treatments `a`, whether chosen or imposed."""
        untreated = (
            self.intercept
            + subjects.health
            + subjects.z / 2
            + self.frailty * subjects.w
            + (self.trend + self.drift * subjects.z) * subjects.time
            + self.year_slope * (subjects.year - 2020)
            + self.comorbidity * subjects.comorbid
            + 0.06 * subjects.weak.sum(axis=1, keepdims=True)
        )
        effect = self.effect + self.modification * subjects.z
        predictor = untreated + effect * self._amount(a, subjects.time)
        if self.binary:
            return rng.binomial(1, expit(predictor))
        return self.unit * (predictor + rng.standard_normal(a.shape))

    def _amount(self, a: np.ndarray, time: np.ndarray) -> np.ndarray:
        """What the effect multiplies."""
        if self.effect_of == "current":
            return a
        if self.effect_of == "cumulative":
            return a.cumsum(axis=1)
        ever = np.maximum.accumulate(a, axis=1)
        if self.effect_of == "ever":
            return ever
        return (_previous(ever) * (time - _previous(time))).cumsum(axis=1)

    def _treatments(self, subjects: Subjects, rng: Generator) -> np.ndarray:
        from_baseline = (
            self.treatment_intercept
            + self.z_on_treatment * subjects.z[:, 0]
            + self.comorbidity * subjects.comorbid[:, 0]
            + 0.6 * subjects.weak.sum(axis=1)
        )
        a, last = np.zeros((self.n, self.visits), dtype=int), np.zeros(self.n, dtype=int)
        for visit in range(self.visits):
            if self.decision_visits is None or visit in self.decision_visits:
                x = subjects.health[:, visit] - self.feedback * last
                log_odds = from_baseline + self.confounding * x + self.stickiness * last
                chosen = rng.binomial(1, expit(log_odds + self.entry_shift * (visit == 0)))
            else:
                chosen = last * self.kept_between_decisions
            chosen = chosen * (subjects.time[:, visit] >= self.launch)
            if self.most_doses:
                chosen = chosen * (a.sum(axis=1) < self.most_doses)
            if self.never_stops:
                chosen = np.maximum(chosen, last)
            a[:, visit] = last = np.where(subjects.attends[:, visit], chosen, last)
        return a

    def _as_recorded(self, y: np.ndarray, attends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's column, and which visits have a row."""
        if self.outcome_rows == "last":
            return np.where(np.arange(self.visits) == self.visits - 1, y, np.nan), attends
        if self.outcome_rows == "last copied":
            return y[:, -1:], attends
        if self.outcome_rows == "event copied":
            had_event = np.logical_or.accumulate(y == 1, axis=1)
            return y.max(axis=1, keepdims=True), attends & ~_previous(had_event)
        return y, attends

    def _leaves(self, subjects: Subjects, a: np.ndarray, rng: Generator) -> np.ndarray:
        """Dropout is logistic in z, and in w times the latest treatment that was given."""
        if self.dropout == "none":
            return np.zeros(a.shape, dtype=bool)
        visit = np.arange(self.visits)
        latest, possible, intercept = a, visit >= 0, -2.4
        if self.leaves_before_visit:
            latest, possible = _previous(a), visit > 0
        if self.dropout == "last visit":
            possible, intercept = visit == self.visits - 1, -1.5
        chance = expit(intercept + 0.6 * subjects.z + 1.5 * latest * subjects.w)
        return possible & (rng.random(a.shape) < chance)


def _previous(wide: np.ndarray) -> np.ndarray:
    """Each visit's value at the visit before, and zero at the first."""
    return np.pad(wide[:, :-1], ((0, 0), (1, 0)))
