"""What each column of a file holds, as far as a guess needs it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import collected
from pgest.data.column import Column, ranks, read_columns
from pgest.data.doubts import no_answer_codes
from pgest.data.files import Source
from pgest.data.read_times import read_times
from pgest.data.term_values import has_category_labels
from pgest.errors import InputError
from pgest.spec.sections import Time
from pgest.terms.bases import distinct_names, level_label
from pgest.terms.evaluate import Labels

MOST_LEVELS = 20


@dataclass(frozen=True)
class Survey:
    """`codes` (N,) number the distinct values, and are −1 where one is missing.

    `levels` has the name of each value, if they are few. `no_answer` are the codes that are
    labelled so, and count as missing. `fault` says why the column cannot be a term.
    """

    kind: str
    codes: Ints
    numbers: Floats | None = None
    levels: dict[str, str] = field(default_factory=dict)
    is_labelled: bool = False
    is_time: bool = False
    no_answer: tuple[str, ...] = ()
    fault: str = ""

    @cached_property
    def distinct(self) -> int:
        return int(np.count_nonzero(np.bincount(self.codes + 1)[1:]))

    @property
    def missing(self) -> Bools:
        return self.codes < 0

    @property
    def is_whole(self) -> bool:
        """Text or whole numbers, as an id is."""
        return self.numbers is None or not (np.nan_to_num(self.numbers) % 1).any()


def survey(source: Source) -> dict[str, Survey]:
    """By name. A column that cannot be read has its fault, and stops nothing."""
    names = [name for name in source.columns if name and source.columns.count(name) == 1]
    try:
        columns = read_columns(source, names) if names else ()
        return {column.name: _survey(column) for column in columns}
    except InputError:
        found, failures = {}, []
    for name in names:
        try:
            found[name] = _survey(next(read_columns(source, [name])))
        except InputError as error:
            failures.append(error)
            found[name] = Survey("unread", np.zeros(0, dtype=np.int64), fault=error.cause)
    if len(failures) == len(names):
        raise failures[0]
    return found


def _survey(column: Column) -> Survey:
    if not len(column):
        raise InputError(f"{column.source.name} has a header but no rows.", "Check the file.")
    if column.is_date:
        codes = _codes(column.days(local=False))
        return Survey("dates", codes, is_time=True, fault="dates cannot be a term")
    try:
        values = column.values(categorical=False)
    except InputError:
        codes, fault = column.labels().codes, "has both numbers and words"
        return Survey("text", codes, is_time=_reads_as_time(column), fault=fault)
    if isinstance(values, Labels):
        many = len(values.levels) > MOST_LEVELS
        levels = {} if many else distinct_names(values.levels, column.value_labels)
        fault = "too many levels" if many else ""
        return Survey(
            "text", values.codes, None, levels, is_time=_reads_as_time(column), fault=fault
        )
    absent = no_answer_codes(column, values)
    values = np.where(np.isin(values, list(map(float, absent))), np.nan, values)
    codes, levels = _codes(values), {}
    if codes.max() < MOST_LEVELS:
        own = list(map(level_label, np.unique(values[codes >= 0])))
        written = own if column.has_numbers_only else column.labels().levels
        levels = distinct_names(written, column.value_labels)
    is_labelled = has_category_labels(column, values)
    return Survey("numbers", codes, values, levels, is_labelled, True, tuple(absent))


def _codes(values: Floats) -> Ints:
    return np.where(np.isnan(values), -1, ranks(values))


def _reads_as_time(column: Column) -> bool:
    try:
        with collected():
            read_times(column, Time(column=column.name))
    except InputError:
        return False
    return True
