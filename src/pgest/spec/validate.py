"""Checking a document against its keys: errors in the user's words, and keys with no effect."""

from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from pgest.caveats import warn
from pgest.errors import InputError, suggest
from pgest.spec.base import Spec

M = TypeVar("M", bound=BaseModel)
MOST_FAULTS = 5
ONLY_STORED_SPECS_SET = {"availability", "censoring", "weights", "keep", "goal", "output"}


def validate(cls: type[M], document: Any, where: str) -> M:
    if not isinstance(document, dict):
        raise InputError(f"There are no keys in {where}.", "Write one 'key: value' on each line.")
    try:
        return cls.model_validate(document)
    except ValidationError as error:
        faults: dict[str, tuple[str, str]] = {}
        # A key that takes several forms fails once for each. The deepest failure says the most.
        ranked = sorted(error.errors(), key=lambda e: (e["type"] == "missing", -len(e["loc"])))
        for found in ranked:
            keys, known = _locate(cls, found["loc"], found["type"])
            key = ".".join(keys)
            if not any(other.startswith(f"{key}.") for other in faults):
                faults.setdefault(key, _explain(key, known, dict(found)))
    causes, remedies = zip(*list(faults.values())[:MOST_FAULTS], strict=True)
    raise InputError(f"In {where}, {'; '.join(causes)}.", " ".join(dict.fromkeys(remedies)))


def _locate(
    cls: type[BaseModel] | None, location: tuple[Any, ...], kind: str
) -> tuple[list[str], list[str]]:
    """The path of keys without pydantic's own labels, and the keys that its last could be."""
    keys: list[str] = []
    known: list[str] = []
    for position, part in enumerate(location):
        fields = {f.alias or name: f for name, f in cls.model_fields.items()} if cls else {}
        if part in fields:
            keys, known = [*keys, part], list(fields)
            cls = next(_sections(fields[part].annotation), None)
        elif kind in ("extra_forbidden", "invalid_key") and position == len(location) - 1:
            keys, known = [*keys, str(part)], list(fields)
    return keys, known


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation):
        if issubclass(annotation, BaseModel):
            yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _explain(key: str, known: list[str], error: dict[str, Any]) -> tuple[str, str]:
    kind, given = error["type"], error["input"]
    if kind in ("extra_forbidden", "invalid_key"):
        hint = suggest(key.rpartition(".")[2], known).strip()
        return f"the key '{key}' is unknown", hint or f"The keys there are {', '.join(known)}."
    if kind == "missing":
        return f"the key '{key}' is missing", "Add what is missing."
    if kind == "value_error":
        cause, _, remedy = str(error["ctx"]["error"]).partition("; ")
        remedy = f"{remedy[:1].upper()}{remedy[1:]}." if remedy else "Correct it."
        return f"{key}: {cause}" if key else cause, remedy
    wanted = error["msg"].replace("Input should", "It should").partition(", unable")[0]
    if kind in ("model_type", "dict_type"):
        wanted = "It should hold keys, as in {key: value}"
    elif kind == "string_type" and isinstance(given, dict):
        wanted = "It should be text: put quotes around text that has a colon"
    return f"{key} cannot be {'empty' if given is None else repr(given)[:80]}", f"{wanted}."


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
    name = next((name for name, field in fields.items() if last in (name, field.alias)), None)
    if name is None:
        return False
    if spec.model_fields_set >= ONLY_STORED_SPECS_SET:
        usual = spec.implied_keys().get(key, fields[name].default)
        return bool(getattr(section, name) != usual)
    return name in section.model_fields_set
