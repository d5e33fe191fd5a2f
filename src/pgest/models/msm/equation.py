"""The marginal structural model's equations on a block of rows.

x is [c·B, V, T]: c sums up the treatments so far, B and V are the modifiers and the baseline terms
on the subject's first row, and T is the `Trend`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats
from pgest.data.sample import Block
from pgest.engine.population import Predictions
from pgest.models.msm.trend import Trend
from pgest.nuisance.cumulative import Weighting, WeightRows, baseline
from pgest.numerics.glm import FAMILIES, Curvature, Family, curvature
from pgest.numerics.sandwich import RowEquations
from pgest.subjects import positions, running_sums, subject_sums, to_rows


def weighted_score(x: Floats, w: Floats, y: Floats, theta: Floats, family: Family) -> Floats:
    """U₁ of Lok's section 3.2.1 and equation 8: Σ x·w·(y − g⁻¹(x′θ)) = 0.

    w (N,) is one over the probability of the treatments so far. Gives the factor (N,) of x (N, p).
    """
    return w * (y - family.mean(x @ theta))


def _cumulative(block: Block) -> Floats:
    return running_sums(block.treatment, block.starts)


FORMS: dict[str, Callable[[Block], Floats]] = {
    "cumulative": _cumulative,
    "current": lambda block: block.treatment,
    "ever": lambda block: 1.0 * (_cumulative(block) > 0),
    "square": lambda block: _cumulative(block) ** 2,
}
"""The summaries c (N,) of the treatments so far. The last serves only to check the others."""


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
        """The weighted likelihood whose score these equations are, for the solver."""
        weights = WeightRows(self.weighting, block).weights * self.trend.counts(block)
        y = np.nan_to_num(block.outcome)
        return curvature(FAMILIES[self.family], self.design(block), y, weights, theta)

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        rows, family = WeightRows(self.weighting, block), FAMILIES[self.family]
        x, weights = self.design(block), rows.weights * self.trend.counts(block)
        mean = family.mean(x @ theta)
        residual = weighted_score(x, weights, np.nan_to_num(block.outcome), theta, family)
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
