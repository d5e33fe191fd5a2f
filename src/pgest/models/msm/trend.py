"""The course of the outcome over time, which the effect of treatment must not be credited with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.sample import Block
from pgest.nuisance.cumulative import baseline
from pgest.nuisance.schedule import on_clock
from pgest.subjects import positions

MOST_CATEGORIES = 12
OWN_DEGREE = 2


def visit_numbers(block: Block, by_time: bool) -> Ints:
    """(N,), from 0: the time steps since the subject's first row, or else the rows since it."""
    return on_clock(block, "visit") if by_time else positions(block.starts)


@dataclass(frozen=True)
class Trend:
    """Indicators of the `visits` but the first, or `degree` powers of the share of the last.

    empty     visits with no events, or only events, whose rows are fitted exactly and left out
    periods   the study's own time steps, for a trend on that clock too
    own       the modifiers' columns that each have a quadratic trend of their own
    spare     the positions of added columns that the others determine
    """

    visits: list[int]
    degree: int | None
    by_time: bool = False
    empty: Sequence[int] = ()
    periods: Sequence[int] = ()
    own: Sequence[str] = ()
    spare: Sequence[int] = ()

    @classmethod
    def of(cls, wanted: str, visits: list[int], by_time: bool, empty: list[int]) -> "Trend":
        if wanted == "auto":
            wanted = "categories" if len(visits) <= MOST_CATEGORIES else "cubic"
        degree = {"none": 0, "linear": 1, "cubic": 3}.get(wanted)
        if degree is None:
            return cls([visit for visit in visits if visit not in empty], None, by_time, empty)
        return cls(visits, min(degree, len(visits) - 1), by_time)

    @property
    def names(self) -> list[str]:
        share = f"((visit - 1)/{self.visits[-1]})"
        if self.degree is None:
            names = [f"visit[T.{visit + 1}]" for visit in self.visits[1:]]
        else:
            names = [f"{share}**{d + 1}" for d in range(self.degree)]
        names += [f"[time step trend {d + 1}]" for d in range(self._period_degree)]
        names += [f"{name}:{share}**{d + 1}" for name in self.own for d in range(OWN_DEGREE)]
        return np.delete(names, list(self.spare)).tolist()

    def columns(self, block: Block) -> Floats:
        """(N, len(names))."""
        visit = visit_numbers(block, self.by_time)[:, None]
        share = visit / max(self.visits[-1], 1)
        if self.degree is None:
            parts = [1.0 * (visit == self.visits[1:])]
        else:
            parts = [share ** np.arange(1, self.degree + 1)]
        if self.periods:
            position = 2 * (block.steps - self.periods[0]) / np.ptp(self.periods) - 1
            parts.append(np.polynomial.chebyshev.chebvander(position, self._period_degree)[:, 1:])
        if self.own:
            modifiers = baseline(block, "modifiers")[:, 1:]
            parts += [v[:, None] * share ** np.arange(1, OWN_DEGREE + 1) for v in modifiers.T]
        return np.delete(np.hstack(parts), list(self.spare), axis=1)

    def counts(self, block: Block) -> Floats:
        """(N,): the sampling weights, and 0 at the empty visits."""
        if not self.empty:
            return block.weights
        return block.weights * ~np.isin(visit_numbers(block, self.by_time), self.empty)

    @property
    def _period_degree(self) -> int:
        """A level for each period, as far as MOST_CATEGORIES."""
        return min(len(self.periods), MOST_CATEGORIES) - 1 if self.periods else 0
