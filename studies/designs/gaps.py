"""A confounding modifier that is missing at random, given the outcome and the arm."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import expit

LEVELS, SHARES = np.array(["east", "north", "west"]), (0.4, 0.35, 0.25)


@dataclass(frozen=True)
class Gaps:
    """The blip is 1 + x + 1·[site is west]. x changes by visit, and the site does not.

    The `share` of the cells of x, or of the subjects' sites, that is `lacking` goes with a high
    outcome under treatment. For the site that is the first visit's.
    """

    n: int = 1000
    visits: int = 1
    lacking: Literal["x", "site"] = "x"
    share: float = 0.3
    idle: int = 0

    def draw(self, rng: Generator, forced: int | None = None) -> pd.DataFrame:
        shape = (self.n, self.visits)
        site = np.repeat(rng.choice(3, (self.n, 1), p=SHARES), self.visits, axis=1)
        z, own = rng.standard_normal(shape), rng.standard_normal((2, self.n, 1))
        x = 0.4 * z + 0.6 * own[0] + 0.7 * rng.standard_normal(shape)
        a = 1 * (rng.logistic(size=shape) < 0.7 * x + 0.3 * z + 0.6 * (site == 2) - 0.2)
        a = a if forced is None else np.full(shape, forced)
        y = x + 0.5 * z + 0.5 * site + a * (1 + x + (site == 2))
        y += 0.6 * own[1] + 0.8 * rng.standard_normal(shape)
        odds = (0.2 + 0.6 * a) * y
        offset = brentq(lambda c: expit(odds + c).mean() - self.share, -30, 30)
        is_lost = rng.logistic(size=shape) < odds + offset
        if self.lacking == "site":
            is_lost = np.repeat(is_lost[:, :1], self.visits, axis=1)
        ids, times = np.indices(shape)
        columns = {"id": ids, "t": times, "a": a, "y": y, "x": x, "z": z, "site": LEVELS[site]}
        columns |= {f"u{j + 1}": rng.standard_normal(shape) for j in range(self.idle)}
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        if forced is None:
            frame[self.lacking] = frame[self.lacking].mask(is_lost.ravel())
        return frame

    def spec(self) -> dict[str, object]:
        idle = [f"u{j + 1}" for j in range(self.idle)]
        roles = {"model": "snmm", "id": "id", "time": "t", "treatment": "a", "outcome": "y"}
        return roles | {"covariates": ["x", "z", "site", *idle], "missing": "impute"}
