"""`model: msm`, against published figures, statsmodels and a numerical stacking."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from scipy.special import expit, logit

import pgest
from kit import (
    EXAMPLES,
    by_subject,
    command,
    fit,
    numerical_sandwich,
    ones_and,
    part,
    simulated,
    table,
)

NHEFS = yaml.safe_load((EXAMPLES / "nhefs-weight.yaml").read_text()) | {
    "data": EXAMPLES / "nhefs.csv"
}


def errors(fitted, term="qsmk"):
    kinds = ("conservative", "projected", "stacked")
    return [table(fitted, variance=kind).std_error[term] for kind in kinds]


@pytest.mark.exact
def test_nhefs_complete_cases():
    fitted = fit(NHEFS, censoring=None, missing="drop")
    assert round(part(fitted)["qsmk"], 4) == 3.4405
    assert np.round(errors(fitted), 4).tolist() == [0.5255, 0.4868, 0.4871]


def test_nhefs_with_censoring_weights():
    fitted = fit(NHEFS)
    conservative, _, stacked = errors(fitted)
    assert round(part(fitted)["qsmk"], 3) == 3.496
    assert (round(conservative, 3), round(stacked, 2)) == (0.526, 0.49)


def test_nhefs_log_odds_ratio_of_death():
    frame = pd.read_csv(NHEFS["data"]).dropna()
    fitted = fit(NHEFS, frame, censoring=None, outcome="death", family="binomial")
    assert round(part(fitted)["qsmk"], 4) == 0.0301
    assert round(errors(fitted)[0], 4) == 0.1573


@pytest.mark.exact
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_risks_and_ratios_match_a_numerical_stacking(family):
    frame, spec, _ = simulated("lok", family=family)
    x, a, y = ones_and(frame, spec["covariates"]), frame.a.to_numpy(), frame.y.to_numpy()

    def weights(beta):
        return np.column_stack([(1 - a) / (1 - expit(x @ beta)), a / expit(x @ beta)])

    def scores(theta):
        own = weights(theta[2:]) * (y[:, None] - theta[:2])
        return np.hstack([own, x * (a - expit(x @ theta[2:]))[:, None]])

    beta = sm.Logit(a, x).fit(disp=0).params
    risks = y @ weights(beta) / weights(beta).sum(axis=0)
    covariance = numerical_sandwich(scores, np.r_[risks, beta])[:2, :2]
    found = table(fit(spec, frame))
    difference = "a" if family == "gaussian" else "difference"
    for name, link, back, slope in [
        (difference, np.array, float, np.ones(2)),
        ("risk ratio", np.log, np.exp, 1 / risks),
        ("odds ratio", logit, np.exp, 1 / (risks * (1 - risks))),
    ]:
        value, gradient = np.diff(link(risks))[0], slope * [-1, 1]
        error = np.sqrt(gradient @ covariance @ gradient)
        expected = [back(value), error, back(value - 1.959964 * error)]
        np.testing.assert_allclose(
            found.loc[name, ["estimate", "std_error", "lower"]].astype(float), expected, rtol=1e-5
        )
    np.testing.assert_allclose(found.estimate[["mean[0]", "mean[1]"]], risks, rtol=1e-7)


@pytest.mark.exact
@pytest.mark.parametrize("keys", [{}, {"stabilize": False}, {"truncate": 0.05}], ids=str)
def test_time_varying_treatment_matches_a_numerical_stacking(keys):
    frame, spec, _ = simulated("time-varying", n=400)
    frame["v"] = frame.groupby("id").l.transform("first")
    a, seen, dose = frame.a.to_numpy(), frame.y.notna().to_numpy(), frame.groupby("id").a.cumsum()
    visits = pd.get_dummies(frame.time, drop_first=True).astype(float)
    z = np.column_stack([ones_and(frame, ["l", "a_lag", "v"]), visits])
    n = np.column_stack([ones_and(frame, ["v", "a_lag"]), visits])
    c = ones_and(frame, ["l", "a"])
    x = np.column_stack([dose, dose * frame.v, frame.v, pd.get_dummies(frame.time)]).astype(float)
    alpha, gamma, nu = (
        sm.Logit(1.0 * y, d).fit(disp=0).params for y, d in [(a, z), (seen, c), (a, n)]
    )

    def weights(alpha, gamma):
        top = np.abs(1 - a - expit(n @ nu)) if keys.get("stabilize", True) else 1
        steps = top / np.abs(1 - a - expit(z @ alpha)) / expit(c @ gamma)
        return pd.Series(steps).groupby(frame.id).cumprod().to_numpy()

    share, y = keys.get("truncate", 0), frame.y.fillna(0).to_numpy()
    bounds = np.quantile(weights(alpha, gamma)[seen], [share, 1 - share]) if share else (0, np.inf)

    def scores(theta):
        psi, alpha, gamma = np.split(theta, [7, 14])
        own = x * (seen * np.clip(weights(alpha, gamma), *bounds) * (y - x @ psi))[:, None]
        others = [z * (a - expit(z @ alpha))[:, None], c * (seen - expit(c @ gamma))[:, None]]
        return by_subject(np.hstack([own, *others]), frame.id)

    psi = sm.WLS(y, x, seen * np.clip(weights(alpha, gamma), *bounds)).fit().params
    expected = np.sqrt(np.diag(numerical_sandwich(scores, np.r_[psi, alpha, gamma])))[:2]
    fitted = fit(spec | keys, frame, modifiers=["v"])
    np.testing.assert_allclose(part(fitted), psi[:2], rtol=1e-6)
    np.testing.assert_allclose(table(fitted).std_error[:2], expected, rtol=2e-3 if share else 1e-5)
    assert any("truncated" in text for text in fitted.warnings) == bool(share)


def test_weights_remove_time_varying_confounding():
    frame, spec, truth = simulated("time-varying", n=20_000)
    row = table(fit(spec, frame)).loc["a"]
    assert abs(row.estimate - truth["a"]) < 3 * row.std_error < 0.06
    assert part(fit(spec, frame, propensity={"covariates": []}))["a"] < truth["a"] - 0.2


def test_an_outcome_at_the_end_may_be_repeated_or_left_empty():
    frame, spec, _ = simulated("time-varying", n=500)
    last = ~frame.id.duplicated(keep="last")
    final = frame.id.map(frame[last].set_index("id").y)
    forms = [
        (frame, "last"),
        (frame.assign(y=final), "auto"),
        (frame.assign(y=final.where(last)), "auto"),
    ]
    found = [part(fit(spec, data, outcome_at=at))["a"] for data, at in forms]
    np.testing.assert_allclose(found, found[0])
    assert abs(found[0] - part(fit(spec, frame))["a"]) > 1e-3


def test_treatment_that_never_stops_is_modelled_until_it_starts():
    frame, spec, _ = simulated("time-varying", n=500)
    frame["a"] = frame.groupby("id").a.cummax()
    waiting = frame[frame.groupby("id").a.shift(fill_value=0) == 0]
    by_visit = np.column_stack([waiting.l, pd.get_dummies(waiting.time)]).astype(float)
    slope = sm.Logit(waiting.a, by_visit).fit(disp=0).params.iloc[0]
    assert part(fit(spec, frame, covariates=["l"]), "propensity")["l"] == pytest.approx(slope)
    pooled = sm.Logit(waiting.a, ones_and(waiting, ["l"])).fit(disp=0).params
    own = fit(spec, frame, propensity={"covariates": ["l"]})
    np.testing.assert_allclose(part(own, "propensity"), pooled, rtol=1e-6)


def test_a_poisson_model_gives_the_rate_ratio():
    frame, spec, _ = simulated("lok")
    found, risks = table(fit(spec, frame, family="poisson")), table(fit(spec, frame))
    assert found.estimate["rate ratio"] == pytest.approx(np.exp(found.estimate["a"]))
    assert found.std_error["rate ratio"] == pytest.approx(risks.std_error["risk ratio"])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_an_arm_with_no_events_is_refused(family):
    frame, spec, _ = simulated("lok", n=130)
    with pytest.raises(pgest.EstimationError, match="arm '1' has no events"):
        fit(spec, frame.assign(y=frame.y * (1 - frame.a)), family=family)


def test_variances_and_bootstrap_are_shown_side_by_side(tmp_path, capfd):
    command(capfd, "fit", EXAMPLES / "nhefs-weight.yaml", "--out", tmp_path)
    run = command(capfd, "infer", tmp_path, "--method", "bootstrap", "--draws", 300, "--jobs", 1)
    header, _, row = run.out.partition("side by side\n")[2].splitlines()[:3]
    assert header.split() == [
        "term",
        "conservative",
        "projected",
        "stacked",
        "stacked,",
        "df",
        "bootstrap",
    ]
    assert float(row.split()[-1]) == pytest.approx(float(row.split()[3]), rel=0.12)
    assert command(capfd, "infer", tmp_path, "--method", "upos").status == 2


def test_the_bootstrap_copes_with_a_visit_that_only_one_subject_has():
    frame, spec, _ = simulated("time-varying", n=200)
    frame = frame[
        (frame.time < 4) | (frame.id == frame.id[(frame.time == 4) & frame.y.notna()].min())
    ]
    assert fit(spec, frame).infer("bootstrap", draws=20).attrs["failed_draws"] == 0


def test_a_propensity_that_forgets_the_previous_treatment_is_warned_of():
    frame, spec, _ = simulated("time-varying")
    assert fit(spec, frame).warnings == []
    assert fit(spec, frame, covariates=["l"]).warnings == []
    forgetful = fit(spec, frame, propensity={"covariates": ["l"]})
    assert "Add lag(a, fill=0)" in forgetful.warnings[0]
