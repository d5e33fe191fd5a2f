"""The sandwich against a numerical stacking of equations that are written out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from kit import EXAMPLES, PANEL, SPEC, fit, numerical_sandwich, ones_and, panel, part
from literal import LiteralFit
from stacking import Case

COVARIATES = SPEC["covariates"]
UNPENALIZED = SPEC | {"penalty": "none", "propensity": {"covariates": COVARIATES}}


def errors(fitted, **options):
    return fitted.infer("sandwich", **{"small_sample": "none"} | options).std_error.to_numpy()


def check_against_stacking(fitted, scores, parts):
    estimate = np.concatenate([part(fitted, name) for name in parts])
    k = len(part(fitted))
    assert abs(scores(estimate).mean(axis=0)).max() < 1e-6
    stacked = np.sqrt(np.diag(numerical_sandwich(scores, estimate)))[:k]
    np.testing.assert_allclose(errors(fitted), stacked, rtol=1e-5)
    alone = numerical_sandwich(lambda psi: scores(np.r_[psi, estimate[k:]])[:, :k], estimate[:k])
    conservative = errors(fitted, variance="conservative")
    np.testing.assert_allclose(conservative, np.sqrt(np.diag(alone)), rtol=1e-5)
    assert (errors(fitted, variance="projected") <= conservative).all()


def literal_scores(literal, v):
    def scores(all_):
        theta, beta = np.split(all_, [literal.x.shape[1]])
        r = literal.a - expit(literal.z @ beta)
        d = literal.d.copy()
        d[:, : literal.k] *= (r / literal.r)[:, None]
        e = literal.weighted(v, (literal.y - literal.x @ theta)[:, None])
        return literal.subject_sums(np.hstack([d * e, literal.z * r[:, None]]))

    return scores


@pytest.mark.exact
@pytest.mark.parametrize("weighting", ["full", "sequential"])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_panels(correlation, weighting):
    frame = panel(keep=0.7)
    spec = UNPENALIZED | {"correlation": correlation, "weighting": weighting}
    literal = LiteralFit(frame, spec)
    scores = literal_scores(literal, literal.solve(0)["covariance"])
    check_against_stacking(fit(spec, frame), scores, ("blip", "treatment_free", "propensity"))


@pytest.mark.exact
def test_a_selected_model_has_the_variance_of_its_own_terms():
    frame, spec = panel(keep=0.8), UNPENALIZED | {"correlation": "ar1"}
    selected = fit(spec | {"penalty": "scad", "criterion": "wald"}, frame)
    on = part(selected).to_numpy() != 0
    assert 1 < on.sum() < len(on)
    spec["modifiers"] = np.array(COVARIATES)[on[1:]].tolist()
    alone, literal = fit(spec, frame), LiteralFit(frame, spec)
    scores = literal_scores(literal, literal.solve(0)["covariance"])
    check_against_stacking(alone, scores, ("blip", "treatment_free", "propensity"))
    for variance in ("stacked", "projected", "conservative"):
        for small_sample in ("none", "leverage"):
            options = {"variance": variance, "small_sample": small_sample}
            found = errors(selected, terms="selected", **options)
            np.testing.assert_allclose(found, errors(alone, **options), rtol=1e-6)


def test_nhefs():
    frame = pd.read_csv(EXAMPLES / "nhefs.csv").dropna(subset="wt82_71")
    frame = pd.get_dummies(frame, columns=["education", "exercise", "active"], drop_first=True)
    names = ["sex", "race", *frame.filter(regex=r"^(education|exercise|active)_")]
    for x in ("age", "smokeintensity", "smokeyrs", "wt71"):
        z = (frame[x] - frame[x].mean()) / frame[x].std()
        frame = frame.assign(**{x: z, f"{x}2": z**2})
        names += [x, f"{x}2"]
    frame = frame.assign(id=np.arange(len(frame)), time=0, a=frame.qsmk, y=frame.wt82_71)
    spec = UNPENALIZED | {"covariates": names, "modifiers": [], "propensity": {"covariates": names}}
    fitted = fit(spec, frame)
    assert part(fitted)["a"] == pytest.approx(3.4611, abs=5e-5)
    scores = literal_scores(LiteralFit(frame, spec), np.eye(1))
    check_against_stacking(fitted, scores, ("blip", "treatment_free", "propensity"))


@pytest.mark.exact
def test_censoring_availability_and_sampling_weights():
    frame, rng = panel(500), np.random.default_rng(3)
    frame["available"] = (rng.random(len(frame)) < 0.8).astype(int)
    frame["a"] *= frame.available
    frame["w"] = 1 + frame.id % 4
    frame.loc[rng.logistic(size=len(frame)) < -2.5 + frame.a + 0.5 * frame.x1, "y"] = np.nan
    gone = frame.y.isna()
    frame = frame[gone.groupby(frame.id).cumsum() == gone].reset_index(drop=True)
    keys = {"censoring": {"covariates": ["a", "x1"]}, "availability": "available", "weights": "w"}
    fitted = fit(UNPENALIZED | keys, frame)
    h, g = (LiteralFit.with_intercept(frame, names) for names in (COVARIATES, ["a", "x1"]))
    a, seen, y = frame.a.to_numpy(), frame.y.notna().to_numpy(), frame.y.fillna(0).to_numpy()
    w, available = frame.w.to_numpy(), frame.available.to_numpy()

    def scores(all_):
        psi, delta, beta, gamma = np.split(all_, [5, 10, 15])
        r, stay = a - expit(h @ beta), expit(g @ gamma)
        so_far = pd.Series(stay).groupby(frame.id).cumprod().to_numpy()
        e = available * seen / so_far * (y - a * (h @ psi) - h @ delta)
        columns = [h.T * r * e, h.T * e, h.T * r * available, g.T * (seen - stay)]
        return pd.DataFrame((np.vstack(columns) * w).T).groupby(frame.id).sum().to_numpy()

    check_against_stacking(fitted, scores, ("blip", "treatment_free", "propensity", "censoring"))


@pytest.mark.exact
def test_degrees_of_freedom_correction():
    fitted = fit(UNPENALIZED, panel(40))
    table = fitted.infer("sandwich", small_sample="df", level=0.9)
    np.testing.assert_allclose(table.std_error, errors(fitted) * np.sqrt(40 / 35))
    np.testing.assert_allclose(
        table.upper - table.estimate, stats.t.ppf(0.95, 35) * table.std_error
    )
    np.testing.assert_allclose(
        table.p_value, 2 * stats.t.sf(abs(table.estimate) / table.std_error, 35)
    )


def test_leverage_correction_is_near_the_jackknife_and_is_the_default_for_few_subjects():
    frame, spec = panel(60), UNPENALIZED | {"propensity": {"value": 0.5}}
    fitted = fit(spec, frame)
    spec["inference"] = {"methods": []}
    without = np.array([part(fit(spec, frame[frame.id != i])) for i in range(60)])
    jackknife = np.sqrt(((without - part(fitted).to_numpy()) ** 2).sum(axis=0))
    table = fitted.inference["sandwich"]
    assert table.attrs["small_sample"] == "leverage"
    assert (
        abs(table.std_error / jackknife - 1).max()
        < 0.05
        < abs(errors(fitted) / jackknife - 1).max()
    )
    assert fit(UNPENALIZED, panel(200)).inference["sandwich"].attrs["small_sample"] == "none"


@pytest.mark.exact
def test_only_the_projected_variance_of_a_shrunken_fit_has_the_penalty_in_its_bread():
    keys = {"penalty": "lasso", "lambda": [0.12], "standardize": False}
    case = Case(panel(150, 3, width=3), **keys)
    assert case.fit.selected == ["x1", "x2"]
    paper = case.literal.solve(0.12, 1000)["se"][:3]
    np.testing.assert_allclose(errors(case.fit, variance="projected"), paper, rtol=1e-3)
    influence = case.net_scores(case.theta, case.active) @ case.inverse(case.active)[:3].T
    found = errors(case.fit, small_sample="leverage")
    np.testing.assert_allclose(found, np.linalg.norm(influence, axis=0), rtol=1e-6)


@pytest.mark.exact
def test_a_trials_variances_stand_side_by_side_and_its_means_include_the_baselines_sampling():
    frame = panel(400, 1).assign(a=[0, 1] * 200)
    keys = {"model": "msm", "covariates": [], "baseline": ["x1"], "propensity": {"value": 0.5}}
    table = fit(PANEL | keys, frame).inference["sandwich"].set_index("term")
    ols = sm.OLS(frame.y, ones_and(frame, ["a", "x1"])).fit(cov_type="HC0")
    at = np.array([1, 0, frame.x1.mean()])
    variance = at @ ols.cov_params() @ at + (ols.params.iloc[2] * frame.x1).var(ddof=0) / 400
    assert table.std_error["mean[0]"] == pytest.approx(np.sqrt(variance))
    assert np.isnan(table.p_value["mean[0]"])
    found = {name: rows[0]["std_error"] for name, rows in table.attrs["variances"].items()}
    expected = dict.fromkeys(["conservative", "projected", "stacked"], ols.bse.iloc[1])
    # In this model the k of n/(n − k) counts the intercept and the baseline terms too.
    assert found == pytest.approx(expected | {"stacked, df": ols.bse.iloc[1] * (400 / 397) ** 0.5})


@pytest.mark.exact
def test_the_side_by_side_correction_is_of_the_variance_that_was_asked_for():
    frame = panel(400, 1)
    fitted = fit(PANEL, frame, model="msm", covariates=["x1"], stabilize=False)
    p = sm.Logit(frame.a, ones_and(frame, ["x1"])).fit(disp=0).predict()
    wls = sm.WLS(frame.y, ones_and(frame, ["a"]), 1 / abs(1 - frame.a - p)).fit(cov_type="HC0")
    rows = fitted.infer(variance="conservative", small_sample="none").attrs["variances"]
    expected = wls.bse.iloc[1] * (400 / 398) ** 0.5
    assert rows["conservative, df"][0]["std_error"] == pytest.approx(expected)
