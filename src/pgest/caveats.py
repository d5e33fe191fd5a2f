"""Warnings about a result. Each has a stable code for scripts, and a text for people.

Any code may call `warn`. The job that is running gathers the warnings with `collected`, and stores
them with its result. docs/warnings.md lists the codes.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Caveat(NamedTuple):
    code: str
    text: str


# It has no default, so a warning that no job would store is an error, and not a silent loss.
_gathered: ContextVar[list[Caveat]] = ContextVar("caveats")


def warn(code: str, text: str) -> None:
    _gathered.get().append(Caveat(code, text))


@contextmanager
def collected() -> Iterator[list[Caveat]]:
    """The warnings of the block. They go no further, so a refit can leave its own unread."""
    token = _gathered.set([])
    try:
        yield _gathered.get()
    finally:
        _gathered.reset(token)


@contextmanager
def attempt(prefix: str = "") -> Iterator[None]:
    """The block's warnings count only if it ends without an error. `prefix` begins each text."""
    with collected() as own:
        yield
    for code, text in own:
        warn(code, prefix + text)


def to_json(caveats: Iterable[Caveat]) -> dict[str, list[str]]:
    """The two lists that every document has, in the same order and with no repeats."""
    distinct = dict.fromkeys(caveats)
    return {"warnings": [c.text for c in distinct], "warning_codes": [c.code for c in distinct]}


def from_json(document: Mapping[str, Any]) -> list[Caveat]:
    """pgest 0.1.0 stored no codes."""
    texts = document["warnings"]
    return list(map(Caveat, document.get("warning_codes", ["uncoded"] * len(texts)), texts))
