"""The analysed sample, as the models see it: blocks of whole subjects, and sums over them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.panel import Panel
from pgest.runtime.workers import map_chunks
from pgest.terms.design import Design

T = TypeVar("T")

CHUNK_ROWS = 65_536  # what one worker takes at a time
BLOCK_ROWS = 8_250  # an eighth of a chunk; with fewer, threads often wait for the interpreter
PAIRED_BLOCK_ROWS = 3_000  # for a model that pairs each row with the subject's later ones


class Chunk(Protocol):
    """Whole subjects, in memory or on disk."""

    def load(self) -> Panel: ...


class Block:
    """N rows of n whole subjects, with design matrices made on demand."""

    def __init__(self, panel: Panel, designs: Mapping[str, Design], mean_weight: float) -> None:
        self.panel = panel
        self.starts = panel.starts
        self.treatment: Floats = panel.roles["treatment"]
        self.outcome: Floats = panel.roles["outcome"]
        self.steps: Ints = panel.roles["step"]
        self._designs = designs
        self._mean_weight = mean_weight
        self._matrices: dict[tuple[str, ...], Floats] = {}

    @cached_property
    def sizes(self) -> Ints:
        """Rows per subject, (n,)."""
        return np.diff(self.starts)

    @cached_property
    def weights(self) -> Floats:
        """Sampling weights, (N,): constant within a subject, with mean 1 over the subjects."""
        given = self.panel.roles.get("weights")
        return np.ones(len(self.outcome)) if given is None else given / self._mean_weight

    def matrix(self, name: str) -> Floats:
        """The centred and scaled design, intercept first, (N, p). Callers must not write to it."""
        design = self._designs[name]
        if design.columns not in self._matrices:
            self._matrices[design.columns] = design.encode(self.panel.variables, len(self.outcome))
        return self._matrices[design.columns]

    def column(self, name: str, column: str) -> Floats:
        """One column of `matrix(name)`, (N,)."""
        return self.matrix(name)[:, self._designs[name].columns.index(column)]


@dataclass(frozen=True)
class Sample:
    """All analysed subjects. `designs` has one entry for each of `Spec.term_lists()`.

    Every term of `keep` is in `modifiers`, and every term of `modifiers` is in `covariates`, with
    the same columns, centres and scales. `n_rows` includes censored rows. `arms` labels the
    treatment's codes. `counts` (one per original subject) is set on a resample.
    """

    chunks: tuple[Chunk, ...]
    designs: Mapping[str, Design]
    n_subjects: int
    n_rows: int
    arms: tuple[str, ...]
    block_rows: int
    mean_weight: float = 1.0
    counts: Ints | None = field(default=None, repr=False)

    def total(self, function: Callable[[Block], T]) -> T:
        """One pass over the data: the sum (see `add`) of `function` over the blocks, in order."""
        if self.n_rows <= CHUNK_ROWS:
            return _sum(map(function, self._blocks))
        return _sum(map_chunks(partial(_chunk_total, self._without_rows(), function), self.chunks))

    def whole(self) -> Block:
        """Every row as one block, for models that work in memory."""
        panels = [self._load(chunk) for chunk in self.chunks]
        return Block(_join(panels), self.designs, self.mean_weight)

    def thinned(self, n_chunks: int) -> "Sample":
        """At most so many chunks, evenly spaced: for a first guess, or for advice."""
        if len(self.chunks) <= n_chunks:
            return self
        at = (np.arange(n_chunks) * len(self.chunks)) // n_chunks
        panels = tuple(self._load(self.chunks[j]) for j in at)
        n, rows = sum(len(p.subjects) for p in panels), sum(int(p.starts[-1]) for p in panels)
        return replace(self, chunks=panels, n_subjects=n, n_rows=rows, counts=None)

    def resample(self, counts: Ints) -> "Sample":
        """Take original subject i `counts[i]` times. On a resample, the counts multiply."""
        rows = self.total(lambda block: int(counts[block.panel.subjects] @ block.sizes))
        counts = counts if self.counts is None else counts * self.counts
        return replace(self, counts=counts, n_subjects=int(counts.sum()), n_rows=rows)

    def folds(self, n_folds: int, seed: int) -> Ints:
        """A random fold for each original subject. Copies of a subject share their fold."""
        n = self.n_subjects if self.counts is None else len(self.counts)
        return np.random.default_rng([seed, n_folds]).permutation(n) % n_folds

    @cached_property
    def _blocks(self) -> list[Block]:
        return [block for chunk in self.chunks for block in self._split(chunk)]

    def _split(self, chunk: Chunk) -> Iterable[Block]:
        panels = self._load(chunk).split(self.block_rows)
        return (Block(panel, self.designs, self.mean_weight) for panel in panels)

    def _load(self, chunk: Chunk) -> Panel:
        panel = chunk.load()
        return panel if self.counts is None else panel.repeat(self.counts[panel.subjects])

    def _without_rows(self) -> "Sample":
        return replace(self, chunks=())


def add(a: Any, b: Any) -> Any:
    """Add numbers and arrays, tuples by position and dicts by key. Lists are joined."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, dict):
        return a | {key: add(a.get(key), value) for key, value in b.items()}
    if isinstance(a, tuple):
        parts = map(add, a, b)
        return type(a)(*parts) if hasattr(a, "_fields") else tuple(parts)
    return a + b


def _sum(parts: Iterable[T]) -> T:
    total: Any = reduce(add, parts, None)
    return total


def _chunk_total(sample: Sample, function: Callable[[Block], T], chunk: Chunk) -> T:
    return _sum(map(function, sample._split(chunk)))


def _join(panels: list[Panel]) -> Panel:
    if len(panels) == 1:
        return panels[0]
    sizes = np.concatenate([np.diff(panel.starts) for panel in panels])
    return Panel(
        np.concatenate([[0], np.cumsum(sizes)]),
        np.concatenate([panel.subjects for panel in panels]),
        {name: np.concatenate([p.roles[name] for p in panels]) for name in panels[0].roles},
        {name: np.concatenate([p.variables[name] for p in panels]) for name in panels[0].variables},
    )
