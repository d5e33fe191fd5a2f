"""The parameters of a model with a blip and a treatment-free part."""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Problem
from pgest.engine.system import Equations, System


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
    def of(cls, problem: Problem) -> "Layout":
        designs, treatment = problem.designs, problem.summary.treatment.column
        free, blip = designs["covariates"].columns, designs["modifiers"].columns
        position = {column: j for j, column in enumerate(free)}
        terms = np.concatenate([candidate_terms(problem), np.full(len(free), -1)])
        names = (treatment, *(f"{treatment}:{column}" for column in blip[1:]), *free)
        return cls(np.array([position[column] for column in blip]), terms, names)

    @property
    def k(self) -> int:
        return len(self.blip)

    @property
    def penalized(self) -> Bools:
        return self.terms >= 0

    def system(
        self, problem: Problem, equations: Equations, theta: Floats, active: Bools, linear: bool
    ) -> System:
        """The equations at θ (p,). The modifiers are the blip without its main effect."""
        position = np.arange(len(theta))
        modifiers = (position > 0) & (position < self.k)
        return System(problem.sample, equations, theta, self.k, active, modifiers, linear)


def candidate_terms(problem: Problem) -> Ints:
    """Each blip column's term in the modifiers, (k,); −1 for the main effect and for `keep`."""
    blip, kept = problem.designs["modifiers"], set(problem.designs["keep"].columns)
    return np.where([column in kept for column in blip.columns], -1, blip.term_of_column)
