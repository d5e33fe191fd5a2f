"""Any number of arms, named a, b, c, ..., and any number of N(0, 1) covariates x1, x2, ...

The outcome is x1 + x2/2 + the arm's effect + N(0, 1). Every row is drawn afresh.
"""

from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import pandas as pd
from numpy.random import Generator


@dataclass(frozen=True)
class Arms:
    n: int
    shares: tuple[float, ...]  # the arms' probabilities where x1 is 0
    effects: tuple[float, ...]  # the arms' mean outcomes
    width: int = 2
    visits: int = 1
    confounding: float = 0.0  # the slope on x1 of each later arm's log odds against the first
    modification: float = 0.0  # the slope on x1 of each later arm's effect

    @property
    def covariates(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.width)]

    def draw(self, rng: Generator) -> pd.DataFrame:
        x = self.draw_covariates(rng)
        is_later = np.arange(len(self.shares)) > 0
        log_odds = np.log(self.shares) + self.confounding * np.outer(x[:, 0], is_later)
        arm = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=1)  # a multinomial draw
        ids, times = np.divmod(np.arange(len(x)), self.visits)
        labels = np.array(list(ascii_lowercase))[arm]
        columns = {"id": ids, "t": times, "arm": labels, "y": self.outcomes(x, arm, rng)}
        return pd.DataFrame(columns | dict(zip(self.covariates, x.T, strict=True)))

    def draw_covariates(self, rng: Generator) -> np.ndarray:
        return rng.standard_normal((self.n * self.visits, self.width))

    def outcomes(self, x: np.ndarray, arm: np.ndarray | int, rng: Generator) -> np.ndarray:
        effect = np.array(self.effects)[arm] + self.modification * x[:, 0] * (arm > 0)
        return x[:, 0] + x[:, 1] / 2 + effect + rng.standard_normal(len(x))
