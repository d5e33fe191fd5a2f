"""The columns that a plan asks for, converted and put in order."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Ints
from pgest.data.arms import read_arms
from pgest.data.column import Column, read_columns
from pgest.data.files import Source
from pgest.data.order import Order, order_by_content, order_panel
from pgest.data.plan import Plan
from pgest.data.store import Store
from pgest.data.times import Times, read_times
from pgest.errors import InputError, some
from pgest.progress import track
from pgest.terms.evaluate import Labels, Values, is_missing

DROP_REMEDY = "Fill in or impute the values, or set missing: drop to leave such rows out."


@dataclass(frozen=True)
class Read:
    """`columns` are in the order of `order.rows`. `dropped` counts the file's other rows."""

    columns: Store
    order: Order
    arms: tuple[str, ...]
    rows_read: int
    dropped: dict[str, int]


def read_plan(plan: Plan, source: Source, store: Store, warnings: list[str]) -> Read:
    spec, roles = plan.spec, plan.roles
    ids: Ints | None = None
    times: Times | None = None
    arms: tuple[str, ...] = ()
    absent: dict[str, Bools] = {}
    empty: Bools | bool = True
    names, in_terms = plan.columns, set(plan.term_columns)
    text = [roles[key] for key in ("id", "time") if key in roles]
    for column in track(read_columns(source, names, text), len(names), "Reading"):
        name = column.name
        if not len(column):
            raise InputError(f"{source.name} has a header but no rows.", "Check the file.")
        if name == roles.get("id"):
            ids = column.ids()
            absent[name] = ids < 0
        elif spec.time and name == roles["time"] and spec.id:
            times = read_times(column, spec.time)
            absent[name] = np.isnan(times.values)
        if name == roles["treatment"]:
            codes, arms = read_arms(column, spec.treatment.treated, spec.allows_many_arms())
            values: Values = codes if len(arms) == 2 else _as_labels(codes, arms)
        elif name not in text and name in roles.values():
            values = column.numbers()
        elif name in in_terms:
            values = _term_values(column, name in plan.categorical, warnings)
        else:
            empty = empty & absent.get(name, True)
            continue
        store[name] = values
        if np.any(empty):
            empty = empty & is_missing(values)
    usable = ~np.asarray(empty)
    dropped = {"empty in every column that is used": len(usable) - int(usable.sum())}
    for name, missing in absent.items():
        if spec.missing == "error":
            require_present(name, missing & usable, source.where, DROP_REMEDY)
        dropped[f"missing {name}"] = int((missing & usable).sum())
        usable &= ~missing
    if not usable.any():
        raise InputError(f"No row of {source.name} has both an id and a time.", "Check the file.")
    if ids is None:
        order = order_by_content(usable, store.values())
    else:
        order = order_panel(source, usable, ids, times, spec.time)
    if len(order.rows) < len(usable) or (np.diff(order.rows) < 0).any():
        store.take(order.rows)
    return Read(store, order, arms, len(usable), dropped)


def require_present(name: str, missing: Bools, where: Callable[[int], str], remedy: str) -> None:
    if missing.any():
        raise InputError(
            f"The column '{name}' has a missing value in {where(int(missing.argmax()))}; "
            f"rows affected: {missing.sum():,}.",
            remedy,
        )


def _as_labels(codes: np.ndarray, arms: tuple[str, ...]) -> Labels:
    return Labels(np.nan_to_num(codes, nan=-1).astype(np.int64), arms)


def _term_values(column: Column, categorical: bool, warnings: list[str]) -> Values:
    values, name = column.values(categorical), column.name
    if isinstance(values, Labels):
        counts = Counter(level.casefold() for level in values.levels)
        if twins := [repr(level) for level in values.levels if counts[level.casefold()] > 1]:
            raise InputError(
                f"The column '{name}' has levels that differ only in case: {some(twins)}.",
                "Spell each level in one way, or give them names that differ by more.",
            )
    elif name in column.source.labelled and not categorical:
        warnings.append(
            f"The file has labels for the codes of '{name}', but it was used as a number. If the "
            f"codes are categories, write C({name})."
        )
    return values
