"""Rows that a fit has not seen, encoded with the levels and transforms that it learned."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pgest.arrays import Bools, Floats, Ints
from pgest.caveats import collected, warn
from pgest.data import numerals
from pgest.data.arms import Arms, as_labels, known_arms
from pgest.data.carry import carried_forward
from pgest.data.codes import as_fit_codes
from pgest.data.column import Column, read_columns
from pgest.data.files import Source
from pgest.data.files.memory import array_source
from pgest.data.files.source import folded
from pgest.data.order import Order, by_stage, order_panel
from pgest.data.problem import DataSummary
from pgest.data.read_times import Times, named_times, read_times, visit_labels
from pgest.data.times import Clock
from pgest.data.visits import Visits
from pgest.errors import InputError, some, suggest
from pgest.spec.base import Spec
from pgest.subjects import to_rows
from pgest.terms.bases import Categories, Spline, level_label
from pgest.terms.design import CodedFactor, Design
from pgest.terms.evaluate import Evaluator, Labels, Values, is_missing
from pgest.terms.factors import columns_of, has_lag
from pgest.terms.syntax import parse


def new_rows(
    spec: Spec, summary: DataSummary, source: Source, used: Bools, wanted: Bools | None = None
) -> Floats:
    """The modifiers' design (N, p), in the file's order. A row that lacks a value is NaN.

    Only the terms of the `used` (p,) columns are needed. The others are 0, but their levels are
    checked if the file has them. Rows that are not `wanted` (N,) only serve as history.
    """
    design = Design.from_json(summary.designs["modifiers"])
    needed = np.unique(design.term_of_column[1:][used[1:]]).tolist()
    present = set(map(folded, source.columns))
    for index, term in enumerate(design.coded):
        nodes = [parse(factor.variable) for factor in term.factors]
        given = all(present >= set(map(folded, columns_of(n))) and not has_lag(n) for n in nodes)
        has_levels = any(isinstance(factor.basis, Categories) for factor in term.factors)
        if given and has_levels and index not in needed:
            with collected():
                _design_rows(spec, summary, source, design.subset([index]), wanted)
    part = _design_rows(spec, summary, source, design.subset(needed), wanted)
    matrix = np.zeros((len(part), len(used)))
    matrix[:, np.isin(design.term_of_column, [-1, *needed])] = part
    return matrix


def _design_rows(
    spec: Spec, summary: DataSummary, source: Source, design: Design, wanted: Bools | None
) -> Floats:
    factors = [factor for term in design.coded for factor in term.factors]
    nodes = {factor.variable: parse(factor.variable) for factor in factors}
    needed = list(dict.fromkeys(c for node in nodes.values() for c in columns_of(node)))
    keys = [summary.columns[key] for key in ("id", "time") if key in summary.columns]
    carried = [name for name in needed if folded(name) in map(folded, spec.carry_forward)]
    if not set(map(folded, keys)) <= set(map(folded, source.columns)):
        carried = []
    if not carried and not any(map(has_lag, nodes.values())):
        keys = []
    names = {old: source.resolve(old, "the fit") for old in [*keys, *needed]}
    to_read = (
        list(names.values()) or [c for c in source.columns if source.columns.count(c) == 1][:1]
    )
    as_text = [new for old, new in names.items() if old in (*keys, *summary.text_columns)]
    found = list(
        read_columns(source, to_read, as_text[: len(keys)] if source.first_release else as_text)
    )
    columns, n_rows = dict(zip(names, found, strict=False)), len(found[0]) if found else 0
    if not n_rows:
        raise InputError(f"{source.name} has no rows.", "Give a row for each patient.")
    order = _order(spec, summary, source, [columns[key] for key in keys], n_rows)
    values = {old: _as_in_fit(columns[old], old, summary)[order.rows] for old in needed}
    values |= {name: carried_forward(values[name], order.starts)[0] for name in carried}
    evaluator = Evaluator(values, order.starts, order.steps)
    variables = {variable: evaluator.values(node) for variable, node in nodes.items()}
    matrix = np.full((n_rows, len(design.columns)), np.nan)
    wanted = np.ones(n_rows, dtype=bool) if wanted is None else wanted
    usable = wanted[order.rows]
    if spec.needs.in_stages and any(map(has_lag, nodes.values())):
        # A fill would pass for the stages that the file lacks.
        first = to_rows(order.steps[order.starts[:-1]], order.starts)
        usable &= first <= summary.step_names[0]["step"]
    matrix[order.rows] = _encode(
        design, variables, usable, lambda i: source.where(int(order.rows[i]))
    )
    if (lacking := wanted & np.isnan(matrix).any(axis=1)).any():
        warn(
            "no-prediction",
            f"{lacking.sum():,} rows lack a value or an earlier visit that a modifier needs, and "
            f"have no prediction. The first is {source.where(int(lacking.argmax()))}.",
        )
    return matrix


def steps_of_rows(spec: Spec, summary: DataSummary, source: Source, n_rows: int) -> Ints:
    """(N,): each row's step among the fit's `step_names`, or −1 if the file does not tell."""
    steps, named = np.full(n_rows, -1), summary.step_names
    by_value = any(one["time"] is not None for one in named)
    keys = [summary.columns[k] for k in ("id", "time")[by_value:] if k in summary.columns]
    if not set(map(folded, keys)) <= set(map(folded, source.columns)):
        return steps
    names = [source.resolve(key, "the fit") for key in keys]
    columns = list(read_columns(source, names, names))
    if not by_value:
        order = _order(spec, summary, source, columns, n_rows)
        since = order.steps - to_rows(order.steps[order.starts[:-1]], order.starts)
        since[order.starts[:-1][np.diff(order.starts) == 1]] = -1  # one row could be any visit
        for one in named:
            steps[order.rows[since == one["since_entry"]]] = one["step"]
        warn(
            "visits-numbered",
            "The fit numbers visits from entry, so each subject's first row in this file was taken "
            "for visit 1. A subject with one row has only the columns of each time.",
        )
        return steps
    values = _times(spec, summary, columns[0]).values
    for one in named:
        steps[values == one["time"]] = one["step"]
    return steps


def stages_of_rows(spec: Spec, summary: DataSummary, source: Source) -> Ints:
    """As `steps_of_rows`, where a row is of no use without its stage."""
    named = summary.step_names
    by_value = all(one["time"] is not None for one in named)
    keys = [summary.columns[k] for k in ("id", "time")[by_value:] if k in summary.columns]
    if len(named) == 1 or not keys:
        return np.full(len(next(read_columns(source, source.columns[:1]))), named[0]["step"])
    names = [source.resolve(key, "telling each row's stage") for key in keys]
    columns = list(read_columns(source, names, names))
    if by_value:
        return steps_of_rows(spec, summary, source, len(columns[0]))
    order, steps = (
        _order(spec, summary, source, columns, len(columns[0])),
        np.full(len(columns[0]), -1),
    )
    steps[order.rows] = order.steps
    warn(
        "visits-numbered",
        "The fit numbers the stages from entry, so each subject's first row in this file was taken "
        "for stage 1.",
    )
    return steps


def profile_row(summary: DataSummary, name: str, given: Mapping[str, float | str]) -> Floats:
    """One row (p,) of the named design. A term that `given` is silent on stands at its mean."""
    design = Design.from_json(summary.designs[name])
    source = array_source("the profile", {key: [str(value)] for key, value in given.items()})
    cells = {folded(column.name): column for column in read_columns(source, source.columns)}
    row, used = np.eye(len(design.columns))[0], set()
    for index, term in enumerate(design.coded):
        inputs = {factor: _profile_inputs(factor) for factor in term.factors}
        keys = [key for own in inputs.values() for key in own]
        known = [key for key in keys if folded(key) in cells]
        if known and len(known) < len(keys):
            raise InputError(
                f"A profile gives {some(known)}, but the modifier '{term.name}' needs more.",
                f"Give all of {some(keys)}.",
            )
        if known:
            used |= set(map(folded, keys))
            variables = {f.variable: _profile_value(f, cells, summary) for f in term.factors}
            part = _encode(
                design.subset([index]), variables, np.ones(1, bool), lambda _: "the profile"
            )
            row[design.term_of_column == index] = part[0, 1:]
    for key, column in cells.items():
        if key not in used or np.isnan(row).any():
            known = [key for t in design.coded for f in t.factors for key in _profile_inputs(f)]
            raise InputError(
                f"A profile has '{column.name}', which is no modifier or has no usable value."
                f"{suggest(column.name, known)}",
                f"Give values for some of: {some(list(dict.fromkeys(known)), 12)}.",
            )
    return row


def profile_keys(summary: DataSummary, name: str, given: Iterable[str]) -> list[str]:
    """Those of a profile's keys that the named design uses."""
    factors = (f for term in Design.from_json(summary.designs[name]).coded for f in term.factors)
    used = {folded(key) for factor in factors for key in _profile_inputs(factor)}
    return [key for key in given if folded(key) in used]


def _profile_inputs(factor: CodedFactor) -> list[str]:
    """A profile has no earlier visit, so it gives a lagged factor's value under its name."""
    node = parse(factor.variable)
    return [getattr(factor.basis, "source", factor.name)] if has_lag(node) else columns_of(node)


def _profile_value(factor: CodedFactor, cells: dict[str, Column], summary: DataSummary) -> Values:
    node = parse(factor.variable)
    if has_lag(node):
        column = cells[folded(_profile_inputs(factor)[0])]
        is_text = isinstance(factor.basis, Categories) and factor.basis.is_text
        return column.labels() if is_text else column.numbers()
    values = {name: _as_in_fit(cells[folded(name)], name, summary) for name in columns_of(node)}
    return Evaluator(values, np.arange(2), np.arange(1)).values(node)


def _order(
    spec: Spec, summary: DataSummary, source: Source, keys: Sequence[Column], n: int
) -> Order:
    if not keys:
        return Order(np.arange(n), np.arange(n + 1), np.zeros(n, dtype=np.int64))
    ids, time = keys[0].ids(), summary.time
    times = _times(spec, summary, keys[1]) if time and spec.time else None
    usable = (ids >= 0) & (True if times is None else ~np.isnan(times.values))
    if not usable.any():
        raise InputError(f"No row of {source.name} has an id and a time.", "lag() needs both.")
    clock = Clock(time["unit"], time["size"]) if time else None
    order = order_panel(source, usable, ids, times, spec.time, clock)
    if not spec.needs.in_stages:
        return order
    known = [one["time"] for one in summary.step_names]
    return by_stage(order, np.array([] if None in known else known))


def _times(spec: Spec, summary: DataSummary, column: Column) -> Times:
    assert spec.time and summary.time
    order = tuple(summary.time["visits"]["labels"]) if "visits" in summary.time else ()
    with collected():  # the fit has said how times are read
        return read_times(column, spec.time.model_copy(update={"order": order}))


def _as_in_fit(column: Column, name: str, summary: DataSummary) -> Values:
    """A labelled value may be given by its code or by its label."""
    treatment, names = summary.treatment, summary.value_labels.get(name, {})
    if name == summary.columns["treatment"] and not treatment.dose:
        arms = Arms(tuple(treatment.codes), tuple(treatment.arms))
        codes = known_arms(column, arms)
        return codes if len(arms.names) == 2 else as_labels(codes, tuple(arms.names))
    if name == summary.columns.get("time") and summary.time and "visits" in summary.time:
        visits = Visits(**summary.time["visits"])
        times = named_times(column, visits).values
        return visit_labels(times, visits) if name in summary.text_columns else times
    if name in summary.text_columns:
        cells = column.labels(believed=True)
        if not names:  # the fit's own cells were the labels, if this file has any
            names = column.value_labels if column.is_typed_number else {}
        else:
            cells = as_fit_codes(column, cells, names)
        if all(map(numerals.is_plain, names)):  # the fit compared the labels with text
            return Labels(cells.codes, tuple(names.get(level, level) for level in cells.levels))
        return cells
    if not names:
        return column.numbers()
    cells = as_fit_codes(column, column.levels(), names)
    if not all(map(numerals.is_plain, cells.levels)):
        return column.numbers()  # which names the cell
    return np.array([*map(float, cells.levels), np.nan])[cells.codes]


def _encode(
    design: Design, variables: Mapping[str, Values], usable: Bools, where: Callable[[int], str]
) -> Floats:
    whole, n_rows = usable.copy(), len(usable)
    for values in variables.values():
        whole &= ~is_missing(values)
    arrays = {
        factor.variable: _checked(factor, variables[factor.variable], whole, where)
        for term in design.coded
        for factor in term.factors
    }
    matrix = np.full((n_rows, len(design.columns)), np.nan)
    if whole.any():
        matrix[whole] = design.encode({k: v[whole] for k, v in arrays.items()}, int(whole.sum()))
    return matrix


def _checked(
    factor: CodedFactor, values: Values, whole: Bools, where: Callable[[int], str]
) -> NDArray[Any]:
    basis = factor.basis
    if isinstance(basis, Categories):
        if isinstance(values, Labels):
            array = values.codes_in(basis.levels)
            shown = np.array([*values.levels, ""])[values.codes]
            unseen = array < 0
        else:
            array, shown, unseen = values, values, ~np.isin(values, basis.levels)  # type: ignore[assignment]
        if (unseen := unseen & whole).any():
            row = int(unseen.argmax())
            raise InputError(
                f"'{factor.name}' has the level '{level_label(shown[row].item())}' in "
                f"{where(row)}, which the fit never saw.",
                f"Its levels are {some(basis.labels, 12)}.",
            )
        return array
    assert not isinstance(values, Labels)
    if (undefined := np.isinf(values) & whole).any():
        raise InputError(
            f"'{factor.name}' is undefined in {where(int(undefined.argmax()))}.",
            "Correct the value.",
        )
    if isinstance(basis, Spline):
        if beyond := int(((values < basis.knots[0]) | (values > basis.knots[-1])).sum()):
            warn(
                "extrapolation",
                f"{factor.name} is extrapolated beyond the fit's range in {beyond} rows.",
            )
    return values
