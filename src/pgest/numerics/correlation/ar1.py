"""Correlation α^g between rows that are g time steps apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.numerics.correlation.base import Correlation, Products, Rows, nan_unless
from pgest.subjects import members, subject_sums, take_rows, to_rows


class Autoregressive(Correlation):
    """R⁻¹ = I + Σ over neighbouring rows of [[φ², −φ], [−φ, φ²]]/(1 − φ²), with φ = α^gap.

    Sequential weighting keeps only the later row of each block. Keys are the gaps.
    α is the mean, over subjects with rows one step apart, of the subject's mean product of them.
    """

    def products(self, rows: Rows) -> Products:
        gaps = _gaps(rows.starts, rows.steps)
        adjacent = (gaps == 1).astype(float)
        later = np.flatnonzero(adjacent)
        share = 1 / to_rows(subject_sums(adjacent, rows.starts), rows.starts)[later]
        cross, moment = rows.across(later, share, both_ways=not self.sequential)
        weighting = {gap: self._neighbours(rows, at) for gap, at in members(gaps) if gap > 1}
        if len(later):  # most pairs, so worth a way that never forms D or Z
            own = rows.product(adjacent if self.sequential else _both(adjacent))
            weighting[1] = np.stack([own + cross, own - cross])
        count = np.array([share @ rows.weights[later]])
        return Products(weighting, {0: (moment + moment.T)[None] / 2}, {0: count})

    def stacks(self, starts: Ints, steps: Ints) -> dict[Any, int]:
        return dict.fromkeys(np.unique(_gaps(starts, steps)).tolist(), 2) | {0: 1}  # 0: the moment

    def coefficients(self, keys: Sequence[int], alpha: Floats) -> Floats:
        phi = alpha ** np.array(keys, dtype=np.int64)
        # The weights of the sum and of the difference of two neighbours.
        both = np.stack([-phi / (1 + phi), phi / (1 - phi)], axis=2) / 2
        ones = np.ones_like(alpha)
        return nan_unless(np.abs(alpha[:, 0]) < 1, np.hstack([ones, both.reshape(len(alpha), -1)]))

    def weigh(self, values: Floats, starts: Ints, steps: Ints, alpha: Floats) -> Floats:
        gaps = _gaps(starts, steps)[1:, None]
        phi = np.where(gaps > 0, alpha**gaps, 0)
        weighted = values.copy(order="K")
        weighted[1:] = (values[1:] - phi * values[:-1]) / (1 - phi**2)
        if not self.sequential:
            weighted[:-1] -= phi * weighted[1:]
        return weighted

    def _neighbours(self, rows: Rows, later: Ints) -> Floats:
        """(2, p, p + 1): the products of the pairs' sums, and of their differences."""
        d, z = take_rows(rows.instrument, later), take_rows(rows.response, later)
        z_before = take_rows(rows.response, later - 1)
        if self.sequential:
            return np.stack([d.T @ (z + z_before), d.T @ (z - z_before)])
        d_before = take_rows(rows.instrument, later - 1)
        return np.stack([(d + d_before).T @ (z + z_before), (d - d_before).T @ (z - z_before)])


def _both(values: Floats) -> Floats:
    """(N,): each pair's value, which its later row holds, summed on both of its rows."""
    return values + np.append(values[1:], 0)


def _gaps(starts: Ints, steps: Ints) -> Ints:
    """(N,): steps since the subject's previous row, and 0 on its first."""
    gaps = np.diff(steps, prepend=steps[0])
    gaps[starts[:-1]] = 0
    return gaps
