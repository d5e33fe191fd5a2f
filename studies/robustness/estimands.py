"""What a cell estimates: a row of the output, its exact value, and an oracle for that value.

An oracle imposes treatments on a design's subjects and compares their outcomes, so it meets no
confounding and no dropout. It uses neither pgest nor the exact formula.
"""

from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, Literal, Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.random import Generator
from scipy.special import expit, logit

from studies.designs.arms import Arms
from studies.designs.cohort import Cohort
from studies.designs.counts import Counts

AVERAGE, POPULATION = "Average effect", "Population average effect"


class Estimand(Protocol):
    row: str

    def exact(self, design: Any) -> float: ...

    def oracle(self, design: Any, rng: Generator) -> float: ...


@dataclass(frozen=True)
class Effect:
    """A difference in a cohort's mean outcome, for an `amount` of treatment.

    The amount is in treated visits, or in units of time since the start where the effect is that
    of a duration. Every subject of the population counts once, however many rows they have.
    """

    row: str
    among: Literal["everyone", "z = 0", "z = 1 less z = 0"] = "everyone"
    amount: float = 1.0

    def exact(self, design: Cohort) -> float:
        by_group = {
            "everyone": design.effect + design.modification * design.population_share_z,
            "z = 0": design.effect,
            "z = 1 less z = 0": design.modification,
        }
        return design.unit * self.amount * by_group[self.among]

    def oracle(self, design: Cohort, rng: Generator) -> float:
        """Always against never treated, at the last visit."""
        subjects = design.subjects(rng)
        always = np.ones_like(subjects.time)
        treated, untreated = (design.outcomes(subjects, a, rng) for a in (always, 0 * always))
        received = {
            "cumulative": design.visits,
            "duration": subjects.time[:, -1] - subjects.time[:, 0],
        }.get(design.effect_of, 1)
        gains = self.amount * (treated - untreated)[:, -1] / received
        z = subjects.z[:, 0]
        if self.among == "everyone":
            return float(np.average(gains, weights=design.sampling_weights(subjects)[:, 0]))
        if self.among == "z = 0":
            return float(gains[z == 0].mean())
        return float(gains[z == 1].mean() - gains[z == 0].mean())


@dataclass(frozen=True)
class MarginalLogOddsRatio:
    """At a cohort's first visit, where health is N(0, 1). The design has no other risk factor."""

    row: str

    def exact(self, design: Cohort) -> float:
        health, masses = hermegauss(60)
        z, shares = np.array([[0], [1]]), [1 - design.population_share_z, design.population_share_z]
        untreated = design.intercept + health + z / 2
        treated = untreated + design.effect + design.modification * z
        risks = [shares @ expit(odds) @ masses / masses.sum() for odds in (treated, untreated)]
        return float(logit(risks[0]) - logit(risks[1]))

    def oracle(self, design: Cohort, rng: Generator) -> float:
        subjects = design.subjects(rng)
        always, weights = np.ones_like(subjects.time), design.sampling_weights(subjects)[:, 0]
        events = [design.outcomes(subjects, a, rng)[:, 0] for a in (always, 0 * always)]
        treated, untreated = logit(np.average(events, axis=1, weights=weights))
        return float(treated - untreated)


@dataclass(frozen=True)
class ArmDifference:
    """An arm against the first, over the population. x1 has mean 0, so its slope adds nothing."""

    arm: str

    @property
    def row(self) -> str:
        return f"{POPULATION} [{self.arm} vs a]"

    def exact(self, design: Arms) -> float:
        return design.effects[ascii_lowercase.index(self.arm)] - design.effects[0]

    def oracle(self, design: Arms, rng: Generator) -> float:
        x, arm = design.draw_covariates(rng), ascii_lowercase.index(self.arm)
        return float(np.mean(design.outcomes(x, arm, rng) - design.outcomes(x, 0, rng)))


@dataclass(frozen=True)
class LogRateRatio:
    """The ratio is the same for everyone, so it is the same over any mix of subjects."""

    row: str

    def exact(self, design: Counts) -> float:
        return float(np.log(design.rate_ratio))

    def oracle(self, design: Counts, rng: Generator) -> float:
        """Each subject counts once, and not by a time at risk that treatment may shorten."""
        x = rng.standard_normal(design.n)
        treated, untreated = (np.mean(np.divide(*design.follow(x, a, rng))) for a in (1, 0))
        return float(np.log(treated / untreated))


@dataclass(frozen=True)
class TreatedRate:
    """The rate if all were treated, in a design where that is the same for everyone."""

    row: str = "treat all"

    def exact(self, design: Counts) -> float:
        return design.rate * design.rate_ratio

    def oracle(self, design: Counts, rng: Generator) -> float:
        events, exposure = design.follow(rng.standard_normal(design.n), 1, rng)
        return float(events.sum() / exposure.sum())
