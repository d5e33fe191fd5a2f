"""What every inference method takes and gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pgest.arrays import Bools, Json
from pgest.data import Problem
from pgest.data.holders import AMPLE
from pgest.engine.record import FitRecord
from pgest.engine.system import System
from pgest.engine.targets import Target, weight_matrix
from pgest.inference.regions import Region
from pgest.inference.support import Bread, Support, find_support
from pgest.spec.sections import Inference


@dataclass(frozen=True)
class Request:
    """A fit with its data. `was_selected` says whether the data chose the model.

    `targets` are all that will be reported, the user's own contrasts included.
    """

    problem: Problem
    fit: FitRecord
    make_system: Callable[[], System]
    was_selected: bool
    options: Inference
    seed: int
    targets: Sequence[Target]

    @cached_property
    def system(self) -> System:
        return self.make_system()

    @property
    def leverage_is_negligible(self) -> bool:
        return self.system.leverage_is_negligible() and self.problem.summary.least_support >= AMPLE

    def support(self, bread: Bread | None = None) -> Support | None:
        """Of the estimates that `bread` makes from the scores; by default, the fit's own."""
        system, summary = self.system, self.problem.summary
        if bread is None:
            inverse = system.inverse_jacobian()
            bread = Bread(system.for_effects(inverse), system.for_effects(inverse.T))
        thin, weights = self._terms_of(summary.thin), weight_matrix(self.targets)
        # An infinite ratio in a common group takes the main effects and the averages with it.
        if (weights[self._terms_of(summary.infinite)] @ bread.left).any():
            thin |= [t.modifier is None and ":" not in t.name for t in self.targets]
        least = summary.least_support
        if not self.problem.designs["modifiers"].terms:
            least = min(summary.treatment.counts)
        # A stored fit keeps the intervals that it had, unless they rest on too few subjects.
        uses_t = (
            self.options.small_sample in ("auto", "leverage") and not self.problem.first_release
        )
        return find_support(system, bread, weights, thin, least, uses_t)

    def _terms_of(self, columns: Sequence[str]) -> Bools:
        """(t,): the targets that are the coefficients of these modifiers' columns, or so named."""
        endings = tuple(f":{column}" for column in columns)
        named = (t.name.endswith(endings) or t.name in columns for t in self.targets)
        return np.array(
            [bool(t.modifier) and on for t, on in zip(self.targets, named, strict=True)]
        )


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
