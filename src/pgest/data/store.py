"""Whole columns, held in memory or, when they would not fit, in a temporary folder."""

from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pgest.arrays import Ints
from pgest.data.panel import Panel
from pgest.data.scratch import Scratch, Spilled
from pgest.terms.evaluate import Labels, Values


class Store(MutableMapping[str, Values]):
    def __init__(self, scratch: Scratch | None) -> None:
        self.scratch = scratch
        self.arrays: dict[str, Any] = {}
        self.levels: dict[str, tuple[str, ...]] = {}

    def __getitem__(self, name: str) -> Values:
        array = self.arrays[name][:]
        return Labels(array, self.levels[name]) if name in self.levels else array

    def __setitem__(self, name: str, values: Values) -> None:
        if name in self.arrays:
            del self[name]
        if isinstance(values, Labels):
            self.levels[name] = values.levels
        array = values.codes if isinstance(values, Labels) else values
        self.arrays[name] = self.scratch.spill(array) if self.scratch else array

    def __delitem__(self, name: str) -> None:
        self.levels.pop(name, None)
        if isinstance(array := self.arrays.pop(name), Spilled):
            Path(array.path).unlink()

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.arrays))

    def __len__(self) -> int:
        return len(self.arrays)

    def move(self, name: str, other: "Store", new_name: str) -> None:
        """Hand a column to another store, without a copy."""
        other.arrays[new_name] = self.arrays.pop(name)
        if name in self.levels:
            other.levels[new_name] = self.levels.pop(name)

    def take(self, rows: Ints) -> None:
        """Keep these rows of every column, in this order."""
        for name in self:
            self[name] = self[name][rows]


@dataclass(frozen=True)
class StoredChunk:
    """Subjects `first` onward, whose rows begin at `starts` in the stored arrays."""

    first: int
    starts: Ints
    roles: dict[str, Any]
    variables: dict[str, Any]
    scratch: Scratch | None

    @property
    def subjects(self) -> Ints:
        return np.arange(self.first, self.first + len(self.starts) - 1)

    def between(self, first: int, stop: int) -> Panel:
        """Read the subjects at positions first..stop-1."""
        starts = self.starts[first : stop + 1]
        rows = slice(int(starts[0]), int(starts[-1]))
        return Panel(
            starts - starts[0],
            np.arange(self.first + first, self.first + stop),
            {name: array[rows] for name, array in self.roles.items()},
            {name: array[rows] for name, array in self.variables.items()},
        )
