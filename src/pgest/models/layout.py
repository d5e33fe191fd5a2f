"""The parameters of a model with a blip and a treatment-free part."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.models.base import Problem
from pgest.models.identify import candidate_terms


@dataclass(frozen=True)
class Layout:
    """Where things stand in θ = (ψ, δ), of length p.

    `blip` (k,) places the blip's columns in the treatment-free design. `terms` (p,) is a
    candidate's term in the design of the modifiers, and −1 for an unpenalized parameter.
    """

    blip: Ints
    terms: Ints
    names: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem[Any]) -> "Layout":
        designs, treatment = problem.sample.designs, problem.summary["treatment"]["column"]
        free, blip = designs["covariates"].columns, designs["modifiers"].columns
        position = {column: j for j, column in enumerate(free)}
        terms = np.concatenate([candidate_terms(designs), np.full(len(free), -1)])
        names = (treatment, *(f"{treatment}:{column}" for column in blip[1:]), *free)
        return cls(np.array([position[column] for column in blip]), terms, names)

    @property
    def k(self) -> int:
        return len(self.blip)

    @property
    def penalized(self) -> Bools:
        return self.terms >= 0

    @property
    def modifiers(self) -> Bools:
        """(p,): the blip without its main effect."""
        position = np.arange(len(self.terms))
        return (position > 0) & (position < self.k)
