"""Sums within subjects. Subject i has the rows `starts[i]:starts[i + 1]`, at least one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pgest.arrays import Bools, Floats, Ints


def subject_sums(values: Floats, starts: Ints) -> Floats:
    """(N, ...) to (n, ...): the sum over each subject's rows."""
    n = len(starts) - 1
    if n == len(values):
        return values
    size = len(values) // n
    if values.ndim == 2 and values.flags.f_contiguous and (np.diff(starts) == size).all():
        # Several times faster than reduceat, which pays a call for each subject and column.
        return (values.T.reshape(-1, size) @ np.ones(size)).reshape(-1, n).T
    return np.add.reduceat(values, starts[:-1], axis=0)


def to_rows(values: NDArray[Any], starts: Ints) -> NDArray[Any]:
    """(n, ...) to (N, ...): each subject's value on each of its rows."""
    return np.repeat(values.T, np.diff(starts), axis=-1).T


def positions(starts: Ints) -> Ints:
    """(N,): how many rows of the same subject come before each row."""
    return np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts))


def last_rows(starts: Ints) -> Bools:
    """(N,): whether each row is its subject's last."""
    is_last = np.zeros(starts[-1], dtype=bool)
    is_last[starts[1:] - 1] = True
    return is_last


def previous(values: Floats, starts: Ints) -> Floats:
    """(N,): the value on the subject's row before, and 0 on its first."""
    moved = np.roll(values, 1)
    moved[starts[:-1]] = 0
    return moved


def treated_before(treatment: Floats, starts: Ints) -> Bools:
    """(N,): whether any earlier row of the subject was treated."""
    return running_sums(treatment, starts) > treatment


def running_sums(values: Floats, starts: Ints) -> Floats:
    """(N, ...) to (N, ...): the sum over the subject's rows up to and including this one."""
    # Restarting the sum at each subject keeps rounding at the size of one subject's values.
    restarted = values.copy(order="K")
    restarted[starts[1:-1]] -= subject_sums(values, starts)[:-1]
    return np.cumsum(restarted, axis=0)


def count_subjects(rows: Bools, starts: Ints) -> int:
    """How many subjects have any of the marked rows (N,)."""
    return int(np.logical_or.reduceat(rows, starts[:-1]).sum())


def take_rows(values: Floats, rows: Ints) -> Floats:
    """`values[rows]`, but fast on a column-major matrix, and column-major itself."""
    return np.take(values.T, rows, axis=1).T


def members(labels: Ints) -> list[tuple[int, Ints]]:
    """Each distinct label with the positions that have it."""
    order = np.argsort(labels, kind="stable")
    distinct, first = np.unique(labels[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, first[1:]), strict=False))
