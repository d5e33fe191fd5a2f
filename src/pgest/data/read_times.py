"""A time column as it was typed: numbers, dates or the names of visits."""

from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.caveats import warn
from pgest.data import dates, numerals
from pgest.data.column import Column
from pgest.data.visits import Visits, decide_order, has_place, in_given_order, visit_key
from pgest.errors import some
from pgest.spec.sections import Time
from pgest.spec.yaml_text import quoted
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Labels

PLAIN_NUMBERS = "number"  # as time.format
_PACKED_WORDS = {"%Y%m": "year and month", "%Y%m%d": "year, month and day"}
MOST_LABELS = 500


class Times(NamedTuple):
    """Numbers (N,), or days since 1970, which are by the `local` clock too if that differs.

    `reading` says how the cells were understood, where that is not plain.
    """

    values: Floats
    are_dates: bool
    reading: str = ""
    local: Floats | None = None
    visits: Visits | None = None
    packed: str = ""  # the format of dates that were written as numbers

    def at(self, rows: Ints) -> "Times":
        local = None if self.local is None else self.local[rows]
        return self._replace(values=self.values[rows], local=local)


def read_times(column: Column, time: Time) -> Times:
    is_old = column.source.first_release
    if time.order:
        return named_times(column, in_given_order(time.order))
    if column.is_date:
        return _with_clocks(column.days(local=is_old), column.days(local=True))
    if time.format == PLAIN_NUMBERS or (time.format is None and column.has_numbers_only):
        if is_old or time.format or column.is_duration:
            return Times(column.numbers(), False, "in days" if column.is_duration else "")
        return _numbers(column)
    levels = column.labels().levels
    if time.format or any(map(dates.is_date, levels[:MOST_LABELS])) or len(levels) > MOST_LABELS:
        local = dates.read_dates(column, time.format)
        return _with_clocks(local if is_old else local - dates.offsets(column, time.format), local)
    if column.order:
        return named_times(column, in_given_order(column.order))
    return named_times(column, decide_order(levels) or _refuse_order(column))


def _with_clocks(true: Floats, local: Floats) -> Times:
    differ = not np.array_equal(true, local, equal_nan=True)
    return Times(true, True, local=local if differ else None)


def _numbers(column: Column) -> Times:
    values = column.numbers()
    if form := dates.packed_format(values):
        return Times(
            dates.packed_days(values, form), True, f"read as {_PACKED_WORDS[form]}", packed=form
        )
    year, week = np.divmod(values[~np.isnan(values)], 100)
    if len(year) and 1900 <= year.min() < year.max() < 2100 and np.isin(week, range(1, 54)).all():
        warn(
            "time-as-number",
            f"The times in '{column.name}' were read as plain numbers, but look like a year and a "
            'week. If they are, set time.format: "%G%V". If not, set time.format: number.',
        )
    return Times(values, False)


def named_times(column: Column, visits: Visits) -> Times:
    labels = column.labels()
    exact = {label.strip(): at for label, at in zip(visits.labels, visits.times, strict=True)}
    loose = {visit_key(label): at for label, at in exact.items()}
    times = []
    for code, level in enumerate(labels.levels):
        names = [level, column.value_labels.get(level, level)]
        names += [level_label(float(level))] if numerals.is_plain(level) else []
        found = [exact[name] for name in names if name in exact]
        found += [loose[key] for key in map(visit_key, names) if key in loose]
        if not found:
            raise column.fault(
                int((labels.codes == code).argmax()),
                f"the visit '{level[:40]}', which time.order lacks,",
                f"Add it in its place. The order is {some(visits.labels, 12)}.",
            )
        times.append(found[0])
    values = np.array([*times, np.nan])[labels.codes]
    return Times(values, False, f"in the order {some(visits.labels, 12)}", visits=visits)


def visit_labels(times: Floats, visits: Visits) -> Labels:
    """The visits at these times, as categories."""
    codes = np.searchsorted(visits.times, times)
    return Labels(np.where(np.isnan(times), -1, codes), tuple(visits.labels))


def _refuse_order(column: Column) -> Visits:
    labels = column.labels()
    words = [j for j, level in enumerate(labels.levels) if not numerals.is_plain(level)]
    blamed = [j for j in words if not has_place(labels.levels[j])] or words
    row = int(np.isin(labels.codes, blamed).argmax())
    # The longest run from one first visit to the next is that of a subject who missed none.
    codes = labels.codes[labels.codes >= 0]
    runs = np.split(codes, np.flatnonzero(codes == codes[0])[:MOST_LABELS])
    fullest = max(runs, key=lambda run: len(run) if len(np.unique(run)) == len(run) else 0)
    met = [quoted(labels.levels[code]) for code in dict.fromkeys([*fullest, *codes])]
    raise column.fault(
        row,
        f"'{column.cell(row)[:40]}', whose place among the other visits its name does not tell,",
        f"List the visits from first to last. As the file has them: time: {{column: "
        f"{quoted(column.name)}, order: [{some(met, 30)}]}}. For dates, set time.format.",
    )
