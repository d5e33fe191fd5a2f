"""One analysis from spec to results. The commands, the Python API and studies all go through it."""

import os
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pgest import caveats
from pgest.arrays import Json
from pgest.data import Problem
from pgest.data.opening import Data, open_data
from pgest.data.prepare import prepare
from pgest.engine.recipe import find_recipe, fit, restore, within_memory
from pgest.engine.record import FitRecord, fit_document, fit_tables, spec_with_defaults
from pgest.engine.screen import with_joined_terms_fittable
from pgest.engine.system import System
from pgest.errors import EstimationError, InputError
from pgest.inference.base import Request
from pgest.inference.run import infer
from pgest.results.contents import Results
from pgest.results.formats import to_plain
from pgest.results.origin import note_line_ends, open_fitted_data
from pgest.runtime.workers import local_jobs, use_workers
from pgest.spec.base import Inference, Spec
from pgest.spec.validate import validate, warn_of_idle_keys
from pgest.terms.design import Design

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
        self._problem: Problem | None = None
        self._system: System | None = None

    @classmethod
    def fit(cls, spec: Spec, data: Data, resources: Resources, diagnose: bool = True) -> "Analysis":
        """Fit, and run the spec's inference methods."""
        with use_workers(resources.jobs, resources.scheduler):
            with caveats.collected() as warnings:
                problem = with_joined_terms_fittable(read_problem(spec, data, resources))
                fitted = fit(problem, diagnose)
            record = FitRecord.from_json(to_plain(fit_document(fitted, warnings)))
            note_line_ends(record)
            solution = fitted.solution
            analysis = cls(Results(record, fit_tables(fitted)), solution.problem.spec, resources)
            analysis._problem, analysis._system = solution.problem, solution.system
            analysis._infer(spec.inference, spec.seed)
            if "methods" not in spec.inference.model_fields_set:
                analysis._infer_after_selection()
        return analysis

    @classmethod
    def load(cls, folder: str | os.PathLike[str], resources: Resources | None = None) -> "Analysis":
        """From a results folder. The data are read again only if `infer` needs them."""
        results = Results.load(folder)
        return cls(results, results.fit.spec, resources or Resources())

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
        find_recipe(self.spec, settings.methods)
        with use_workers(self.resources.jobs, self.resources.scheduler):
            if self._problem is None or data is not None:
                with caveats.collected():  # the fit has stored the warnings about its data
                    self._problem, self._system = self._read_again(data), None
            return self._infer(settings, int(seed))

    def _infer(self, options: Inference, seed: int) -> tuple[str, ...]:
        assert self._problem is not None
        record, was_selected = self.results.fit, self.results.was_selected
        request = Request(
            self._problem, record, self._equations, was_selected, options, seed, record.targets
        )
        found = {method: infer(method, request) for method in dict.fromkeys(options.methods)}
        self.results.inference |= to_plain(found)
        return tuple(found)

    def _infer_after_selection(self) -> None:
        """Add intervals that can be published, by the first one-step method that works."""
        record, cause = self.results.fit, ""
        if not self.results.was_selected or not any(target.modifier for target in record.targets):
            return
        ranked = ["onestep-full", "onestep-dantzig"]
        if record.data.n_subjects < SUBJECTS_PER_TERM * len(record.effects):
            ranked.reverse()
        for method in (method for method in ranked if method in find_recipe(self.spec).methods):
            options = self.spec.inference.model_copy(update={"methods": (method,)})
            try:
                self._infer(options, self.spec.seed)
            except EstimationError as error:
                cause = error.cause
            else:
                record.stored_spec["inference"]["methods"].append(method)
                return
        said = f"No interval that holds after selection is given. {cause}"
        record.warnings.append(caveats.Caveat("no-interval-after-selection", said))
        record.document.update(caveats.to_json(record.warnings))

    def _equations(self) -> System:
        if self._system is None:
            assert self._problem is not None
            try:
                self._system = restore(self._problem, self.results.fit.state)
            except (KeyError, TypeError, AttributeError):
                cause = "The state in fit.json is no longer as pgest wrote it."
                raise InputError(cause, "Restore the file, or run `pgest fit` again.") from None
        return self._system

    def _read_again(self, data: Data) -> Problem:
        record = self.results.fit
        source = open_fitted_data(self.results, self.spec, data)
        problem = prepare(self.spec, source, self.resources.memory_bytes, self.resources.scratch)
        designs = {name: Design.from_json(stored) for name, stored in record.data.designs.items()}
        return replace(problem, summary=record.data).with_designs(designs)


def plan(spec: Spec, data: Data, resources: Resources) -> Json:
    """What `Analysis.fit` would fit, after every check that needs no estimate."""
    with use_workers(resources.jobs), caveats.collected() as warnings:
        problem = within_memory(read_problem(spec, data, resources))
    found = {"title": find_recipe(spec).title(spec), "spec": spec_with_defaults(problem.spec)}
    return found | {"data": problem.summary} | caveats.to_json(warnings)


def read_problem(spec: Spec, data: Data, resources: Resources) -> Problem:
    """The analysed sample. The data's hash is taken meanwhile, if there is a second core."""
    find_recipe(spec, spec.inference.methods)
    warn_of_idle_keys(spec)
    limit = resources.memory_bytes
    spec, source = open_data(spec, data)
    with ThreadPoolExecutor(1) as background:
        digest = background.submit(source.sha256)
        if local_jobs() == 1:
            wait([digest])
        problem = prepare(spec, source, limit, resources.scratch)
    return replace(problem, summary=replace(problem.summary, sha256=digest.result()))
