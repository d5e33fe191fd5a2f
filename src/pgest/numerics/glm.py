"""Generalized linear models with canonical links, by damped Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats
from pgest.numerics.linalg import solve_each, weighted_gram

MAX_STEPS = 100
TOLERANCE = 1e-5  # Newton squares the error, so a last step this small leaves about 1e-10


def expit(eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-eta))


def _softplus(eta: Floats) -> Floats:
    return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))


@dataclass(frozen=True)
class Family:
    """The log-likelihood is y·η − cumulant(η); the mean and variance are its derivatives."""

    cumulant: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]  # as a function of the mean


FAMILIES = {
    "gaussian": Family(lambda eta: eta**2 / 2, lambda eta: eta, np.ones_like),
    "binomial": Family(_softplus, expit, lambda mu: mu * (1 - mu)),
    "poisson": Family(np.exp, np.exp, lambda mu: mu),
}


class Curvature(NamedTuple):
    """A log-likelihood, its gradient (p,) and its negative Hessian (p, p). Adds over rows."""

    value: float
    score: Floats
    information: Floats


class NoMaximumError(ArithmeticError):
    """The likelihood keeps rising along `direction` (p,), as it does under separation."""

    def __init__(self, direction: Floats) -> None:
        super().__init__(direction)
        self.direction = direction


def curvature(
    family: Family, x: Floats, y: Floats, weights: Floats, beta: Floats, offset: Floats | float = 0
) -> Curvature:
    """Σ w·(y·η − b(η)) and its derivatives at η = Xβ + offset, for X (N, p)."""
    eta = x @ beta + offset
    with np.errstate(over="ignore", invalid="ignore"):
        mu = family.mean(eta)
        value = float(weights @ (y * eta - family.cumulant(eta)))
        information = weighted_gram(x, weights * family.variance(mu))
        return Curvature(value, x.T @ (weights * (y - mu)), information)


def maximize(
    evaluate: Callable[[Floats], Curvature], start: Floats, ridge: Floats | float = 0
) -> Floats:
    """The β (p,) that maximizes a concave `evaluate(β).value` − Σ ridge·β²/2.

    The columns should be of unit scale, since the tolerance is on β.
    """

    def penalized(beta: Floats) -> Curvature:
        value, score, information = evaluate(beta)
        shrink = ridge * beta
        diagonal = np.diag(ridge * np.ones(len(beta)))
        return Curvature(value - shrink @ beta / 2, score - shrink, information + diagonal)

    beta, direction = start, start
    here = penalized(beta)
    for count in range(MAX_STEPS):
        step = solve_each(here.information[None], here.score[None, :, None])[0, :, 0]
        if not np.isfinite(step).all():
            break
        size = np.abs(step).max()
        if size < TOLERANCE:
            return beta + step
        direction = step
        if count > 10 and size > 0.01 and here.score @ step < 1e-8:
            break  # long steps that gain nothing: the maximum is at infinity
        for _ in range(60):
            there = penalized(beta + step)
            if there.value >= here.value - 1e-10 * abs(here.value):
                break
            step = step / 2
        beta, here = beta + step, there
    raise NoMaximumError(direction)
