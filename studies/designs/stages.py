"""Decisions at several stages: the package's design, and one with three arms or a dose."""

from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.random import Generator

from pgest.simulation.designs import regime

DOSES = (0.0, 4.0)


@dataclass(frozen=True)
class Stages:
    """The parameters of `pgest simulate stages`."""

    n: int = 1000
    J: int = 2
    candidates: int = 3
    later: str = "regular"
    smart: bool = False
    dropout: bool = False

    @property
    def parameters(self) -> regime.Parameters:
        return regime.Parameters(**asdict(self))

    def draw(self, rng: Generator) -> pd.DataFrame:
        return pd.DataFrame(regime.generate(self.parameters, rng).columns)

    def spec(self) -> dict[str, object]:
        return regime.generate(self.parameters, np.random.default_rng(0)).spec


@dataclass(frozen=True)
class Choices:
    """Two stages. The outcome is 1 less both regrets, with noise, so the best regime's value is 1.

    The arms p, q and r have the blips 0, 0.5 + x and 0.3 − x. A dose d has (1 + x/2)·d − d²/4.
    """

    treatment: Literal["arms", "dose"] = "arms"
    n: int = 1000

    def blips(self, x: np.ndarray, a: np.ndarray) -> np.ndarray:
        if self.treatment == "dose":
            return (1 + x / 2) * a - a**2 / 4
        return np.choose(a.astype(int), [0 * x, 0.5 + x, 0.3 - x])

    def best(self, x: np.ndarray) -> np.ndarray:
        if self.treatment == "dose":
            return np.clip(2 + x, *DOSES)
        return np.argmax([self.blips(x, np.full(len(x), arm)) for arm in range(3)], axis=0)

    def draw(self, rng: Generator, first: float | None = None) -> pd.DataFrame:
        """With a `first` treatment for all, the second is the best one."""
        x, a, y, rows = np.zeros(self.n), np.zeros(self.n), 1 + rng.standard_normal(self.n), []
        for stage in (1, 2):
            news = rng.standard_normal(self.n)
            x = 0.4 * x + 0.3 * a + news
            if self.treatment == "dose":
                a = np.clip(2 + 0.2 * x + 0.8 * rng.standard_normal(self.n), *DOSES)
            else:
                a = np.argmax(np.outer(x, [0, 0.4, -0.3]) + rng.gumbel(size=(self.n, 3)), axis=1)
            if first is not None:
                a = np.full(self.n, first) if stage == 1 else self.best(x)
            y += news - self.blips(x, self.best(x)) + self.blips(x, a)
            given = a if self.treatment == "dose" else np.array(list("pqr"))[a.astype(int)]
            rows.append(pd.DataFrame({"id": range(self.n), "time": stage, "x": x, "a": given}))
        return pd.concat(rows, ignore_index=True).assign(y=np.tile(y, 2))
