"""How much the best of some estimated options is flattered, where they are nearly tied.

If a margin is estimated with standard error s, and its truth is z·s, then max(0, estimate) is too
large on average by s·κ(z), where κ(z) = φ(z) − |z|·Φ(−|z|). That is 0.4·s at a tie, and under
0.01·s from two standard errors on. With several options, each rival adds its own.
"""

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block
from pgest.models.regime.equation import RegimeEquations, StageRows
from pgest.numerics.distributions import two_sided_p

COULD_BE_TIED = 2.0  # standard errors
GRID = np.linspace(0, 5, 101)
KAPPA = np.exp(-(GRID**2) / 2) / np.sqrt(2 * np.pi) - GRID * two_sided_p(GRID) / 2


def bias_of_scores(
    equations: RegimeEquations, theta: Floats, covariance: Floats, moves: Floats, block: Block
) -> Floats:
    """A regime's `Kinks`: (p, S), for ψ's covariance (k, k) and S moves (S, k) of the truth."""
    stages, bias = equations.rows(block, theta), np.zeros((len(theta), len(moves)))
    later = np.zeros((len(block.sizes), len(moves)))
    for j in range(len(stages) - 1, 0, -1):
        at = equations.effect_places[j]
        later += _flattery(stages[j], covariance[np.ix_(at, at)], moves[:, at])
        bias[equations.places[j - 1]] = stages[j - 1].own.instrument.T @ later
    return bias


def _flattery(stage: StageRows, covariance: Floats, moves: Floats) -> Floats:
    """(n, S): the bias of each regret. A margin that could be a tie is taken to be one."""
    options, live = stage.model.options, stage.model.live
    total = np.zeros((len(stage.b), len(moves)))
    for weights in (every[:, live] for every in options.margins(stage.b, stage.psi)):
        errors = np.sqrt(np.abs(((weights @ covariance) * weights).sum(axis=1)))[:, None]
        z = np.abs(weights @ (stage.psi[live] + moves).T) / np.where(errors > 0, errors, 1)
        total += errors * np.interp(z - COULD_BE_TIED, GRID, KAPPA, right=0)
    return options.sign * stage.is_open[:, None] * total
