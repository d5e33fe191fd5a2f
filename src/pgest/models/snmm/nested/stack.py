"""The stack of equations: its stages, the pairs of rows in each, and where the parameters stand."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.data import Block
from pgest.subjects import subject_sums, to_rows


@dataclass(frozen=True)
class Stack:
    """S stages, each with its own effects ψₛ and treatment-free part δₛ.

    Under the `kind` "lag", a stage sets each row's treatment against the outcome so many steps on.
    Under "time", it sets the treatment at one step against the final outcome, and the one stage of
    "pooled" does so for all steps. θ is each stage's live `effects` (S, k), and then its live
    `covariates` (S, p).
    """

    kind: Literal["lag", "time", "pooled"]
    stages: tuple[int, ...]
    effects: Bools
    covariates: Bools

    @classmethod
    def from_json(cls, stored: Json) -> "Stack":
        masks = (np.array(stored[key]) for key in ("effects", "covariates"))
        return cls(stored["kind"], tuple(stored["stages"]), *masks)

    def to_json(self) -> Json:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @cached_property
    def n_effects(self) -> int:
        return int(self.effects.sum())

    @cached_property
    def size(self) -> int:
        return self.n_effects + int(self.covariates.sum())

    @cached_property
    def positions(self) -> Ints:
        """(S, k): each effect's place in θ, or −1."""
        return np.where(self.effects, np.cumsum(self.effects).reshape(self.effects.shape) - 1, -1)

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """ψ (..., S, k) and δ (..., S, p) from θ (..., P), with 0 for what is not live."""
        psi, delta = (
            np.zeros((*theta.shape[:-1], *m.shape)) for m in (self.effects, self.covariates)
        )
        psi[..., self.effects] = theta[..., : self.n_effects]
        delta[..., self.covariates] = theta[..., self.n_effects :]
        return psi, delta

    def slices(self, stage: int) -> tuple[slice, slice]:
        """Where that stage's ψ and δ are in θ."""
        ends, free = self._ends, len(self.stages) + stage
        return slice(ends[stage], ends[stage + 1]), slice(ends[free], ends[free + 1])

    @cached_property
    def _ends(self) -> list[int]:
        sizes = [mask.sum(axis=1) for mask in (self.effects, self.covariates)]
        return [0, *np.cumsum(sizes).tolist()]

    def pairs(self, stage: int, block: Block) -> tuple[Ints, Bools, Bools]:
        """(N,) each: the row of each row's outcome, whether the subject's rows reach that far, and
        whether they do so with no gap, across which the treatments would be unknown.
        """
        rows, at = np.arange(len(block.steps)), self.stages[stage]
        last = to_rows(block.starts[1:] - 1, block.starts)
        is_measured = block.panel.roles.get("final", np.ones(len(rows))) > 0
        if self.kind == "lag":
            later = np.minimum(rows + at, last)
            is_whole = (later - rows == at) & (block.steps[later] - block.steps == at)
            reaches = (block.steps[last] - block.steps >= at) & (is_measured[later] | ~is_whole)
            return later, reaches, reaches & is_whole
        reaches = is_measured[last]
        if self.kind == "time":
            reaches &= block.steps == at
        return last, reaches, reaches & (block.steps[last] - block.steps == last - rows)

    def blips(self, columns: Floats, block: Block) -> list[list[tuple[int, Floats]]]:
        """For each stage, the effects on a pair's outcome from its own row and those after it.

        Each is a stage, and the matrix (N, k) that its ψ multiplies. `columns` (N, k) are the rows'
        amounts times their modifiers.
        """
        count, n_rows = len(self.stages), len(columns)
        if self.kind == "lag":
            padded = np.zeros((n_rows + count, columns.shape[1]), order="F")
            padded[:n_rows] = columns
            ahead = [padded[j : j + n_rows] for j in range(count)]
            return [[(m, ahead[s - m]) for m in range(s + 1)] for s in range(count)]
        if self.kind == "pooled":
            so_far = np.cumsum(columns, axis=0)
            return [[(0, to_rows(so_far[block.starts[1:] - 1], block.starts) - so_far + columns)]]
        at_step = (columns * (block.steps == step)[:, None] for step in self.stages)
        own = [to_rows(subject_sums(one, block.starts), block.starts) for one in at_step]
        return [[(m, own[m]) for m in range(s, count)] for s in range(count)]
