"""The arms' rows over the whole sample, and their sums that do not depend on the effects."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from pgest.arrays import Floats
from pgest.data import Rows, Sample
from pgest.models.sparse_ipw.equation import ArmEquations, ArmRows
from pgest.numerics.glm import Curvature
from pgest.numerics.moments import Moments


class Census(NamedTuple):
    modifiers: Floats  # (k,), Σ w·x under the sampling weights
    gram: Floats  # (k, k), x′x
    outcomes: Moments  # as shares of their trials

    @classmethod
    def of(cls, rows: ArmRows) -> "Census":
        return cls(rows.block.weights @ rows.x, rows.x.T @ rows.x, Moments.of(rows.y[:, 0]))

    @property
    def weight(self) -> float:
        """Σ w."""
        return float(self.modifiers[0])


@dataclass(frozen=True)
class ArmData:
    """The equations on a sample."""

    sample: Sample
    equations: ArmEquations

    @cached_property
    def rows(self) -> Rows[ArmRows]:
        return self.sample.rows(partial(ArmRows, self.equations))

    @cached_property
    def census(self) -> Census:
        return self.rows.total(Census.of)

    def curvature(self, beta: Floats) -> Curvature:
        """One pass: see `ArmRows.curvature`."""
        return self.rows.total(partial(ArmRows.curvature, beta=beta))
