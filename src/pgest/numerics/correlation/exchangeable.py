"""The same correlation α between any two rows of a subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.numerics.correlation.base import Correlation, Products, Rows, nan_unless
from pgest.numerics.linalg import weighted_gram
from pgest.subjects import members, positions, running_sums, subject_sums, take_rows, to_rows


class Exchangeable(Correlation):
    """R⁻¹ = (I − s(J)·11′)/(1 − α) for J rows, where s(J) = α/(1 + (J − 1)α).

    Sequentially, a row with j rows before it has s(j)·(their sum) taken off, and is divided by
    its conditional variance 1 − j·α·s(j). Keys are J, or j + 1 when sequential.
    α is the mean, over subjects with two rows or more, of the subject's mean product of pairs.
    """

    def products(self, rows: Rows) -> Products:
        sizes = np.diff(rows.starts)
        weights = rows.weights[rows.starts[:-1]]
        left, sums = rows.by_subject()
        per_pair = (sizes > 1) / np.maximum(sizes * (sizes - 1), 1)
        pairs = weighted_gram(sums, weights * per_pair) - rows.gram(to_rows(per_pair, rows.starts))
        weighting = self._by_position(rows) if self.sequential else self._by_size(sizes, left, sums)
        return Products(weighting, {0: pairs[None]}, {0: np.array([weights @ (sizes > 1)])})

    def stacks(self, starts: Ints, steps: Ints) -> dict[Any, int]:
        sizes = np.unique(np.diff(starts)).tolist()
        by_key = dict.fromkeys(range(sizes[-1]), 2) if self.sequential else dict.fromkeys(sizes, 1)
        return {"moment": 1, **by_key}

    def coefficients(self, keys: Sequence[int], alpha: Floats) -> Floats:
        sizes = np.array(keys)
        valid = (alpha[:, 0] < 1) & (1 + (sizes.max() - 1) * alpha[:, 0] > 0)
        if self.sequential:
            share, variance = _prediction(sizes - 1, alpha)
            both = np.stack([1 / variance, -share / variance], axis=2).reshape(len(alpha), -1)
            return nan_unless(valid, np.hstack([0 * alpha, both]))
        ones = np.ones_like(alpha)
        return nan_unless(valid, np.hstack([ones, -_share(sizes, alpha)]) / (1 - alpha))

    def weigh(self, values: Floats, starts: Ints, steps: Ints, alpha: Floats) -> Floats:
        if self.sequential:
            share, variance = _prediction(positions(starts)[:, None], alpha)
            return (values - share * (running_sums(values, starts) - values)) / variance
        common = subject_sums(values, starts) * _share(np.diff(starts)[:, None], alpha)
        return (values - to_rows(common, starts)) / (1 - alpha)

    @staticmethod
    def _by_size(sizes: Ints, left: Floats, sums: Floats) -> dict[int, Floats]:
        if sizes.min() == sizes.max():
            return {int(sizes[0]): (left.T @ sums)[None]}
        return {
            size: (take_rows(left, at).T @ take_rows(sums, at))[None] for size, at in members(sizes)
        }

    @staticmethod
    def _by_position(rows: Rows) -> dict[int, Floats]:
        past = running_sums(rows.response, rows.starts) - rows.response
        return {
            position + 1: take_rows(rows.instrument, at).T
            @ np.stack([take_rows(rows.response, at), take_rows(past, at)])
            for position, at in members(positions(rows.starts))
        }


def _share(size: Ints, alpha: Floats) -> Floats:
    return np.asarray(alpha / (1 + (size - 1) * alpha))


def _prediction(earlier: Ints, alpha: Floats) -> tuple[Floats, Floats]:
    share = _share(earlier, alpha) * (earlier > 0)
    return share, 1 - earlier * alpha * share
