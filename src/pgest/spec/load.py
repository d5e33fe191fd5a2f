"""From a YAML file or a dict, and `--set` overrides, to a model's spec."""

import copy
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from pgest.arrays import Json
from pgest.errors import InputError, suggest
from pgest.spec.base import Spec
from pgest.spec.sections import Learners
from pgest.spec.validate import validate
from pgest.spec.yaml_text import parse_yaml, read_yaml

# The one list of the models. Each spec class names its recipe, and is imported only if it is used.
SPECS = {
    "snmm": "pgest.spec.snmm:SnmmSpec",
    "rule": "pgest.spec.rule:RuleSpec",
    "regime": "pgest.spec.regime:RegimeSpec",
    "sparse-ipw": "pgest.spec.sparse_ipw:SparseIpwSpec",
    "msm": "pgest.spec.msm:MsmSpec",
    "initiation": "pgest.spec.initiation:InitiationSpec",
}
SHORT_FORMS = {"data": "path", "time": "column", "treatment": "column"}
PROPENSITY_SOURCES = ("covariates", "column", "value", "columns", "values")


def load_spec(
    spec: str | os.PathLike[str] | Mapping[str, Any], overrides: Iterable[str] = ()
) -> Spec:
    """A file's `data` is relative to the file. Every other path is relative to where pgest runs."""
    if isinstance(spec, Mapping):
        document, where = _anchor(dict(spec), None), "the spec"
    elif isinstance(spec, str | os.PathLike):
        document, where = _anchor(read_yaml(Path(spec), "spec"), Path(spec).parent), str(spec)
    else:
        raise InputError(f"The spec is a {type(spec).__name__}.", "Give a path, or a dict.")
    if not isinstance(document, dict):
        return validate(Spec, document, where)
    if overrides := list(overrides):
        document, where = apply_overrides(document, overrides), f"{where} with --set"
    model = str(document.get("model", Spec.model_fields["model"].default))
    for key in sorted(set(map(str, document)) - _keys(model)):
        if owners := [other for other in SPECS if key in _keys(other)]:
            raise InputError(
                f"In {where}, the key '{key}' does not apply to model: {model}.",
                f"Remove it, or set model to {' or '.join(owners)}.",
            )
    return validate(spec_class(model), document, where)


def with_learners(spec: Spec, given: Any) -> tuple[Spec, dict[str, Any]]:
    """The spec with the learners that Python gives over its own, and the estimators among those."""
    if given is None:
        return spec, {}
    if given in ("linear", "flexible"):
        return spec.model_copy(update={"learners": given}), {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"learners cannot be {given!r:.60}.",
            "Give 'linear', 'flexible', or a dict such as {'outcome': estimator}.",
        )
    estimators = {model: one for model, one in given.items() if not isinstance(one, str)}
    for model, one in estimators.items():
        if isinstance(one, type) or not all(hasattr(one, m) for m in ("fit", "get_params")):
            raise InputError(
                f"learners['{model}'] is not a scikit-learn estimator.",
                "Give an instance of one, such as SVR(), or the word linear or flexible.",
            )
    document = spec.used_learners.model_dump() | dict(given) | dict.fromkeys(estimators, "custom")
    learners = validate(Learners, document, "learners")
    return spec.model_copy(update={"learners": learners}), estimators


def json_schema() -> Json:
    """For editors: a spec is valid if it is one of the models'."""
    from pydantic.json_schema import models_json_schema

    classes = [spec_class(model) for model in SPECS]
    references, shared = models_json_schema([(cls, "validation") for cls in classes])
    for cls in classes[1:]:
        shared["$defs"][cls.__name__]["required"].append("model")
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "pgest spec",
        "anyOf": list(references.values()),
        **shared,
    }


def _keys(model: str) -> set[str]:
    return {field.alias or name for name, field in spec_class(model).model_fields.items()}


def spec_class(model: str) -> type[Spec]:
    if model not in SPECS:
        raise InputError(
            f"There is no model called '{model}'.{suggest(model, SPECS)}",
            f"Set model to one of: {', '.join(SPECS)}.",
        )
    return resolve_name(SPECS[model])


def apply_overrides(document: Json, overrides: Iterable[str]) -> Json:
    """The document with each 'key.sub=value' applied. Values are YAML."""
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(f"--set {override} cannot be read.", "Write it as key.sub=value.")
        # A mark such as , or | is a value of data.delimiter, but no YAML.
        bare = len(text) == 1 and text != "~"
        document = with_key(
            document, key.strip(), text if bare else parse_yaml(text, f"--set {key}")
        )
    return document


def with_key(document: Json, key: str, value: Any) -> Json:
    """A copy with the dotted key set."""
    document = copy.deepcopy(document)
    *sections, last = key.split(".")
    here = document
    for name in sections:
        if not isinstance(old := here.get(name), dict):
            here[name] = {SHORT_FORMS[name]: old} if old and name in SHORT_FORMS else {}
        here = here[name]
    if sections == ["propensity"] and last in PROPENSITY_SOURCES:
        for name in PROPENSITY_SOURCES:
            here.pop(name, None)
    here[last] = value
    return document


def dump_spec(spec: Spec) -> Json:
    return spec.model_dump(mode="json", by_alias=True)


def _anchor(document: Any, folder: Path | None) -> Any:
    if not isinstance(document, dict):
        return document
    data = document.get("data")
    section = dict(data) if isinstance(data, dict) else {"path": data}
    if isinstance(path := section.get("path"), str | os.PathLike):
        path = os.path.expanduser(path)
        if folder is not None:
            # A spec that was written on Windows may be run elsewhere.
            path = path if os.path.exists(folder / path) else path.replace("\\", os.sep)
            path = os.path.join(folder, path)
        document["data"] = section | {"path": path}
    if isinstance(document.get("output"), os.PathLike):
        document["output"] = os.fspath(document["output"])
    return document
