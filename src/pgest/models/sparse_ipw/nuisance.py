"""The arms' probabilities, and the outcome models of the doubly robust estimator."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Floats, Json
from pgest.data.sample import Block
from pgest.errors import EstimationError, InputError, some
from pgest.models.base import Problem
from pgest.models.identify import require_independent, separation
from pgest.models.logistic import slope_ridge
from pgest.models.nuisance import PROPENSITY_REMEDY
from pgest.models.targets import raw_coefficients
from pgest.numerics import glm
from pgest.spec.sparse_ipw import ROUNDING, SparseIpwSpec

OUTCOME_RIDGE = 1.0


def by_label(given: Any, summary: Json, key: str, absent: Any = None) -> list[Any]:
    """A spec's value for each arm, from a list in the arms' order or a dict by label or by code."""
    values, arms = list(given), summary["treatment"]["arms"]
    if isinstance(given, dict):
        label_of = dict(zip(summary["treatment"].get("codes", arms), arms, strict=True))
        given = {label_of.get(name, name): value for name, value in given.items()}
        values = [given.get(arm, absent) for arm in arms] * (set(given) <= set(arms))
    if len(values) != len(arms) or None in values:
        raise InputError(
            f"{key} does not match the treatment's {len(arms)} arms.",
            f"Give one entry for each, by name or in this order: {some(arms, len(arms))}.",
        )
    return values


def indicators(block: Block, n_arms: int) -> Floats:
    """t (N, H)."""
    return 1.0 * (block.treatment[:, None] == np.arange(n_arms))


def shares(block: Block, trials: int) -> tuple[Floats, Floats]:
    """The outcome as a share of its trials, and the sampling weights times those, (N,) each."""
    m = block.panel.roles.get("trials", trials)
    return block.outcome / m, block.weights * m


@dataclass(frozen=True)
class ArmModels:
    """`alpha` ((H − 1)·q,) is a multinomial logit, unless the probabilities are known: then `known`
    has each arm's value, or its column's key. `gamma` (H, r) are the arms' GLMs in the covariates,
    or has no rows. `ridge` and `gamma_ridge` (H,) are each subject's share of their penalties.
    """

    known: list[Any]
    alpha: Floats
    ridge: float
    gamma: Floats
    gamma_ridge: list[float]

    @classmethod
    def fit(cls, problem: Problem[SparseIpwSpec], warnings: list[str]) -> "ArmModels":
        spec, arms, block = problem.spec, problem.sample.arms, problem.sample.whole()
        ridge = spec.propensity.ridge if spec.propensity.penalty == "ridge" else 0.0
        known = _known(problem)
        alpha = np.zeros(0) if known else _fit_multinomial(problem, block, ridge)
        robust = spec.used_estimator == "doubly-robust"
        fits = [_fit_outcome(problem, block, arm, warnings) for arm in range(len(arms) * robust)]
        n, gamma = problem.sample.n_subjects, np.array([own for own, _ in fits])
        return cls(known, alpha, ridge / n, gamma, [own / n for _, own in fits])

    @classmethod
    def from_json(cls, stored: Json) -> "ArmModels":
        alpha, gamma = np.array(stored["alpha"]), np.array(stored["gamma"])
        return cls(stored["known"], alpha, stored["ridge"], gamma, stored["gamma_ridge"])

    def probabilities(self, block: Block) -> Floats:
        """e (N, H)."""
        if not self.known:
            return glm.softmax(block.matrix("propensity"), self.alpha)
        ones, roles = np.ones(len(block.outcome)), block.panel.roles
        e = np.column_stack([ones * (roles[x] if isinstance(x, str) else x) for x in self.known])
        return np.hstack([1 - e, e]) if len(self.known) == 1 else e

    def coefficients(self, problem: Problem[SparseIpwSpec]) -> dict[str, dict[str, float]]:
        designs, arms, parts = problem.sample.designs, problem.sample.arms, {}
        if not self.known:
            for arm, alpha in zip(arms[1:], np.split(self.alpha, len(arms) - 1), strict=True):
                name = "propensity" if len(arms) == 2 else f"propensity[{arm}]"
                parts[name] = raw_coefficients(designs["propensity"], alpha)
        for arm, gamma in zip(arms, self.gamma, strict=False):
            parts[f"outcome[{arm}]"] = raw_coefficients(designs["covariates"], gamma)
        return parts


def _known(problem: Problem[SparseIpwSpec]) -> list[Any]:
    spec, arms, summary = problem.spec, problem.sample.arms, problem.summary
    given = spec.propensity
    if given.values is not None:
        return by_label(given.values, summary, "propensity.values")
    if given.columns is not None:
        keys = [key for key in spec.number_columns() if key.startswith("propensity.columns.")]
        named = dict(zip(given.columns, keys, strict=False))
        return by_label(
            named if isinstance(given.columns, dict) else keys, summary, "propensity.columns"
        )
    if not given.known:
        return []
    if len(arms) == 2:
        return [given.value or "propensity.column"]
    if given.value and abs(given.value * len(arms) - 1) < 10 * ROUNDING:
        return [1 / len(arms)] * len(arms)
    raise InputError(
        f"One probability cannot describe {len(arms)} arms.",
        "Give propensity.columns or propensity.values, with an entry for each arm.",
    )


def _fit_multinomial(problem: Problem[SparseIpwSpec], block: Block, ridge: float) -> Floats:
    x, others = block.matrix("propensity"), len(problem.sample.arms) - 1
    names, what = problem.sample.designs["propensity"].columns, "the propensity model"
    shrink = slope_ridge(ridge, len(names))
    require_independent(x.T @ x + np.diag(shrink), names, what, PROPENSITY_REMEDY)
    evaluate = partial(glm.multinomial_curvature, x, indicators(block, others + 1), block.weights)
    try:
        return glm.maximize(evaluate, np.zeros(others * len(names)), np.tile(shrink, others))
    except glm.NoMaximumError as error:
        raise separation(error, names * others, what, PROPENSITY_REMEDY) from None


def _fit_outcome(
    problem: Problem[SparseIpwSpec], block: Block, arm: int, warnings: list[str]
) -> tuple[Floats, float]:
    """γ (r,) and its ridge. It is a working model, so one that a small arm defeats is shrunk."""
    spec, names = problem.spec, problem.sample.designs["covariates"].columns
    own, what = block.treatment == arm, f"the outcome model of arm '{problem.sample.arms[arm]}'"
    x, (y, weights) = block.matrix("covariates")[own], shares(block, spec.fixed_trials())
    evaluate = partial(glm.curvature, glm.FAMILIES[spec.family], x, y[own], weights[own])
    start, linear = np.zeros(len(names)), spec.family == "gaussian"
    try:
        require_independent(x.T @ x, names, what, "")
        return glm.maximize(evaluate, start, 0, linear), 0.0
    except glm.NoMaximumError as error:
        cause = separation(error, names, what, "").cause
    except EstimationError as error:
        cause = error.cause
    warnings.append(f"{cause} That model was fitted with a light ridge penalty.")
    return glm.maximize(
        evaluate, start, slope_ridge(OUTCOME_RIDGE, len(names)), linear
    ), OUTCOME_RIDGE
