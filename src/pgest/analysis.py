"""One analysis from spec to results. The commands, the Python API and studies all go through it."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pgest import caveats
from pgest.arrays import Json
from pgest.data import Problem
from pgest.data.labels import with_labelled_columns
from pgest.data.opening import Data, open_data
from pgest.engine.adapt import adapted, check_linear_terms, relearned, with_room
from pgest.engine.characteristics import characteristics
from pgest.engine.recipe import find_recipe, fit, restore
from pgest.engine.record import FitRecord, fit_document, fit_tables, spec_with_defaults
from pgest.engine.system import System
from pgest.errors import EstimationError, InputError, PgestError
from pgest.imputation.completed import Completed, complete
from pgest.inference.base import Request
from pgest.inference.calibration import calibrate, require_ranking
from pgest.inference.run import infer
from pgest.pooling.fits import Fits, fit_again, fit_each
from pgest.pooling.intervals import pooled_inference, require_not_imputed, require_poolable
from pgest.pooling.record import pooled_fit
from pgest.results.contents import Results
from pgest.results.formats import to_plain
from pgest.results.origin import note_line_ends, open_fitted_data
from pgest.runtime.workers import local_jobs, use_workers
from pgest.sensitivity.control import control_document, control_spec, require_unadjusted
from pgest.sensitivity.run import default_method, sensitivity
from pgest.sensitivity.settings import Settings, require_covered
from pgest.spec.base import Spec
from pgest.spec.sections import Inference
from pgest.spec.validate import validate, warn_of_idle_keys
from pgest.terms.design import Design

NOT_AS_IN_FIT = ("learner-differs", "imputations-differ")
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
        self._fits: Fits | None = None  # one for each imputation, if there are any
        self._given: Data = None  # the data as last given, in which a control is another column
        self._caveats: list[caveats.Caveat] = []  # from learning again
        self.estimators: Mapping[str, Any] = {}

    @classmethod
    def fit(
        cls,
        spec: Spec,
        data: Data,
        resources: Resources,
        diagnose: bool = True,
        estimators: Mapping[str, Any] | None = None,
        vet: Callable[[Problem], None] | None = None,
    ) -> "Analysis":
        """Fit, and run the spec's inference methods. `vet` may first refuse what was read."""
        with use_workers(resources.jobs, resources.scheduler):
            with caveats.collected() as warnings:
                completed = _read(spec, data, resources).with_estimators(estimators or {})
                problem, fits = completed.problems[0], None
                if vet:
                    vet(problem)
                if completed.problems[1:]:
                    require_poolable(spec.inference.methods)
                    fitted = pooled_fit(completed, fits := fit_each(completed, diagnose))
                else:
                    fitted = fit(adapted(problem), diagnose)
                    if diagnose:
                        check_linear_terms(fitted.solution.problem)
            document = fit_document(fitted, warnings)
            if diagnose:
                step = fitted.estimate.stages[0].step if spec.needs.in_stages else None
                completed = _with_complete_rows(completed, spec, data, resources)
                document["characteristics"] = characteristics(completed, step)
            record = FitRecord.from_json(to_plain(document))
            note_line_ends(record)
            solution = fitted.solution
            analysis = cls(Results(record, fit_tables(fitted)), solution.problem.spec, resources)
            analysis._problem, analysis._system = solution.problem, solution.system
            analysis.estimators, analysis._fits = problem.estimators, fits
            analysis._given = data if not isinstance(data, str | os.PathLike) else None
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
        seed = self._seed(given.pop("seed", None))
        document = self.spec.inference.model_dump() | given | {"methods": list(methods)}
        settings: Inference = validate(Inference, document, "the inference options")
        find_recipe(self.spec, settings.methods)
        if self.results.fit.imputation:
            require_poolable(settings.methods)
        with use_workers(self.resources.jobs, self.resources.scheduler):
            self._have_data(data)
            return self._infer(settings, seed)

    def calibrate(
        self, data: Data = None, seed: int | None = None, level: float | None = None
    ) -> Json:
        """The content of calibration.json, which the results then hold."""
        given = {"level": self.spec.inference.level if level is None else level}
        level, seed = validate(Inference, given, "the options").level, self._seed(seed)
        require_ranking(self.results.fit)
        require_not_imputed(self.results.fit, "calibrate")
        with use_workers(self.resources.jobs, self.resources.scheduler):
            problem = self._have_data(data)
            found = calibrate(problem, self.results.fit, seed, level)
        self.results.calibration = self._with_caveats(to_plain(found))
        return self.results.calibration

    def sensitivity(self, options: Mapping[str, Any], data: Data = None) -> Json:
        """The content of sensitivity.json, which the results then hold. `options` may be None."""
        record, inference = self.results.fit, self.spec.inference
        given = {key: value for key, value in options.items() if value is not None}
        settings: Settings = validate(Settings, {"level": inference.level} | given, "the options")
        require_covered(record, settings)
        require_not_imputed(record, "sensitivity")
        method = settings.method or default_method(record, self.results.inference)
        find_recipe(self.spec, [method])
        keys = {"methods": (method,), "level": settings.level, "form": "centred", "terms": "all"}
        inference = inference.model_copy(update=keys)
        with use_workers(self.resources.jobs, self.resources.scheduler):
            self._have_data(data)
        with caveats.collected() as warnings:
            control = None  # first, so that a refusal comes before a benchmark's work
            if settings.negative_control is not None:
                control = self._fit_control(settings.negative_control, inference)
            with use_workers(self.resources.jobs, self.resources.scheduler):
                found = sensitivity(self._request(inference, self.spec.seed), settings)
            if control:
                own = (control.fit, control.inference[method])
                found["negative_control"] = control_document(*own, found["rows"], found["lead"])
        self.results.sensitivity = self._with_caveats(to_plain(found | caveats.to_json(warnings)))
        return self.results.sensitivity

    def _fit_control(self, outcome: str, inference: Inference) -> Results:
        """The whole analysis again, with its selection and its learners, of another outcome."""
        data, spec = self._given, self.results.fit.spec
        source = open_fitted_data(self.results, spec, data)
        spec = control_spec(spec, source, outcome).model_copy(update={"inference": inference})
        place = source.file.path if data is None else data
        try:
            control = self.fit(
                spec, place, self.resources, True, self.estimators, require_unadjusted
            )
        except PgestError as error:
            raise type(error)(f"For the negative control: {error.cause}", error.remedy) from None
        return control.results

    @property
    def default_methods(self) -> tuple[str, ...]:
        """The spec's. After a search that is `split` alone, unless the spec named its own."""
        stored = tuple(self.results.fit.stored_spec["inference"]["methods"])
        if self.spec.discovers and stored in (("sandwich",), ("sandwich", "split")):
            return ("split",)
        return stored or ("sandwich",)

    def _seed(self, seed: Any) -> int:
        seed = self.spec.seed if seed is None else seed
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"The seed is {seed!r}.", "Give a whole number, 0 or more.")
        return int(seed)

    def _have_data(self, data: Data) -> Problem:
        if self._problem is None or data is not None:
            with caveats.collected() as found:  # the fit has stored the warnings about its data
                self._problem, self._system = self._read_again(data), None
            self._given = data
            self._caveats = [caveat for caveat in found if caveat.code in NOT_AS_IN_FIT]
        return self._problem

    def _with_caveats(self, document: Json) -> Json:
        return document | caveats.to_json([*self._caveats, *caveats.from_json(document)])

    def _request(self, options: Inference, seed: int) -> Request:
        assert self._problem is not None
        record, was_selected = self.results.fit, self.results.was_selected
        return Request(
            self._problem, record, self._equations, was_selected, options, seed, record.targets
        )

    def _infer(self, options: Inference, seed: int) -> tuple[str, ...]:
        request = self._request(options, seed)
        run = partial(pooled_inference, fits=self._fits) if self._fits else infer
        found = {method: run(method, request) for method in dict.fromkeys(options.methods)}
        self.results.inference |= {m: self._with_caveats(one) for m, one in to_plain(found).items()}
        return tuple(found)

    def _infer_after_selection(self) -> None:
        """Add intervals that can be published, by the first method that works."""
        record, cause = self.results.fit, ""
        is_chosen = self.results.was_selected or self.spec.discovers
        if not is_chosen or not any(target.modifier for target in record.targets):
            return
        ranked = ["onestep-full", "onestep-dantzig"]
        if record.data.n_subjects < SUBJECTS_PER_TERM * len(record.effects):
            ranked.reverse()
        if self.spec.discovers:
            ranked = ["split"]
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
        completed = complete(self.spec, source, self.resources.memory_bytes, self.resources.scratch)
        if record.imputation:
            self._fits = fit_again(completed.with_estimators(self.estimators), record)
            return self._fits.each[0].solution.problem
        problem = completed.problems[0]
        designs = {name: Design.from_json(stored) for name, stored in record.data.designs.items()}
        problem = replace(problem, summary=record.data, estimators=self.estimators)
        return relearned(problem, designs, record.learners)


def plan(spec: Spec, data: Data, resources: Resources) -> Json:
    """What `Analysis.fit` would fit, after every check that needs no estimate."""
    with use_workers(resources.jobs), caveats.collected() as warnings:
        problem = with_room(read_problem(spec, data, resources))
    found: Json = {"title": find_recipe(spec).title(spec), "spec": spec_with_defaults(problem.spec)}
    is_default = "methods" not in spec.inference.model_fields_set
    found["adds_method"] = is_default and (spec.penalty != "none" or spec.discovers)
    return found | {"data": problem.summary} | caveats.to_json(warnings)


def read_problem(spec: Spec, data: Data, resources: Resources) -> Problem:
    """The analysed sample, or its first imputation."""
    return _read(spec, data, resources, first_only=True).problems[0]


def _with_complete_rows(
    completed: Completed, spec: Spec, data: Data, resources: Resources
) -> Completed:
    """Imputations that all agree are fitted as one data set, which may still hold imputed cells."""
    if spec.missing != "impute" or completed.problems[1:]:
        return completed
    with caveats.collected(), suppress(PgestError):
        rows = read_problem(spec.model_copy(update={"missing": "drop"}), data, resources)
        if rows.summary.n_rows < completed.problems[0].summary.n_rows:
            return replace(completed, complete_rows=rows)
    return completed


def _read(spec: Spec, data: Data, resources: Resources, first_only: bool = False) -> Completed:
    """The data's hash is taken meanwhile, if there is a second core."""
    find_recipe(spec, spec.inference.methods)
    warn_of_idle_keys(spec)
    limit = resources.memory_bytes
    spec, source = open_data(spec, data)
    spec = with_labelled_columns(spec, source)
    with ThreadPoolExecutor(1) as background:
        digest = background.submit(source.sha256)
        if local_jobs() == 1:
            wait([digest])
        completed = complete(spec, source, limit, resources.scratch, first_only)
    first, *others = completed.problems
    first = replace(first, summary=replace(first.summary, sha256=digest.result()))
    return replace(completed, problems=[first, *others])
