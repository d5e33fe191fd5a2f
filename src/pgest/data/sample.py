"""The analysed sample, as the models see it: blocks of whole subjects, and sums over them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data.budget import Budget, Pace, Workload
from pgest.data.panel import Panel, cut_points
from pgest.data.scratch import Scratch
from pgest.data.sums import sum_of
from pgest.runtime.allocator import keep_freed_memory
from pgest.runtime.local import map_here
from pgest.runtime.workers import has_cluster, local_jobs, map_chunks, use_workers
from pgest.terms.design import Design

T = TypeVar("T")
R = TypeVar("R")

CHUNK_ROWS = 65_536  # what one worker takes at a time
KEPT_COPIES = 6  # of the kept rows: the sample's, a fold's and a model's own
WORTH_THREADS = 1e9  # rows times the square of their width


class Chunk(Protocol):
    """Whole subjects, in memory or on disk. The names are as in `Panel`."""

    @property
    def starts(self) -> Ints: ...

    @property
    def subjects(self) -> Ints: ...

    def between(self, first: int, stop: int) -> Panel: ...


class Block:
    """N rows of n whole subjects, with design matrices made on demand."""

    def __init__(
        self,
        panel: Panel,
        designs: Mapping[str, Design],
        mean_weight: float,
        copies: Ints | None = None,
    ) -> None:
        """`copies` (n,) multiply the subjects' weights, where those stand for repeated subjects."""
        self.panel, self._copies = panel, copies
        self.n_subjects = len(panel.subjects) if copies is None else int(copies.sum())
        self.starts = panel.starts
        self.treatment: Floats = panel.roles["treatment"]
        self.outcome: Floats = panel.roles["outcome"]
        self.steps: Ints = panel.roles["step"]
        self._designs = designs
        self._mean_weight = mean_weight
        self._matrices: dict[tuple[str, ...], Floats] = {}
        self._made: dict[Hashable, Any] = {}

    def once(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """`function(block, *arguments)`, made only once. Callers must not write to it."""
        if (key := (function, *arguments)) not in self._made:
            self._made[key] = function(self, *arguments)
        return self._made[key]

    @cached_property
    def sizes(self) -> Ints:
        """Rows per subject, (n,)."""
        return np.diff(self.starts)

    @cached_property
    def weights(self) -> Floats:
        """Sampling weights, (N,): constant within a subject, with mean 1 over the subjects."""
        given = self.panel.roles.get("weights")
        weights = np.ones(len(self.outcome)) if given is None else given / self._mean_weight
        return weights if self._copies is None else weights * np.repeat(self._copies, self.sizes)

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
    treatment's codes. `counts` (one per original subject) is set on a resample. The `budget` and
    the `work` decide the size of the blocks, and so change no result.
    """

    chunks: tuple[Chunk, ...]
    designs: Mapping[str, Design]
    n_subjects: int
    n_rows: int
    arms: tuple[str, ...]
    budget: Budget
    work: Workload
    mean_weight: float = 1.0
    counts: Ints | None = field(default=None, repr=False)
    counts_as_weights: bool = False
    scratch: Scratch | None = None  # where the columns are, if on disk

    def total(self, function: Callable[[Block], T]) -> T:
        """One pass over the data: the sum (see `add`) of `function` over the blocks, in order."""
        if self.budget.limit is None:
            keep_freed_memory()
        if self.keeps_blocks:
            return self._sum_here(function, chain.from_iterable(self._blocks))
        if len(self.chunks) == 1:
            return self._sum_here(function, self._split(self.chunks[0]))
        of_chunk = partial(_chunk_total, self._without_rows(), self.pace, function)
        with self.jobs():
            return sum_of(map_chunks(of_chunk, self.chunks))

    def total_once(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """The total of `function(*arguments, block)`, made once. Callers must not change it."""
        if (key := (function, *arguments)) not in self._totals:
            self._totals[key] = self.total(partial(function, *arguments))
        return self._totals[key]

    @cached_property
    def _totals(self) -> dict[Hashable, Any]:
        return {}

    def rows(self, make: Callable[[Block], R], width: int | None = None) -> "Rows[R]":
        """The sample as `make` sees each block, for a solver that passes over it many times.

        `width` is how many values it makes of a row, if that is fewer than the `work` has.
        """
        return Rows(self, make, lambda j: map(make, self._blocks_of(j)), width=width)

    def for_work(self, work: Workload) -> "Sample":
        """With blocks that suit the `work`. It is an error if the memory limit allows none."""
        if work == self.work:
            return self
        sample = replace(self, work=work)
        _ = sample.pace
        return sample

    @cached_property
    def pace(self) -> Pace:
        return self.budget.pace(self.work)

    @cached_property
    def has_room(self) -> bool:
        """Whether the encoded rows could be kept from one pass to the next."""
        return self.has_room_for(self.work.width)

    def has_room_for(self, width: int) -> bool:
        return 8 * KEPT_COPIES * self.n_rows * width <= self.pace.room

    @property
    def keeps_blocks(self) -> bool:
        """A large sample does not, since most fits pass over it only a few times."""
        return self.n_rows <= CHUNK_ROWS and self.has_room

    def thinned(self, n_chunks: int) -> "Sample":
        """At most so many chunks, evenly spaced: for a first guess, or for advice."""
        if len(self.chunks) <= n_chunks:
            return self
        at = (np.arange(n_chunks) * len(self.chunks)) // n_chunks
        return self._of(tuple(self.chunks[j] for j in at), self.counts)

    def head(self, rows: int) -> "Sample":
        """The first subjects, with about so many rows, or those of the first chunk."""
        chunk = self.chunks[0]
        stop = min(int(np.searchsorted(chunk.starts - chunk.starts[0], rows)), len(chunk.subjects))
        return self._of((chunk.between(0, stop),), self.counts)

    def resample(self, counts: Ints) -> "Sample":
        """Take original subject i `counts[i]` times. On a resample, the counts multiply."""
        return self._of(self.chunks, counts if self.counts is None else counts * self.counts)

    def reweighted(self, counts: Ints) -> "Sample":
        """As `resample`, for sums that are linear in the weights: a subject's rows come once."""
        return replace(self.resample(counts), counts_as_weights=True)

    def folds(self, n_folds: int, seed: int) -> Ints:
        """A random fold for each original subject. Copies of a subject share their fold."""
        n = self.n_subjects if self.counts is None else len(self.counts)
        order = np.random.default_rng([seed, n_folds]).permutation(n)
        return (order % n_folds).astype(np.int8)

    def _of(self, chunks: tuple[Chunk, ...], counts: Ints | None) -> "Sample":
        n_subjects = n_rows = 0
        for chunk in chunks:
            sizes = np.diff(chunk.starts).astype(np.int64)
            copies = np.ones_like(sizes) if counts is None else counts[chunk.subjects]
            n_subjects += int(copies.sum())
            n_rows += int(copies @ sizes)
        return replace(self, chunks=chunks, counts=counts, n_subjects=n_subjects, n_rows=n_rows)

    def _sum_here(self, function: Callable[[R], T], parts: Iterable[R]) -> T:
        """A small sample stays on this machine, and is worth threads only if it is wide."""
        if self.n_rows * self.work.width**2 < WORTH_THREADS:
            return sum_of(map(function, parts))
        with self.jobs():
            return sum_of(map_here(function, parts))

    def jobs(self) -> AbstractContextManager[None]:
        """Inside it, no more jobs run at once than the memory limit has room for."""
        fewer = self.pace.jobs is not None and self.pace.jobs < local_jobs()
        return use_workers(self.pace.jobs) if fewer else nullcontext()

    @cached_property
    def _blocks(self) -> list[list[Block]]:
        return [list(self._split(chunk)) for chunk in self.chunks]

    def _blocks_of(self, chunk: int) -> Iterable[Block]:
        return self._blocks[chunk] if self.keeps_blocks else self._split(self.chunks[chunk])

    def _split(self, chunk: Chunk, pace: Pace | None = None) -> Iterator[Block]:
        """A chunk is loaded a block at a time."""
        sizes = np.diff(chunk.starts)
        copies = None if self.counts is None else self.counts[chunk.subjects]
        taken = np.minimum(copies, 1) if copies is not None and self.counts_as_weights else copies
        before = np.append(0, np.cumsum(sizes if taken is None else sizes * taken))
        n_blocks = max(round(before[-1] / (pace or self.pace).block + 0.25), 1)  # of equal size
        for first, stop in pairwise(cut_points(before, before[-1] // n_blocks + 1).tolist()):
            panel = chunk.between(first, stop)
            if copies is None or taken is None:
                yield Block(panel, self.designs, self.mean_weight)
            elif (own := copies[first:stop]).any():
                weights = own[own > 0] if self.counts_as_weights else None
                panel = panel.repeat(taken[first:stop])
                yield Block(panel, self.designs, self.mean_weight, weights)

    def _without_rows(self) -> "Sample":
        return replace(self, chunks=())


@dataclass(frozen=True)
class Rows(Generic[R]):
    """A sample whose blocks are each turned into an R. Where there is room, that is done once.

    `make` is sent to workers, so it must not hold the sample. `of_chunk` gives a chunk's R by its
    position, from those that an earlier `Rows` has kept.
    """

    sample: Sample
    make: Callable[[Block], R]
    of_chunk: Callable[[int], Iterable[R]]
    kept: dict[int, list[R]] = field(default_factory=dict)
    width: int | None = None

    def total(self, function: Callable[[R], T]) -> T:
        """As `Sample.total`."""
        sample, chunks = self.sample, range(len(self.sample.chunks))
        if sample.keeps_blocks:
            return sample._sum_here(function, (rows for j in chunks for rows in self._made(j)))
        if not sample.has_room_for(self.width or sample.work.width) or has_cluster():
            return sample.total(partial(_in_turn, self.make, function))
        with sample.jobs():
            return sum_of(map_chunks(lambda j: sum_of(map(function, self._made(j))), chunks))

    def then(self, function: Callable[[R], T]) -> "Rows[T]":
        """These rows, as `function` sees them."""
        make = partial(_in_turn, self.make, function)
        return Rows(self.sample, make, lambda j: map(function, self._made(j)))

    def _made(self, chunk: int) -> list[R]:
        if chunk not in self.kept:
            self.kept[chunk] = list(self.of_chunk(chunk))
        return self.kept[chunk]


def _in_turn(make: Callable[[Block], R], function: Callable[[R], T], block: Block) -> T:
    return function(make(block))


def _chunk_total(sample: Sample, pace: Pace, function: Callable[[Block], T], chunk: Chunk) -> T:
    return sum_of(map(function, sample._split(chunk, pace)))
