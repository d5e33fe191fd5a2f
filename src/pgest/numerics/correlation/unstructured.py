"""A correlation of its own for each pair of occasions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.numerics.correlation.base import Correlation, Products, Rows, nan_unless
from pgest.subjects import members

Pattern = tuple[int, ...]  # the occasions on which a subject was seen, as positions in `occasions`


class Unstructured(Correlation):
    """α is the T × T matrix R, flattened. Keys are patterns, with one matrix per pair of rows.

    R[s, t] is the mean of eₛ·eₜ over the subjects seen on both occasions, over the common σ², and
    0 if there are none. Its diagonal is 1, unless each occasion has a variance of its own.
    """

    def products(self, rows: Rows) -> Products:
        weighting = {}
        for pattern, at in patterns(self.occasions, rows.starts, rows.steps):
            d, z = rows.instrument[at], rows.response[at]
            every = np.tensordot(d, z, axes=(0, 0)).transpose(0, 2, 1, 3)
            later, earlier = np.tril_indices(len(pattern))
            weighting[pattern] = every[later, earlier]
            if not self.sequential:
                weighting[pattern] += every[earlier, later] * (later > earlier)[:, None, None]
        return Products(weighting, *self._moments(rows))

    def stacks(self, starts: Ints, steps: Ints) -> dict[Any, int]:
        lengths = {key: len(key) for key, _ in patterns(self.occasions, starts, steps)}
        every: dict[Any, int] = {"moments": len(self.occasions), **lengths}
        return {key: length * (length + 1) // 2 for key, length in every.items()}

    def alpha(self, moments: Floats) -> Floats:
        size = len(self.occasions)
        later, earlier = np.tril_indices(size)
        matrix = np.empty((len(moments), size, size))
        matrix[:, later, earlier] = matrix[:, earlier, later] = moments
        if not self.occasion_variances:
            matrix[:, np.arange(size), np.arange(size)] = 1
        return matrix.reshape(len(moments), -1)

    def coefficients(self, keys: Sequence[Pattern], alpha: Floats) -> Floats:
        parts: list[Floats] = [np.zeros((len(alpha), 1))]
        for pattern in keys:
            later, earlier = np.tril_indices(len(pattern))
            parts.append(self._weighting(pattern, alpha)[:, later, earlier])
        joined = np.hstack(parts)
        return nan_unless(np.isfinite(joined.sum(axis=1)), joined)

    def weigh(self, values: Floats, starts: Ints, steps: Ints, alpha: Floats) -> Floats:
        weighted = np.empty_like(values)
        for pattern, at in patterns(self.occasions, starts, steps):
            weighted[at] = self._weighting(pattern, alpha[None])[0] @ values[at]
        return weighted

    def _weighting(self, pattern: Pattern, alpha: Floats) -> Floats:
        """L (batch, J, J), from R⁻¹ = U′ diag(v)⁻¹ U: U gives innovations, v their variances."""
        size = len(self.occasions)
        r = alpha.reshape(-1, size, size)[:, pattern][:, :, pattern]
        innovation = np.tile(np.eye(len(pattern)), (len(r), 1, 1))
        for j in range(len(pattern) - 1):
            factor = r[:, j + 1 :, j, None] / r[:, j, j, None, None]
            innovation[:, j + 1 :] -= factor * innovation[:, j, None]
            r[:, j + 1 :] -= factor * r[:, j, None]
        variance = np.diagonal(r, axis1=1, axis2=2)[:, :, None]
        lower = innovation / np.where(variance > 1e-10, variance, np.nan)
        return lower if self.sequential else innovation.transpose(0, 2, 1) @ lower

    def _moments(self, rows: Rows) -> tuple[dict[int, Floats], dict[int, Floats]]:
        n, size = len(rows.starts) - 1, len(self.occasions)
        occasion = np.searchsorted(self.occasions, rows.steps)
        subject = np.repeat(np.arange(n), np.diff(rows.starts))
        root = np.zeros((size, n))
        root[occasion, subject] = np.sqrt(rows.weights)
        z = np.zeros((size, n, rows.response.shape[1]))
        z[occasion, subject] = rows.response * np.sqrt(rows.weights)[:, None]
        moments = {t: z[t].T @ z[: t + 1] for t in range(size)}
        return moments, {t: root[: t + 1] @ root[t] for t in range(size)}


def patterns(occasions: Sequence[int], starts: Ints, steps: Ints) -> list[tuple[Pattern, Ints]]:
    """Each pattern of visits, with the rows (subjects, J) of those who have it. T is under 64."""
    occasion = np.searchsorted(occasions, steps)
    seen = np.add.reduceat(np.left_shift(1, occasion), starts[:-1])
    found = []
    for _, subjects in members(seen):
        first = subjects[0]
        pattern = tuple(occasion[starts[first] : starts[first + 1]].tolist())
        found.append((pattern, starts[subjects, None] + np.arange(len(pattern))))
    return found
