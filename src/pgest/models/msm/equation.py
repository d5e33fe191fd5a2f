"""The marginal structural model's equations on a block of rows.

x is [c·B, V, T]: c sums up the treatments so far, B and V are the modifiers and the baseline terms
on the subject's first row, and T is the `Trend`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block
from pgest.engine.population import Predictions
from pgest.nuisance.cumulative import Weighting, WeightRows, baseline
from pgest.nuisance.history import column_major
from pgest.nuisance.schedule import on_clock
from pgest.numerics.glm import FAMILIES, Curvature, Family, GlmRows, curvature_at
from pgest.numerics.sandwich import RowEquations
from pgest.subjects import positions, running_sums, subject_sums, to_rows

MOST_CATEGORIES = 12
OWN_DEGREE = 2

Rival = Callable[[Block], Floats]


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


def treatment_summary(form: str, block: Block) -> Floats:
    """c (N,). Unlike an entry of FORMS, it can be sent to a worker."""
    return FORMS[form](block)


def visit_numbers(block: Block, by_time: bool) -> Ints:
    """(N,), from 0: the time steps since the subject's first row, or else the rows since it."""
    return on_clock(block, "visit") if by_time else positions(block.starts)


def _powers(values: Floats, degree: int) -> Floats:
    """(N, degree): the values (N,), their squares, and so on."""
    return np.asarray(np.polynomial.polynomial.polyvander(values, degree)[:, 1:])


@dataclass(frozen=True)
class Trend:
    """The outcome's course over time, which the effect of treatment must not be credited with.

    It has indicators of the `visits` but the first, or `degree` powers of the share of the last.

    empty     visits with no events, or only events, whose rows are fitted exactly and left out
    periods   the study's own time steps, for a trend on that clock too
    own       the modifiers' columns that each have a quadratic trend of their own
    spare     the positions of added columns that the others determine
    """

    visits: list[int]
    degree: int | None
    by_time: bool = False
    empty: Sequence[int] = ()
    periods: Sequence[int] = ()
    own: Sequence[str] = ()
    spare: Sequence[int] = ()

    @classmethod
    def of(cls, wanted: str, visits: list[int], by_time: bool, empty: list[int]) -> "Trend":
        if wanted == "auto":
            wanted = "categories" if len(visits) <= MOST_CATEGORIES else "cubic"
        degree = {"none": 0, "linear": 1, "cubic": 3}.get(wanted)
        if degree is None:
            return cls([visit for visit in visits if visit not in empty], None, by_time, empty)
        return cls(visits, min(degree, len(visits) - 1), by_time)

    @property
    def names(self) -> list[str]:
        share = f"((visit - 1)/{self.visits[-1]})"
        if self.degree is None:
            names = [f"visit[T.{visit + 1}]" for visit in self.visits[1:]]
        else:
            names = [f"{share}**{d + 1}" for d in range(self.degree)]
        names += [f"[time step trend {d + 1}]" for d in range(self._period_degree)]
        names += [f"{name}:{share}**{d + 1}" for name in self.own for d in range(OWN_DEGREE)]
        return np.delete(names, list(self.spare)).tolist()

    def columns(self, block: Block) -> Floats:
        """(N, len(names))."""
        modifiers = baseline(block, "modifiers") if self.own else None
        return self.at(visit_numbers(block, self.by_time), block.steps, modifiers)

    def at(self, visits: Ints, steps: Ints, modifiers: Floats | None) -> Floats:
        """The columns at any visits and time steps, (N,) each. `own` needs the modifiers (N, k)."""
        share = visits / max(self.visits[-1], 1)
        if self.degree is None:
            parts = [np.equal.outer(self.visits[1:], visits).T.astype(float)]
        else:
            parts = [_powers(share, self.degree)]
        if self.periods:
            position = 2 * (steps - self.periods[0]) / np.ptp(self.periods) - 1
            parts.append(np.polynomial.chebyshev.chebvander(position, self._period_degree)[:, 1:])
        if self.own:
            assert modifiers is not None
            parts += [v[:, None] * _powers(share, OWN_DEGREE) for v in modifiers.T[1:]]
        columns = column_major(*parts)
        return np.delete(columns, list(self.spare), axis=1) if self.spare else columns

    def counts(self, block: Block) -> Floats:
        """(N,): the sampling weights, times any share of an interval; 0 at the empty visits."""
        weights = block.weights * block.panel.roles.get("share", 1.0)
        if not self.empty:
            return weights
        return weights * ~np.isin(visit_numbers(block, self.by_time), self.empty)

    @property
    def _period_degree(self) -> int:
        """A level for each period, as far as MOST_CATEGORIES."""
        return min(len(self.periods), MOST_CATEGORIES) - 1 if self.periods else 0


@dataclass(frozen=True)
class MsmEquations:
    """`form` is c. Each of the `rivals` gives one more last column (N,), to test the model."""

    weighting: Weighting
    family: str
    trend: Trend
    form: str = "cumulative"
    rivals: tuple[Rival, ...] = ()

    def design(self, block: Block, dose: Floats | None = None) -> Floats:
        """x (N, p), at the subjects' own treatment so far or at `dose` (N,)."""
        dose = FORMS[self.form](block) if dose is None else dose
        blip = baseline(block, "modifiers") * dose[:, None]
        rivals = [rival(block)[:, None] for rival in self.rivals]
        return column_major(blip, baseline(block, "baseline"), self.trend.columns(block), *rivals)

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

    def glm_rows(self, block: Block) -> GlmRows:
        """The weighted GLM whose score these equations are, for the solver."""
        weights = WeightRows(self.weighting, block).weights * self.trend.counts(block)
        y = np.nan_to_num(block.outcome)
        return GlmRows(FAMILIES[self.family], self.design(block), y, weights)

    def curvature(self, theta: Floats, block: Block) -> Curvature:
        return curvature_at(theta, self.glm_rows(block))

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        rows, family = WeightRows(self.weighting, block), FAMILIES[self.family]
        x, weights = self.design(block), rows.weights * self.trend.counts(block)
        mean = family.mean(x @ theta)
        residual = weighted_score(x, weights, np.nan_to_num(block.outcome), theta, family)
        return RowEquations(
            block.starts,
            x,
            residual,
            lambda: x * (weights * family.variance(mean))[:, None],
            lambda: rows.terms(x, residual),
            lambda: weights * np.sqrt(family.variance(mean)),
        )
