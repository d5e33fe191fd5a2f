"""The columns that a plan asks for, converted and put in order."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.caveats import warn
from pgest.data import carry
from pgest.data.arms import Arms, as_labels, read_arms
from pgest.data.column import Column, read_columns
from pgest.data.dose import HALVES, read_doses
from pgest.data.doubts import doubt_labels, doubt_numbers
from pgest.data.files import Source
from pgest.data.ids import warn_of_unused_id
from pgest.data.order import Order, by_stage, order_by_content, order_panel
from pgest.data.plan import Plan
from pgest.data.read_times import Times, read_times, visit_labels
from pgest.data.store import Store
from pgest.data.term_values import term_values
from pgest.data.times import Clock
from pgest.errors import InputError
from pgest.runtime.progress import track
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Values, is_missing

EMPTY_VISIT = "a visit that is empty in the wide file"
DROP_REMEDY = (
    "Fill in the values, or set missing: drop to leave such rows out. For a covariate, missing: "
    "impute keeps them."
)


@dataclass(frozen=True)
class Read:
    """`columns` are in the order of `order.rows`. `dropped` counts the file's other rows.

    `n_subjects` are those of the file. `names` has, by column, the names of its codes. `readings`
    are sentences that say how cells were understood.
    """

    columns: Store
    order: Order
    arms: Arms
    rows_read: int
    n_subjects: int
    dropped: dict[str, int]
    names: dict[str, dict[str, str]]
    readings: list[str]


@dataclass
class _Found:
    """What the columns have given so far, in the file's order.

    `absent` marks the rows that lack the id or the time. `empty` marks those that lack everything,
    and `no_visit` those of a wide file that lack all that it has by visit.
    """

    ids: Ints | None = None
    times: Times | None = None
    arms: Arms = Arms()
    absent: dict[str, Bools] = field(default_factory=dict)
    empty: Bools | bool = True
    no_visit: Bools | bool = True
    names: dict[str, dict[str, str]] = field(default_factory=dict)
    readings: list[str] = field(default_factory=list)


def read_plan(plan: Plan, source: Source, store: Store) -> Read:
    spec, found = plan.spec, _Found()
    text = [plan.roles[key] for key in ("id", "time") if key in plan.roles]
    if not plan.first_release:
        text += [name for name, uses in plan.uses.items() if uses == {"category"}]
    for column in track(read_columns(source, plan.columns, text), len(plan.columns), "Reading"):
        if not len(column):
            raise InputError(f"{source.name} has a header but no rows.", "Check the file.")
        values, name = _convert(plan, column, found), column.name
        if values is not None:
            store[name] = values
        if np.any(found.empty) or name in source.by_visit:
            missing = found.absent.get(name, True) if values is None else is_missing(values)
            found.empty = found.empty & missing
            if name in source.by_visit:
                found.no_visit = found.no_visit & missing
    usable, dropped = _usable_rows(plan, source, found)
    if found.ids is None:
        order, n_subjects = order_by_content(usable, store.values()), int(usable.sum())
        if not plan.first_release:
            warn_of_unused_id(source)
    else:
        clock = Clock("visit") if spec.needs.in_stages else None
        order = order_panel(source, usable, found.ids, found.times, spec.time, clock)
        order = by_stage(order) if spec.needs.in_stages else order
        n_subjects = int(np.count_nonzero(np.bincount(found.ids + 1)[1:]))
    if len(order.rows) < len(usable) or (np.diff(order.rows) < 0).any():
        store.take(order.rows)
    _carry_forward(plan, source, store, order.starts, found.readings)
    return Read(
        store, order, found.arms, len(usable), n_subjects, dropped, found.names, found.readings
    )


def _convert(plan: Plan, column: Column, found: _Found) -> Values | None:
    """The values to keep, which the id and the time have only if a term uses them."""
    spec, roles, name = plan.spec, plan.roles, column.name
    is_key = name in (roles.get("id"), roles.get("time"))
    if name == roles.get("id"):
        found.ids = column.ids()
        found.absent[name] = found.ids < 0
    elif spec.time and name == roles["time"] and spec.id:
        found.times = read_times(column, spec.time)
        found.absent[name] = np.isnan(found.times.values)
        if name in plan.uses and (values := _time_as_term(plan, name, found)) is not None:
            return values
    if column.is_duration and name != roles.get("time"):
        found.readings.append(f"The durations in {name} are in days.")
    if name == roles["treatment"] and spec.needs.dose:
        found.arms = HALVES
        return read_doses(column)
    if name == roles["treatment"]:
        needs = spec.needs
        codes, found.arms = read_arms(
            column, spec.treatment.treated, needs.many_arms, needs.reference
        )
        doubt_labels(column, found.arms.codes)
        return codes if len(found.arms.names) == 2 else as_labels(codes, found.arms.names)
    if name in roles.values() and not is_key:
        numbers = column.numbers()
        if name == roles["outcome"] and not plan.first_release:
            doubt_numbers(column, numbers)
        return numbers
    if name not in plan.uses:
        return None
    own, names = term_values(column, plan.uses[name], name in plan.categorical)
    if names:
        found.names[name] = names
    return own


def _time_as_term(plan: Plan, name: str, found: _Found) -> Values | None:
    """Named visits are categories in their order, or their times where a term needs a number."""
    times, uses = found.times, plan.uses[name]
    assert times
    if times.are_dates and times.reading and uses & {"plain", "number"}:
        warn(
            "time-as-number",
            f"'{name}' is {times.reading}, but the terms use it as the number that is written, "
            "which jumps at the turn of a month or a year. Use a column that counts time.",
        )
    if not (visits := times.visits):
        return None
    if "number" in uses and "text" not in uses:
        found.names[name] = dict(zip(map(level_label, visits.times), visits.labels, strict=True))
        return times.values
    return visit_labels(times.values, visits)


def _usable_rows(plan: Plan, source: Source, found: _Found) -> tuple[Bools, dict[str, int]]:
    usable = ~np.asarray(found.empty)
    dropped = {"empty in every column that is used": len(usable) - int(usable.sum())}
    if not isinstance(found.no_visit, bool) and not plan.spec.censoring:
        dropped[EMPTY_VISIT] = int((found.no_visit & usable).sum())
        usable &= ~found.no_visit
    for name, missing in found.absent.items():
        if plan.spec.missing == "error":
            require_present(name, missing & usable, source.where, DROP_REMEDY)
        dropped[f"missing {name}"] = int((missing & usable).sum())
        usable &= ~missing
    if not usable.any():
        raise InputError(f"No row of {source.name} has both an id and a time.", "Check the file.")
    return usable, dropped


def _carry_forward(
    plan: Plan, source: Source, store: Store, starts: Ints, readings: list[str]
) -> None:
    spec = plan.spec
    carried = list(
        dict.fromkeys(source.resolve(name, "carry_forward") for name in spec.carry_forward)
    )
    if carried and not spec.id:
        raise InputError(
            "carry_forward fills a subject's later rows, but the spec has no id.", "Set id."
        )
    for name in (name for name in carried if name in store):
        store[name], filled = carry.carried_forward(store[name], starts)
        readings.append(f"{name} was carried forward into {filled:,} empty cells.")
    if plan.roles["outcome"] in carried:
        warn(
            "outcome-carried",
            "The outcome is carried forward, which invents values and can bias the estimate. "
            "Consider censoring instead.",
        )


def require_present(name: str, missing: Bools, where: Callable[[int], str], remedy: str) -> None:
    if missing.any():
        raise InputError(
            f"The column '{name}' has a missing value in {where(int(missing.argmax()))}; "
            f"rows affected: {missing.sum():,}.",
            remedy,
        )
