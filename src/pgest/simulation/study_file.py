"""A study's YAML file: a grid of designs by specs by inference methods."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from pgest.arrays import Json
from pgest.engine.recipe import find_recipe
from pgest.errors import InputError
from pgest.simulation.designs import find_design
from pgest.simulation.designs.base import Simulated
from pgest.spec.base import Spec
from pgest.spec.load import apply_overrides, load_spec, with_key
from pgest.spec.sections import Inference, Section
from pgest.spec.validate import validate
from pgest.spec.yaml_text import read_yaml

MOST_CELLS = 10_000


class StudyFile(Section):
    title: str = "Study"
    designs: tuple[dict[str, Any], ...] = Field(min_length=1)
    specs: dict[str, dict[str, Any] | None] = Field(default={"default": None}, min_length=1)
    vary: dict[str, tuple[Any, ...]] = {}
    methods: dict[str, dict[str, Any] | None] | tuple[str, ...] = ()
    replicates: int = Field(default=500, ge=2, le=10**7)
    batch: int = Field(default=25, ge=1)
    seed: int = Field(default=1, ge=0, lt=2**63)
    output: str | None = None


@dataclass(frozen=True)
class Scenario:
    """A design at one value of each parameter. `shown` are the parameters that the file gives."""

    name: str
    parameters: Json
    shown: Json

    @classmethod
    def of(cls, name: str, given: Json) -> "Scenario":
        where = f"the design {name}"
        every = validate(find_design(name).parameters, given, where).model_dump(mode="json")
        return cls(name, every, {key: every[key] for key in given})

    def settings(self) -> Any:
        return find_design(self.name).parameters(**self.parameters)

    def generate(self, rng: np.random.Generator) -> Simulated:
        return find_design(self.name).generate(self.settings(), rng)

    def rng(self, seed: int, replicate: int) -> np.random.Generator:
        """The same scenario draws the same data, whatever else its study holds."""
        own = int(digest([self.name, self.parameters]), 16)
        return np.random.default_rng([seed, own, replicate])


@dataclass(frozen=True)
class Variant:
    """Keys over a design's own spec. `shown` are those that the study varies."""

    name: str
    keys: Json
    shown: Json

    def spec(self, base: Json, seed: int) -> Spec:
        for key, value in self.keys.items():
            base = with_key(base, key, value)
        return load_spec(with_key(base, "inference.methods", []) | {"seed": seed})


@dataclass(frozen=True)
class Study:
    """`methods` gives, for each label, the `method` and its options."""

    file: StudyFile
    scenarios: list[Scenario]
    variants: list[Variant]
    methods: dict[str, Json]


def load_study(path: Path, overrides: Iterable[str] = ()) -> Study:
    document = read_yaml(path, "study")
    if isinstance(document, dict):
        document = apply_overrides(document, overrides)
    file = validate(StudyFile, document, str(path))
    scenarios = [scenario for entry in file.designs for scenario in _scenarios(entry)]
    variants = [
        Variant(name, (keys or {}) | varied, varied)
        for name, keys in file.specs.items()
        for varied in _crossed(file.vary)
    ]
    given = file.methods if isinstance(file.methods, dict) else dict.fromkeys(file.methods)
    methods = {label: {"method": label} | (options or {}) for label, options in given.items()}
    study = Study(file, scenarios, variants, methods)
    _check(study)
    return study


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _scenarios(entry: Json) -> Iterator[Scenario]:
    if not isinstance(entry.get("name"), str):
        raise InputError("An entry of designs has no name.", "Write - {name: feedback, n: 500}.")
    lists = {k: v if isinstance(v, list) else [v] for k, v in entry.items() if k != "name"}
    return (Scenario.of(entry["name"], given) for given in _crossed(lists))


def _crossed(lists: dict[str, Any]) -> list[Json]:
    if not 1 <= math.prod(map(len, lists.values())) <= MOST_CELLS:
        raise InputError(
            f"The lists of {', '.join(lists)} make no cell, or more than {MOST_CELLS:,}.",
            "Give each at least one value, and split a large study.",
        )
    return [dict(zip(lists, row, strict=True)) for row in itertools.product(*lists.values())]


def _check(study: Study) -> None:
    """Find a bad key before the work, and not once in every replicate."""
    seen = [digest([scenario.name, scenario.parameters]) for scenario in study.scenarios]
    if len(set(seen)) < len(seen):
        raise InputError("The study lists one design twice.", "Remove the repeat from designs.")
    for scenario in {scenario.name: scenario for scenario in study.scenarios}.values():
        base = scenario.generate(scenario.rng(study.file.seed, 0)).spec
        for spec in (variant.spec(base, 0) for variant in study.variants):
            for label, options in study.methods.items():
                keys = {"methods" if k == "method" else k: v for k, v in options.items()}
                for method in validate(Inference, keys, f"the method {label}").methods:
                    find_recipe(spec, [method])
