"""Adding up what the blocks of a pass give."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def add(a: Any, b: Any, in_place: bool = False) -> Any:
    """Add numbers and arrays, tuples by position and dicts by key. Lists are joined.

    With `in_place`, the arrays in `a` may be written to. No array of `b` is in the result.
    """
    if a is None or b is None:
        return _copy(b) if a is None else a
    if isinstance(a, dict):
        return a | {key: add(a.get(key), value, in_place) for key, value in b.items()}
    if isinstance(a, tuple):
        return _like(a, (add(x, y, in_place) for x, y in zip(a, b, strict=True)))
    if in_place and isinstance(a, np.ndarray) and np.can_cast(b.dtype, a.dtype):
        return np.add(a, b, out=a)
    return a + b


def sum_of(parts: Iterable[T]) -> T:
    """In order. It holds only the total and one part, since each may be large."""
    total: Any = None
    for part in parts:
        total = add(total, part, in_place=True)
        del part
    return total


def _copy(value: Any) -> Any:
    """A part may be an array that its block keeps, so the total must have its own."""
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return _like(value, map(_copy, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _like(model: tuple[Any, ...], items: Iterable[Any]) -> tuple[Any, ...]:
    return type(model)(*items) if hasattr(model, "_fields") else tuple(items)
