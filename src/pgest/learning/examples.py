"""What a learner is to predict, and the rows on which it learns."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block, Sample
from pgest.data.parts import gathered
from pgest.nuisance.history import Extra, extra_matrix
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
    extras: tuple[Extra, ...] = ()
    arm: str = ""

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
        return np.hstack([own, extra_matrix(self.extras, block)]) if self.extras else own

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
        x, b, treatment, y, weights, subjects = gathered(sample, partial(_modelled, task))
        arms = 1.0 * (treatment[:, None] == np.arange(1, len(sample.arms)))
        x, b = np.asfortranarray(x), np.asfortranarray(b)
        return cls(task.family, x, b, arms, y, weights * len(y) / (weights.sum() or 1), subjects)

    @cached_property
    def linear(self) -> Floats:
        """The linear model's columns: x, and then b for each arm's effect, (N, p + (H − 1)·k)."""
        return np.asfortranarray(np.hstack([self.x, by_arm(self.arms, self.b)]))

    @cached_property
    def starts(self) -> Ints:
        """Each subject's first row, and then N."""
        return np.append(np.flatnonzero(np.diff(self.subjects, prepend=-1)), len(self.y))


def _modelled(task: Task, block: Block) -> tuple[Any, ...]:
    y, weights = task.response(block)
    subjects = np.repeat(block.panel.subjects, block.sizes)
    rows = (task.predictors(block), task.modifiers(block), block.treatment, y, weights, subjects)
    return tuple(values[weights > 0] for values in rows)
