"""Nested models written out pair by pair, for balanced panels. It shares no code with pgest."""

import json

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import softmax

from kit import DATA, ones_and


def peer(name, position):
    """The data, and one of the fits that the R packages made of them."""
    fits = json.loads((DATA / "peers" / f"{name}.json").read_text())["fits"]
    return pd.read_csv(DATA / "peers" / f"{name}.csv"), fits[position]


def solve(equations, size):
    found = optimize.root(equations, np.zeros(size), tol=1e-13)
    assert np.abs(equations(found.x)).max() < 1e-7
    return found.x


def products(amounts, z):
    return (amounts[..., :, None] * z[..., None, :]).reshape(*z.shape[:-1], -1)


def chances(w, beta):
    eta = w @ beta.reshape(-1, w.shape[-1]).T
    return softmax(np.concatenate([0 * eta[..., :1], eta], axis=-1), axis=-1)


def multinomial(w, amounts):
    """The fitted chances of all but the first arm, for w (N, q) and indicators (N, G)."""
    size = w.shape[1] * amounts.shape[1]
    beta = solve(lambda b: ((amounts - chances(w, b)[:, 1:]).T @ w).ravel() / len(w), size)
    return chances(w, beta)[:, 1:]


def independent(x):
    kept = []
    for j in range(x.shape[1]):
        if np.linalg.matrix_rank(x[:, [*kept, j]], tol=1e-8) > len(kept):
            kept.append(j)
    return x[:, kept]


def gesttools(frame, y, amounts, fitted, covariates, modifiers, how, log=False, lags=None):
    """ψ by stage. `how` is "lag", "time" or "pooled"; `amounts` and `fitted` are (N, G)."""
    n, z = frame.id.nunique(), ones_and(frame, modifiers)
    wide = lambda values: np.asarray(values).reshape(n, -1, *np.shape(values)[1:])  # noqa: E731
    g, y = wide(products(amounts, z)), wide(frame[y])
    x = np.concatenate([g, wide(products(fitted, z)), wide(ones_and(frame, covariates))], axis=2)
    last, psi = y.shape[1] - 1, {}

    def stage(pairs, later_blip):
        rows = independent(np.vstack([x[:, t] for t, _ in pairs]))
        later = [sum(later_blip(j, k) for j in range(t + 1, k + 1)) + 0 * y[:, 0] for t, k in pairs]
        outcome, later = np.concatenate([y[:, k] for _, k in pairs]), np.concatenate(later)
        if not log:
            return np.linalg.lstsq(rows, outcome - later)[0][: g.shape[2]]
        h = outcome * np.exp(-later)
        theta = solve(lambda b: (h * np.exp(-rows @ b) - 1) @ rows / len(h), rows.shape[1])
        return theta[: g.shape[2]]

    if how == "lag":
        for lag in range(1 + (last if lags is None else lags)):
            pairs = [(t, t + lag) for t in range(last + 1 - lag)]
            psi[lag] = stage(pairs, lambda j, k: g[:, j] @ psi[k - j])
        return np.concatenate(list(psi.values()))
    for t in range(last, -1, -1):
        if how == "time":
            psi[t] = stage([(t, last)], lambda j, k: g[:, j] @ psi[j])
        else:
            pairs = [(s, last) for s in range(t, last + 1)]
            psi[t] = stage(pairs, lambda j, k, t=t: g[:, j] @ psi[t + 1])
    return psi[0] if how == "pooled" else np.concatenate([psi[t] for t in range(last + 1)])


def drgee(frame, y, covariates, modifiers, fitted, log):
    a, y = frame.A.to_numpy(), frame[y].to_numpy()
    w, z = ones_and(frame, covariates), ones_and(frame, modifiers)
    x, mean = np.hstack([a[:, None] * z, w]), np.exp if log else np.asarray
    baseline = mean(w @ solve(lambda b: (y - mean(x @ b)) @ x / len(y), x.shape[1])[z.shape[1] :])

    def equations(psi):
        unblipped = y * np.exp(-a * (z @ psi)) if log else y - a * (z @ psi)
        return ((a - fitted) * (unblipped - baseline)) @ z / len(y)

    return solve(equations, z.shape[1])


def emee(frame, covariates, modifiers, c=0.4):
    a, w, z = frame.A.to_numpy(), ones_and(frame, covariates), ones_and(frame, modifiers)
    weights = frame.avail * np.where(a, c / frame.p, (1 - c) / (1 - frame.p))
    x, k = np.hstack([(a - c)[:, None] * z, w]), z.shape[1]

    def equations(theta):
        residual = frame.Yb * np.exp(-a * (z @ theta[:k])) - np.exp(w @ theta[k:])
        return (weights * residual).to_numpy() @ x / len(a)

    return solve(equations, x.shape[1])[:k]


class Stacked:
    """pgest's own equations with those of its nuisance models, by subject, from the manual.

    The frame has id, time, a, y, the covariate x and the modifier z. It may have gaps, `c` for the
    censoring model, `open` for availability, `t` for exposure and `w` for weights.
    """

    def __init__(self, frame, spec):
        self.f, self.spec = frame.reset_index(drop=True), spec
        f, treatment = self.f, spec["treatment"]
        self.is_dose = isinstance(treatment, dict) and treatment.get("type") == "dose"
        self.degree, self.log = spec.get("degree", 1), spec.get("link") == "log"
        self.population = spec.get("estimand") == "population"
        self.h, self.b = ones_and(f, ["x", "z"]), ones_and(f, ["z"])
        a = f.a.to_numpy(float)
        self.d = 1.0 * (a[:, None] == np.arange(1, int(a.max()) + 1))
        if self.is_dose:
            self.d = a[:, None] ** np.arange(1, self.degree + 1)
        self.w = f.get("w", 1 + 0 * f.x).to_numpy()
        self.open = f.get("open", 1 + 0 * f.x).to_numpy()
        self.pairs = self._pairs()
        self.k = self._blip(self.d).shape[1]
        has_variance = self.degree == 2 or self.population
        self.q = 3 * (1 + has_variance if self.is_dose else self.d.shape[1])
        self.n_effects = self.k * len(self.pairs)
        self.size = self.n_effects + 3 * len(self.pairs) + self.q + 2 * ("censoring" in spec)

    def _pairs(self):
        """By stage: the row t, its outcome's row k, and each stage's rows from t to k."""
        f, spec, stages = self.f, self.spec, {}
        row_of = {key: row for row, key in enumerate(zip(f.id, f.time, strict=True))}
        final = spec.get("outcome_at") == "last"
        for (subject, t), row in row_of.items():
            for end in [f.time.max()] if final else range(t, t + spec.get("lags", 0) + 1):
                rows = [row_of.get((subject, j)) for j in range(t, end + 1)]
                if None in rows or np.isnan(f.y[rows[-1]]):
                    continue
                own = [end - j for j in range(t, end + 1)]
                if final:
                    own = [j * spec.get("by_time", False) for j in range(t, end + 1)]
                stages.setdefault(own[0], []).append((row, rows, own))
        return [stages[s] for s in sorted(stages)]

    def _blip(self, amounts):
        if self.degree == 2:
            return np.column_stack([products(amounts[:, :1], self.b), amounts[:, 1]])
        return products(amounts, self.b)

    def _treatment(self, beta):
        """The surprise (N, G), and the model's scores (N, q)."""
        h, d = self.h, self.d
        if not self.is_dose:
            e = chances(h, beta)
            r, reference = d - e[:, 1:], (1 - d.sum(axis=1)) / e[:, 0]
            return d / e[:, 1:] - reference[:, None] if self.population else r, products(r, h)
        mean = h @ beta[:3]
        r = d[:, :1] - mean[:, None]
        if len(beta) == 3:
            return r, r * h
        v = np.exp(h @ beta[3:])
        scores = np.hstack([r * h, (r**2 - v[:, None]) * h])
        if self.population:
            return r / v[:, None], scores
        return np.column_stack([r, d[:, 1] - mean**2 - v]), scores

    def scores(self, theta):
        """(n, size), for ψ, δ, the treatment's model and then dropout's."""
        f, count = self.f, len(self.pairs)
        psi, delta, beta, gamma = np.split(theta, np.cumsum([self.n_effects, 3 * count, self.q]))
        r, treatment = self._treatment(beta)
        parts, staying = [treatment * (self.w * self.open)[:, None]], np.ones(len(f))
        if len(gamma):
            staying = chances(c := ones_and(f, ["c"]), gamma)[:, 1]
            parts.append(c * (self.w * (f.y.notna() - staying)).to_numpy()[:, None])
        blips, z = self._blip(self.d) @ psi.reshape(count, -1).T, self._blip(r)
        effects, free = np.zeros((len(f), count, self.k)), np.zeros((len(f), count, 3))
        since_entry = pd.Series(staying).groupby(f.id).cumprod().to_numpy()
        y, exposure = f.y.to_numpy(), f.get("t", 1 + 0 * f.x).to_numpy()
        for s, pairs in enumerate(self.pairs):
            t, k = np.array([(row, rows[-1]) for row, rows, _ in pairs]).T
            total = np.array([blips[rows, own].sum() for _, rows, own in pairs])
            kept = (
                since_entry[k] if self.population else since_entry[k] / since_entry[t] * staying[t]
            )
            baseline = self.h[t] @ delta[3 * s : 3 * s + 3]
            e = y[k] - total - baseline
            if self.log:
                e = y[k] * np.exp(-total) - exposure[k] * np.exp(baseline)
            if self.spec.get("exposure_weights") == "equal":
                e /= exposure[k]
            e = (e * self.w[t] * self.open[t] / kept)[:, None]
            effects[t, s], free[t, s] = z[t] * e, self.h[t] * e
        every = np.hstack([effects.reshape(len(f), -1), free.reshape(len(f), -1), *parts])
        return pd.DataFrame(every).groupby(f.id).sum().to_numpy()

    def fit(self):
        """The nuisance models first, which the others need."""
        theta, own = np.zeros(self.size), self.n_effects + 3 * len(self.pairs)
        for free in (slice(own, None), slice(own)):

            def equations(values, free=free):
                theta[free] = values
                return self.scores(theta).mean(axis=0)[free]

            theta[free] = solve(equations, len(theta[free]))
        return theta
