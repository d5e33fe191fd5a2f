"""Choosing a subset of normal estimates by a penalized Wald statistic."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.numerics.penalties import Groups


@dataclass(frozen=True)
class SubsetCriterion:
    """b_z′C_zz⁻¹b_z + charge·|M|, for estimates b (m,), C⁻¹ (m, m) and the complement z of M."""

    estimate: Floats
    precision: Floats
    charge: float

    def of(self, members: Bools) -> float:
        """With u = C⁻¹b, the statistic is b′u − u_M′[C⁻¹]_MM⁻¹u_M, which is cheap for a small M."""
        u = self._pull[members]
        explained = u @ np.linalg.solve(self.precision[np.ix_(members, members)], u)
        return float(self.estimate @ self._pull - explained + self.charge * len(u))

    def refit(self, members: Bools) -> Floats:
        """(m,): the nearest point to b that is 0 outside M."""
        nearest = np.zeros(len(members))
        block = self.precision[np.ix_(members, members)]
        nearest[members] = np.linalg.solve(block, self._pull[members])
        return nearest

    def of_each(self, sets: Bools) -> Floats:
        """(L,) for (L, m)."""
        distinct = {members.tobytes(): members for members in sets}
        values = {key: self.of(members) for key, members in distinct.items()}
        return np.array([values[members.tobytes()] for members in sets])

    def improve(self, members: Bools, groups: Groups) -> Bools:
        """Make the best single addition or removal of a group, for as long as one helps."""
        flips = np.unique(groups.labels)[:, None] == groups.labels
        while True:
            values = self.of_each(members ^ flips)
            if values.min() >= self.of(members):
                return members
            members = members ^ flips[values.argmin()]

    @cached_property
    def _pull(self) -> Floats:
        return self.precision @ self.estimate
