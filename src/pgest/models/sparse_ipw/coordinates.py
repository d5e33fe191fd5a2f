"""The coordinates in which the G fits' coefficients are penalized, stored and inferred.

Each is G runs of k numbers, one for each column of the modifiers. The fits' own coefficients are
β = (M ⊗ I)·θ, where θ are the model's effects and M (G, G) is orthogonal. Under `penalize: arms`
M is the identity. Under `differences` its first column is constant, so the first run of θ is what
the arms have in common, and the other runs are their deviations from it.
"""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.data import Problem
from pgest.engine.targets import candidate_terms
from pgest.nuisance.known import by_label
from pgest.spec.sparse_ipw import SparseIpwSpec


@dataclass(frozen=True)
class Basis:
    """β = (M ⊗ W)·ψ, for `arms` M (G, G) and `columns` W (k, k). None stands for the identity."""

    arms: Floats
    columns: Floats | None = None

    def effects(self, psi: Floats) -> Floats:
        """θ = (I ⊗ W)·ψ, (G·k,)."""
        if self.columns is None:
            return psi
        return (psi.reshape(len(self.arms), -1) @ self.columns.T).ravel()

    def expand(self, psi: Floats) -> Floats:
        """β (G·k,)."""
        return (self.arms @ self.effects(psi).reshape(len(self.arms), -1)).ravel()

    def project(self, scores: Floats) -> Floats:
        """Derivatives in β as derivatives in ψ: s·(M ⊗ W), for s (..., G·k)."""
        runs = scores.reshape(
            *scores.shape[:-1], len(self.arms), scores.shape[-1] // len(self.arms)
        )
        runs = self.arms.T @ runs
        if self.columns is not None:
            runs = runs @ self.columns
        return runs.reshape(scores.shape)

    def project_matrix(self, matrix: Floats) -> Floats:
        """(M ⊗ W)′·A·(M ⊗ W), for A (G·k, G·k)."""
        return self.project(self.project(matrix).T).T


@dataclass(frozen=True)
class Coordinates:
    """`mix` (H, G) makes the fits' responses from the arms', and `arms` is M (G, G).

    `differs` (G,) marks the runs of θ that make up the effect. A slope that is 0 in all of them
    does not modify it. Where each arm's own slopes are penalized, no run is marked.
    """

    mix: Floats
    arms: Floats
    differs: Bools

    @classmethod
    def of(cls, problem: Problem[SparseIpwSpec]) -> "Coordinates":
        spec, contrast = problem.spec, contrast_of(problem)
        identity = np.eye(len(problem.sample.arms))
        if contrast is not None and spec.used_estimator == "ipw":
            return cls(contrast[:, None], np.eye(1), np.ones(1, dtype=bool))
        runs = np.arange(len(identity))
        if spec.used_penalize == "arms":
            return cls(identity, identity, np.zeros(len(runs), dtype=bool))
        if contrast is None:
            return cls(identity, _orthonormal([np.ones(len(runs))]), runs > 0)
        # Deviations that the contrast does not see are no part of the effect that is asked for.
        return cls(identity, _orthonormal([np.ones(len(runs)), contrast]), runs == 1)

    def candidates(self, problem: Problem[SparseIpwSpec]) -> Bools:
        """(G·k,): the entries of θ that are all 0 when no candidate modifies the effect."""
        return np.outer(self.differs, candidate_terms(problem) >= 0).ravel()

    def selected(self, active: Bools) -> Bools:
        """(..., k): the columns that count as selected, from θ's support (..., G·k)."""
        runs = active.reshape(*active.shape[:-1], len(self.arms), -1)
        if self.differs.any():
            runs = runs[..., self.differs, :]
        return np.asarray(runs.any(axis=-2))

    def blocks(self, contrast: Floats) -> Floats:
        """The weights (G,) on θ's runs that give a contrast (H,) which is part of the effect."""
        if len(self.arms) == 1:
            return np.ones(1)
        if not self.differs.any():
            return contrast
        # The other weights are 0 but for rounding, and a dropped term's contrast must be exactly 0.
        return np.where(self.differs, contrast @ self.arms, 0.0)


def contrast_of(problem: Problem[SparseIpwSpec]) -> Floats | None:
    """c (H,). It is not rescaled, so [-1, 1] gives a difference.

    Under `differences` it is centred, since typed weights such as 0.3333 only nearly sum to 0.
    """
    if not problem.spec.contrast:
        return None
    contrast = np.array(by_label(problem.spec.contrast, problem.summary, "contrast", 0.0))
    if problem.spec.used_penalize == "differences":
        used = contrast != 0
        contrast[used] -= contrast[used].mean()
    return contrast


def _orthonormal(leading: list[Floats]) -> Floats:
    """An orthogonal (H, H) whose first columns point along the orthogonal vectors (H,) given."""
    q, r = np.linalg.qr(np.column_stack(leading), mode="complete")
    q[:, : len(leading)] *= np.sign(np.diag(r))
    return np.asarray(q)
