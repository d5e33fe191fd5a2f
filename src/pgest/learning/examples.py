"""What a learner is to predict, and the rows on which it learns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block, Sample
from pgest.data.order import starts_of
from pgest.data.parts import gathered
from pgest.nuisance.many_arms import indicators
from pgest.nuisance.schedule import Response
from pgest.numerics.glm import by_arm


@dataclass(frozen=True)
class Task:
    """Predict `response` from the columns of a design and the `extras`.

    `target` is "outcome", "propensity" or "censoring". An outcome is also given each arm's effect,
    linear in the modifiers. With several arms, each but the first has a propensity task of its own.
    """

    target: str
    design: str
    response: Response
    family: str = "binomial"
    extras: Callable[[Block], Floats] | None = None
    arm: str = ""
    amounts: Callable[[Block], Floats] | None = None  # (N, G), in place of the arms' indicators

    @property
    def label(self) -> str:
        return f"{self.target} of {self.arm}" if self.arm else self.target

    @property
    def column(self) -> str:
        """The name of the learned column, which no term of a user's can have."""
        return f"[learned {self.label}]"

    def predictors(self, block: Block) -> Floats:
        """x (N, p), the intercept first."""
        own = block.matrix(self.design)
        return np.hstack([own, self.extras(block)]) if self.extras else own

    def modifiers(self, block: Block) -> Floats:
        """b (N, k), of which a model of treatment or dropout has none."""
        if self.target == "outcome":
            return block.matrix("modifiers")
        return np.empty((len(block.steps), 0))


@dataclass(frozen=True)
class Examples:
    """The N rows that a task models. `subjects` (N,) rise, and the `weights` have mean 1.

    `arms` (N, H − 1) are the indicators of all but the first arm.
    """

    family: str
    x: Floats
    b: Floats
    arms: Floats
    y: Floats
    weights: Floats
    subjects: Ints

    @classmethod
    def of(cls, task: Task, sample: Sample) -> "Examples":
        modelled = partial(_modelled, task, len(sample.arms))
        x, b, arms, y, weights, subjects = gathered(sample, modelled)
        x, b = np.asfortranarray(x), np.asfortranarray(b)
        return cls(task.family, x, b, arms, y, weights * len(y) / (weights.sum() or 1), subjects)

    def standardized(self) -> tuple["Examples", float, float]:
        """With (y − origin)/unit for y; and those two."""
        origin, unit = float(self.y.mean()), float(self.y.std()) or 1.0
        return replace(self, y=(self.y - origin) / unit), origin, unit

    @cached_property
    def linear(self) -> Floats:
        """The linear model's columns: x, and then b for each arm's effect, (N, p + (H − 1)·k)."""
        return np.asfortranarray(np.hstack([self.x, by_arm(self.arms, self.b)]))

    @cached_property
    def starts(self) -> Ints:
        """Each subject's first row, and then N."""
        return starts_of(self.subjects)


def _modelled(task: Task, n_arms: int, block: Block) -> tuple[Any, ...]:
    y, weights = task.response(block)
    subjects = np.repeat(block.panel.subjects, block.sizes)
    arms = task.amounts(block) if task.amounts else indicators(block, n_arms)[:, 1:]
    rows = (task.predictors(block), task.modifiers(block), arms, y, weights, subjects)
    return tuple(values[weights > 0] for values in rows)
