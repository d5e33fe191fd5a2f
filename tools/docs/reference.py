"""The API reference, as Markdown, from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import pgest

EXAMPLE = re.compile(r"(?m)^>>> .*(?:\n.+)*")


def api_reference() -> str:
    names = sorted(pgest.__all__, key=lambda name: (name[0].isupper(), name != "Fit", name))
    parts = [part for name in names for part in _describe(f"pgest.{name}", getattr(pgest, name))]
    return "\n\n".join(["\n## Reference", *parts])


def _describe(name: str, thing: Any) -> Iterator[str]:
    if isinstance(thing, str):
        return
    yield f"### `{name}`"
    if inspect.isfunction(thing):
        given = inspect.signature(thing).parameters.values()
        bare = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
        yield f"```text\n{name}{inspect.Signature(bare)}\n```"
    yield EXAMPLE.sub(r"```pycon\n\g<0>\n```", inspect.getdoc(thing) or "")
    for member, own in vars(thing).items() if inspect.isclass(thing) else ():
        if not member.startswith("_") and isinstance(own, property | type(_describe)):
            yield from _describe(f"{thing.__name__}.{member}", own)
