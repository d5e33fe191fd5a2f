"""A sample with fewer subjects, with fewer rows, or with more variables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.panel import Panel, cut_points
from pgest.data.sample import Block, Chunk, Sample
from pgest.terms.design import Variables

LEAST_READ = 4_000  # rows at a time, where few of a chunk's subjects are picked


@dataclass(frozen=True)
class Picked:
    """The subjects at the positions `at` of a chunk, numbered from `first`."""

    chunk: Chunk
    at: Ints
    first: int

    @cached_property
    def starts(self) -> Ints:
        return np.append(0, np.cumsum(np.diff(self.chunk.starts)[self.at]))

    @property
    def subjects(self) -> Ints:
        return self.first + np.arange(len(self.at))

    def between(self, first: int, stop: int) -> Panel:
        at, starts = self.at[first:stop], self.starts[first : stop + 1] - self.starts[first]
        source = self.chunk.starts[np.append(at, at[-1] + 1)]
        runs = []
        for a, b in pairwise(cut_points(source - source[0], max(LEAST_READ, starts[-1]))):
            run = self.chunk.between(at[a], at[b - 1] + 1)
            runs.append(run.repeat(np.bincount(at[a:b] - at[a])))
        roles = _joined([run.roles for run in runs])
        variables = _joined([run.variables for run in runs])
        return Panel(starts, self.subjects[first:stop], roles, variables)


@dataclass(frozen=True)
class Widened:
    """A chunk with more `variables`, in each of which its rows begin at `offset`."""

    chunk: Chunk
    variables: Mapping[str, Any]
    offset: int

    @property
    def starts(self) -> Ints:
        return self.chunk.starts

    @property
    def subjects(self) -> Ints:
        return self.chunk.subjects

    def between(self, first: int, stop: int) -> Panel:
        panel = self.chunk.between(first, stop)
        begin = self.offset + int(self.starts[first] - self.starts[0])
        rows = slice(begin, begin + int(panel.starts[-1]))
        more = {name: array[rows] for name, array in self.variables.items()}
        return replace(panel, variables={**panel.variables, **more})


@dataclass(frozen=True)
class OneRowEach:
    """A chunk as `view` sees it, which makes one row of each subject's rows."""

    chunk: Chunk
    view: Callable[[Panel], Panel]

    @property
    def starts(self) -> Ints:
        return np.arange(len(self.chunk.starts))

    @property
    def subjects(self) -> Ints:
        return self.chunk.subjects

    def between(self, first: int, stop: int) -> Panel:
        return self.view(self.chunk.between(first, stop))


def one_row_each(sample: Sample, view: Callable[[Panel], Panel]) -> Sample:
    """The rows are made once and kept, unless memory is short."""
    chunks: list[Chunk] = [OneRowEach(chunk, view) for chunk in sample.chunks]
    if not sample.budget.binds and not sample.scratch:
        chunks = [chunk.between(0, len(chunk.subjects)) for chunk in chunks]
    return replace(sample, chunks=tuple(chunks), n_rows=sample.n_subjects)


def among(sample: Sample, keep: Bools) -> Sample:
    """The subjects to `keep` (n,), as a sample of their own, in which they are numbered anew."""
    if keep.all():
        return sample
    chunks: list[Chunk] = []
    n_subjects = n_rows = 0
    for chunk in sample.chunks:
        if len(at := np.flatnonzero(keep[chunk.subjects])):
            chunks.append(picked := Picked(chunk, at, n_subjects))
            n_subjects += len(at)
            n_rows += int(picked.starts[-1])
    return replace(sample, chunks=tuple(chunks), n_subjects=n_subjects, n_rows=n_rows)


def at_most(sample: Sample, rows: int, seed: int) -> Bools:
    """(n,): random subjects who have about so many rows, or all if they have no more."""
    if sample.n_rows <= rows:
        return np.ones(sample.n_subjects, dtype=bool)
    return np.random.default_rng([seed, 1]).random(sample.n_subjects) < rows / sample.n_rows


def with_variable(sample: Sample, name: str, values: Floats) -> Sample:
    """With `values` (N,) as a variable. It goes to disk if the others are there."""
    stored = sample.scratch.spill(values) if sample.scratch else None
    chunks, offset = [], 0
    for chunk in sample.chunks:
        size = int(chunk.starts[-1] - chunk.starts[0])
        if stored:
            chunks.append(Widened(chunk, {name: stored}, offset))
        else:  # a worker is then sent only its own chunk's values
            chunks.append(Widened(chunk, {name: values[offset : offset + size]}, 0))
        offset += size
    return replace(sample, chunks=tuple(chunks))


def gathered(sample: Sample, arrays: Callable[[Block], tuple[Any, ...]]) -> list[Any]:
    """Each of the `arrays` of a block, joined over all blocks along its first axis."""
    parts = sample.total(lambda block: [arrays(block)])
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def variable_blocks(chunks: tuple[Chunk, ...], rows: int) -> Iterator[Variables]:
    """The variables of whole subjects, about so many rows at a time."""
    for chunk in chunks:
        for first, stop in pairwise(cut_points(chunk.starts - chunk.starts[0], rows).tolist()):
            yield chunk.between(first, stop).variables


def _joined(parts: list[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
