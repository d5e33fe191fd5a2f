"""One analysis from spec to results. The commands, the Python API and studies all go through it."""

import os
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pgest.arrays import Json
from pgest.data.opening import Data, open_data
from pgest.data.prepare import prepare
from pgest.errors import EstimationError, InputError
from pgest.inference.base import Request
from pgest.inference.run import infer, require_method
from pgest.models.base import Problem
from pgest.models.joined_terms import with_joined_terms_fittable
from pgest.models.registry import find_model
from pgest.models.system import System
from pgest.models.targets import Comparison, PopulationEffect, Target
from pgest.results.build import build_results, spec_with_defaults
from pgest.results.formats import to_plain
from pgest.results.record import Results
from pgest.spec.base import Inference, Spec
from pgest.spec.idle import idle_key_warnings
from pgest.spec.load import load_spec
from pgest.spec.validate import validate
from pgest.terms.design import Design
from pgest.workers import use_workers

SUBJECTS_PER_TERM = 4  # with fewer, exact one-step weights are noisier than sparse ones


@dataclass(frozen=True)
class Resources:
    """Where the work runs. None of it changes a result."""

    jobs: int | None = None
    scheduler: str | None = None
    memory_limit: str | int | None = None
    scratch: str | None = None

    @property
    def memory_bytes(self) -> int | None:
        if self.memory_limit is None:
            return None
        given = str(self.memory_limit).strip().upper()
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([KMGT])(I?))?B?", given)
        if match and float(match[1]) > 0:
            unit = (1024 if match[3] else 1000) ** " KMGT".index(match[2] or " ")
            return int(float(match[1]) * unit)
        raise InputError(
            f"The memory limit '{self.memory_limit}' is not a size.", "Give it as in 2GB or 500MB."
        )


class Analysis:
    """Results, and the data behind them for as long as they are at hand."""

    def __init__(self, results: Results, spec: Spec, resources: Resources) -> None:
        self.results, self.spec, self.resources = results, spec, resources
        self.model = find_model(spec.model)
        self.effects = np.array(results.fit["effects"], dtype=float)
        self.targets = [Target.from_json(t, len(self.effects)) for t in results.fit["targets"]]
        self.comparisons = [Comparison(**stored) for stored in results.fit["comparisons"]]
        self._problem: Problem[Any] | None = None
        self._system: System | None = None

    @classmethod
    def fit(
        cls,
        spec: Spec,
        data: Data = None,
        resources: Resources | None = None,
        diagnose: bool = True,
    ) -> "Analysis":
        """Fit, and run the spec's inference methods."""
        resources, model = resources or Resources(), find_model(spec.model)
        for method in spec.inference.methods:
            require_method(method, model, spec.model)
        warnings = idle_key_warnings(spec)
        with use_workers(resources.jobs, resources.scheduler):
            problem, source = read_problem(spec, data, resources, warnings)
            estimate = model.fit(with_joined_terms_fittable(problem, warnings), warnings, diagnose)
            problem = estimate.problem or problem
            title = model.describe(problem.spec)
            results = build_results(problem, estimate, title, source, warnings)
            analysis = cls(results, problem.spec, resources)
            analysis._problem, analysis._system = problem, estimate.system
            analysis._infer(spec.inference, spec.seed)
            if "methods" not in spec.inference.model_fields_set:
                analysis._infer_after_selection()
        return analysis

    @classmethod
    def load(cls, folder: str | os.PathLike[str], resources: Resources | None = None) -> "Analysis":
        results = Results.load(folder)
        return cls(results, load_spec(results.stored_spec()), resources or Resources())

    def infer(
        self, methods: Iterable[str], options: Mapping[str, Any], data: Data = None
    ) -> tuple[str, ...]:
        """Run methods with `options` (`seed` and the keys of `inference`) over the spec's own.

        Returns the methods' main names, under which `results.inference` has them.
        """
        given = {key: value for key, value in options.items() if value is not None}
        seed = given.pop("seed", self.spec.seed)
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"The seed is {seed!r}.", "Give a whole number, 0 or more.")
        document = self.spec.inference.model_dump() | given | {"methods": list(methods)}
        settings: Inference = validate(Inference, document, "the inference options")
        for method in settings.methods:
            require_method(method, self.model, self.spec.model)
        with use_workers(self.resources.jobs, self.resources.scheduler):
            if self._problem is None or data is not None:
                self._problem, self._system = self._read_again(data), None
            return self._infer(settings, int(seed))

    def _infer(self, options: Inference, seed: int) -> tuple[str, ...]:
        assert self._problem is not None
        fit = self.results.fit
        found: dict[str, Json] = {}
        population = [PopulationEffect(**stored) for stored in fit.get("population", ())]
        for method in dict.fromkeys(options.methods):
            request = Request(
                self._problem,
                self.model,
                self._equations,
                self.effects,
                self.results.was_selected,
                options,
                seed,
                self.targets,
            )
            answer = infer(method, request, self.comparisons, population)
            found[method] = to_plain({"method": method, "estimand": fit.get("estimand")} | answer)
        self.results.inference |= found
        return tuple(found)

    def _infer_after_selection(self) -> None:
        """Add intervals that can be published, by the first one-step method that works."""
        fit, cause = self.results.fit, ""
        if not self.results.was_selected or not any(target.modifier for target in self.targets):
            return
        ranked = ["onestep-full", "onestep-dantzig"]
        if fit["n_subjects"] < SUBJECTS_PER_TERM * len(self.effects):
            ranked.reverse()
        for method in (method for method in ranked if method in self.model.methods):
            try:
                self._infer(
                    self.spec.inference.model_copy(update={"methods": (method,)}), self.spec.seed
                )
            except EstimationError as error:
                cause = error.cause
            else:
                fit["spec"]["inference"]["methods"].append(method)
                return
        fit["warnings"].append(f"No interval that holds after selection is given. {cause}")

    def _equations(self) -> System:
        if self._system is None:
            assert self.model.system is not None and self._problem is not None
            self._system = self.model.system(self._problem, self.results.fit["state"])
        return self._system

    def _read_again(self, data: Data) -> Problem[Any]:
        stored = self.results.fit["data"]
        resources, is_old = self.resources, self.results.is_first_release
        source = open_data(self.spec, self._find_data() if data is None else data, [], is_old)[1]
        if source.sha256() != stored["sha256"]:
            raise InputError(
                f"The data in {source.name} have changed since the fit: the SHA-256 hash differs.",
                "Name the original file with --data, or run `pgest fit` again.",
            )
        prepared = prepare(self.spec, source, [], resources.memory_bytes, resources.scratch)
        designs = {name: Design.from_json(design) for name, design in stored["designs"].items()}
        return Problem(self.spec, prepared.sample, stored, is_old).with_designs(designs)

    def _find_data(self) -> str:
        if not (self.spec.data and self.spec.data.path):
            raise InputError(
                "This fit was made from a DataFrame, which the results do not hold.",
                "Pass the same DataFrame: pgest.load(folder).infer(method, data=frame).",
            )
        places = [self.spec.data.path]
        if self.results.folder and (way := self.results.fit["data"].get("relative_path")):
            places.append(os.path.join(os.path.abspath(self.results.folder), way))
        for place in map(os.path.normpath, places):
            if os.path.exists(place):
                return place
        raise InputError(
            f"The data file '{places[0]}' is no longer there.", "Name its new place with --data."
        )


def plan(spec: Spec, data: Data, resources: Resources) -> Json:
    """What `Analysis.fit` would fit, after every check that needs no estimate."""
    model, warnings = find_model(spec.model), idle_key_warnings(spec)
    for method in spec.inference.methods:
        require_method(method, model, spec.model)
    problem, source = read_problem(spec, data, resources, warnings)
    return {
        "title": model.describe(spec),
        "spec": spec_with_defaults(problem.spec),
        "data": source | problem.summary,
        "warnings": warnings,
    }


def read_problem(
    spec: Spec, data: Data, resources: Resources, warnings: list[str]
) -> tuple[Problem[Any], Json]:
    """The analysed sample, and the data's name and hash."""
    limit = resources.memory_bytes
    spec, source = open_data(spec, data, warnings)
    with ThreadPoolExecutor(1) as background:
        digest = background.submit(source.sha256)
        prepared = prepare(spec, source, warnings, limit, resources.scratch)
    problem = Problem(spec, prepared.sample, prepared.summary)
    return problem, {"name": source.name, "sha256": digest.result()}
