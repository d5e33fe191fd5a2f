"""Putting rows in an order of subjects and times that does not depend on the file's."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats, Ints, Json
from pgest.caveats import warn
from pgest.data.column import ranks
from pgest.data.files import Source
from pgest.data.ids import FEWEST_SUBJECTS
from pgest.data.read_times import Times
from pgest.data.times import Clock, by_best_clock, find_clock, to_steps
from pgest.errors import InputError
from pgest.spec.sections import Time
from pgest.subjects import positions, to_rows
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Labels, Values

LONG_WAIT, MANY_LATE = 1.5, 0.25  # times the usual wait; a share of the subjects


@dataclass(frozen=True)
class Order:
    """`rows` (N,) are the file's rows in order. Subject i has `rows[starts[i]:starts[i + 1]]`.

    `times` are given if there is a column of them.
    """

    rows: Ints
    starts: Ints
    steps: Ints
    time: Json | None = None
    times: Times | None = None

    @property
    def is_uneven(self) -> bool:
        """Whether a step is a visit, so that the steps do not tell the times."""
        return self.time is not None and self.time["unit"] in ("visit", "label")


def order_panel(
    source: Source,
    usable: Bools,
    ids: Ints,
    times: Times | None,
    time: Time | None,
    clock: Clock | None = None,
) -> Order:
    """The `usable` rows by id and time. `clock` is that of an earlier fit."""
    rows = np.flatnonzero(usable)
    ids = ids[rows]
    within = 1.0 * rows if times is None else times.values[rows]
    change = np.diff(ids)
    if not ((change > 0) | ((change == 0) & (np.diff(within) >= 0))).all():
        order = np.lexsort((within, ids))
        rows, ids, within = rows[order], ids[order], within[order]
    starts = starts_of(ids)
    if times is None or time is None:
        return Order(rows, starts, positions(starts))
    same = np.diff(ids) == 0
    remedy = "Keep one row for each subject and time, and check the keys id and time."
    _require_distinct(source, rows, same & (np.diff(within) == 0), "time", remedy)
    times = by_best_clock(times.at(rows), starts, time)
    clock = clock or find_clock(times, starts, time)
    steps = to_steps(times, starts, clock)
    remedy = "Set a smaller time.step, or time.step: visit."
    _require_distinct(source, rows, same & (np.diff(steps) == 0), "time step", remedy)
    return Order(rows, starts, steps, clock.to_json(time.column, times), times)


def by_stage(order: Order, known: Floats | None = None) -> Order:
    """With a step for each stage: one for each time, or if those are scattered, for each row.

    `known` are the times of an earlier fit's stages, which are none if it counted rows.
    """
    if not order.times or not order.time:
        return order
    values, steps = order.times.values, positions(order.starts)
    if known is None:
        known = np.unique(values)
        _, entries = np.unique(values[order.starts[:-1]], return_counts=True)
        # A stage may be open to only some, so that nobody has a row for every one.
        is_count = (np.diff(known) == 1).all() and 2 * entries.max() > entries.sum()
        if len(known) > (1 + is_count) * (steps.max() + 1) and not order.times.visits:
            known = known[:0]
    said = f"each value of {order.time['column']} is a stage"
    if len(known):
        steps = np.searchsorted(known, values)
    else:
        _doubt_skipped_stages(values, order.starts)
        said = (
            f"a subject's rows, in the order of {order.time['column']}, are stages 1, 2 and so on"
        )
    return replace(order, steps=steps, time=order.time | {"description": said})


def _doubt_skipped_stages(times: Floats, starts: Ints) -> None:
    """Those with fewer rows may have skipped a stage, if they wait much longer for their next."""
    place, sizes = positions(starts), np.diff(starts)
    waits, has_all = np.diff(times, prepend=0), to_rows(sizes == sizes.max(), starts)
    for stage in range(1, min(sizes.max(), limits.EFFECT_TIMES)):
        usual, others = (waits[(place == stage) & rows] for rows in (has_all, ~has_all))
        if min(len(usual), len(others)) < FEWEST_SUBJECTS:
            continue
        late = [np.mean(own > LONG_WAIT * np.median(usual)) for own in (usual, others)]
        if late[1] - late[0] > MANY_LATE:
            warn(
                "stage-skipped",
                f"Subjects with fewer rows wait much longer for their row {stage + 1}. If they "
                "skipped a stage, their later decisions are counted at the wrong ones. Give the "
                "stage's number as time.",
            )
            return


def name_steps(order: Order, own: Ints, used: Bools) -> list[Json]:
    """Each of the `own` (N,) steps' `time` and `name`, if all its rows share a time.

    If not, they are numbered, and `since_entry` is how many of the order's steps lead to each.
    """
    steps, first, counts = np.unique(own[used], return_index=True, return_counts=True)
    if len(steps) > limits.EFFECT_TIMES:
        raise InputError(
            f"There are {len(steps):,} times, and at most {limits.EFFECT_TIMES} can have effects.",
            "Use fewer times, as with a coarser time.step, or remove any by_time.",
        )
    pairs = zip(
        steps.tolist(), (order.steps[used][first] - order.steps.min()).tolist(), strict=True
    )
    numbered = [{"step": j, "name": str(j + 1), "time": None, "since_entry": at} for j, at in pairs]
    if not (times := order.times):
        return numbered
    values = times.values[used]
    if (values != values[first][np.searchsorted(steps, own[used])]).any():
        return numbered
    named = []
    for step, value, count in zip(steps.tolist(), values[first].tolist(), counts, strict=True):
        name = level_label(value)
        if times.visits:
            name = times.visits.labels[int(np.searchsorted(times.visits.times, value))]
        elif count < FEWEST_SUBJECTS:  # it could be one subject's own
            name, value = f"step {step + 1}", None
        elif times.are_dates:
            name = str(np.datetime64(round(86_400 * value), "s")).removesuffix("T00:00:00")
        named.append({"step": step, "name": name, "time": value})
    return named


def order_by_content(usable: Bools, columns: Iterable[Values]) -> Order:
    """Each row as a subject, sorted by the columns' ranks, which units do not change."""
    rows = np.flatnonzero(usable)
    key = np.zeros(len(rows), dtype=np.int64)
    for values in columns:
        own = ranks((values.codes if isinstance(values, Labels) else values)[rows])
        key = ranks(key * (own.max() + 1) + own)
        if key.max() == len(rows) - 1:
            break
    return Order(rows[np.argsort(key)], np.arange(len(rows) + 1), np.zeros_like(rows))


def starts_of(subjects: Ints) -> Ints:
    """(n + 1,): where each run of equal values (N,) begins, and N."""
    return np.concatenate([[0], np.flatnonzero(np.diff(subjects)) + 1, [len(subjects)]])


def _require_distinct(source: Source, rows: Ints, repeats: Bools, what: str, remedy: str) -> None:
    if repeats.any():
        at = int(repeats.argmax())
        first, second = (source.where(int(row)) for row in rows[at : at + 2])
        raise InputError(
            f"An (id, {what}) is repeated: {first} and {second} have the same subject and {what}. "
            f"Repeats in all: {repeats.sum():,}.",
            remedy,
        )
