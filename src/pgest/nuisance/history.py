"""Columns that pgest can add to a nuisance model: the last treatment, entry and the visit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block
from pgest.nuisance.schedule import (
    AFTER_TREATED,
    CLOCKS,
    DOSE,
    ENTRY,
    Cell,
    Tally,
    last_treatment,
    on_clock,
)
from pgest.subjects import to_rows
from pgest.terms.design import Design

MOST_CATEGORIES = 12  # visits that each have their own hazard; more get a cubic
MOST_SINGLED_OUT = 150
EVENTS_PER_POWER = 10
LAST_NAMES = ("at entry", "after an untreated visit", "after a treated visit")


@dataclass(frozen=True)
class Extra:
    """One column: the product of whichever of these are given.

    last           the indicator of the last treatment
    clock, at      the indicator of one time step
    clock, power   a power of the time step, as it runs from −1 to 1 over `span`
    treated        the row's own treatment, in a model of dropout
    design, term   a column of a design, or with `at_entry` its value on the subject's first row
    """

    last: int | None = None
    clock: str | None = None
    at: int | None = None
    power: int = 0
    span: Sequence[int] = (0, 1)
    design: str | None = None
    term: str | None = None
    at_entry: bool = False
    treated: bool = False

    @property
    def name(self) -> str:
        parts = []
        if self.term:
            parts.append(f"{self.term} on the first row" if self.at_entry else self.term)
        if self.clock == DOSE:
            return "[treated visits so far]" if self.power else "[never treated before]"
        if self.at is not None:
            parts.append(f"{self.clock} {self.at + 1}")
        if self.power:
            parts.append(f"{self.clock} trend {self.power}")
        if self.last is not None:
            parts.append(LAST_NAMES[self.last])
        return f"[{', '.join(parts)}]"


def extra_matrix(extras: Sequence[Extra], block: Block) -> Floats:
    """(N, len(extras))."""
    matrix = np.ones((len(block.steps), len(extras)), order="F")
    if not extras:
        return matrix
    last = last_treatment(block)
    clocks = {clock: on_clock(block, clock) for clock in {e.clock for e in extras if e.clock}}
    for column, extra in zip(matrix.T, extras, strict=True):
        if extra.last is not None:
            column *= last == extra.last
        if extra.treated:
            column *= block.treatment
        if extra.clock and extra.at is not None:
            column *= clocks[extra.clock] == extra.at
        if extra.clock and extra.power:
            low, high = extra.span
            column *= (2 * (clocks[extra.clock] - low) / (high - low) - 1) ** extra.power
        if extra.design and extra.term:
            values = block.column(extra.design, extra.term)
            column *= to_rows(values[block.starts[:-1]], block.starts) if extra.at_entry else values
    return matrix


def column_major(*parts: Floats) -> Floats:
    """Matrices (N, ·) side by side. Sums over rows are several times faster than on `hstack`'s."""
    joined = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), order="F")
    return np.concatenate(parts, axis=1, out=joined)


def stratum(counts: Tally, last: int) -> list[Extra]:
    """The indicator of a last treatment, if both responses occur there and elsewhere."""
    strata = {cell.last: n for cell, n in counts.items() if cell.clock is None}
    own = strata.get(last, np.zeros(2))
    return [Extra(last)] if own.all() and (sum(strata.values()) - own).all() else []


def visit_effects(counts: Tally, last: int | None = None) -> list[Extra]:
    """A hazard that changes with the visit, among the rows that follow the `last` treatment."""
    extras = []
    for clock in CLOCKS:
        cells = _cells(counts, clock, last)
        if len(cells) > MOST_CATEGORIES:
            events = int(np.min(sum(cells.values())))
            powers = range(1, 1 + min(3, events // EVENTS_PER_POWER))
            span = (min(cells), max(cells))
            extras += [Extra(last, clock, power=power, span=span) for power in powers]
        else:
            # The largest is the reference, which the visits with only one response join.
            extras += [Extra(last, clock, at) for at in _by_size(cells)[1:]]
    return sorted(extras, key=lambda extra: (CLOCKS.index(str(extra.clock)), extra.at or 0))


def single_visits(counts: Tally) -> list[Extra]:
    """The indicators of the visits that `visit_effects` gives only a smooth trend."""
    extras = []
    for clock in CLOCKS:
        if len(cells := _cells(counts, clock, None)) > MOST_CATEGORIES:
            extras += [Extra(None, clock, at) for at in _by_size(cells)[:MOST_SINGLED_OUT]]
    return extras


def earlier_doses(counts: Tally) -> list[Extra]:
    """A hazard that depends on how often the subject was treated, and on whether ever."""
    cells = _cells(counts, DOSE, None)
    if len(mixed := _by_size(cells)) < 2:
        return []
    never = [Extra(clock=DOSE, at=0)] if 0 in mixed else []
    return [*never, Extra(clock=DOSE, power=1, span=(0, max(cells)))]


def basic_history(counts: Tally) -> list[Extra]:
    """What `history: true` always adds: the last treatment, entry and the visit."""
    return [*stratum(counts, AFTER_TREATED), *stratum(counts, ENTRY), *visit_effects(counts)]


def design_columns(name: str, design: Design, at_entry: bool = False) -> list[Extra]:
    return [Extra(design=name, term=column, at_entry=at_entry) for column in design.columns[1:]]


def own_slopes(counts: Tally, name: str, design: Design, last: int) -> list[Extra]:
    """The products of a design with the last treatment, if that has the events for them."""
    events = np.min(counts.get(Cell(last=last), 0))
    if not stratum(counts, last) or events < 2 * len(design.columns):
        return []
    return [replace(extra, last=last) for extra in design_columns(name, design)]


def _cells(counts: Tally, clock: str, last: int | None) -> dict[int, np.ndarray]:
    """By time step. A subject's first visit is left to the indicator of entry."""
    cells = {c.at: n for c, n in counts.items() if (c.clock, c.last) == (clock, last)}
    return {at: n for at, n in cells.items() if at is not None and (at or clock != CLOCKS[0])}


def _by_size(cells: dict[int, np.ndarray]) -> list[int]:
    """The time steps with both responses, the one with most of the rarer first."""
    return sorted((at for at, n in cells.items() if n.all()), key=lambda at: -cells[at].min())
