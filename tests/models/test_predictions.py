"""The parts of the models' equations that only the population average or a small arm reaches."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

from kit import fit, numerical_sandwich, ones_and

pytestmark = pytest.mark.exact
SPEC = {"treatment": "a", "outcome": "y", "covariates": ["x"], "modifiers": ["x"]}


@pytest.mark.parametrize(
    "keys",
    [{"model": "msm", "stabilize": False}, {"model": "sparse-ipw", "estimator": "likelihood"}],
    ids=lambda keys: keys["model"],
)
def test_a_weighted_models_marginal_odds_ratio_matches_a_numerical_stacking(keys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(900)})
    a = frame["a"] = 1 * (rng.logistic(size=900) < 0.5 * frame.x.to_numpy())
    y = frame["y"] = rng.binomial(1, expit(frame.x * (1 - 0.5 * a) + 0.6 * a))
    h, t = ones_and(frame, ["x"]), np.eye(2)[a]

    def scores(every):
        means, untreated, treated, beta = np.split(every, 4)
        risks = expit(h @ np.column_stack([untreated, treated]))
        errors = t / expit(np.outer(h @ beta, [-1, 1])) * (y[:, None] - risks)
        factors = [*errors.T, a - expit(h @ beta)]
        return np.hstack([risks - expit(np.cumsum(means)), *(h * f[:, None] for f in factors)])

    propensity = sm.Logit(a, h).fit(disp=0)
    weights = t / np.column_stack([1 - propensity.predict(), propensity.predict()])
    arms = [sm.GLM(y, h, sm.families.Binomial(), var_weights=w).fit().params for w in weights.T]
    odds = logit([expit(h @ own).mean() for own in arms])
    every = np.concatenate([np.diff(odds, prepend=0), *arms, propensity.params])
    fitted = fit(SPEC | keys, frame, family="binomial", penalty="none")
    rows = {row["term"]: row for row in fitted.inference["sandwich"].attrs["summaries"]}
    row = rows["Population average effect"]
    expected = [every[1], numerical_sandwich(scores, every)[1, 1] ** 0.5]
    np.testing.assert_allclose([row["estimate"], row["std_error"]], expected, rtol=1e-5)
    assert rows["Population average effect (odds ratio)"]["upper"] == pytest.approx(
        np.exp(row["upper"])
    )


def test_a_small_arms_variance_puts_back_the_leverage_of_its_outcome_model_too():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((150, 2)), columns=["x", "z"])
    a = frame["a"] = 1 * (np.arange(150) % 6 == 0)
    y = frame["y"] = rng.poisson(np.exp(1 + 0.3 * frame.z + 0.4 * frame.x * a))
    keys = {"model": "sparse-ipw", "estimator": "doubly-robust", "propensity": {"value": 1 / 6}}
    fitted = fit(SPEC | keys, frame, covariates=["x", "z"], family="poisson", penalty="none")
    x, h, influence = ones_and(frame, ["x"]), ones_and(frame, ["x", "z"]), []
    for own, chance in [(a == 0, 5 / 6), (a == 1, 1 / 6)]:
        model = sm.GLM(y[own], h[own], sm.families.Poisson()).fit()
        guess, residual = model.predict(h), np.zeros(150)
        residual[own] = model.resid_response * (1 + model.get_hat_matrix_diag(observed=False))
        response, beta = guess + own * (y - guess) / chance, np.array([1.0, 0])
        for _ in range(20):  # a response may be negative, which statsmodels does not allow
            mean = np.exp(x @ beta)
            beta += np.linalg.solve((x.T * mean) @ x, (response - mean) @ x)
        bread = np.linalg.inv((x.T * mean) @ x)
        leverage = mean * ((x @ bread) * x).sum(axis=1)
        scores = x * ((guess + residual / chance - mean) * (1 + leverage))[:, None]
        cross = (h.T * (1 - own / chance) * guess) @ x
        influence.append((scores + h * residual[:, None] @ model.cov_params() @ cross) @ bread)
    table = fitted.inference["sandwich"].set_index("term")
    assert table.attrs["small_sample"] == "leverage"
    expected = np.linalg.norm(influence[1] - influence[0], axis=0)
    np.testing.assert_allclose(table.std_error[["a", "a:x"]], expected, rtol=1e-4)
