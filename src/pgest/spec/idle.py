"""Keys that a spec sets, and that its other keys leave without effect."""

from pydantic import BaseModel

from pgest.caveats import warn
from pgest.spec.base import Spec


def warn_of_idle_keys(spec: Spec) -> None:
    for key, reason in spec.idle_keys().items():
        if _was_chosen(spec, key):
            warn("idle-key", f"The key {key} has no effect {reason}, and was ignored.")


def _was_chosen(spec: Spec, key: str) -> bool:
    """A spec from fit.json sets every key, so there only a value other than the default counts."""
    section: BaseModel = spec
    *parents, last = key.split(".")
    for parent in parents:
        section = getattr(section, parent)
    fields = type(section).model_fields
    name = next(name for name, field in fields.items() if last in (name, field.alias))
    if spec.model_fields_set == set(type(spec).model_fields):
        usual = spec.implied_keys().get(key, fields[name].default)
        return bool(getattr(section, name) != usual)
    return name in section.model_fields_set
