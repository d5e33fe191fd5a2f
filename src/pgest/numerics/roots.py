"""Roots of estimating equations that are no likelihood's score, by damped Newton steps."""

from collections.abc import Callable

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.numerics.linalg import solve_each

MAX_STEPS = 60
HALVINGS = 12
TOLERANCE = 1e-9


def find_root(
    linearize: Callable[[Floats], tuple[Floats, Floats]], start: Floats, free: Bools
) -> Floats | None:
    """θ (p,) that solves the `free` equations in the `free` parameters, or None.

    `linearize` gives U (p,) and −∂U/∂θ (p, p), for θ of about unit scale. A step is halved until
    the next one, under the same Jacobian, would be shorter.
    """

    def newton(jacobian: Floats, score: Floats) -> Floats:
        step = np.zeros(len(free))
        step[free] = solve_each(jacobian[free][None, :, free], score[None, free, None])[0, :, 0]
        return step

    theta = start
    with np.errstate(all="ignore"):
        score, jacobian = linearize(theta)
        for _ in range(MAX_STEPS):
            step = newton(jacobian, score)
            if (length := np.linalg.norm(step)) < TOLERANCE * (1 + np.linalg.norm(theta)):
                return theta + step
            for halvings in range(HALVINGS * bool(np.isfinite(length))):
                trial = theta + step / 2**halvings
                there = linearize(trial)
                if np.linalg.norm(newton(jacobian, there[0])) < length:
                    break
            else:
                return None
            theta, (score, jacobian) = trial, there
    return None
