"""A panel in which treatment moves a later confounder, and through it the later outcomes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from pgest.numerics.glm import expit

DECAY = 0.5  # of l, from one visit to the next
BEND = -0.2  # a quadratic dose's, at lag 0
BY_ARM = np.array([0.0, 1.0, -0.6])  # each arm's effects are these multiples of the second's


@dataclass(frozen=True)
class Delayed:
    """x is fixed and binary, w is new at each visit, and l = 0.5·l + (0.8 + 0.4·x)·a + noise.

    The mean is linear in l, w and the last w, and a visit's own blip is a·(1 + 0.5·x + `weak`·l).
    Under the log link all of that is times 0.2. The model that is `wrong` lacks w².

    `treatment` is "binary", "arms", "dose" or "quadratic". `outcome` is "continuous", "binary" or
    "count" at each visit, or their "total", or a "pooled" total on which all visits act alike.
    """

    n: int = 1000
    visits: int = 4
    treatment: str = "binary"
    outcome: str = "continuous"
    wrong: str = "outcome"
    weak: float = 0.0
    idle: int = 0  # further candidates
    dropout: bool = False
    missed: float = 0.0

    @property
    def scale(self) -> float:
        return 0.2 if self.outcome in ("binary", "count") else 1.0

    def blip(self, lag: int, x: float) -> float:
        """Of the second arm, or of one unit of dose, at l = 0."""
        return self.scale * ((0.8 + 0.4 * x) * DECAY ** (lag - 1) if lag else 1 + 0.5 * x)

    def on_total(self, time: int, x: float) -> float:
        if self.outcome == "pooled":
            return self.blip(0, x)
        return sum(self.blip(lag, x) for lag in range(self.visits - time))

    def draw(self, rng: Generator, forced: tuple[float, ...] = ()) -> pd.DataFrame:
        """`forced` gives everyone's treatment at each visit."""
        n, x = self.n, rng.integers(0, 2, self.n)
        own, frames = 0.5 * rng.standard_normal(n), []
        level, last_w, so_far = np.zeros((3, n))
        present = np.ones(n, dtype=bool)
        for time in range(self.visits):
            level, w = level + rng.standard_normal(n), rng.uniform(-2, 2, n)
            a = self._treat(rng, 0.3 * level + 0.3 * x + 0.3 * w, w)
            a = np.full(n, forced[time]) if forced else a
            amount = BY_ARM[a.astype(int)] if self.treatment == "arms" else a
            mean = x + level + 0.5 * (w + last_w) + amount * (1 + 0.5 * x + self.weak * level)
            mean += BEND * a**2 * (self.treatment == "quadratic")
            if self.wrong == "outcome":
                mean += 0.6 * (w**2 + last_w**2) + 0.6 * np.abs(w + last_w)
            if self.outcome == "pooled":  # so that its whole effect is the same at every time
                mean -= amount * sum(self.blip(lag, x) for lag in range(1, self.visits - time))
            row = {"id": np.arange(n), "t": time, "x": x, "l": level, "w": w, "last_w": last_w}
            row |= {"so_far": so_far, "a": a, "mean": mean} | self._outcome(rng, mean + own)
            row |= {f"z{j + 1}": rng.standard_normal(n) for j in range(self.idle)}
            leaves = self.dropout & (rng.random(n) < expit(-2.6 + 0.5 * level + 0.5 * w))
            row["y"] = np.where(leaves, np.nan, row["y"])
            frames.append(pd.DataFrame(row)[present & (rng.random(n) >= self.missed)])
            present &= ~leaves
            level, last_w, so_far = DECAY * level + (0.8 + 0.4 * x) * amount, w, so_far + mean
        data = pd.concat(frames, ignore_index=True)
        if self.outcome in ("total", "pooled"):
            data["y"] = (so_far + own + rng.standard_normal(n))[data.id]
        if self.treatment == "arms":
            data["a"] = np.array(["p", "q", "r"])[data.a.astype(int)]
        return data

    def _treat(self, rng: Generator, index: np.ndarray, w: np.ndarray) -> np.ndarray:
        index = index + 0.5 * (w**2 - 4 / 3) * (self.wrong == "propensity")
        if self.treatment == "binary":
            return 1.0 * (rng.logistic(size=self.n) < index - 0.4)
        if self.treatment == "arms":
            return 1.0 * (np.outer(index, [0, 1, -0.7]) + rng.gumbel(size=(self.n, 3))).argmax(1)
        return 1 + 0.5 * index + rng.standard_normal(self.n)

    def _outcome(self, rng: Generator, mean: np.ndarray) -> dict[str, np.ndarray]:
        if self.outcome == "count":
            days = rng.uniform(0.5, 2, self.n)
            return {"days": days, "y": rng.poisson(days * np.exp(self.scale * mean))}
        if self.outcome == "binary":  # the risk passes 1 in under one row in 100,000
            base = -3.2 if self.wrong == "outcome" else -2.4
            return {"y": 1 * (rng.random(self.n) < np.exp(base + self.scale * mean))}
        return {"y": mean + rng.standard_normal(self.n)}
