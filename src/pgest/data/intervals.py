"""Rows with a start and a stop, read as one row for each interval of a common grid."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pgest.arrays import Bools, Floats, Ints
from pgest.data.column import read_columns
from pgest.data.files.source import ROW, Footprint, Source
from pgest.data.plan import computed_outcome
from pgest.data.term_values import term_values
from pgest.errors import InputError
from pgest.spec.base import Spec
from pgest.spec.sections import Time
from pgest.subjects import positions
from pgest.terms.evaluate import Evaluator, Labels, is_missing
from pgest.terms.factors import Factor, columns_of, has_lag
from pgest.terms.syntax import walk

ON_GRID = 1e-4  # of a step, which allows for single precision
MOST_INTERVALS = 100_000_000
GRID_STARTS = 4


def as_intervals(spec: Spec, source: Source) -> tuple[Spec, Source]:
    """The spec with the grid's step. Without an id, each row of the file is a subject."""
    assert spec.time
    if not spec.needs.ends_at_event or source.file.wide:
        raise InputError(
            "time.stop is only for family: survival, and for a file that is not wide.",
            "Give time as one column.",
        )
    intervals = IntervalSource(source, spec.time, spec.outcome)
    time = spec.time.model_copy(update={"step": intervals.step})
    return spec.model_copy(update={"id": spec.id or ROW, "time": time}), intervals


class IntervalSource(Source):
    """A row of the file is repeated for each `step` of its span (start, stop].

    Its outcome goes to the last of those, and the others have 0. The columns of the start and the
    stop become those of each interval.
    """

    def __init__(self, inner: Source, time: Time, outcome: str) -> None:
        formula = computed_outcome(outcome, inner)
        super().__init__(inner.file, [*inner.columns, ROW, *[outcome] * bool(formula)])
        self._inner = inner
        self.name, self.label_rows = inner.name, inner.label_rows
        self.decimal, self.point_by_default = inner.decimal, inner.point_by_default
        self.value_labels, self.formats = inner.value_labels, inner.formats
        keys = {"time.start": time.start, "time.stop": time.stop, "outcome": outcome}
        self._names = {key: self.resolve(name, key) for key, name in keys.items() if name}
        if len(set(self._names.values())) < len(self._names):
            raise InputError(
                "Two of time.start, time.stop and outcome name the same column.",
                "Name a different column for each.",
            )
        start, stop, self._outcome = self._read_spans(formula)
        self._time = time
        self.step = time.step if isinstance(time.step, float) else _step(start, stop, self._outcome)
        self._origin = float(np.nanmin(start))
        self._first, counts, self._last_share = self._on_grid(start, stop)
        self._starts = np.concatenate([[0], np.cumsum(counts)])

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        self._inner.is_sparing = self.is_sparing
        rows = np.repeat(np.arange(len(self._first)), np.diff(self._starts))
        keys = {name: key for key, name in self._names.items()}
        repeated = [name for name in columns if name != ROW and name not in keys]
        arrays = self._inner.read(repeated, [name for name in text if name in repeated])
        for name in columns:
            if name in repeated:
                yield next(arrays).take(rows)
            else:
                yield pa.chunked_array([rows if name == ROW else self._made(keys[name], rows)])

    def own_roles(self) -> Iterator[tuple[str, Floats]]:
        if self._time.decisions != "intervals" and self._starts[-1] > len(self._first):
            name = "available" if self._time.decisions == "rows" else "opens"
            yield name, 1.0 * (positions(self._starts) == 0)
        if self._last_share is not None:
            shares = np.ones(self._starts[-1])
            shares[self._starts[1:] - 1] = self._last_share
            yield "share", shares

    def is_typed(self, column: str) -> bool:
        return column not in self._inner.columns or self._inner.is_typed(column)

    def where(self, row: int) -> str:
        return self._inner.where(int(np.searchsorted(self._starts, row, side="right")) - 1)

    def footprint(self, n_columns: int) -> Footprint:
        inner, rows = self._inner.footprint(n_columns), int(self._starts[-1])
        return Footprint(rows, inner.reading + 32 * rows, inner.kept + 24 * len(self._first))

    def first_texts(self, column: str) -> list[str]:
        return self._inner.first_texts(column) if column in self._inner.columns else []

    def sha256(self) -> str:
        return self._inner.sha256()

    def _made(self, key: str, rows: Ints) -> Floats:
        """(N,): each interval's start, stop or outcome."""
        if key == "outcome":
            values = np.zeros(len(rows))
            values[self._starts[1:] - 1] = self._outcome
            return values
        steps = self._first[rows] + positions(self._starts) + (key == "time.stop")
        return self._origin + self.step * steps

    def _read_spans(self, formula: Factor | None) -> tuple[Floats, Floats, Floats]:
        """The start, the stop and the outcome, (R,) each. A row with none of them has no start."""
        found = {"outcome": _evaluated(formula, self._inner)} if formula else {}
        names = {key: name for key, name in self._names.items() if key not in found}
        columns = read_columns(self._inner, list(names.values()))
        for key, column in zip(names, columns, strict=True):
            if column.is_date:
                raise InputError(
                    f"The column '{column.name}' ({key}) holds dates.",
                    "Give the time since each subject's start of follow-up, as a number.",
                )
            found[key] = column.numbers()
        stop, outcome = found["time.stop"], found["outcome"]
        is_blank = np.isnan(stop) & np.isnan(outcome)
        start = found.get("time.start", np.where(is_blank, np.nan, 0))
        if is_blank.all():
            raise InputError(f"No row of {self.name} has a stop or an outcome.", "Check the file.")
        self._refuse("time.start", np.isnan(start) & ~is_blank, "is missing", "Fill it in.")
        remedy = "Fill it in. Only a dropout's row, with an empty outcome, may have none."
        self._refuse("time.stop", np.isnan(stop) & ~is_blank, "is missing", remedy)
        too_early = (stop < start) | ((stop == start) & ~np.isnan(outcome))
        remedy = "A row covers the time after its start. Give an event on day 0 half a day."
        self._refuse("time.stop", too_early, "is not after the start", remedy)
        return start, stop, outcome

    def _on_grid(self, start: Floats, stop: Floats) -> tuple[Floats, Ints, Floats | None]:
        """Each row's first interval, from 0, how many it has, and its share of the last; (R,) each.

        An event counts in the interval that holds it. If any other row stops off the grid, the
        stops are exact, and say how long each was at risk in its last interval.
        """
        first, last = ((values - self._origin) / self.step for values in (start, stop))
        fault = f"is not on the grid of steps of {self.step:g} from {self._origin:g}"
        remedy = (
            "Set time.step to the length of an interval. Count each subject's times from its own "
            "entry, and round the starts to the grid."
        )
        self._refuse("time.start", np.abs(first - np.rint(first)) > ON_GRID, fault, remedy)
        partial = (np.abs(last - np.rint(last)) > ON_GRID) & (self._outcome != 1)
        if self._time.step == "auto" and not _has_grid(start):
            self._refuse("time.stop", partial & (self._outcome == 0), fault, remedy)
        counts = np.fmax(np.ceil(last - ON_GRID) - np.rint(first), 1)
        if counts.sum() > MOST_INTERVALS:
            raise InputError(
                f"In steps of {self.step:g}, the rows span over {MOST_INTERVALS:,} intervals.",
                "Set a larger time.step.",
            )
        is_dropout, shares = np.isnan(self._outcome), None
        if partial.any():
            is_exact = partial | (is_dropout & partial[is_dropout].any())
            at_risk = np.nan_to_num(last - np.rint(first) - counts + 1)
            shares = np.where(is_exact, at_risk, 1.0 * ~is_dropout)
        return np.rint(first), counts.astype(np.int64), shares

    def _refuse(self, key: str, rows: Bools, fault: str, remedy: str) -> None:
        if rows.any():
            raise InputError(
                f"The column '{self._names[key]}' ({key}) {fault} in "
                f"{self._inner.where(int(rows.argmax()))}; rows affected: {rows.sum():,}.",
                remedy,
            )


def _evaluated(formula: Factor, source: Source) -> Floats:
    """(R,): an outcome such as I(status == "died"), on the file's own rows."""
    uses = {"text" if any(part.kind == "text" for part in walk(formula.expression)) else "number"}
    names = list(dict.fromkeys(columns_of(formula.expression)))
    columns = {c.name: term_values(c, uses, "text" in uses)[0] for c in read_columns(source, names)}
    count = len(is_missing(columns[names[0]]))
    if empty := [name for name in names if is_missing(columns[name]).all()]:
        raise InputError(f"No row of {source.name} has a value in '{empty[0]}'.", "Check the file.")
    evaluator = Evaluator(columns, np.arange(count + 1), np.zeros(count, dtype=np.int64))
    values = evaluator.values(formula.expression)
    if has_lag(formula.expression) or isinstance(values, Labels):
        raise InputError(
            f"With time.stop, the outcome {formula.name} must be a number from its own row.",
            'Write it as in I(status == "died").',
        )
    evaluator.require_compared_texts()
    return values


def _has_grid(start: Floats) -> bool:
    """Whether the rows begin at so many times that those alone give the step."""
    return len(np.unique(start[~np.isnan(start)])) >= GRID_STARTS


def _step(start: Floats, stop: Floats, outcome: Floats) -> float:
    """The longest step that suits the times which must be on the grid.

    If there are few starts, the stops count too; and if all start together, those of the events.
    """
    starts = np.unique(start[~np.isnan(start)])
    stops = stop[outcome == 0] if len(starts) > 1 else stop[~np.isnan(stop)]
    gaps = np.diff(starts if _has_grid(start) else np.union1d(starts, stops))
    gaps = gaps[gaps > 1e-6 * gaps.sum()]  # the others are one time, computed in two ways
    if not len(gaps):
        return 1.0
    if not (gaps % 1).any() and gaps.sum() < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return float(f"{gaps.sum() / np.rint(gaps.sum() / gaps.min()):.7g}")
