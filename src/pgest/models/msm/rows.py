"""The weighted equations Σ w·x·(y − g⁻¹(x′θ)) = 0 on a block of rows.

x is [c·B, V, T]: c is the treatment so far, B and V are the modifiers and the baseline terms on
the subject's first row, and T is a trend in the visit's number.
"""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.sample import Block
from pgest.models.msm.weights import Weighting, WeightRows, baseline
from pgest.numerics.glm import FAMILIES, Curvature, curvature
from pgest.numerics.sandwich import RowEquations
from pgest.subjects import positions, running_sums

MOST_CATEGORIES = 12


@dataclass(frozen=True)
class Trend:
    """Indicators of the `visits` but the first, or `degree` powers of the share of the last."""

    visits: list[int]
    degree: int | None

    @classmethod
    def of(cls, wanted: str, visits: list[int]) -> "Trend":
        if wanted == "auto":
            wanted = "categories" if len(visits) <= MOST_CATEGORIES else "cubic"
        degree = {"none": 0, "linear": 1, "cubic": 3}.get(wanted)
        return cls(visits, degree and min(degree, len(visits) - 1))

    @property
    def names(self) -> list[str]:
        if self.degree is None:
            return [f"visit[T.{visit + 1}]" for visit in self.visits[1:]]
        return [f"((visit - 1)/{self.visits[-1]})**{d + 1}" for d in range(self.degree)]

    def columns(self, visit: Ints) -> Floats:
        if self.degree is None:
            return 1.0 * (visit[:, None] == self.visits[1:])
        return (visit[:, None] / max(self.visits[-1], 1)) ** np.arange(1, self.degree + 1)


@dataclass(frozen=True)
class MsmEquations:
    weighting: Weighting
    family: str
    trend: Trend

    def design(self, block: Block, dose: Floats | None = None) -> Floats:
        """x (N, p), at the subjects' own treatment so far or at `dose` (N,)."""
        dose = running_sums(block.treatment, block.starts) if dose is None else dose
        blip = baseline(block, "modifiers") * dose[:, None]
        time = self.trend.columns(positions(block.starts))
        return np.hstack([blip, baseline(block, "baseline"), time])

    def curvature(self, theta: Floats, block: Block) -> Curvature:
        weights = WeightRows(self.weighting, block).weights * block.weights
        y = np.nan_to_num(block.outcome)
        return curvature(FAMILIES[self.family], self.design(block), y, weights, theta)

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        rows, family = WeightRows(self.weighting, block), FAMILIES[self.family]
        x, weights = self.design(block), rows.weights * block.weights
        mean = family.mean(x @ theta)
        residual = weights * (np.nan_to_num(block.outcome) - mean)
        moving = residual * rows.untruncated()
        cross = (x.T * moving) @ rows.slopes() if rows.nuisance.propensity else None
        return RowEquations(
            block.starts,
            x,
            residual,
            lambda: x * (weights * family.variance(mean))[:, None],
            rows.nuisance.terms(x, moving, cross),
        )
