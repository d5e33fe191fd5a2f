"""A file that was imputed elsewhere: several data sets, stacked, and numbered in a column."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from pgest import limits
from pgest.arrays import Ints
from pgest.data.column import read_columns
from pgest.data.files.source import Footprint, Source, folded
from pgest.errors import InputError

ROW_NUMBERS = ("_mi_id", ".id")  # of Stata and of mice


class DataSet(Source):
    """Some `rows` of the file. The sets share the columns that have been `kept` from reading it."""

    def __init__(self, inner: Source, rows: Ints, kept: dict[tuple[str, bool], Any]) -> None:
        super().__init__(inner.file, inner.columns)
        self._inner, self._rows, self._kept = inner, rows, kept
        self.name, self.label_rows = inner.name, inner.label_rows
        self.decimal, self.point_by_default = inner.decimal, inner.point_by_default
        self.value_labels, self.formats = inner.value_labels, inner.formats

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        new = [name for name in columns if (name, name in text) not in self._kept]
        arrays = self._inner.read(new, [name for name in new if name in text]) if new else ()
        self._kept |= {(name, name in text): one for name, one in zip(new, arrays, strict=True)}
        return (self._kept[name, name in text].take(self._rows) for name in columns)

    def is_typed(self, column: str) -> bool:
        return self._inner.is_typed(column)

    def where(self, row: int) -> str:
        return self._inner.where(int(self._rows[row]))

    def footprint(self, n_columns: int) -> Footprint:
        whole = self._inner.footprint(n_columns)
        return Footprint(len(self._rows), whole.reading, whole.kept + 8 * n_columns * whole.rows)

    def first_texts(self, column: str) -> list[str]:
        return self._inner.first_texts(column)

    def sha256(self) -> str:
        return self._inner.sha256()


def unstack(source: Source, name: str) -> tuple[list[DataSet], DataSet | None]:
    """The imputed data sets, and the one that is numbered 0, which has the data as they were."""
    column = next(read_columns(source, [source.resolve(name, "imputed")]))
    numbers = column.numbers()
    if (faulty := ~(numbers >= 0) | (numbers % 1 != 0)).any():
        remedy = "imputed numbers the data sets from 1, with 0 for the data before imputation."
        raise column.fault(int(faulty.argmax()), "no number of a data set", remedy)
    labels = np.unique(numbers[numbers > 0])
    if not 2 <= len(labels) <= limits.IMPUTATIONS:
        raise InputError(
            f"'{column.name}' numbers {len(labels):,} imputed data sets.",
            f"Give from 2 to {limits.IMPUTATIONS:,}, stacked in one file.",
        )
    original = np.flatnonzero(numbers == 0)
    sets = _with_complete_rows(source, original, [np.flatnonzero(numbers == m) for m in labels])
    if len(sizes := {len(rows) for rows in (*sets, original) if len(rows)}) > 1:
        raise InputError(
            f"The data sets that '{column.name}' numbers have from {min(sizes):,} to "
            f"{max(sizes):,} rows, and each must have them all.",
            "Export them whole: in mice by complete(imp, 'long'), or in Stata as flong.",
        )
    kept: dict[tuple[str, bool], Any] = {}
    before = DataSet(source, original, kept) if len(original) else None
    return [DataSet(source, rows, kept) for rows in sets], before


def _with_complete_rows(source: Source, original: Ints, sets: list[Ints]) -> list[Ints]:
    """Stata's style mlong repeats only the rows that lacked a value."""
    names = [name for name in source.columns if folded(name) in ROW_NUMBERS]
    if not names or {len(rows) for rows in sets} != {len(sets[0])} or len(sets[0]) >= len(original):
        return sets
    ids = next(read_columns(source, names[:1])).ids()
    return [np.append(original[~np.isin(ids[original], ids[rows])], rows) for rows in sets]
