"""The weighted equations Σ w·x·(y − g⁻¹(x′θ)) = 0 on a block of rows.

x is [c·B, V, T]: c sums up the treatments so far, B and V are the modifiers and the baseline terms
on the subject's first row, and T is a trend in the visit's number.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.sample import Block
from pgest.models.msm.weights import Weighting, WeightRows, baseline
from pgest.models.population import Predictions
from pgest.models.schedule import on_clock
from pgest.numerics.glm import FAMILIES, Curvature, curvature
from pgest.numerics.sandwich import RowEquations
from pgest.subjects import positions, running_sums, subject_sums, to_rows

MOST_CATEGORIES = 12


def _cumulative(block: Block) -> Floats:
    return running_sums(block.treatment, block.starts)


FORMS: dict[str, Callable[[Block], Floats]] = {
    "cumulative": _cumulative,
    "current": lambda block: block.treatment,
    "ever": lambda block: 1.0 * (_cumulative(block) > 0),
    "square": lambda block: _cumulative(block) ** 2,
}
"""The summaries c (N,) of the treatments so far. The last serves only to check the others."""


def visit_numbers(block: Block, by_time: bool) -> Ints:
    """(N,), from 0: the time steps since the subject's first row, or else the rows since it."""
    return on_clock(block, "visit") if by_time else positions(block.starts)


@dataclass(frozen=True)
class Trend:
    """Indicators of the `visits` but the first, or `degree` powers of the share of the last."""

    visits: list[int]
    degree: int | None
    by_time: bool = False

    @classmethod
    def of(cls, wanted: str, visits: list[int], by_time: bool) -> "Trend":
        if wanted == "auto":
            wanted = "categories" if len(visits) <= MOST_CATEGORIES else "cubic"
        degree = {"none": 0, "linear": 1, "cubic": 3}.get(wanted)
        return cls(visits, degree and min(degree, len(visits) - 1), by_time)

    @property
    def names(self) -> list[str]:
        if self.degree is None:
            return [f"visit[T.{visit + 1}]" for visit in self.visits[1:]]
        return [f"((visit - 1)/{self.visits[-1]})**{d + 1}" for d in range(self.degree)]

    def columns(self, block: Block) -> Floats:
        visit = visit_numbers(block, self.by_time)
        if self.degree is None:
            return 1.0 * (visit[:, None] == self.visits[1:])
        return (visit[:, None] / max(self.visits[-1], 1)) ** np.arange(1, self.degree + 1)


@dataclass(frozen=True)
class MsmEquations:
    """`form` is c. The `rivals` are more of the FORMS, as last columns, to test the model."""

    weighting: Weighting
    family: str
    trend: Trend
    form: str = "cumulative"
    rivals: tuple[str, ...] = ()

    def design(self, block: Block, dose: Floats | None = None) -> Floats:
        """x (N, p), at the subjects' own treatment so far or at `dose` (N,)."""
        dose = FORMS[self.form](block) if dose is None else dose
        blip = baseline(block, "modifiers") * dose[:, None]
        rivals = [FORMS[name](block)[:, None] for name in self.rivals]
        return np.hstack([blip, baseline(block, "baseline"), self.trend.columns(block), *rivals])

    def predictions(self, block: Block, theta: Floats) -> Predictions:
        """Each subject's mean at c = 0 and at c = 1, which its first row holds."""
        family, first = FAMILIES[self.family], positions(block.starts) == 0
        designs = [self.design(block, np.full(len(first), dose)) for dose in (0.0, 1.0)]
        means = [family.mean(x @ theta) for x in designs]
        slopes = [x * family.variance(m)[:, None] for m, x in zip(means, designs, strict=True)]
        squares = subject_sums(WeightRows(self.weighting, block).weights ** 2, block.starts)
        ever = subject_sums(block.treatment, block.starts) > 0
        noise = to_rows(np.sqrt(squares)[:, None] * np.column_stack([~ever, ever]), block.starts)
        return Predictions(block.weights * first, np.column_stack(means), slopes, noise)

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
            lambda: weights * np.sqrt(family.variance(mean)),
        )
