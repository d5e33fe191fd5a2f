"""Work that is too small to send to a cluster, on this machine's threads."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from pgest.runtime.workers import has_cluster, map_chunks

T = TypeVar("T")
R = TypeVar("R")


def map_here(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Results in order."""
    return map(function, items) if has_cluster() else map_chunks(function, items)
