"""What every inference method takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pgest.arrays import Floats, Json
from pgest.inference.regions import Region
from pgest.models.base import Model, Problem
from pgest.models.system import System
from pgest.spec.base import Inference


@dataclass(frozen=True)
class Request:
    """`effects` (k,) is the fitted ψ. `was_selected` says whether the data chose the model."""

    problem: Problem[Any]
    model: Model
    make_system: Callable[[], System]
    effects: Floats
    was_selected: bool
    options: Inference
    seed: int
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def system(self) -> System:
        return self.make_system()


@dataclass(frozen=True)
class Answer:
    """`meaning` says what the intervals promise. `settings` are the options that had a say.

    `others` are the regions under other variances, to be shown side by side.
    """

    region: Region
    meaning: str
    settings: Json
    covers_dropped_terms: bool
    others: dict[str, Region] = field(default_factory=dict)
