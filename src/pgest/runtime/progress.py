"""Progress of long loops. Silent unless a caller has installed a listener."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

Listener = Callable[[str, int, int], None]
"""Called with (label, done, total): with 0 when a loop starts, then after each of its items."""


@dataclass
class _Channel:
    listener: Listener
    busy: bool = False


_channel: ContextVar[_Channel | None] = ContextVar("pgest_progress", default=None)


@contextmanager
def reporting(listener: Listener | None) -> Iterator[None]:
    """Send the progress of tracked loops to `listener`, or nowhere."""
    token = _channel.set(None if listener is None else _Channel(listener))
    try:
        yield
    finally:
        _channel.reset(token)


def track(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items, and report each. Only the outermost of nested loops reports."""
    channel = _channel.get()
    if channel is None or channel.busy:
        yield from items
        return
    channel.busy = True
    try:
        channel.listener(label, 0, total)
        for done, item in enumerate(items, 1):
            yield item
            channel.listener(label, done, total)
    finally:
        channel.busy = False
