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


def softplus(eta: Floats) -> Floats:
    return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))


def logit(p: Floats) -> Floats:
    return np.log(p) - np.log1p(-p)


def _x_log_x(x: Floats) -> Floats:
    return x * np.log(np.where(x > 0, x, 1))


@dataclass(frozen=True)
class Family:
    """`loglik(y, η)` leaves out terms in y alone, and `saturated(y)` is its largest value."""

    loglik: Callable[[Floats, Floats], Floats]
    saturated: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]  # as a function of the mean


FAMILIES = {
    "gaussian": Family(
        lambda y, eta: -((y - eta) ** 2) / 2, np.zeros_like, lambda eta: eta, np.ones_like
    ),
    "binomial": Family(
        lambda y, eta: y * eta - softplus(eta),
        lambda y: _x_log_x(y) + _x_log_x(1 - y),
        expit,
        lambda mu: mu * (1 - mu),
    ),
    "poisson": Family(
        lambda y, eta: y * eta - np.exp(eta), lambda y: _x_log_x(y) - y, np.exp, lambda mu: mu
    ),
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
    """Σ w·loglik(y, η) and its derivatives at η = Xβ + offset, for X (N, p)."""
    eta = x @ beta + offset
    with np.errstate(over="ignore", invalid="ignore"):
        mu = family.mean(eta)
        value = float(weights @ family.loglik(y, eta))
        information = weighted_gram(x, weights * family.variance(mu))
        return Curvature(value, np.dot(weights * (y - mu), x), information)


class GlmRows(NamedTuple):
    """A block of a GLM's data. The names are those of `curvature`."""

    family: Family
    x: Floats
    y: Floats
    weights: Floats
    offset: Floats | float = 0


def curvature_at(beta: Floats, rows: GlmRows) -> Curvature:
    return curvature(rows.family, rows.x, rows.y, rows.weights, beta, rows.offset)


def softmax(x: Floats, beta: Floats) -> Floats:
    """P(arm) (N, H) for X (N, q) and β ((H − 1)·q,), the log odds against the first arm."""
    eta = np.hstack([np.zeros((len(x), 1)), x @ beta.reshape(-1, x.shape[1]).T])
    odds = np.exp(eta - eta.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def multinomial_curvature(x: Floats, arms: Floats, weights: Floats, beta: Floats) -> Curvature:
    """Σ w·log P(own arm) and its derivatives, for the indicators `arms` (N, H)."""
    p, q = softmax(x, beta), x.shape[1]
    spread = by_arm(p[:, 1:], x)
    information = -weighted_gram(spread, weights)
    for first in range(0, len(beta), q):
        own = slice(first, first + q)
        information[own, own] += spread[:, own].T @ (x * weights[:, None])
    with np.errstate(divide="ignore", invalid="ignore"):
        value = float(weights @ np.log((p * arms).sum(axis=1)))
    return Curvature(value, (((arms - p)[:, 1:].T * weights) @ x).ravel(), information)


def by_arm(factors: Floats, x: Floats) -> Floats:
    """(N, H·q): X (N, q) times each column of `factors` (N, H), side by side."""
    return (factors[:, :, None] * x[:, None, :]).reshape(len(x), -1)


def maximize(
    evaluate: Callable[[Floats], Curvature],
    start: Floats,
    ridge: Floats | float = 0,
    quadratic: bool = False,
) -> Floats:
    """The β (p,) that maximizes a concave `evaluate(β).value` − Σ ridge·β²/2.

    The columns should be of unit scale, since the tolerance is on β. A `quadratic` takes one step.
    """

    def penalized(beta: Floats) -> Curvature:
        value, score, information = evaluate(beta)
        shrink = ridge * beta
        diagonal = np.diag(ridge * np.ones(len(beta)))
        return Curvature(value - float(shrink @ beta) / 2, score - shrink, information + diagonal)

    beta, direction = start, start
    here = penalized(beta)
    for count in range(MAX_STEPS):
        step = solve_each(here.information[None], here.score[None, :, None])[0, :, 0]
        if not np.isfinite(step).all():
            break
        size = np.abs(step).max()
        if size < TOLERANCE or quadratic:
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
