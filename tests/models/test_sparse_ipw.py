"""`model: sparse-ipw`, against other libraries, optimality conditions and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, softmax
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import pgest
from kit import EXAMPLES, command, fit, numerical_sandwich, ones_and, part, simulated, table

X4, X2, LAMBDA = ["x1", "x2", "x3", "x4"], ["x1", "x2"], {"lambda": [0.25]}


@pytest.fixture
def gaussian():
    frame, spec, _ = simulated("ninomiya-gaussian", n=60, p=4, theta=0.5)
    inverse = np.eye(2)[frame.a] / frame[["e0", "e1"]].to_numpy()
    return frame, spec | LAMBDA | {"inference": {"methods": []}}, inverse


def arms(fitted, count=None):
    """(H, 1 + p), each arm's own coefficients."""
    own = part(fitted)[lambda s: s.index.str.startswith("a[")]
    return own.to_numpy().reshape(count or len(fitted.summary["data"]["treatment"]["arms"]), -1)


def whole(model):
    return np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)])


def test_lasso_elastic_net_and_group_lasso_match_scikit_learn(gaussian):
    frame, spec, inverse = gaussian
    x, each, exact = frame[X4], inverse * frame[["y"]].to_numpy(), {"tol": 1e-14, "max_iter": 10**5}
    y = each @ [-1, 1]
    np.testing.assert_allclose(
        part(fit(spec, frame)), whole(Lasso(0.25, **exact).fit(x, y))[0], atol=1e-7
    )
    slopes = 1.5 * ElasticNet(alpha=0.75, l1_ratio=0.25 / 0.75, **exact).fit(x, y).coef_
    net = part(fit(spec, frame, penalty="elastic-net", lambda2=0.5))
    np.testing.assert_allclose(net, np.r_[y.mean() - x.mean() @ slopes, slopes], atol=1e-7)
    grouped = arms(fit(spec, frame, penalty="group-lasso", contrast=None))
    expected = whole(MultiTaskLasso(0.25 * np.sqrt(2), **exact).fit(x, each))
    np.testing.assert_allclose(grouped, expected, atol=1e-7)
    assert (grouped == 0).any()


@pytest.mark.exact
def test_the_weighted_likelihood_lasso_matches_scikit_learn(gaussian):
    frame, spec, inverse = gaussian
    found = arms(fit(spec, frame, criterion="ipic"))
    for own, w in zip(found, inverse.T, strict=True):
        other = Lasso(0.25 / w.mean(), tol=1e-14).fit(frame[X4], frame.y, sample_weight=w)
        np.testing.assert_allclose(own, whole(other)[0], atol=1e-7)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("penalty", ["lasso", "elastic-net", "group-lasso"])
def test_ipcp_is_steins_divergence(gaussian, penalty, standardize):
    frame, spec, inverse = gaussian
    grouped = penalty == "group-lasso"
    spec |= {"penalty": penalty, "standardize": standardize, "penalize": "arms"} | (
        {"contrast": None} if grouped else {}
    )
    x, mix = ones_and(frame, X4), np.eye(2) if grouped else np.array([[-1], [1]])

    def response(y):
        origin = y.mean() * standardize
        return (origin + inverse * (y - origin)[:, None]) @ mix

    def fitted(y):
        result = fit(spec, frame.assign(y=y))
        return x @ (arms(result) if grouped else part(result).to_numpy()[None]).T

    y, here = frame.y.to_numpy(), fitted(frame.y.to_numpy())
    steps = np.eye(len(y))
    divergence = (
        sum(((fitted(y + 1e-4 * step) - here) * response(step)).sum() for step in steps) / 1e-4
    )
    path = fit(spec, frame).path
    assert path.ipcp_penalty[0] == pytest.approx(2 * divergence, rel=1e-4)
    assert path.ipcp[0] - path.ipcp_penalty[0] == pytest.approx(((response(y) - here) ** 2).sum())


def test_the_printed_ipcp_is_theorem_1_and_sigma2_is_the_residual_variance(gaussian):
    frame, spec, _ = gaussian
    fitted = fit(spec, frame, ipcp_form="printed", sigma2=None)
    x, z = ones_and(frame, fitted.selected), ones_and(frame, ["z", *X4])
    sigma2 = sm.OLS(frame.y, np.hstack([z, z * frame[["a"]].to_numpy()])).fit().scale
    meat = (x.T * (1 / frame.e0 + 1 / frame.e1).to_numpy()) @ x
    assert fitted.path.ipcp_penalty[0] == pytest.approx(
        2 * sigma2 * np.trace(np.linalg.solve(x.T @ x, meat))
    )


def slope(penalty, size, lam):
    scad = np.minimum(lam, np.maximum(3.7 * lam - size, 0) / 2.7)
    return {"lasso": lam + 0 * size, "scad": scad, "mcp": np.maximum(lam - size / 3.7, 0)}[penalty]


@pytest.mark.exact
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_optimality_conditions_and_ipic(family, penalty):
    frame, spec, _ = simulated("ninomiya-logit", n=300, beta=0.15)
    m, mean = (10, expit) if family == "binomial" else (1, np.exp)
    fitted = fit(spec, frame, family=family, trials=m, penalty=penalty, **{"lambda": [0.25]})
    beta, x = arms(fitted), ones_and(frame, X2)
    inverse = np.eye(4)[frame.a] / frame.filter(regex="^e").to_numpy()
    free = np.tile([True, False, False], 4)

    def scores(b):
        errors = inverse * (frame[["y"]].to_numpy() - m * mean(x @ b.reshape(4, 3).T))
        pull = np.sign(b) * slope(penalty, np.abs(b), 0.25) * ~free
        return (errors[:, :, None] * x[:, None]).reshape(len(x), -1) - pull

    b, on = beta.ravel(), beta.ravel() != 0
    assert 0 < (~on).sum() < 8
    np.testing.assert_allclose(scores(b).mean(axis=0)[on], 0, atol=1e-6)
    assert np.abs(scores(b).mean(axis=0)[~on]).max() <= 0.25
    bread = np.array(
        [(scores(b - h) - scores(b + h)).sum(axis=0)[on] / 2e-6 for h in 1e-6 * np.eye(12)[on]]
    )
    expected = 2 * np.trace(np.linalg.solve(bread, scores(b)[:, on].T @ scores(b)[:, on]))
    assert fitted.path.ipic_penalty[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.exact
@pytest.mark.parametrize("estimator", ["doubly-robust", "likelihood"])
def test_dric_and_the_sandwich_match_a_numerical_stacking(estimator):
    frame, spec, _ = simulated("ninomiya-logit", n=300, H=3, alpha=0.3, wrong="outcome")
    keys = {"criterion": None, "estimator": estimator, "propensity": {"covariates": ["z"]}}
    fitted = fit(spec | keys, frame, penalty="none")
    x, z, h = (ones_and(frame, names) for names in (X2, ["z"], ["z", *X2]))
    t, y = np.eye(3)[frame.a], frame[["y"]].to_numpy()
    alpha = sm.MNLogit(frame.a, z).fit(disp=0).params.to_numpy().T
    both = np.hstack([y, 10 - y])
    gamma = np.array(
        [sm.GLM(both[a > 0], h[a > 0], sm.families.Binomial()).fit().params for a in t.T]
    )

    def spread(factors, design):
        return (factors[:, :, None] * design[:, None]).reshape(len(design), -1)

    def scores(theta, plain=estimator == "likelihood"):
        beta, alpha, gamma = (
            v.reshape(-1, k) for v, k in zip(np.split(theta, [9, 13]), (3, 2, 4), strict=True)
        )
        e = softmax(z @ np.vstack([[0, 0], alpha]).T, axis=1)
        mean, guess = 10 * expit(x @ beta.T), 10 * expit(h @ gamma.T)
        errors = t / e * (y - mean) + (0 if plain else (1 - t / e) * (guess - mean))
        return np.hstack([spread(errors, x), spread((t - e)[:, 1:], z), spread(t * (y - guess), h)])

    theta = np.r_[arms(fitted).ravel(), alpha.ravel(), gamma.ravel()]
    np.testing.assert_allclose(scores(theta).mean(axis=0), 0, atol=1e-6)
    expected = np.sqrt(np.diag(numerical_sandwich(scores, theta)))[:9]
    np.testing.assert_allclose(table(fitted, small_sample="none").std_error, expected, rtol=1e-4)
    if estimator == "doubly-robust":
        jacobian = np.array(
            [(scores(theta - d) - scores(theta + d)).sum(axis=0) / 2e-6 for d in 1e-6 * np.eye(25)]
        ).T
        influence, own = np.linalg.solve(jacobian, scores(theta).T)[:9], scores(theta, True)[:, :9]
        assert fitted.path.dric_penalty[0] == pytest.approx(2 * np.trace(influence @ own), rel=1e-4)
        weights = t / softmax(z @ np.vstack([[0, 0], alpha]).T, axis=1)
        p = expit(x @ arms(fitted).T)
        information = spread(weights * 10 * p * (1 - p), x).T @ spread(t, x)
        aic = 2 * np.trace(np.linalg.solve(information, scores(theta)[:, :9].T @ own))
        assert fitted.path.aic_penalty[0] == pytest.approx(aic, rel=1e-4)


def test_the_path_holds_every_criterion_that_applies_and_qicw_selects_more(tmp_path, capfd):
    run = command(
        capfd, "fit", EXAMPLES / "lalonde.yaml", "--out", tmp_path, "--set", "criterion=dric"
    )
    path = pd.read_csv(tmp_path / "path.csv")
    assert path.n_selected[0] == 0 < path.n_selected[1]
    assert path.df[path.qicw.idxmin()] > max(
        path.df[path.dric.idxmin()], path.df[path.aic.idxmin()]
    )
    assert "What each criterion would select" in run.out


def test_named_arms_contrasts_predictions_and_the_bootstrap():
    frame, spec, _ = simulated("ninomiya-logit", n=400, beta=0.4)
    frame["a"] = frame.a.map(dict(enumerate("wxyz")))
    spec |= {
        "propensity": {"columns": dict(zip("zyxw", ["e3", "e2", "e1", "e0"], strict=True))},
        "lambda": [0.02],
    }
    fitted = fit(spec, frame)
    logits = ones_and(frame, X2) @ arms(fitted).T
    predicted = fitted.predict(frame)
    assert predicted.recommended.tolist() == ["wxyz"[j] for j in logits.argmax(axis=1)]
    np.testing.assert_allclose(predicted["effect[y]"], logits[:, 2] - logits[:, 0], atol=1e-10)
    contrast = fit(spec, frame, contrast={"y": 1, "x": -1})
    np.testing.assert_allclose(part(contrast)[:3], arms(fitted)[2] - arms(fitted)[1])
    spread, error = (
        table(contrast, m, draws=150).std_error["a"] for m in ("bootstrap", "sandwich")
    )
    assert spread == pytest.approx(error, rel=0.2)


def test_units_do_not_matter(gaussian):
    frame, spec, _ = gaussian
    spec |= {"standardize": True, "lambda": "auto", "sigma2": None}
    first = part(fit(spec, frame))
    second = part(fit(spec, frame.assign(y=1000 * frame.y + 1e6, x1=frame.x1 / 100)))
    np.testing.assert_allclose(second, 1000 * first * [1, 100, 1, 1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "change", "error", "words"),
    [
        (
            {},
            lambda f: f.assign(a=f.a.mask(f.index < 2, 7)),
            pgest.EstimationError,
            "'7' has too few",
        ),
        ({"contrast": [1, 1]}, None, pgest.InputError, "sum to zero"),
        ({"contrast": [1, -2, 1]}, None, pgest.InputError, "in this order: 0, 1"),
        ({"contrast": {"0": 1, "b": -1}}, None, pgest.InputError, "does not match"),
        ({"estimator": "ipw", "criterion": "dric"}, None, pgest.InputError, "one of ipcp, qicw"),
        ({"penalty": "scad"}, None, pgest.InputError, "convex"),
        ({}, lambda f: f.assign(e0=1e-6, e1=1 - 1e-6), pgest.EstimationError, "near zero"),
        ({}, lambda f: f.assign(e0=0.0, e1=1.0), pgest.InputError, "strictly between"),
        ({}, lambda f: f.assign(e0=0.2, e1=0.5), pgest.InputError, "sum to 1"),
        ({"id": "id"}, lambda f: f.assign(id=f.index // 2), pgest.InputError, "point treatment"),
    ],
)
def test_faults(gaussian, keys, change, error, words):
    frame, spec, _ = gaussian
    with pytest.raises(error, match=words):
        fit(spec | keys, change(frame) if change else frame)


def test_small_probabilities_are_warned_of(gaussian):
    frame, spec, _ = gaussian
    frame.loc[0, ["e0", "e1"]] = [0.005, 0.995]
    assert any("near zero" in text for text in fit(spec, frame).warnings)


def test_a_separated_outcome_model_is_shrunk_and_said():
    frame = pd.read_csv(EXAMPLES / "lalonde.csv").assign(y=lambda f: 1 * (f.re78 > 0))
    spec = {"model": "sparse-ipw", "family": "binomial", "treatment": "treat", "outcome": "y"}
    fitted = fit(spec, frame, covariates=["age", "hisp"], modifiers=[])
    assert any("'hisp'. That model was fitted with a light ridge" in t for t in fitted.warnings)
    crude = sm.Logit(frame.y, ones_and(frame, ["treat"])).fit(disp=0)  # the trial was randomized
    assert part(fitted)["treat"] == pytest.approx(crude.params.iloc[1], abs=0.08)
    assert table(fitted).std_error["treat"] == pytest.approx(crude.bse.iloc[1], rel=0.05)


def baseline_response(frame, inverse, y):
    """(N, H): m + t(y − m)/e, with m from least squares on the arms, z and the modifiers."""
    z = frame[["z", *X4]].to_numpy()
    gamma = np.linalg.lstsq(np.hstack([np.eye(2)[frame.a], z]), y)[0]
    guess = gamma[:2] + (z @ gamma[2:])[:, None]
    return guess + inverse * (y[:, None] - guess)


@pytest.mark.exact
def test_penalized_differences_match_scikit_learn(gaussian):
    frame, spec, inverse = gaussian
    x, each = frame[X4], baseline_response(frame, inverse, frame.y.to_numpy())
    spec |= {"penalize": "differences"}
    expected = whole(Lasso(0.25, tol=1e-14).fit(x, each @ [-1, 1]))[0]
    np.testing.assert_allclose(part(fit(spec, frame)), expected, atol=1e-7)
    # The deviation of two arms is their difference over √2, and their mean is not penalized.
    both = arms(fit(spec, frame, contrast=None))
    expected = whole(Lasso(0.25 * np.sqrt(2), tol=1e-14).fit(x, each @ [-1, 1]))[0]
    np.testing.assert_allclose(both[1] - both[0], expected, atol=1e-7)
    assert 0 < (expected == 0).sum() < 4
    common = np.linalg.lstsq(ones_and(frame, X4), each.mean(axis=1))[0]
    np.testing.assert_allclose(both.mean(axis=0), common, atol=1e-7)


@pytest.mark.parametrize(
    "keys", [{}, {"contrast": None}, {"contrast": None, "penalty": "elastic-net"}]
)
def test_ipcp_is_steins_divergence_through_the_baseline(gaussian, keys):
    frame, spec, inverse = gaussian
    frame["level"] = np.digitize(frame.x1, [-0.5, 0.5])
    frame = frame.assign(x1=1.0 * (frame.level == 1), x2=1.0 * (frame.level == 2))
    spec |= keys | {"penalize": "differences", "modifiers": ["C(level)", "x3", "x4"]}
    mix = np.array([[-1], [1]]) if spec["contrast"] else np.eye(2)

    def fitted(y):
        result = fit(spec, frame.assign(y=y))
        if spec["contrast"]:
            return x @ part(result).to_numpy()[:, None]
        return x @ arms(result).T

    x, y = ones_and(frame, X4), frame.y.to_numpy()
    here, divergence = fitted(y), 0.0
    for step in np.eye(len(y)):
        moved = (fitted(y + 1e-4 * step) - here) / 1e-4
        divergence += (moved * (baseline_response(frame, inverse, step) @ mix)).sum()
    result = fit(spec, frame)
    assert "C(level)" in result.selected
    assert result.path.ipcp_penalty[0] == pytest.approx(2 * divergence, rel=1e-4)
    squares = ((baseline_response(frame, inverse, y) @ mix - here) ** 2).sum()
    assert result.path.bic[0] == pytest.approx(squares + np.log(len(y)) * divergence, rel=1e-4)


@pytest.mark.parametrize("criterion", ["ipic", "dric"])
def test_the_optimism_of_differences_is_the_derivative_in_each_subjects_weight(criterion):
    """The optimism is 2·Σ sᵢ′·∂β̂/∂wᵢ, with the weights' sum held fixed."""
    frame, spec, _ = simulated("ninomiya-logit", n=45, H=3, beta=0.3)
    spec |= {"criterion": criterion, "penalize": "differences", "weights": "w", "lambda": [0.7]}
    spec |= {"inference": {"methods": []}}
    fitted, n = fit(spec, frame.assign(w=1.0)), len(frame)

    def own(result):
        terms = part(result)
        return terms[~terms.index.str.contains(" vs ")].to_numpy().reshape(3, 3)

    x, inverse = ones_and(frame, X2), np.eye(3)[frame.a] / frame.filter(regex="^e").to_numpy()
    errors = inverse * (frame[["y"]].to_numpy() - 10 * expit(x @ own(fitted).T))
    total = 0.0
    for i, step in enumerate(np.eye(n) - 1 / n):
        moved = (own(fit(spec, frame.assign(w=1 + 1e-4 * step))) - own(fitted)) / 1e-4
        total += errors[i] @ moved @ x[i]
    assert fitted.selected  # so that a group's curvature counts
    assert fitted.path[f"{criterion}_penalty"][0] == pytest.approx(2 * total, rel=1e-3)


@pytest.mark.exact
def test_the_sandwich_of_differences_stacks_the_baseline_and_keeps_dropped_terms_at_zero(gaussian):
    frame, spec, _ = gaussian
    keys = {"penalize": "differences", "contrast": None, "propensity": {"covariates": ["z"]}}
    fitted = fit(spec | keys, frame, keep=["x1"], **{"lambda": [100]})
    x, z = ones_and(frame, X4), ones_and(frame, ["z"])
    t, y = np.eye(2)[frame.a], frame.y.to_numpy()
    design = np.hstack([t, frame[["z", *X4]]])

    def scores(theta):
        untreated, effect, gamma, alpha = np.split(theta, [5, 7, 14])
        e = expit(np.outer(z @ alpha, [-1, 1]))
        guess = gamma[:2] + (design[:, 2:] @ gamma[2:])[:, None]
        mean = (x @ untreated)[:, None] + np.outer(x[:, :2] @ effect, [0, 1])
        errors = guess + t / e * (y[:, None] - guess) - mean
        own = [x * errors.sum(axis=1)[:, None], x[:, :2] * errors[:, 1:]]
        return np.hstack([*own, design * (y - design @ gamma)[:, None], z * (t - e)[:, 1:]])

    nuisance = [sm.OLS(y, design).fit().params, sm.Logit(t[:, 1], z).fit(disp=0).params]
    theta = np.concatenate([arms(fitted)[0], part(fitted)[["a", "a:x1"]], *nuisance])
    np.testing.assert_allclose(scores(theta).mean(axis=0), 0, atol=1e-7)
    errors = table(fitted, small_sample="none").std_error
    names = ["a[0]", *(f"a[0]:{name}" for name in X4), "a", "a:x1"]
    expected = np.sqrt(np.diag(numerical_sandwich(scores, theta)))[:7]
    np.testing.assert_allclose(errors[names], expected, rtol=1e-4)


@pytest.mark.parametrize("keys", [{"contrast": None}, {"criterion": "dric"}])
def test_a_stored_fit_of_differences_infers_as_it_did(gaussian, tmp_path, keys):
    frame, spec, _ = gaussian
    frame.to_csv(tmp_path / "data.csv", index=False)
    fitted = fit(spec | keys, tmp_path / "data.csv", penalize="differences")
    fitted.save(tmp_path / "results")
    loaded = pgest.load(tmp_path / "results", jobs=1)
    pd.testing.assert_frame_equal(table(loaded, "onestep-full"), table(fitted, "onestep-full"))
    assert loaded.summary["spec"]["penalize"] == "differences"
