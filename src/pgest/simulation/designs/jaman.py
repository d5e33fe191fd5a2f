"""The designs of section 3 of Jaman et al.'s estimation paper and of their inference paper."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from pgest.arrays import Floats
from pgest.simulation.designs.base import (
    Coefficient,
    Columns,
    Design,
    Occasions,
    PanelParameters,
    Simulated,
    Subjects,
    draw_logistic,
    lagged,
    long_columns,
    panel_with_blip,
)

CONFOUNDERS = ("l1", "l2", "l3", "l4", "l5", "l6")
SLOPES_BY_SETTING = {1: (-2.5, 1.5, 1.5, 1.5, 1.5, 0.0, 2.0), 2: (-2, 1, 0.75, 0.9, 1.2, 0, 1.8)}

CovariateCorrelation = Annotated[float, Field(ge=-0.99, le=0.99)]


class _Shared(PanelParameters):
    J: Occasions = 6
    sigma2: float = Field(default=1.0, gt=0, le=1e6)
    alpha: float = Field(default=0.8, ge=0, lt=1)


class EstimationParameters(_Shared):
    n: Subjects = 200
    setting: int = Field(default=1, ge=1, le=2)
    rho: CovariateCorrelation = 0.25
    nonlinear: Coefficient = 1.0  # of exp(l5); -0.8 in the paper's check of double robustness

    def width(self) -> int:
        return 21


class InferenceParameters(_Shared):
    n: Subjects = 500
    K: int = Field(default=20, ge=6, le=1_000)
    rho: CovariateCorrelation = 0.3
    weak: bool = False

    def width(self) -> int:
        return self.K + 4


def _estimation(p: EstimationParameters, rng: Generator) -> Simulated:
    baseline = np.column_stack([rng.integers(0, 2, p.n), rng.standard_normal(p.n)])
    h = _history(baseline, p.J, 10, p.rho, (1, 1, 1, 1, 1, 1), -0.8, rng)
    a = h.pop("a")
    h = {name: h[name] for name in CONFOUNDERS} | {"a_lag": lagged(a)} | h
    causes = [*CONFOUNDERS, "a_lag"]
    slopes = dict(zip(causes, map(float, SLOPES_BY_SETTING[p.setting]), strict=True))
    untreated = 1 + _sum(h, causes, (-1, 1, 1, 1, 1, 1, 1)) + p.nonlinear * np.exp(h["l5"])
    y = untreated + a * (1 + _sum(h, causes, list(slopes.values()))) + _errors(p, rng)
    return _simulated({"a": a, "y": y}, h, causes, slopes)


def _inference(p: InferenceParameters, rng: Generator) -> Simulated:
    baseline = rng.standard_normal((p.n, 2))
    h = _history(baseline, p.J, p.K - 6, p.rho, (1, -1.1, 1.2, 0.75, -0.9, 1.2), 0, rng)
    a = h.pop("a")
    psi = (1.0, -1.0, -0.9, 0.4, 1.0, 0.25) if p.weak else (1.0, -1.0, -0.9, 0.8, 1.0, 0.0)
    predictors = list(h)[6:26]
    untreated = (
        1
        + _sum(h, CONFOUNDERS, (1, 1.2, 1.2, -0.9, 0.8, -1))
        + _sum(h, predictors, [1] * len(predictors))
        - 0.8 * h["l1"] * h["l5"]
        + h["l3"] * h["l4"]
        + 1.2 * np.sin(h["l3"] - h["l4"])
        - 1.5 * np.cos(2 * h["l5"])
    )
    y = untreated + a * (1 + _sum(h, CONFOUNDERS, psi)) + _errors(p, rng)
    h.pop("x10", None)  # unmeasured
    return _simulated({"a": a, "y": y}, h, CONFOUNDERS, dict(zip(CONFOUNDERS, psi, strict=True)))


def _history(
    baseline: Floats,
    occasions: int,
    n_noise: int,
    rho: float,
    beta: Sequence[float],
    beta_lag: float,
    rng: Generator,
) -> Columns:
    """l1 to l6, x1 to x{n_noise} and a, each (n, J), from l1 and l2 in `baseline`, (n, 2).

    l_j = 0.3·l_{j-1} + 0.3·a_{j-1} + e and x_j = 0.5·x_{j-1} + e, all from 0, where the shocks e of
    (l3, ..., l6, x1, ...) have correlations rho^|r-s|; logit P(a_j) = beta·l + beta_lag·a_{j-1}.
    """
    n = len(baseline)
    values = rng.standard_normal((4 + n_noise, n, occasions))
    for k in range(1, len(values)):
        values[k] = rho * values[k - 1] + np.sqrt(1 - rho**2) * values[k]
    confounders, noise = values[:4], values[4:]
    a = np.zeros((n, occasions), dtype=np.int64)
    for j in range(occasions):
        log_odds = baseline @ beta[:2]
        if j:
            confounders[:, :, j] += 0.3 * confounders[:, :, j - 1] + 0.3 * a[:, j - 1]
            noise[:, :, j] += 0.5 * noise[:, :, j - 1]
            log_odds += beta_lag * a[:, j - 1]
        a[:, j] = draw_logistic(log_odds + confounders[:, :, j].T @ beta[2:], rng)
    fixed = np.repeat(baseline.T[:, :, None], occasions, axis=2)
    names = [*CONFOUNDERS, *(f"x{k + 1}" for k in range(n_noise)), "a"]
    return dict(zip(names, [*fixed, *values, a], strict=True))


def _errors(p: _Shared, rng: Generator) -> Floats:
    """Exchangeable errors with variance sigma2 and correlation alpha, (n, J)."""
    shared = rng.normal(0, np.sqrt(p.sigma2 * p.alpha), (p.n, 1))
    return shared + rng.normal(0, np.sqrt(p.sigma2 * (1 - p.alpha)), (p.n, p.J))


def _sum(columns: Columns, names: Sequence[str], coefficients: Sequence[float]) -> Floats:
    terms = (c * columns[name] for name, c in zip(names, coefficients, strict=True))
    return sum(terms, np.zeros(columns["l1"].shape))


def _simulated(
    roles: Columns, covariates: Columns, propensity: Sequence[str], slopes: dict[str, float]
) -> Simulated:
    """As in both papers, the spec's propensity model is right and its outcome model is not."""
    spec = {
        "covariates": list(covariates),
        "propensity": {"covariates": list(propensity)},
        "correlation": "exchangeable",
    }
    return panel_with_blip(long_columns(roles | covariates), spec, 1.0, slopes)


ESTIMATION = Design(EstimationParameters, _estimation)
INFERENCE = Design(InferenceParameters, _inference)
