"""A rule's criterion, cross-validation and value, from their formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from kit import fit, folds, ones_and, part
from literal import logistic

N, NAMES = 240, ["x1", "x2", "x3"]
SPEC = {"model": "rule", "id": "id", "treatment": "a", "outcome": "y", "covariates": NAMES}


def trial(family="gaussian"):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(stats.zscore(rng.standard_normal((N, 3))), columns=NAMES).assign(
        id=range(N)
    )
    frame["a"] = 1 * (rng.logistic(size=N) < 0.5 * frame.x1 - 0.3 * frame.x2)
    eta = 0.5 + 0.4 * frame.x1 + 0.3 * frame.x2 + frame.a * (0.2 - 0.8 * frame.x1)
    return frame.assign(y=rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.7))


def arrays(frame):
    """H, X = [A·H, H], A and y."""
    h, a = ones_and(frame, NAMES), frame.a.to_numpy()
    return h, np.hstack([h * a[:, None], h]), a, frame.y.to_numpy()


def theta_of(fitted):
    return np.r_[part(fitted), part(fitted, "treatment_free")]


def dispersion_of(x, w, residuals, variances=1):
    scores, n = x * (w * residuals)[:, None], len(w)
    return np.trace(np.linalg.solve((x.T * w * variances) @ x, scores.T @ scores)) / 8 * n / (n - 8)


def adaptive_path(frame, lambdas=None):
    """θ (L, 8) and the criterion (L,) of a Gaussian rule, by coordinate descent.

    The penalty is on the coefficients of [(A − ½)·H, H]. A fold keeps the whole sample's scale.
    """
    h, x, a, y = arrays(frame)
    w, z = abs(a - expit(h @ logistic(h, a))), np.hstack([h * (a - 0.5)[:, None], h])
    w /= w.mean()
    gram, moments = (z.T * w) @ z / len(y), (w * y) @ z / len(y)
    full = np.linalg.solve(gram, moments)
    sizes = np.r_[abs(full[:4]), np.maximum(abs(full[:4]), abs(full[4:]))]
    factors, gamma, path = np.tile([0, 1, 1, 1], 2) / sizes**2, np.zeros(8), []
    gamma[::4] = np.linalg.solve(gram[::4, ::4], moments[::4])
    if lambdas is None:
        top = (abs(moments - gram @ gamma) * sizes**2).max()
        lambdas = 1.001 * top * np.geomspace(1, 1e-6, 25)
    for lam in lambdas:
        before = gamma + 1
        while abs(gamma - before).max() > 1e-10:
            before = gamma.copy()
            for j in range(8):
                pull = moments[j] - gram[j] @ gamma + gram[j, j] * gamma[j]
                gamma[j] = np.sign(pull) * max(abs(pull) - lam * factors[j], 0) / gram[j, j]
        path.append(np.r_[gamma[:4], gamma[4:] - gamma[:4] / 2])
    charge = np.log(np.log(len(y))) * np.log(8) * np.count_nonzero(path, axis=1)
    return np.array(path), (y - path @ x.T) ** 2 @ w / dispersion_of(z, w, y - z @ full) + charge


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_criterion_is_the_scaled_deviance_and_log_log_n_log_p_for_each_term(family):
    frame = trial(family)
    fitted, (h, x, a, y) = fit(SPEC, frame, family=family), arrays(frame)
    glm = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    odds, full = h @ logistic(h, a), np.zeros(8)
    for _ in range(15):  # a count's bounded weights move with the blip
        w = abs(a - expit(odds + (family == "poisson") * h @ full[:4]))
        w /= w.mean()
        full = sm.GLM(y, x, glm, var_weights=w).fit().params
    mean = glm.fitted(x @ full)
    dispersion = dispersion_of(x, w, y - mean, glm.variance(mean))

    def criterion(mean, terms):
        return (glm.deviance(y, mean, w) / dispersion + np.log(np.log(N)) * np.log(8) * terms) / N

    theta, path = theta_of(fitted), fitted.path.set_index("lambda").dric
    assert fitted.selected == ["x1"]
    assert fitted.summary["dispersion"] == pytest.approx(dispersion, rel=1e-5)
    assert fitted.summary["lambda"] == path.idxmin()
    chosen = criterion(glm.fitted(x @ theta), np.count_nonzero(theta))
    empty = criterion(sm.GLM(y, x[:, [0, 4]], glm, var_weights=w).fit().mu, 2)
    np.testing.assert_allclose([path.min(), path.iloc[0]], [chosen, empty], rtol=1e-5)


def test_cross_validation_scores_each_fold_by_a_fit_without_it():
    frame, fold = trial(), folds(N)
    h, x, a, y = arrays(frame)
    w, losses = abs(a - expit(h @ logistic(h, a))), np.zeros(3)
    for held in fold == np.arange(5)[:, None]:
        thetas, _ = adaptive_path(frame[~held], [100, 0.002, 0])
        assert 2 < np.count_nonzero(thetas[1]) < 8
        losses += (y[held] - thetas @ x[held].T) ** 2 @ w[held]
    fitted = fit(SPEC, frame, criterion="cv", **{"lambda": [100, 0.002, 0]})
    np.testing.assert_allclose(fitted.path.cv, losses / w.sum(), rtol=1e-5)


def held_out_scores(rest, held):
    """Each held-out row's scores for the rule, all and none; its chance of doubt; its treatment."""
    (path, criterion), (h, x, a, y) = adaptive_path(rest), arrays(rest)
    theta = path[criterion.argmin()]
    alpha, on, seen = logistic(h, a), theta != 0, (y.min(), y.max())
    w = abs(a - expit(h @ alpha))
    influence = np.zeros((8, len(y)))
    influence[on] = np.linalg.solve((x[:, on].T * w) @ x[:, on], x[:, on].T * w * (y - x @ theta))
    h, _, a, y = arrays(held)
    blip, p = h @ theta[:4], expit(h @ alpha)
    m1, m0 = np.clip([h @ theta[4:] + blip, h @ theta[4:]], *seen)
    treated, untreated = m1 + a / p * (y - m1), m0 + (1 - a) / (1 - p) * (y - m0)
    q = stats.norm.cdf(blip / np.linalg.norm(h @ influence[:4], axis=1))
    return [np.where(blip > 0, treated, untreated), treated, untreated, 2 * q * (1 - q), blip > 0]


def test_the_value_is_an_augmented_mean_over_held_out_folds_with_a_normal_interval():
    frame, fold = trial(), folds(N)
    scores = np.hstack([held_out_scores(frame[fold != f], frame[fold == f]) for f in range(5)])
    rule, everyone, nobody, doubt, treats = scores
    policies = np.array([rule, everyone, nobody, rule - everyone, rule - nobody])
    instability = np.mean(doubt * (everyone - nobody) ** 2) * np.array([1, 0, 0, 1, 1])
    value, error = policies.mean(axis=1), np.sqrt((policies.var(axis=1) + instability) / N)
    for keys, z in [({}, 1.959964), ({"inference": {"level": 0.8}}, 1.281552)]:
        found = pd.DataFrame(fit(SPEC | keys, frame).summary["value"])
        expected = [value, error, value - z * error, value + z * error]
        columns = ["value", "std_error", "lower", "upper"]
        np.testing.assert_allclose(found[columns].T, expected, atol=1e-5)
    assert found.treated[0] == pytest.approx(treats.mean())
