"""The known probabilities of several arms."""

from typing import Any

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, DataSummary, Problem
from pgest.errors import InputError, some
from pgest.spec.sections import ROUNDING


def by_label(given: Any, summary: DataSummary, key: str, absent: Any = None) -> list[Any]:
    """A spec's value for each arm, from a list in the arms' order or a dict by label or by code."""
    values, arms = list(given), summary.treatment.arms
    if isinstance(given, dict):
        label_of = dict(zip(summary.treatment.codes, arms, strict=True))
        given = {label_of.get(name, name): value for name, value in given.items()}
        values = [given.get(arm, absent) for arm in arms] * (set(given) <= set(arms))
    if len(values) != len(arms) or None in values:
        raise InputError(
            f"{key} does not match the treatment's {len(arms)} arms.",
            f"Give one entry for each, by name or in this order: {some(arms, len(arms))}.",
        )
    return values


def known_probabilities(problem: Problem) -> list[Any]:
    """Each arm's, or its column's key. With two arms it may be the second's alone."""
    spec, arms, summary = problem.spec, problem.sample.arms, problem.summary
    given = spec.propensity
    if given.values is not None:
        return by_label(given.values, summary, "propensity.values")
    if given.columns is not None:
        keys = [key for key in spec.number_columns() if key.startswith("propensity.columns.")]
        named = dict(zip(given.columns, keys, strict=False))
        return by_label(
            named if isinstance(given.columns, dict) else keys, summary, "propensity.columns"
        )
    if not given.known:
        return []
    if len(arms) == 2:
        return [given.value or "propensity.column"]
    if given.value and abs(given.value * len(arms) - 1) < 10 * ROUNDING:
        return [1 / len(arms)] * len(arms)
    raise InputError(
        f"One probability cannot describe {len(arms)} arms.",
        "Give propensity.columns or propensity.values, with an entry for each arm.",
    )


def known_chances(known: list[Any], block: Block) -> Floats:
    """e (N, H), from what `known_probabilities` gives."""
    ones, roles = np.ones(len(block.outcome)), block.panel.roles
    e = np.column_stack([ones * (roles[x] if isinstance(x, str) else x) for x in known])
    return np.hstack([1 - e, e]) if len(known) == 1 else e


def count_improper(chances: Floats) -> int:
    """The rows of e (N, H) that do not sum to 1."""
    return int((np.abs(chances.sum(axis=1) - 1) > 10 * ROUNDING).sum())


def require_proper(improper: int) -> None:
    if improper:
        raise InputError(
            f"The arms' known probabilities do not sum to 1 in {improper:,} rows.",
            "Check propensity.columns or propensity.values.",
        )
