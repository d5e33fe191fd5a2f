"""The parts of a report as HTML, in which all text stays text."""

import base64
from collections.abc import Iterable
from importlib import resources
from typing import Any

import jinja2

from pgest.report.layout import Part
from pgest.text import visible


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else visible(str(value)),
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.get_template(template).render(**values)


def as_html(parts: Iterable[Part]) -> str:
    """A fragment for a notebook, which takes that page's own style."""
    return render("notebook.html", blocks=list(parts))


def _template(name: str) -> str:
    return resources.files("pgest.report").joinpath(name).read_text("utf-8")
