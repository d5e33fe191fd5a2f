"""The designs of sections 5.1 and 5.2 of Ninomiya.

With a single λ and `standardize: false`, a study also compares the criterion's penalty with the
optimism that it estimates. That is computed here from its definition, not from the fit's code.
"""

import json
from functools import lru_cache
from typing import Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from pgest.analysis import Analysis, Resources
from pgest.arrays import Floats, Ints, Json
from pgest.data.files.memory import array_source
from pgest.numerics.glm import FAMILIES, expit
from pgest.simulation.designs.base import Columns, Design, Simulated, terms_of
from pgest.spec.load import load_spec
from pgest.spec.sections import Section

POPULATION = 100_000  # rows that stand in for an expectation
PATTERN = np.array([[2, 0], [0, 1], [-1, 0], [0, -2]])
ROLES = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "covariates": ["z"]}


class GaussianParameters(Section):
    """`sigma2` is what the spec is given: the true 1, or an estimate from the full fit."""

    n: int = Field(default=120, ge=2, le=10**6)
    p: int = Field(default=8, ge=4, le=200, multiple_of=4)
    theta: float = Field(default=0.2, ge=-100, le=100)
    sigma2: Literal["known", "full-fit"] = "known"

    @model_serializer(mode="wrap")
    def _with_sigma2_if_given(self, serialize: SerializerFunctionWrapHandler) -> Json:
        """The dumped parameters seed a study's data, so an unused option must stay out of them."""
        dumped: Json = serialize(self)
        if "sigma2" not in self.model_fields_set:
            del dumped["sigma2"]
        return dumped

    @model_validator(mode="after")
    def _full_fit_has_residuals(self) -> Self:
        if self.sigma2 == "full-fit" and self.n <= self.p + 1:
            raise ValueError("sigma2: full-fit needs n above p + 1; raise n")
        return self


class LogitParameters(Section):
    """`wrong` adds z² to the true propensity, the true outcome, or both; no spec has it."""

    n: int = Field(default=200, ge=2, le=10**6)
    p: int = Field(default=2, ge=1, le=100)
    H: int = Field(default=4, ge=2, le=20)
    m: int = Field(default=10, ge=1, le=1000)
    beta: float = Field(default=0.1, ge=-10, le=10)
    alpha: float = Field(default=0.1, ge=-2, le=2)
    gamma: float = Field(default=0.2, ge=-10, le=10)
    wrong: Literal["none", "propensity", "outcome", "both"] = "none"


def _names(p: int) -> list[str]:
    return [f"x{j + 1}" for j in range(p)]


def _simulated(
    columns: Columns, x: Floats, e: Floats, own: dict[str, object], slopes: Floats, mean: Floats
) -> Simulated:
    names = _names(x.shape[1])
    known = {f"e{arm}": column for arm, column in enumerate(e.T)}
    columns = columns | dict(zip(names, x.T, strict=True)) | known
    modifiers = frozenset(
        name for name, on in zip(names, np.abs(slopes).sum(axis=0), strict=True) if on
    )
    spec = ROLES | {"modifiers": names, "propensity": {"columns": list(known)}} | own
    truth = {f"a[{arm}]:{names[j]}": float(slope) for (arm, j), slope in np.ndenumerate(slopes)}
    if len(slopes) == 2:
        truth |= {f"a:{n}": float(s) for n, s in zip(names, slopes[1] - slopes[0], strict=True)}
    return Simulated(
        columns, spec, truth, modifiers, {"x": x, "e": e, "slopes": slopes, "mean": mean}
    )


def _draw_arms(e: Floats, rng: Generator) -> Ints:
    return (rng.random((len(e), 1)) > e.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _gaussian(p: GaussianParameters, rng: Generator) -> Simulated:
    x, z = rng.standard_normal((p.n, p.p)), rng.standard_normal(p.n)
    e = expit(np.outer(z, [1, -1]))
    slopes = np.outer([1, -1], p.theta * (np.arange(p.p) < p.p // 2))
    a = _draw_arms(e, rng)
    mean = (x * slopes[a]).sum(axis=1) + z
    y = mean + rng.standard_normal(p.n)
    sigma2 = _full_fit_variance(x, a, y, e) if p.sigma2 == "full-fit" else 1
    own: Json = {"contrast": [-1, 1], "criterion": "ipcp", "sigma2": sigma2, "standardize": False}
    return _simulated({"a": a, "y": y, "z": z}, x, e, own, slopes, mean)


def _full_fit_variance(x: Floats, a: Ints, y: Floats, e: Floats) -> float:
    """RSS/Σ(1/e), summed over the subjects and both arms, for x (N, p), a and y (N,) and e (N, 2).

    The RSS is that of least squares of the contrast of t·y/e on an intercept and all of x.
    """
    response = y * (np.eye(2)[a] / e @ [-1, 1])
    design = np.column_stack([np.ones(len(x)), x])
    residual = response - design @ np.linalg.lstsq(design, response)[0]
    return float(residual @ residual / (1 / e).sum())


def _logit(p: LogitParameters, rng: Generator) -> Simulated:
    x, z = rng.standard_normal((p.n, p.p)), rng.standard_normal(p.n)
    square = (z**2 - 1) / np.sqrt(2)
    # The paper gives one α for all arms, which would confound nothing. Here it grows by arm.
    odds = np.exp(
        np.outer(z + square * (p.wrong in ("propensity", "both")), p.alpha * np.arange(p.H))
    )
    e = odds / odds.sum(axis=1, keepdims=True)
    slopes = p.beta * PATTERN[np.ix_(np.arange(p.H) % 4, np.arange(p.p) % 2)]
    a = _draw_arms(e, rng)
    shift = p.gamma * (z + square * (p.wrong in ("outcome", "both")))
    mean = expit((x * slopes[a]).sum(axis=1) + shift)
    columns = {"a": a, "y": rng.binomial(p.m, mean), "z": z}
    own = {"family": "binomial", "trials": p.m, "criterion": "ipic", "standardize": False}
    return _simulated(columns, x, e, own, slopes, mean)


def _coefficients(analysis: Analysis, p: int) -> Floats:
    """(G, 1 + p): each arm's, or the contrast's where only that is fitted."""
    arms, names = analysis.results.fit.data.treatment.arms, _names(p)
    labels = ["a"] if len(analysis.results.fit.effects) == 1 + p else [f"a[{arm}]" for arm in arms]
    return np.array([terms_of(analysis, label, names) for label in labels])


def _metrics(
    p: GaussianParameters | LogitParameters, data: Simulated, analysis: Analysis
) -> dict[str, float]:
    fitted, slopes = _coefficients(analysis, p.p), data.hidden["slopes"]
    truth = slopes if len(fitted) > 1 else np.diff(slopes, axis=0)
    found = {
        "n_nonzero": float(np.count_nonzero(fitted[:, 1:])),
        "error": float(np.linalg.norm(fitted[:, 1:] - truth)),
    }
    path, fit = analysis.results.tables["path"], analysis.results.fit
    if len(path["lambda"]) > 1 or fit.stored_spec["standardize"]:
        return found
    penalty = path[f"{fit.criterion}_penalty"][0]
    if isinstance(p, GaussianParameters):
        optimism = _squares_optimism(data, fitted)
    else:
        optimism = _likelihood_optimism(p, data, analysis, fitted)
    return found | {"penalty": penalty, "optimism": optimism, "excess": penalty - optimism}


def _squares_optimism(data: Simulated, fitted: Floats) -> float:
    """2·Σ (ỹ − E[ỹ | t, x, z])·fit."""
    a, hidden = data.columns["a"], data.hidden
    noise = np.eye(2)[a] / hidden["e"] * (data.columns["y"] - hidden["mean"])[:, None]
    noise = noise if len(fitted) > 1 else np.diff(noise, axis=1)
    return float(2 * (noise * (fitted[:, 0] + hidden["x"] @ fitted[:, 1:].T)).sum())


def _likelihood_optimism(
    p: LogitParameters, data: Simulated, analysis: Analysis, fitted: Floats
) -> float:
    """Twice what β̂ gains over its limit in weighted log-likelihood, here less on new data."""
    spec = {key: value for key, value in analysis.results.fit.stored_spec.items() if key != "seed"}
    population, limit = _population(p, json.dumps(spec))
    parts = [f"propensity[{arm}]" for arm in range(1, p.H)] if p.H > 2 else ["propensity"]
    table = analysis.results.tables["coefficients"]
    alpha = [v for part, v in zip(table["part"], table["estimate"], strict=True) if part in parts]

    def gain(rows: Simulated) -> float:
        a, x, e = rows.columns["a"], rows.hidden["x"], rows.hidden["e"]
        if alpha:
            intercepts, slopes = np.reshape([0, 0, *alpha], (-1, 2)).T
            odds = np.exp(intercepts + np.outer(rows.columns["z"], slopes))
            e = odds / odds.sum(axis=1, keepdims=True)
        share, loglik = rows.columns["y"] / p.m, FAMILIES["binomial"].loglik
        new, old = (loglik(share, b[a, 0] + (x * b[a, 1:]).sum(axis=1)) for b in (fitted, limit))
        return float(np.mean(p.m * (new - old) / e[np.arange(len(a)), a]))

    return 2 * p.n * (gain(data) - gain(population))


@lru_cache(maxsize=8)
def _population(p: LogitParameters, spec: str) -> tuple[Simulated, Floats]:
    rows = _logit(p.model_copy(update={"n": POPULATION}), np.random.default_rng(0))
    source = array_source("the population", rows.columns)
    limit = Analysis.fit(load_spec(json.loads(spec)), source, Resources(jobs=1), diagnose=False)
    return rows, _coefficients(limit, p.p)


GAUSSIAN = Design(GaussianParameters, _gaussian, _metrics)
LOGIT = Design(LogitParameters, _logit, _metrics)
