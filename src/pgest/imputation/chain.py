"""Chained equations: each variable in turn is imputed from the others, as they then stand."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import warn
from pgest.errors import EstimationError
from pgest.imputation.predictors import Study, standardized
from pgest.imputation.variables import Variable
from pgest.numerics.linalg import independent_columns
from pgest.subjects import positions, to_rows
from pgest.terms.evaluate import Values

STREAM = 5  # of the seed's random numbers
FEWEST_KNOWN, FEWEST_IN_SEQUENCE = 15, 25  # values, for a model of its own
MOST_POOLED = 0.2  # of the gaps
ROWS_PER_NEEDED, ROWS_PER_OPTIONAL = 3, 10  # known values, for each predictor
LEFT_OVER, LEAST_SWEEPS, MOST_SWEEPS, BURN_IN = 0.02, 3, 20, 3


def imputations(
    study: Study, variables: list[Variable], curves: Floats, seed: int
) -> Iterator[dict[str, Values]]:
    """Completed columns, without end. `curves` (N, c) are further predictors.

    A sweep keeps about the missing share of the last one's influence, so there are enough between
    two imputations to leave 2% of it.
    """
    from sklearn import config_context  # slow to import

    chain = Chain(study, variables, curves, np.random.default_rng([seed, STREAM]))
    share = min(max(one.gaps.mean() for one in variables), 0.99)
    sweeps = 1
    if len(chain.incomplete) > 1 or any(
        study.is_panel and not v.is_baseline for v in chain.incomplete
    ):
        needed = math.ceil(math.log(LEFT_OVER) / math.log(max(share, LEFT_OVER)))
        sweeps = min(max(needed, LEAST_SWEEPS), MOST_SWEEPS)
    count = BURN_IN * sweeps
    while True:
        with config_context(assume_finite=True, skip_parameter_validation=True):
            for _ in range(count):
                chain.sweep()
        yield {one.name: one.completed() for one in variables}
        count = sweeps


class Chain:
    """It starts from values that are drawn at random among the known ones."""

    def __init__(
        self, study: Study, variables: list[Variable], curves: Floats, rng: Generator
    ) -> None:
        self._study, self._variables, self._rng = study, variables, rng
        self.incomplete = [one for one in variables if one.gaps.any()]
        self._known = {one.name: ~np.isnan(one.values) for one in variables}
        self._curves = standardized(curves)
        self._doubted: set[str] = set()
        for one in self.incomplete:
            rows = self._rows(one)
            if (count := int(self._known[one.name][rows].sum())) < FEWEST_KNOWN:
                raise EstimationError(
                    f"'{one.name}' has only {count} known values, too few to impute the others.",
                    "Remove it from the terms.",
                )
            known = one.values[self._known[one.name]]
            self._set(one, rng.choice(known, int(one.gaps[rows].sum())))
        self._own: dict[str, Floats] = {}
        self._elsewhere: dict[str, Floats] = {}
        for one in variables:
            self._encode(one)
        self._models = {one.name: list(self._models_of(one)) for one in self.incomplete}

    def sweep(self) -> None:
        for one in self.incomplete:
            needed, optional = self._of_subject(one) if one.is_baseline else self._of_row(one)
            self._set(one, self._drawn(one, needed, optional))
            self._encode(one)

    def _rows(self, one: Variable) -> Ints | slice:
        """A baseline variable is modelled on one row of each subject."""
        return self._study.starts[:-1] if one.is_baseline else slice(None)

    def _set(self, one: Variable, drawn: Floats) -> None:
        values = one.values[rows := self._rows(one)]
        values[one.gaps[rows]] = drawn
        one.values = to_rows(values, self._study.starts) if one.is_baseline else values

    def _encode(self, one: Variable) -> None:
        self._own[one.name] = np.asfortranarray(one.columns())
        if self._study.is_panel and not one.is_baseline:
            self._elsewhere[one.name] = np.asfortranarray(
                self._study.other_visits(self._own[one.name])
            )

    def _of_row(self, one: Variable) -> tuple[list[Floats], list[Floats]]:
        """The predictors that are needed, by falling priority, and those used if there is room."""
        study = self._study
        needed = [study.own_row, *(x for name, x in self._own.items() if name != one.name)]
        needed.append(self._curves)
        if not study.is_panel:
            return needed, []
        treated = study.other_visits(study.by_treatment(self._own[one.name]))
        needed += [self._elsewhere[one.name], study.visits, treated]
        return needed, [x for name, x in self._elsewhere.items() if name != one.name]

    def _of_subject(self, one: Variable) -> tuple[list[Floats], list[Floats]]:
        study = self._study
        others = [x for name, x in self._own.items() if name != one.name]
        first = [self._own[name][study.starts[:-1]] for name in self._elsewhere]
        treated = [study.means(study.by_treatment(x)) for x in others]
        needed = [study.subjects, *map(study.means, [*others, self._curves])]
        needed += [*treated, study.courses]
        if study.has_outcomes_by_visit:
            return needed, [study.ends, *first]
        return [study.ends, *needed], first

    def _drawn(self, one: Variable, needed: list[Floats], optional: list[Floats]) -> Floats:
        """The values of the gaps."""
        from pgest.imputation.draw import draw  # slow to import

        rows = self._rows(one)
        values, y = one.values[rows].copy(), self._own[one.name][rows]
        x = np.concatenate([part.T for part in needed + optional])
        least = sum(part.shape[1] for part in needed)
        for sources, wanted in self._models[one.name]:
            width = len(x) if len(sources) >= ROWS_PER_OPTIONAL * len(x) else least
            own = self._affordable(one, x[:width], sources)
            donors, drawn = draw(
                own.take(sources, 1).T, y[sources], own.take(wanted, 1).T, self._rng, one.is_number
            )
            values[wanted] = one.plausible(drawn[:, 0], values[sources[donors]])
        return np.asarray(values[one.gaps[rows]])

    def _models_of(self, one: Variable) -> Iterator[tuple[Ints, Ints]]:
        """Each model's known rows, and the gaps that it fills.

        A sequence of treatments has its own if it has enough values, and the rest go by arm. For a
        baseline value beside each visit's outcome, so have those who are treated about as often.
        """
        study, rows = self._study, self._rows(one)
        known, gaps = self._known[one.name][rows], one.gaps[rows].copy()
        courses = study.sequences
        if courses is None and one.is_baseline and not study.subject_groups.any():
            courses = study.quarters_treated
        if courses is not None:
            cells = to_rows(courses, study.starts) * study.sizes.max()
            cells, count = (cells + positions(study.starts))[rows], gaps.sum()
            large = np.flatnonzero(np.bincount(cells[known]) >= FEWEST_IN_SEQUENCE)
            for cell in np.intersect1d(large, cells[gaps]):
                yield (
                    np.flatnonzero(known & (cells == cell)),
                    np.flatnonzero(gaps & (cells == cell)),
                )
            gaps &= ~np.isin(cells, large)
            if study.sequences is not None and gaps.sum() > MOST_POOLED * count:
                self._doubt(one, "for each sequence of treatments to have its own model")
        groups = study.subject_groups if one.is_baseline else study.groups
        for group in np.unique(groups[gaps]):
            yield (
                self._sources(one, known, groups == group),
                np.flatnonzero(gaps & (groups == group)),
            )

    def _sources(self, one: Variable, known: Bools, in_group: Bools) -> Ints:
        if np.count_nonzero(known & in_group) >= FEWEST_KNOWN:
            return np.flatnonzero(known & in_group)
        self._doubt(one, "in one arm, so the arms share its model, but for the outcome's slope")
        return np.flatnonzero(known)

    def _affordable(self, one: Variable, x: Floats, sources: Ints) -> Floats:
        """The first predictors (p, N), as many as the known values can bear."""
        if len(x) * ROWS_PER_OPTIONAL <= len(sources):
            return x
        most = len(sources) // ROWS_PER_NEEDED
        x = x[np.ptp(x[:, sources], axis=1) > 0]
        centred = x[:, sources] - x[:, sources].mean(axis=1, keepdims=True)
        x = x[independent_columns(centred @ centred.T)]  # within a group, many are copies
        if len(x) > most:
            self._doubt(one, f"for all its {len(x)} predictors, so only {most} were used")
        return x[:most]

    def _doubt(self, one: Variable, why: str) -> None:
        if one.name not in self._doubted:
            self._doubted.add(one.name)
            warn(
                "imputation-narrowed",
                f"'{one.name}' has too few known values {why}. That can pull its relations with "
                "the rest toward 0.",
            )
