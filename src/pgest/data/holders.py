"""How many subjects in each arm inform each column of a design."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data.sample import Block, Sample
from pgest.terms.bases import Categories
from pgest.terms.design import Design

Informative = Callable[[Block], Bools]
"""The rows (N,) on which the arms are compared."""
FEW_SUBJECTS = 5  # in an arm, for a column to count as informed
SAME = 1e-9  # standard deviations
AMPLE, CHUNKS = 2_000, 2


def every_row(block: Block) -> Bools:
    return block.weights > 0


class Holders(NamedTuple):
    """How many subjects inform each of a design's c columns, in each arm and then in all.

    A subject informs a column by having a value other than the commoner of its two extremes, so an
    indicator is informed by those who have its rarer value. `columns` (H + 1, c) are the design's,
    and `references` (H + 1,) each, by term, the indicators of the factors' reference levels.
    """

    columns: Ints
    references: dict[int, Ints]
    subjects: Ints  # (H + 1,), all who have an informative row there
    rows: Ints  # (H + 1,)

    @classmethod
    def of(cls, sample: Sample, name: str, informative: Informative) -> "Holders":
        """If a part of a large sample has AMPLE subjects for everything, its counts stand."""
        if (part := sample.thinned(CHUNKS)).n_rows < sample.n_rows:
            found = cls._count(part, name, informative)
            counts = [found.columns[:, 1:], *found.references.values()]
            if all((own >= AMPLE).all() for own in counts):
                return found
        return cls._count(sample, name, informative)

    @classmethod
    def _count(cls, sample: Sample, name: str, informative: Informative) -> "Holders":
        design = sample.designs[name]
        factors = [j for j, term in enumerate(design.coded) if _is_factor(design, j)]
        sums = np.zeros((len(design.columns), len(factors)))
        for column, term in zip(sums.T, factors, strict=True):
            column[:] = design.scale * (design.term_of_column == term)
        extremes = partial(_extremes, name, sums, len(sample.arms), informative)
        ends, others, subjects, rows = np.moveaxis(np.array(sample.total(extremes)), 1, 0)
        # In a block that does not reach the extreme, every subject is away from it.
        counts = np.where(ends <= ends.min(axis=0) + SAME, others, subjects).sum(axis=0).min(axis=1)
        counts, width = counts.astype(int), len(design.columns)
        references = dict(zip(factors, counts[:, width:].T, strict=True))
        sizes = (total.sum(axis=0)[:, 0, 0].astype(int) for total in (subjects, rows))
        return cls(counts[:, :width], references, *sizes)

    def commonest(self, design: Design, term: int) -> int:
        """The column of a factor that most subjects inform."""
        return int(np.where(design.term_of_column == term, self.columns[-1], -1).argmax())


def _is_factor(design: Design, term: int) -> bool:
    factors = design.coded[term].factors
    is_categorical = len(factors) == 1 and isinstance(factors[0].basis, Categories)
    return is_categorical and len(design.coded[term].columns) > 1


def _extremes(
    name: str, sums: Floats, n_arms: int, informative: Informative, block: Block
) -> list[Floats]:
    """(4, H + 1, 2, c), for x and for −x: the least value, the subjects with a greater one, and
    all the subjects and rows.
    """
    x, used = block.matrix(name), informative(block)
    if sums.size:
        x = np.hstack([x, x @ sums])
    subject = np.repeat(np.arange(len(block.sizes)), block.sizes)
    found = np.zeros((4, n_arms + 1, 2, x.shape[1]))
    found[0] = np.inf
    for j, rows in enumerate([*(used & (block.treatment == arm) for arm in range(n_arms)), used]):
        if not rows.any():
            continue
        own = x.T.compress(rows, axis=1)
        firsts = np.flatnonzero(np.diff(subject[rows], prepend=-1))
        low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
        for side, away in enumerate((own > low + SAME, own < high - SAME)):
            found[1, j, side] = np.logical_or.reduceat(away, firsts, axis=1).sum(axis=1)
        found[0, j] = low[:, 0], -high[:, 0]
        found[2, j], found[3, j] = len(firsts), rows.sum()
    return [found]
