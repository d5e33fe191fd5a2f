"""Algorithm 1 of Jaman et al., written out row by row. Slow, and shares no code with pgest."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

REFERENCES = sorted((Path(__file__).parent / "data" / "reference").glob("*.json"))


def read_reference(path):
    """A stored fit of the R package penalizedG 0.1.0, with its data path made absolute."""
    reference = json.loads(path.read_text())
    reference["spec"]["data"] = str((path.parent / reference["spec"]["data"]).resolve())
    return reference


def logistic(z, a):
    beta = np.zeros(z.shape[1])
    for _ in range(30):
        p = 1 / (1 + np.exp(-z @ beta))
        beta += np.linalg.solve(z.T @ (z * (p * (1 - p))[:, None]), z.T @ (a - p))
    return beta


def penalty_derivative(name, t, lam, b=3.7):
    if name == "scad":
        return np.where(t <= lam, lam, np.maximum(b * lam - t, 0) / (b - 1))
    if name == "mcp":
        return np.maximum(lam - t / b, 0)
    return np.full_like(t, lam)


class LiteralFit:
    """Subjects with the same visit times are stacked, so that each step takes milliseconds."""

    def __init__(self, frame, spec):
        frame = frame.sort_values([spec["id"], spec["time"]]).reset_index(drop=True)
        self.spec = spec
        self.a = frame[spec["treatment"]].to_numpy(float)
        self.y = frame[spec["outcome"]].to_numpy(float)
        h = self.with_intercept(frame, spec["covariates"])
        blip = self.with_intercept(frame, spec.get("modifiers", spec["covariates"]))
        self.z = self.with_intercept(frame, spec["propensity"]["covariates"])
        self.r = self.a - 1 / (1 + np.exp(-self.z @ logistic(self.z, self.a)))
        self.x = np.hstack([self.a[:, None] * blip, h])
        self.d = np.hstack([self.r[:, None] * blip, h])
        self.k = blip.shape[1]
        time = (frame[spec["time"]] - frame[spec["time"]].min()).to_numpy(int)
        self.occasions = time.max() + 1
        by_times = {}
        for rows in frame.groupby(spec["id"]).indices.values():
            by_times.setdefault(tuple(time[rows]), []).append(rows)
        self.groups = [(np.array(t), np.array(rows)) for t, rows in by_times.items()]
        self.n = sum(len(rows) for _, rows in self.groups)

    @classmethod
    def from_spec(cls, spec):
        return cls(pd.read_csv(spec["data"]), spec)

    @staticmethod
    def with_intercept(frame, columns):
        return np.column_stack([np.ones(len(frame)), frame[columns].to_numpy(float)])

    def covariance(self, e):
        """σ², α and the working covariance over all occasions, by the method of moments."""
        sigma2 = np.concatenate([(e[rows] ** 2).mean(axis=1) for _, rows in self.groups]).mean()
        lags = abs(np.subtract.outer(np.arange(self.occasions), np.arange(self.occasions)))
        kind = self.spec["correlation"]
        if kind == "independence":
            return sigma2, [0.0], sigma2 * np.eye(self.occasions)
        if kind == "unstructured":
            sums, counts = np.zeros(lags.shape), np.zeros(lags.shape)
            for times, rows in self.groups:
                sums[np.ix_(times, times)] += e[rows].T @ e[rows]
                counts[np.ix_(times, times)] += len(rows)
            v = sums / counts
            if not self.spec.get("occasion_variances"):
                np.fill_diagonal(v, sigma2)
            return sigma2, v[np.tril_indices(self.occasions, -1)] / sigma2, v
        means = []
        for times, rows in self.groups:
            apart = abs(np.subtract.outer(times, times))
            pairs = apart == 1 if kind == "ar1" else apart > 0
            if pairs.any():
                means.append((e[rows][:, :, None] * e[rows][:, None, :])[:, pairs].mean(axis=1))
        alpha = np.concatenate(means).mean() / sigma2
        return sigma2, [alpha], sigma2 * alpha ** (lags if kind == "ar1" else lags > 0)

    def weighted(self, v, values):
        """V⁻¹ times each subject's rows of `values`, or its sequential stand-in."""
        out = np.empty_like(values)
        for times, rows in self.groups:
            own = v[np.ix_(times, times)]
            if self.spec.get("weighting") == "sequential":
                root = np.linalg.cholesky(own)
                inverse = np.linalg.inv(root) / np.diag(root)[:, None]
            else:
                inverse = np.linalg.inv(own)
            out[rows] = inverse @ values[rows]
        return out

    def subject_sums(self, values):
        return np.concatenate([values[rows].sum(axis=1) for _, rows in self.groups])

    def linearize(self, theta):
        e = self.y - self.x @ theta
        sigma2, alpha, v = self.covariance(e)
        both = self.d.T @ self.weighted(v, np.column_stack([self.x, e]))
        return e, sigma2, alpha, v, both[:, :-1], both[:, -1]

    def solve(self, lam, iterations=100):
        theta = np.linalg.solve(self.d.T @ self.x, self.d.T @ self.y)
        converged = False
        for _ in range(iterations):
            *_, jacobian, score = self.linearize(theta)
            size = abs(theta[1 : self.k])
            ridge = np.zeros(len(theta))
            slope = penalty_derivative(self.spec["penalty"], size, lam)
            ridge[1 : self.k] = self.n * slope / (1e-6 + size)
            step = np.linalg.solve(jacobian + np.diag(ridge), score - ridge * theta)
            theta = theta + step
            if abs(step).max() <= 1e-6:
                converged = True
                break
        e, sigma2, alpha, v, jacobian, _ = self.linearize(theta)
        bread = jacobian + np.diag(ridge)
        df = np.trace(np.linalg.solve(bread, jacobian))
        tau = np.log(np.log(self.n)) * np.log(len(theta))
        u1 = self.subject_sums(self.d[:, : self.k] * self.weighted(v, e[:, None]))
        u2 = self.subject_sums(self.z * self.r[:, None])
        meat = u1.T @ u1 - u1.T @ u2 @ np.linalg.solve(u2.T @ u2, u2.T @ u1)
        inverse = np.linalg.inv(bread[: self.k, : self.k])
        return {
            "converged": converged,
            "psi": theta[: self.k],
            "delta": theta[self.k :],
            "sigma2": sigma2,
            "alpha": alpha,
            "covariance": v,
            "dric": np.log(np.mean(abs(self.r) * e**2)) + tau * df / self.n,
            "se": np.sqrt(np.diag(inverse @ meat @ inverse.T)),
        }
