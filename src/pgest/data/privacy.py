"""The levels of categories that a results folder stores, and how few subjects have them."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Ints
from pgest.caveats import warn
from pgest.data import numerals
from pgest.data.ids import FEWEST_SUBJECTS, ID_REMEDY
from pgest.data.problem import DataSummary
from pgest.data.sample import Block, Sample
from pgest.errors import some
from pgest.terms.bases import Categories
from pgest.terms.factors import bare_column
from pgest.terms.syntax import parse, term_error

ARMS = ""  # in place of a variable's name, which is never empty


class Axis(NamedTuple):
    """A variable's levels: the rising `values` that they have in a panel."""

    variable: str
    values: tuple[float, ...]


Table = tuple[Axis, ...]
"""One factor, or several that are crossed."""


def refuse_levels_of_one_subject(sample: Sample) -> None:
    """A factor is an id by another name if it gives most subjects a level of their own."""
    tables: dict[Table, str] = {
        table: name
        for table, name in _term_tables(sample).items()
        if len(table) == 1 and 2 * len(table[0].values) > sample.n_subjects
    }
    for table, counts in _count_subjects(sample, list(tables)).items():
        alone = int((counts == 1).sum())
        if alone >= FEWEST_SUBJECTS and 2 * alone > max(len(counts), sample.n_subjects):
            raise term_error(
                tables[table],
                f"has {alone:,} levels that are each one subject's, so it is in effect an id, "
                "which the results would store",
                f"{ID_REMEDY} If it is a measurement, use it as a number, or merge its levels.",
            )


def warn_of_rare_levels(sample: Sample, summary: DataSummary) -> None:
    """Of the levels that fewer than five subjects have. It names no level, and gives no size."""
    terms, labels = _term_tables(sample), _label_tables(sample, summary)
    arms: dict[Table, str] = {}
    if min(summary.treatment.counts) < FEWEST_SUBJECTS * summary.occasions["max"]:
        arms[(Axis(ARMS, tuple(range(len(sample.arms)))),)] = summary.treatment.column
    counts = _count_subjects(sample, [*terms, *labels, *arms])
    rare = {table: own < FEWEST_SUBJECTS for table, own in counts.items()}
    found: dict[str, object] = {}
    for table, name in terms.items():
        # An empty cell of an interaction is nobody's.
        kind = "levels" if len(table) == 1 else "cells"
        found[f"{kind} of {name}"] = (rare[table] & (counts[table] > 0)).any()
    for table, name in arms.items():
        found[f"arms of {name}"] = rare[table].any()
    for table, name in labels.items():
        found[f"value labels of {name}"] = rare[table].any()
    if summary.time:
        found[f"visit names of {summary.time['column']}"] = summary.time.get("rare_visits")
    if said := [what for what, is_rare in found.items() if is_rare]:
        warn(
            "rare-levels",
            f"Fewer than five subjects have some of the {some(said, 20)}. The results store them, "
            "and an estimate or a mean for so few can reveal their values. Merge or remove them "
            "before you share the results.",
        )


def _axis(variable: str, basis: Categories) -> Axis:
    return Axis(variable, tuple(range(len(basis.levels))) if basis.is_text else basis.levels)


def _term_tables(sample: Sample) -> dict[Table, str]:
    """Each factor of every design, and each term's factors crossed, with a name for it."""
    tables: dict[Table, str] = {}
    for term in (term for design in sample.designs.values() for term in design.coded):
        names = {
            _axis(factor.variable, factor.basis): factor.name
            for factor in term.factors
            if isinstance(factor.basis, Categories)
        }
        for axis, name in names.items():
            tables.setdefault((axis,), name)
        if len(names) > 1:
            tables.setdefault(tuple(sorted(names)), ":".join(names.values()))
    return tables


def _label_tables(sample: Sample, summary: DataSummary) -> dict[Table, str]:
    """The labelled codes of each column that a term takes as it is, whether or not they occur."""
    factors = (f for design in sample.designs.values() for t in design.coded for f in t.factors)
    tables: dict[str, Table] = {}
    for factor in factors if summary.value_labels else ():
        column = bare_column(parse(factor.variable)) or ""
        if labels := summary.value_labels.get(column):
            basis = factor.basis
            levels = basis.levels if isinstance(basis, Categories) and basis.is_text else ()
            values = tuple(sorted(set(_labelled_values(labels, levels))))
            tables.setdefault(column, (Axis(factor.variable, values),))
    return {table: column for column, table in tables.items()}


def _labelled_values(labels: Mapping[str, str], levels: tuple[str, ...]) -> Iterator[float]:
    """Each code's value in a panel, or infinity if it has none. Only text has `levels`."""
    position = {level: j for j, level in enumerate(levels)}
    for code, label in labels.items():
        if levels:
            yield position.get(code, position.get(label, np.inf))
        else:
            yield float(code) if numerals.is_plain(code) else np.inf


def _count_subjects(sample: Sample, tables: list[Table]) -> dict[Table, Ints]:
    """The subjects in each cell. Where a part of a large sample has enough, its counts stand."""
    if not tables:
        return {}
    part = sample.thinned(1)
    counts = part.total(partial(_block_counts, tables))
    unsettled = [table for table, own in counts.items() if own.min() < FEWEST_SUBJECTS]
    if unsettled and part is not sample:
        counts |= sample.total(partial(_block_counts, unsettled))
    return counts


def _block_counts(tables: list[Table], block: Block) -> dict[Table, Ints]:
    subject = np.repeat(np.arange(len(block.sizes)), block.sizes)
    counts = {}
    for table in tables:
        cell, is_listed = np.zeros_like(subject), np.ones(len(subject), dtype=bool)
        for variable, values in table:
            x = block.treatment if variable == ARMS else block.panel.variables[variable]
            at = np.searchsorted(values, x).clip(max=len(values) - 1)
            is_listed &= np.array(values)[at] == x
            cell = cell * len(values) + at
        n_cells = math.prod(len(axis.values) for axis in table)
        pairs = np.sort((subject * n_cells + cell)[is_listed])
        distinct = pairs[np.diff(pairs, prepend=-1) > 0]
        counts[table] = np.bincount(distinct % n_cells, minlength=n_cells)
    return counts
