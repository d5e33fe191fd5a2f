"""The smooth learner: a GLM that takes in the curves which its residuals call for.

Each group of columns has a ridge of its own, which the data set by MacKay's evidence rule, so a
needless curve is shrunk away and there is nothing to tune.
"""

from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats
from pgest.learning.curves import Curve, Curves, Screen
from pgest.learning.examples import Examples
from pgest.numerics.glm import FAMILIES, logit
from pgest.subjects import subject_sums

ROUNDS = 3
NEW_BENDS, NEW_PAIRS = 12, 6  # the most in a round
BEND_EXCESS, PAIR_EXCESS = 7.0, 0.8  # as `Screen` gives them
FIRST_STEPS, LATER_STEPS, RIDGE_STEPS = 5, 2, 2
FIRST_RIDGE, LEAST_RIDGE, MOST_RIDGE = 0.003, 1e-7, 1e3  # per row


@dataclass(frozen=True)
class Smooth:
    """η = x′δ + Σ curve(x)′γ + b′ψₕ under the arm h, where ψ is (H − 1, k)."""

    delta: Floats
    psi: Floats
    gammas: dict[Curve, Floats]

    def bent(self, curves: Curves, x: Floats) -> Floats:
        """The curves' sum, (N,)."""
        parts = (curves.columns(curve, x) @ gamma for curve, gamma in self.gammas.items())
        return sum(parts, np.zeros(len(x)))


class RidgeFit:
    """A GLM on the examples' rows with these `weights` (N,), which are 0 on those held out.

    The predictors share one ridge. Each column of an effect, and each curve, has its own.
    """

    def __init__(self, examples: Examples, weights: Floats) -> None:
        self.examples, self.weights = examples, weights
        self.family = FAMILIES[examples.family]
        self.z = examples.linear
        p, k = examples.x.shape[1], examples.b.shape[1]
        self.groups = np.concatenate([[0], np.ones(p - 1, int), 2 + np.arange(self.z.shape[1] - p)])
        self.groups[p + k * np.arange(examples.arms.shape[1] if k else 0)] = 0  # the main effects
        self.ridges = np.full(self.groups.max(initial=1) + 2, FIRST_RIDGE * weights.sum())
        self.curves: dict[Curve, int] = {}
        self.beta: Floats = np.zeros(self.z.shape[1])
        self.beta[0] = _link(examples.family, float(weights @ examples.y), weights.sum())
        self.eta: Floats = self.z @ self.beta
        self._gram = np.empty((0, 0))
        self.improve(FIRST_STEPS)

    @property
    def scores(self) -> Floats:
        """w·(y − μ), (N,)."""
        return self.weights * (self.examples.y - self.family.mean(self.eta))

    def model(self) -> Smooth:
        p, linear = self.examples.x.shape[1], self.examples.linear.shape[1]
        psi = self.beta[p:linear].reshape(self.examples.arms.shape[1], -1)
        gammas = {curve: self.beta[self.groups == g] for curve, g in self.curves.items()}
        return Smooth(self.beta[:p].copy(), psi.copy(), gammas)

    def evidence(self, columns: Floats) -> Floats:
        """(c,): the score statistic z of each of the `columns` (N, c) as one more term.

        That is Σ w·(y − μ)·c̃ over its standard error by subject, for c̃ net of the model's columns.
        """
        w = self.weights * self.family.variance(self.family.mean(self.eta))
        gram = self._information(self.examples.family == "gaussian")
        gram = gram + LEAST_RIDGE * w.sum() * np.eye(len(gram))
        net = columns - self.z @ np.linalg.solve(gram, self.z.T @ (columns * w[:, None]))
        by_subject = subject_sums(net * self.scores[:, None], self.examples.starts)
        is_new = w @ net**2 > 1e-6 * (w @ (columns - columns.mean(axis=0)) ** 2)
        is_new &= (np.ptp(columns, axis=0) > 0) & by_subject.any(axis=0)
        return by_subject.sum(axis=0) / np.where(is_new, np.linalg.norm(by_subject, axis=0), np.inf)

    def add(self, new: dict[Curve, Floats]) -> None:
        """Take in these curves' columns."""
        for curve, columns in new.items():
            self.curves = self.curves | {curve: len(self.ridges)}
            self.groups = np.append(self.groups, np.full(columns.shape[1], len(self.ridges)))
            self.ridges = np.append(self.ridges, FIRST_RIDGE * self.weights.sum())
        self.z = np.vstack([self.z.T, *(columns.T for columns in new.values())]).T
        self.beta = np.pad(self.beta, (0, len(self.groups) - len(self.beta)))
        self.improve(LATER_STEPS)

    def improve(self, steps: int) -> None:
        """Newton steps, between which the ridges move. It need not converge to be of use."""
        is_linear = self.examples.family == "gaussian"
        for step in range(2 if is_linear else steps):
            gram, scores = self._information(is_linear), self.scores
            right = gram @ self.beta + scores @ self.z
            for _ in range(RIDGE_STEPS if step else 0):
                self._move_ridges(gram, right, scores)
            self._step_to(np.linalg.solve(gram + np.diag(self._diagonal()), right))

    def _diagonal(self) -> Floats:
        return np.where(
            self.groups == 0, LEAST_RIDGE * self.weights.sum(), self.ridges[self.groups]
        )

    def _information(self, is_linear: bool) -> Floats:
        """Z′WZ. Where W does not change, only the new columns' part is computed."""
        known = len(self._gram) if is_linear else 0
        if known < len(self.beta):
            w = self.weights * self.family.variance(self.family.mean(self.eta))
            root = self.z * np.sqrt(w)[:, None]
            new = root[:, known:].T @ root if known else root.T @ root
            self._gram = np.block([[self._gram[:known, :known], new[:, :known].T], [new]])
        return self._gram

    def _move_ridges(self, gram: Floats, right: Floats, scores: Floats) -> None:
        """A group's ridge becomes φ·(its effective degrees of freedom)/‖β‖².

        φ is its scores' variance by subject over their information, which allows for a panel.
        """
        diagonal, size = self._diagonal(), len(self.ridges)
        covariance = np.linalg.inv(gram + np.diag(diagonal))
        freedom = np.bincount(self.groups, 1 - diagonal * np.diag(covariance), size)
        squares = np.bincount(self.groups, (covariance @ right) ** 2, size)
        rows = np.count_nonzero(self.weights)
        dispersion = np.full(size, scores @ scores / gram[0, 0])
        if len(self.examples.starts) <= len(scores):
            by_subject = subject_sums(self.z * scores[:, None], self.examples.starts)
            own = np.bincount(self.groups, np.einsum("ij,ij->j", by_subject, by_subject), size)
            information = np.bincount(self.groups, np.diag(gram), size)
            dispersion = np.maximum(dispersion, own / np.maximum(information, 1e-300))
        dispersion *= rows / max(rows - freedom.sum(), rows / 10)
        total = self.weights.sum()
        ridges = dispersion * np.maximum(freedom, 1e-12) / np.maximum(squares, 1e-200)
        self.ridges = np.clip(ridges, LEAST_RIDGE * total, MOST_RIDGE * total)

    def _step_to(self, beta: Floats) -> None:
        """Or as far that way as raises the penalized likelihood."""
        diagonal, used = self._diagonal(), self.weights > 0

        def value(beta: Floats, eta: Floats) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                fit = self.weights[used] @ self.family.loglik(self.examples.y[used], eta[used])
            return float(fit - diagonal @ beta**2 / 2)

        eta, before = self.z @ beta, value(self.beta, self.eta)
        for _ in range(30):
            if value(beta, eta) >= before:
                # A held-out outlier has no weight, but its mean must stay finite.
                self.beta, self.eta = beta, np.where(used, eta, 0)
                return
            beta, eta = (beta + self.beta) / 2, (eta + self.eta) / 2


def add_curves(fit: RidgeFit, screen: Screen, rounds: int = ROUNDS) -> None:
    """Take in the bends and the pairs that stand out, a few at a time."""
    for _ in range(rounds):
        scores = fit.scores
        bends = (c for size, c in screen.bends(scores) if size > BEND_EXCESS)
        new = [curve for curve in bends if curve not in fit.curves][:NEW_BENDS]
        sizes = np.abs(fit.beta[: screen.x.shape[1]])
        for size, i, j in screen.pairs(scores, sizes, NEW_PAIRS):
            if size > PAIR_EXCESS and Curve("product", i, j) not in fit.curves:
                new.append(Curve("product", i, j))
                if i in screen.curves.axes or j in screen.curves.axes:
                    new.append(Curve("surface", i, j))
        if not new:
            return
        fit.add({curve: screen.columns(curve) for curve in new})


def _link(family: str, total: float, weight: float) -> float:
    """Of the mean, which half an event keeps finite."""
    if family == "gaussian":
        return total / weight
    mean = np.array((total + 0.5) / (weight + 1))
    return float(np.log(mean) if family == "poisson" else logit(mean))
