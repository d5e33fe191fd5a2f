"""The least-squares fit that `estimator: ipw` measures y from under `penalize: differences`.

Whatever predicts y is multiplied by t/e in the weighted response, where it looks like an effect.
The fit has a level for each arm and slopes that the arms share, so it holds no effect modification.
"""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block
from pgest.models.base import Problem
from pgest.models.sparse_ipw.nuisance import indicators
from pgest.numerics.linalg import independent_columns, weighted_gram
from pgest.spec.sparse_ipw import SparseIpwSpec

SUBJECTS_PER_COLUMN = 2  # with fewer, an unpenalized fit takes up most of the outcome


@dataclass(frozen=True)
class Baseline:
    """`columns` (q,) are positions in `predictors`. `gamma` (H + q,) is the levels, then slopes."""

    columns: list[int]
    gamma: Floats

    @classmethod
    def fit(cls, problem: Problem[SparseIpwSpec], block: Block, warnings: list[str]) -> "Baseline":
        """γ = (D′WD)⁻¹D′Wy, for D (N, H + q) the arms' indicators and the columns."""
        columns = prognostic_columns(problem, block)
        if columns is None:
            warnings.append(
                "There are too few subjects to adjust the outcome for the covariates, so it is "
                "measured from its arm's mean. A term that only predicts the outcome may then be "
                "selected. Use fewer covariates and modifiers."
            )
            columns = []
        design = np.hstack(
            [indicators(block, len(problem.sample.arms)), predictors(block, columns)]
        )
        gram = weighted_gram(design, block.weights)
        return cls(columns, np.linalg.solve(gram, (block.weights * block.outcome) @ design))

    @classmethod
    def from_json(cls, stored: Json) -> "Baseline":
        return cls(stored["columns"], np.array(stored["gamma"]))

    def predict(self, block: Block) -> Floats:
        """(N, H): the fitted outcome under each arm."""
        levels, slopes = np.split(self.gamma, [len(self.gamma) - len(self.columns)])
        return levels + (predictors(block, self.columns) @ slopes)[:, None]


def predictors(block: Block, columns: list[int]) -> Floats:
    """(N, q): some columns of the covariates, which include the modifiers."""
    return block.matrix("covariates")[:, columns]


def prognostic_columns(problem: Problem[SparseIpwSpec], block: Block) -> list[int] | None:
    """Positions in `predictors` that, with the arms' indicators, span the covariates and are
    independent. None if they are too many for the subjects.
    """
    designs, n_arms = problem.sample.designs, len(problem.sample.arms)
    columns = list(range(1, len(designs["covariates"].columns)))
    if len(block.outcome) < SUBJECTS_PER_COLUMN * (n_arms + len(columns)):
        return None
    design = np.hstack([indicators(block, n_arms), predictors(block, columns)])
    kept = independent_columns(weighted_gram(design, block.weights))[n_arms:]
    return [column for column, on in zip(columns, kept, strict=True) if on]
