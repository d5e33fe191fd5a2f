"""The count, mean, spread and range of some values, in a form that adds over blocks."""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats


@dataclass(frozen=True)
class Moments:
    """`squares` is Σ (x − mean)². Parts are merged by Chan's update, which loses no digits."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        if not len(values):
            return cls()
        low, high = float(values.min()), float(values.max())
        mean = low if low == high else float(values.mean())
        return cls(len(values), mean, float(((values - mean) ** 2).sum()), low, high)

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        return Moments(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap**2 * self.count * other.count / count,
            min(self.low, other.low),
            max(self.high, other.high),
        )

    @property
    def std(self) -> float:
        """With the divisor `count`."""
        return float(np.sqrt(self.squares / self.count))
