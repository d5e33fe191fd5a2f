"""The sampling spread of a weighted GLM by subject, with its weights taken as fixed."""

from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.models.rule.rows import RuleRows
from pgest.numerics.linalg import DEPENDENCE
from pgest.subjects import subject_sums


class Spread(NamedTuple):
    """For the information I, of rank s: `root` (p, s) is L with LL′ = I⁻¹, and 0 off the active
    terms, and `scores` (n, s) are the subjects' Uᵢ′L. Directions without information are left out.
    """

    root: Floats
    scores: Floats

    @classmethod
    def of(cls, rows: RuleRows, weights: Floats, theta: Floats, active: Bools) -> "Spread":
        information = rows.curvature(weights, theta).information
        kept = active & (np.diag(information) > 0)
        size = np.sqrt(np.diag(information)[kept])
        values, vectors = np.linalg.eigh(information[np.ix_(kept, kept)] / np.outer(size, size))
        informed = values > DEPENDENCE
        root = np.zeros((len(theta), informed.sum()))
        root[kept] = vectors[:, informed] / np.sqrt(values[informed]) / size[:, None]
        scores = rows.x @ root
        scores *= (weights * (rows.y - rows.mean(theta)))[:, None]
        return cls(root, subject_sums(scores, rows.block.starts))

    def covariance(self) -> Floats:
        """I⁻¹·Σ UᵢUᵢ′·I⁻¹, (p, p)."""
        return self.root @ (self.scores.T @ self.scores) @ self.root.T
