"""Counts of events over a time at risk, with one row for each subject."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

LONGEST_FOLLOW_UP = 2.0


@dataclass(frozen=True)
class Counts:
    n: int
    follow_up: Literal["independent", "dependent on treatment", "ended by the event"]
    rate: float = 1.0  # untreated, where x is 0
    rate_ratio: float = 1.0  # the same for everyone
    confounding: float = 0.0  # the slope on x of the log odds of treatment, and of the log rate
    extreme_ratio: float = 1.0  # multiplies the rate where |x| > 1

    def draw(self, rng: Generator) -> pd.DataFrame:
        x, z = rng.standard_normal(self.n), rng.binomial(1, 0.5, self.n)
        a = rng.binomial(1, expit(self.confounding * x))
        y, exposure = self.follow(x, a, rng)
        return pd.DataFrame({"a": a, "y": y, "exposure": exposure, "x": x, "z": z})

    def rates(self, x: np.ndarray, a: np.ndarray | int) -> np.ndarray:
        untreated = self.rate * np.exp(self.confounding * x) * self.extreme_ratio ** (abs(x) > 1)
        return untreated * self.rate_ratio**a

    def follow(
        self, x: np.ndarray, a: np.ndarray | int, rng: Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The events, and the time at risk."""
        rates = self.rates(x, a)
        if self.follow_up == "ended by the event":
            wait = rng.exponential(1 / rates)
            return (wait < LONGEST_FOLLOW_UP).astype(int), np.minimum(wait, LONGEST_FOLLOW_UP)
        exposure = rng.uniform(0.5, LONGEST_FOLLOW_UP, len(x))
        if self.follow_up == "dependent on treatment":
            exposure = np.where((a == 1) & (abs(x) > 1), exposure / 2, exposure)
        return rng.poisson(rates * exposure), exposure
