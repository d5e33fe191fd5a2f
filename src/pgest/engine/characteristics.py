"""Who was analysed: each covariate by arm, with no subject's value and no small count."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.data import Block, Problem
from pgest.data.ids import FEWEST_SUBJECTS
from pgest.imputation.completed import Completed
from pgest.subjects import count_subjects, running_sums, to_rows, treated_before
from pgest.terms.bases import Categories, Linear
from pgest.terms.factors import columns_of
from pgest.terms.syntax import parse

DOSE = ""  # in place of a variable's name, which is never empty
GLANCE = 100  # subjects
DIGITS = 6  # of a standard deviation. Its mean has as many decimals.


class Covariate(NamedTuple):
    """A number, or a category whose `levels` have these `codes` in a panel."""

    name: str
    variable: str
    levels: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()


class Tally(NamedTuple):
    """Of one arm's rows in one block. The arrays are (c,), for each number and each level."""

    subjects: int
    rows: int
    weight: float
    squared_weight: float
    mean: Floats
    squares: Floats  # weighted, about the mean
    ones: Floats
    is_binary: Bools
    least: Floats  # (2, c): of x, and of −x
    others: Floats  # (2, c): the subjects who have a greater value than that, up to five


class Arm(NamedTuple):
    """`holders` (c,) are the subjects who do not have a column's commoner extreme."""

    subjects: int
    rows: int
    mean: Floats
    sd: Floats
    ones: Floats
    is_binary: Bools
    holders: Floats


def characteristics(completed: Completed, step: int | None) -> Json:
    """The `characteristics` of fit.json. A regime is described at the stage with this `step`.

    A covariate that was imputed is described in the complete rows alone.
    """
    problem, complete = completed.problems[0], completed.complete_rows
    found = _describe(problem, step)
    if not (completed.problems[1:] or complete):
        return found
    observed = _describe(complete, step, found["unit"]) if complete else {"arms": [], "rows": []}
    arms = [[arm["arm"] for arm in one["arms"]] for one in (found, observed)]
    is_usable = arms[0] == arms[1] and complete is not None and _differ_by_many(problem, complete)
    theirs = {(row["variable"], row["level"]): row for row in observed["rows"] if is_usable}
    imputed = {one["column"] for one in completed.missing}
    for row in found["rows"]:
        columns = columns_of(parse(row["variable"])) if row["variable"] else []
        if not imputed or imputed.intersection(columns):  # with none named, any may be imputed
            row.update(theirs.get((row["variable"], row["level"]), {"cells": None}), imputed=True)
    return found | {"complete": observed["arms"] if is_usable else []}


def _differ_by_many(whole: Problem, complete: Problem) -> bool:
    """Or else the two samples' means would give away the few incomplete subjects' values."""
    lost = whole.summary.n_rows - complete.summary.n_rows
    return lost > (FEWEST_SUBJECTS - 1) * whole.summary.occasions["max"]


def _describe(problem: Problem, step: int | None, unit: str | None = None) -> Json:
    """Subjects, at their first decision, unless some change arm. Then it is of rows."""
    covariates, needs = _covariates(problem, step), problem.spec.needs
    units = ("subject", "row") if problem.summary.is_panel and step is None else ("subject",)
    tally = partial(_tallies, covariates, units, step, needs.first_treatment_only)
    tallies, uncounted, changes = problem.sample.total(tally)
    if unit is None or unit not in uncounted:
        unit = units[-1] if changes else "subject"
    every = {arm: _joined(own) for (of, arm), own in sorted(tallies.items()) if of == unit}
    arms = {arm: one for arm, one in every.items() if one.subjects >= FEWEST_SUBJECTS}
    rows, first = [], 0
    for covariate in covariates if arms else ():
        at = range(first, first := first + max(len(covariate.levels), 1))
        rows += _rows(covariate, at, list(arms.values()))
    rare = sum(one.subjects for arm, one in every.items() if arm not in arms)
    if 0 < max(uncounted[unit], rare) < FEWEST_SUBJECTS:  # the stored means would give theirs away
        rows = [row | {"cells": None} for row in rows]
    return {
        "unit": unit,
        "arms": [{"arm": arm, "count": one.rows} for arm, one in arms.items()],
        "has_rare_arm": len(arms) < len(every),
        "rows": [row for row in rows if not _is_redundant(row, covariates)],
    }


def _covariates(problem: Problem, step: int | None) -> list[Covariate]:
    """At a stage, those that it uses. The others may hold stand-ins there."""
    designs, lacking = dict(problem.designs), []
    if step is not None:
        stage = next(one for one in problem.summary.step_names if one["step"] == step)
        keys, lacking = problem.spec.keys_by_stage()[stage["key"]], stage["lacks"]
        designs = {key: designs[key] for key in keys if key in designs}
    designs.pop("censoring", None)  # its terms may follow the treatment
    treatment = problem.summary.treatment
    found = {DOSE: Covariate(treatment.column, DOSE)} if treatment.dose else {}
    factors = (f for design in designs.values() for term in design.coded for f in term.factors)
    for name, variable, basis in (f for f in factors if f.variable not in lacking):
        node = parse(variable)
        plain = node.text if node.kind == "column" else variable
        if isinstance(basis, Categories):
            codes = tuple(range(len(basis.levels))) if basis.is_text else basis.levels
            found[variable] = Covariate(plain, variable, basis.labels, codes)
        elif variable not in found:
            is_as_written = basis == Linear() and node.kind != "column"
            found[variable] = Covariate(name if is_as_written else plain, variable)
    return list(found.values())


def _is_redundant(row: Json, covariates: list[Covariate]) -> bool:
    """A number such as age², where the table has age."""
    if row["kind"] != "mean" or row["variable"] == DOSE or row["variable"].count("lag("):
        return False
    node = parse(row["variable"])
    return node.kind != "column" and set(columns_of(node)) <= {one.name for one in covariates}


def _decisions(step: int | None, first_treatment_only: bool, block: Block) -> Bools:
    """(N,): the rows whose treatment was a choice. The others may hold stand-ins."""
    used = np.ones(len(block.treatment), dtype=bool) if step is None else block.steps == step
    for role in ("recorded", "available"):
        if role in block.panel.roles:
            used &= block.panel.roles[role] > 0
    if first_treatment_only:
        used &= ~treated_before(block.treatment, block.starts) & ~np.isnan(block.outcome)
    return used


def _tallies(
    covariates: list[Covariate],
    units: tuple[str, ...],
    step: int | None,
    first_treatment_only: bool,
    block: Block,
) -> tuple[dict[tuple[str, int], list[Tally]], dict[str, int], int]:
    """The tallies by unit and arm; by unit, the subjects with a row that is in none of them; and
    how many rows have another arm than their subject's first.
    """
    used, starts = _decisions(step, first_treatment_only, block), block.starts
    is_first = used & (running_sums(1.0 * used, starts) == 1)
    first_arm = to_rows(np.add.reduceat(block.treatment * is_first, starts[:-1]), starts)
    columns = [np.zeros((0, len(used)))]
    for one in covariates:
        x = block.panel.variables[one.variable] if one.variable else block.panel.roles["dose"]
        columns.append(np.array(one.codes)[:, None] == x if one.levels else x[None])
    values, subject = np.concatenate(columns), to_rows(np.arange(len(block.sizes)), starts)
    changes = int((used & (block.treatment != first_arm)).sum())
    by_unit = dict(zip(units, (is_first, used), strict=False))
    if changes:  # then no other unit is used
        by_unit = {units[-1]: by_unit[units[-1]]}
    found = {}
    for unit, counted in by_unit.items():
        for arm in np.unique(block.treatment[counted]).astype(int).tolist():
            rows = np.flatnonzero(counted & (block.treatment == arm))
            own = values.take(rows, axis=1, mode="clip")
            found[unit, arm] = [_tally(own, block.weights[rows], subject[rows])]
    return found, {unit: count_subjects(~rows, starts) for unit, rows in by_unit.items()}, changes


def _tally(x: Floats, weights: Floats, subject: Floats) -> Tally:
    """For x (c, N), which it overwrites, and each row's weight and subject (N,)."""
    firsts = np.flatnonzero(np.diff(subject, prepend=-1))
    mean, low, high = x @ weights / weights.sum(), x.min(axis=1), x.max(axis=1)
    others = [_subjects_with(away, firsts) for away in (x > low[:, None], x < high[:, None])]
    is_binary, ones = (low >= 0) & (high <= 1), np.zeros(len(x))
    ones[is_binary] = (x[is_binary] == 1).sum(axis=1)
    is_binary[is_binary] = ones[is_binary] + (x[is_binary] == 0).sum(axis=1) == len(subject)
    x -= mean[:, None]
    return Tally(
        subjects=len(firsts),
        rows=len(subject),
        weight=weights.sum(),
        squared_weight=float(weights @ weights),
        mean=mean,
        squares=np.square(x, out=x) @ weights,
        ones=ones,
        is_binary=is_binary,
        least=np.array([low, -high]),
        others=np.array(others),
    )


def _subjects_with(marked: Bools, firsts: Ints) -> Ints:
    """(c,), for marked rows (c, N). It stops at five, which the first few subjects often give."""
    few = firsts[:GLANCE]
    counts = np.logical_or.reduceat(marked[:, : few[-1] + 1], few, axis=1).sum(axis=1)
    is_open = counts < FEWEST_SUBJECTS
    counts[is_open] = np.logical_or.reduceat(marked[is_open], firsts, axis=1).sum(axis=1)
    return counts.clip(max=FEWEST_SUBJECTS)


def _joined(tallies: list[Tally]) -> Arm:
    subjects, rows, weights, squared, means, squares, ones, is_binary, least, others = map(
        np.array, zip(*tallies, strict=True)
    )
    mean = weights @ means / weights.sum()
    squares = squares.sum(axis=0) + weights @ (means - mean) ** 2
    divisor = weights.sum() - squared.sum() / weights.sum()  # n − 1, with equal weights
    # In a block that does not reach an extreme, every subject is away from it.
    away = np.where(least == least.min(axis=0), others, subjects[:, None, None]).sum(axis=0)
    return Arm(
        int(subjects.sum()),
        int(rows.sum()),
        mean,
        np.sqrt(squares / (divisor if divisor > 0 else np.inf)),
        ones.sum(axis=0),
        np.asarray(is_binary.all(axis=0)),
        away.min(axis=0),
    )


def _rows(covariate: Covariate, at: range, arms: list[Arm]) -> list[Json]:
    """`at` are its columns. A row that is withheld has no `cells`."""
    is_count = all(arm.is_binary[at].all() for arm in arms)
    fewest = np.min([arm.holders[at] for arm in arms], axis=0)
    withheld = _withheld(fewest, np.sum([arm.ones[at] for arm in arms], axis=0))
    levels = covariate.levels or (None,)
    return [
        {
            "name": covariate.name,
            "variable": covariate.variable,
            "level": level,
            "kind": "count" if is_count else "mean",
            "cells": None if is_withheld else [_cell(arm, j, is_count) for arm in arms],
            "imputed": False,
        }
        for j, level, is_withheld in zip(at, levels, withheld, strict=True)
    ]


def _withheld(fewest: Floats, counts: Floats) -> Bools:
    """(l,), for the `fewest` holders in any arm of a covariate's columns, and their `counts`.

    A small count would follow from the other arms' and the stored mean, so all the arms' go. It
    would follow from the other levels' too, so the rarest level that is left goes with it.
    """
    withheld: Bools = fewest < FEWEST_SUBJECTS
    if withheld.any() and not withheld.all():
        withheld[np.where(withheld, np.inf, counts).argmin()] = True
    return withheld


def _cell(arm: Arm, j: int, is_count: bool) -> Json:
    mean, sd = float(arm.mean[j]), float(arm.sd[j])
    if is_count:
        return {"count": round(arm.ones[j]), "share": round(mean, DIGITS)}
    decimals = DIGITS - 1 - math.floor(math.log10(sd or 1))
    return {"mean": round(mean, decimals) + 0.0, "sd": round(sd, decimals)}
