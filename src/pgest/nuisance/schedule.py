"""When nothing is decided: the visits at which everyone at risk does the same.

A logistic model that is pooled over such visits is wrong at all the others, so they are left out
of it, and have probability 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block, Sample
from pgest.subjects import previous, running_sums, to_rows

Response = Callable[[Block], tuple[Floats, Floats]]
"""A block's 0/1 responses and their weights, (N,) each. A row of weight 0 is not modelled."""

ENTRY, AFTER_UNTREATED, AFTER_TREATED = 0, 1, 2
CLOCKS = ("visit", "time step")  # counted from the subject's first row, and from the sample's
DOSE = "dose"  # a further clock, which counts the subject's earlier treated rows
IMPLAUSIBLE = 5.0  # rows that should have differed in a cell where none does, plus log(cells)


def last_treatment(block: Block) -> Ints:
    """(N,): ENTRY on a subject's first row, and then AFTER_UNTREATED or AFTER_TREATED."""
    return block.once(_last_treatment)


def _last_treatment(block: Block) -> Ints:
    last = AFTER_UNTREATED + (previous(block.treatment, block.starts) > 0)
    last[block.starts[:-1]] = ENTRY
    return last


def on_clock(block: Block, clock: str) -> Ints:
    """(N,): each row's time step on one of the CLOCKS, or on DOSE."""
    return block.once(_on_clock, clock)


def _on_clock(block: Block, clock: str) -> Ints:
    if clock == DOSE:
        return np.rint(running_sums(block.treatment, block.starts) - block.treatment).astype(int)
    if clock == "visit":
        return block.steps - to_rows(block.steps[block.starts[:-1]], block.starts)
    return block.steps


class Cell(NamedTuple):
    """The rows at step `at` of a clock that follow the `last` treatment. None stands for any."""

    clock: str | None = None
    at: int | None = None
    last: int | None = None


Tally = dict[Cell, Ints]
"""In each cell, the modelled rows with response 0 and with response 1, (2,)."""


def tally(sample: Sample, response: Response) -> Tally:
    """Every cell that has a modelled row. Two clocks that always agree count as one."""
    if isinstance(response, Decisions) and not response.schedule.closed:
        response = response.response  # whose total may be at hand
    finest = sample.total_once(_block_tally, response)
    counts: Tally = {cell: n for cell, n in finest.items() if cell.clock == DOSE}
    ordered = sorted((cell, n) for cell, n in finest.items() if cell.clock != DOSE)
    own, shared = ([(c.last, *n) for c, n in ordered if c.clock == clock] for clock in CLOCKS)
    same = own == shared
    for cell, n in ordered:
        if same and cell.clock != CLOCKS[0]:
            continue
        wider = [cell, cell._replace(last=None)]
        if cell.clock == CLOCKS[0]:
            wider.append(Cell(last=cell.last))
        for one in wider:
            counts[one] = counts.get(one, 0) + n
    return counts


def _block_tally(response: Response, block: Block) -> Tally:
    y, weights = response(block)
    used, counts = weights > 0, {}
    rest = 2 * last_treatment(block)[used] + (y[used] > 0)
    for clock in CLOCKS:
        steps, position = _positions(on_clock(block, clock)[used])
        table = np.bincount(6 * position + rest, minlength=6 * len(steps)).reshape(-1, 3, 2)
        for j, last in np.argwhere(table.any(axis=2)).tolist():
            counts[Cell(clock, int(steps[j]), last)] = table[j, last]
    doses = on_clock(block, DOSE)[used]
    table = np.bincount(2 * doses + (y[used] > 0), minlength=2 * doses.max(initial=0) + 2)
    return counts | {Cell(DOSE, j): n for j, n in enumerate(table.reshape(-1, 2)) if n.any()}


def _positions(steps: Ints) -> tuple[Ints, Ints]:
    """Rising values that include every step, and each step's place among them."""
    if len(steps) and np.ptp(steps) < len(steps):  # the usual case, which needs no sorting
        return np.arange(steps.min(), steps.max() + 1), steps - steps.min()
    return np.unique(steps, return_inverse=True)


def dose_limit(counts: Tally) -> list[Cell]:
    """The cell of those who have had the most treatments that anyone gets, as of an operation."""
    by_dose = {
        cell.at: n for cell, n in counts.items() if cell.clock == DOSE and cell.at is not None
    }
    most = max(by_dose, default=0)
    if most - 1 not in by_dose or by_dose[most][1]:
        return []
    expected = by_dose[most][0] * by_dose[most - 1][1] / by_dose[most - 1].sum()
    return [Cell(DOSE, most)] if expected > IMPLAUSIBLE else []


def assigned_once(counts: Tally) -> bool:
    """Whether all treatments follow from one choice at one visit, as a trial's arm or sequence."""
    cells = {c: n for c, n in counts.items() if c.clock == CLOCKS[0] and c.last is not None}
    open_visits = {cell.at for cell, n in cells.items() if n.all()}
    return len(open_visits) == 1 and max(cell.at or 0 for cell in cells) not in open_visits


@dataclass(frozen=True)
class Schedule:
    """`closed` are the cells with no decision."""

    closed: tuple[Cell, ...] = ()

    @classmethod
    def of(cls, counts: Tally, by_last: bool) -> "Schedule":
        """The cells that are too large to be unanimous by chance, at the rate of their like.

        With `by_last`, those at risk at a visit are also told apart by their last treatment.
        """
        kinds: dict[tuple[str | None, int | None], Tally] = {}
        for cell, n in counts.items():
            if cell.clock != DOSE and (by_last or cell.last is None):
                kinds.setdefault((cell.clock, cell.last if cell.clock else None), {})[cell] = n
        closed = []
        for cells in kinds.values():
            table = np.array(list(cells.values()))
            mixed = table.all(axis=1)
            typical = (table[mixed] if mixed.any() else table).sum(axis=0)
            expected = table @ (typical[::-1] / typical.sum())  # rows with the other response
            unanimous = ~mixed & (expected > IMPLAUSIBLE + np.log(len(cells)))
            closed += [cell for cell, on in zip(cells, unanimous, strict=True) if on]
        return cls(tuple(closed))

    def with_dose_limit(self, counts: Tally) -> "Schedule":
        return Schedule((*self.closed, *dose_limit(counts)))

    def is_closed(self, block: Block) -> Bools:
        """(N,)."""
        rows = np.zeros(len(block.steps), dtype=bool)
        for clock, last in dict.fromkeys((cell.clock, cell.last) for cell in self.closed):
            own = np.ones_like(rows) if last is None else last_treatment(block) == last
            if clock:
                steps = [c.at for c in self.closed if (c.clock, c.last) == (clock, last)]
                own &= np.isin(on_clock(block, clock), steps)  # type: ignore[arg-type]
            rows |= own
        return rows


@dataclass(frozen=True)
class Decisions:
    """A response, on the rows at which it is decided."""

    response: Response
    schedule: Schedule

    def __call__(self, block: Block) -> tuple[Floats, Floats]:
        y, weights = self.response(block)
        return y, weights * ~self.schedule.is_closed(block)
