"""Inference for `snmm` from its formulas, with every array held whole. Shares no code with pgest.

The random streams are written out too, since a seed is promised to give the same results again.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

from kit import SPEC, fit, folds, panel, part
from literal import LiteralFit, logistic

MULTIPLIERS = 0.64 / 2.0 ** np.arange(9)


class Case:
    """A fit, and each subject's equations g − Wθ = 0 at its working covariance.

    The columns are standardized, so that the literal coordinates are pgest's own.
    """

    def __init__(self, frame=None, **keys):
        frame = panel() if frame is None else frame
        names = list(frame.filter(regex="^x"))
        self.frame = frame = frame.assign(**{name: stats.zscore(frame[name]) for name in names})
        given = {"covariates": names, "propensity": {"covariates": names}}
        self.spec = SPEC | given | {"correlation": "exchangeable"} | keys
        self.fit = fit(self.spec, frame)
        self.literal = literal = LiteralFit(frame, self.spec)
        self.n, self.k = literal.n, literal.k
        self.theta = np.r_[part(self.fit), part(self.fit, "treatment_free")]
        self.active, self.every = self.theta != 0, np.ones(len(self.theta), dtype=bool)
        v = literal.covariance(literal.y - literal.x @ self.theta)[2]
        self.weighted = literal.weighted(v, np.column_stack([literal.x, literal.y]))
        both = literal.subject_sums(literal.d[:, :, None] * self.weighted[:, None, :])
        self.each_w, self.each_g = both[:, :, :-1], both[:, :, -1]
        k, w = self.k, self.each_w.sum(axis=0)
        self.w = w
        self.left = np.hstack([np.eye(k), -w[:k, k:] @ np.linalg.inv(w[k:, k:])])
        self.right = np.vstack([np.eye(k), -np.linalg.solve(w[k:, k:], w[k:, :k])])

    def scores(self, theta):
        return self.each_g - self.each_w @ theta

    def inverse(self, active):
        """Of the Jacobian's `active` block, and 0 elsewhere."""
        inverse = np.zeros_like(self.w)
        inverse[np.ix_(active, active)] = np.linalg.inv(self.w[np.ix_(active, active)])
        return inverse

    def solve(self, active):
        return self.inverse(active) @ self.each_g.sum(axis=0)

    def net_scores(self, theta, active, variance="stacked", leverage=1.0):
        """(n, p): with that share of the leverage put back, and net of the propensity."""
        literal, scores = self.literal, self.scores(theta)
        moves = scores @ self.inverse(active).T
        scores = scores + leverage * np.einsum("ijk,ik->ij", self.each_w, moves)
        own = literal.subject_sums(literal.z * literal.r[:, None])
        if variance == "conservative":
            return scores
        if variance == "projected":
            return scores - own @ np.linalg.lstsq(own, scores)[0]
        blip = literal.d[:, : self.k] / literal.r[:, None]
        residual = self.weighted @ np.r_[-theta, 1]

        def totals(beta):
            r = literal.a - expit(literal.z @ beta)
            return np.r_[(r * residual) @ blip, np.zeros(len(theta) - self.k), r @ literal.z]

        beta = logistic(literal.z, literal.a)
        steps = 1e-5 * np.eye(len(beta))
        slopes = np.array([(totals(beta + h) - totals(beta - h)) / 2e-5 for h in steps])
        cross, information = np.split(slopes, [len(theta)], axis=1)
        return scores - own @ np.linalg.solve(information, cross)

    def gamma_by_fold(self, form, seed=1):
        """(5, k, k): each fold's part of the matrix that the one-step weights decorrelate."""
        scores = self.scores(self.theta)[:, : self.k]
        each = self.left @ self.each_w @ self.right
        if form == "printed":
            each = scores[:, :, None] * scores[:, None, :]
        return np.array([each[folds(self.n, 5, seed) == fold].sum(axis=0) for fold in range(5)])


def dantzig(gamma, j, limits):
    """The least ‖w‖₁ for which (eⱼ − w)′Γ is within the limits off column j."""
    rest = np.arange(len(gamma)) != j
    a, b, t = gamma[np.ix_(rest, rest)].T, gamma[j, rest], limits[rest]
    x = optimize.linprog(np.ones(2 * len(b)), np.block([[a, -a], [-a, a]]), np.r_[t + b, t - b]).x
    return np.insert(x[: len(b)] - x[len(b) :], j, 0)


def lasso(gamma, j, limits):
    """Coordinate descent to the w whose nonzero entries have (eⱼ − w)′Γ at its limit."""
    w, before = np.zeros(len(gamma)), np.ones(len(gamma))
    while abs(w - before).max() > 1e-9:
        before = w.copy()
        for i in np.flatnonzero(np.arange(len(w)) != j):
            pull = gamma[j, i] - w @ gamma[:, i] + w[i] * gamma[i, i]
            w[i] = np.sign(pull) * max(abs(pull) - limits[i], 0) / gamma[i, i]
    return w


def sparse_weights(gamma, whole, solver, multiplier, exact):
    """Rows vⱼ for Γ on the scale where `whole` has a unit diagonal, over their terms' spreads."""
    size = np.sqrt(np.diag(whole))
    spread = np.diag(np.linalg.inv(whole / np.outer(size, size))) ** -0.5
    scaled = gamma / np.outer(size, size)
    w = np.array([solver(scaled, j, multiplier * s * ~exact) for j, s in enumerate(spread)])
    return (np.eye(len(size)) - w) / spread[:, None] / size


def tuned_multiplier(by_fold, solver, exact):
    """The least held-out v′Γv. The search ends two steps past the best, and ties go downward."""
    whole, losses = by_fold.sum(axis=0), []
    for multiplier in MULTIPLIERS:
        fits = [
            sparse_weights((whole - g) * 5 / 4, whole, solver, multiplier, exact) for g in by_fold
        ]
        losses.append(sum(np.trace(v @ g @ v.T) for v, g in zip(fits, by_fold, strict=True)))
        if np.argmin(losses) == len(losses) - 3:
            break
    return MULTIPLIERS[np.flatnonzero(losses == min(losses))[-1]]


def seeded_multipliers(n, draws, seed):
    """(B, n): a stream of normals for each 1,000 draws and each 64 subjects."""

    def page(first, number):
        rng = np.random.default_rng([seed, first, number])
        return rng.standard_normal((64, min(1000, draws - first))).T

    pages = [[page(first, j) for j in range(n // 64 + 1)] for first in range(0, draws, 1000)]
    return np.block(pages)[:, :n]


def joint_bounds(first, second, level, share):
    """Lower both bounds, at speeds as `share` to the rest, while under 1 − level are outside."""
    draws, bounds = np.array([first, second]), None
    ordered = -np.sort(-draws)
    depths = np.arange(1, len(first) + 1) / np.array([[share], [1 - share]])
    for depth in np.unique(depths):
        lower = ordered[[0, 1], (depths < depth).sum(axis=1)]
        if (lower < draws.T).any(axis=1).sum() >= round((1 - level) * len(first)):
            return bounds
        bounds = lower
    raise AssertionError("the bounds never failed")


def informed(pulls, information, ids):
    """Satterthwaite's ν, and the degrees of freedom ν(1 − h), (t,) each.

    `pulls` (N, t) are the standard deviations that the rows add to t estimates.
    """
    member = 1.0 * (np.unique(ids)[:, None] == np.asarray(ids))
    v, u = member @ pulls**2, abs(member @ information)
    nu = v.sum(axis=0) ** 2 / (v**2).sum(axis=0)
    h = (u / u.sum(axis=0) * v / v.sum(axis=0)).sum(axis=0)
    unit = pulls / np.linalg.norm(pulls, axis=0)
    through = nu / (unit.T @ unit) ** 4  # an estimate owes a share ρ² of its variance to another
    through[through >= 50] = np.inf
    return through.min(axis=1).round(1), np.maximum((through - nu * h).min(axis=1), 1).round(1)
