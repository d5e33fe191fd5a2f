"""The completed data sets of an analysis, whether pgest imputes them or the file has them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Json
from pgest.caveats import collected, warn
from pgest.data import Problem
from pgest.data.files import Source
from pgest.data.plan import Plan
from pgest.data.prepare import prepare
from pgest.data.read import Read
from pgest.errors import EstimationError, PgestError, some
from pgest.imputation.chain import imputations
from pgest.imputation.predictors import Study
from pgest.imputation.variables import curved_terms, find_variables, known_curves
from pgest.runtime.progress import track
from pgest.spec.base import Spec
from pgest.terms.evaluate import Values

COPIES = 12  # of the rows' numbers, that a fit and the chain hold


@dataclass(frozen=True)
class Completed:
    """One problem for each imputation, all with the same designs; or one alone, if none is needed.

    `complete_rows` has only the rows that lack nothing. `missing` describes the imputed columns.
    """

    problems: list[Problem]
    complete_rows: Problem | None = None
    missing: list[Json] = field(default_factory=list)

    def with_estimators(self, estimators: Mapping[str, Any]) -> "Completed":
        """With a user's own learners."""
        problems = [replace(problem, estimators=estimators) for problem in self.problems]
        rows = self.complete_rows and replace(self.complete_rows, estimators=estimators)
        return replace(self, problems=problems, complete_rows=rows)


class Filler:
    """Each call puts the next imputation in the columns that have been read."""

    def __init__(self) -> None:
        self.missing: list[Json] = []
        self.has_gaps = False
        self._draws: Iterator[dict[str, Values]] | None = None

    def __call__(self, plan: Plan, read: Read) -> None:
        if self._draws is None:
            self._draws = self._begin(plan, read)
        read.columns.update(next(self._draws))

    def survey(self, plan: Plan, read: Read) -> None:
        """Only note what is missing."""
        variables = find_variables(plan, read, Study.of(plan, read).is_visit)
        self.missing = [about for one in variables if (about := one.about())["missing"]]

    def _begin(self, plan: Plan, read: Read) -> Iterator[dict[str, Values]]:
        study = Study.of(plan, read)
        variables = find_variables(plan, read, study.is_visit)
        self.missing = [about for one in variables if (about := one.about())["missing"]]
        self.has_gaps = any(one.gaps.any() for one in variables)
        if not self.has_gaps:  # a subject's own baseline value may still fill its other rows
            if names := some([about["column"] for about in self.missing]):
                read.readings.append(f"The empty cells of {names} took the subject's one value.")
            return iter([{one.name: one.completed() for one in variables}])
        if terms := curved_terms(plan, variables):
            warn(
                "imputed-in-curve",
                f"The imputation is linear within each arm, and does not know of {some(terms)}. "
                "Such a term is pulled toward 0, the more so the more values are missing.",
            )
        return imputations(study, variables, known_curves(plan, read, variables), plan.spec.seed)


def complete(
    spec: Spec, source: Source, limit: int | None, scratch: str | None, first_only: bool = False
) -> Completed:
    """`limit` and `scratch` are those of `prepare`."""
    read, filler = partial(prepare, memory_limit=limit, scratch=scratch), Filler()
    first = read(spec, source, fill=filler if spec.missing == "impute" else None)
    sources = source.imputations or [source] * (spec.imputations if filler.has_gaps else 1)
    if len(sources) == 1 or first_only:
        return Completed([first])
    _require_room(first, len(sources))
    problems = [first]
    with collected() as warnings:
        for other in track(sources[1:], len(sources) - 1, "Imputing"):
            problems.append(
                _like(first, read(spec, other, fill=filler if filler.has_gaps else None))
            )
    for caveat in (one for one in warnings if one.code == "imputation-narrowed"):
        warn(*caveat)
    if all(_is_same(first, other) for other in problems[1:]):
        return Completed([first])
    before, complete_rows = source.original if spec.imputed else source, None
    if before:
        try:
            with collected():
                dropping = spec.model_copy(update={"missing": "drop"})
                complete_rows = read(dropping, before, fill=filler.survey)
        except PgestError as error:
            warn("no-complete-cases", f"The complete rows alone cannot be fitted. {error.cause}")
    return Completed(problems, complete_rows, filler.missing)


def _like(first: Problem, other: Problem) -> Problem:
    """With the first's centres, scales and knots, so that a parameter means the same in both."""
    for name, design in first.designs.items():
        if odd := set(design.columns) ^ set(other.designs[name].columns):
            raise EstimationError(
                f"Only some of the imputations have {some(sorted(odd))}.", "Merge rare categories."
            )
    return replace(other, as_read=first.as_read).with_designs(first.designs)


def _is_same(first: Problem, other: Problem) -> bool:
    if first.sample.n_rows != other.sample.n_rows:
        return False
    for pair in zip(first.sample.chunks, other.sample.chunks, strict=True):
        ours, theirs = (chunk.between(0, len(chunk.subjects)) for chunk in pair)
        for a, b in ((ours.roles, theirs.roles), (ours.variables, theirs.variables)):
            if not all(np.array_equal(a[name], b[name], equal_nan=True) for name in a):
                return False
    return True


def _require_room(first: Problem, count: int) -> None:
    sample = first.sample
    if sample.budget.binds:
        needed = sample.budget.held + 8 * (COPIES + 3 * count) * sample.n_rows * sample.work.width
        sample.budget.require(needed, f"It holds {count} imputations", " Or use fewer.")
