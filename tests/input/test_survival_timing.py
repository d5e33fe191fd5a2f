"""Survival data whose visits, dropouts and entries fall where they do in real cohorts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from scipy.special import expit
from scipy.stats import norm

import pgest
from kit import command, fit, ones_and, table

SPEC = {"model": "msm", "family": "survival", "effect_of": "current", "id": "id"}
SPEC |= {"treatment": "a", "outcome": "y", "covariates": ["x"]}


def people(n, **columns):
    return pd.DataFrame({"id": np.arange(n), **columns})


@pytest.mark.parametrize("left", [np.nan, 0])
def test_those_who_leave_within_an_interval_count_for_their_time_at_risk(left):
    rng, n = np.random.default_rng(1), 20_000
    a = rng.binomial(1, 0.5, n)
    event, leaving = rng.exponential(125, n), rng.exponential(np.where(a, 33, 200))
    stop = np.minimum(np.minimum(event, leaving), 60)
    y = np.select([stop == 60, event < leaving], [0, 1], left)
    frame = people(n, x=rng.normal(size=n), a=a, stop=stop, y=y)
    censoring = {"covariates": ["a"]} if left else None
    fitted = fit(SPEC, frame, time={"stop": "stop", "step": 12}, censoring=censoring)
    found = table(fitted)
    assert abs(found.estimate["a"]) < 2.5 * found.std_error["a"] < 0.1
    assert found.estimate["risk[1]"] == pytest.approx(1 - np.exp(-60 / 125), abs=0.015)
    assert fitted.warnings == []
    if left:
        rounded = frame.assign(stop=12 * np.ceil(stop / 12))
        coarse = fit(SPEC, rounded, time={"stop": "stop"}, censoring=censoring)
        assert table(coarse).estimate["a"] > 0.1 and "coarse-dropout" in coarse.warning_codes


def cohort_with_visits(n=1500, intervals=8):
    """Each subject's visits come at random, and treatment starts only at one."""
    rng = np.random.default_rng(2)
    frailty, x, before, survival, rows = rng.normal(size=n), 0, np.zeros(n), np.ones(n), []
    for time in range(intervals):
        visit = (rng.random(n) < 0.3) | (time == 0)
        x = np.where(visit, rng.normal(0.6 * frailty), x)
        a = np.maximum(before, visit * rng.binomial(1, expit(-1 + 0.7 * x)))
        alive, survival = norm.cdf(frailty) < survival, survival * (1 - expit(-3 - 0.5 * a))
        y = 1 * (norm.cdf(frailty) > survival)
        rows.append(people(n, time=time, x=x, a=a, y=y, visit=1 * visit, before=before)[alive])
        before = a
    return pd.concat(rows).sort_values(["id", "time"], ignore_index=True)


def test_only_the_visits_are_weighted():
    frame = cohort_with_visits()
    decided = frame[(frame.visit == 1) & (frame.before == 0)]
    logs = pd.Series(0.0, frame.index)
    for terms, sign in (([], 1), (["x"], -1)):
        p = sm.Logit(decided.a, ones_and(decided, terms)).fit(disp=0).predict()
        logs[decided.index] += sign * np.log(np.where(decided.a, p, 1 - p))
    weights = np.exp(logs.groupby(frame.id).cumsum())
    model = sm.GLM(frame.y, ones_and(frame, ["a"]), sm.families.Binomial(), var_weights=weights)
    expected = model.fit().params.iloc[1]

    spec = SPEC | {"propensity": {"covariates": ["x"]}, "time_trend": "none"}
    marked = fit(spec, frame, time="time", availability="visit")
    spans = frame.groupby(frame.visit.cumsum()).last()
    spans = spans.assign(stop=spans.time + 1, start=frame.time[frame.visit == 1].to_numpy())
    time = {"start": "start", "stop": "stop"}
    as_rows = fit(spec, spans, time=time | {"decisions": "rows"})
    for found in (marked, as_rows):
        assert table(found).estimate["a"] == pytest.approx(expected, abs=1e-6)
        assert "decisions-within-rows" not in found.warning_codes
    assert "decisions-within-rows" in fit(spec, spans, time=time).warning_codes
    with pytest.raises(pgest.InputError, match="stays as it was"):
        fit(spec, frame.assign(visit=1 * (frame.time == 0)), time="time", availability="visit")


def test_a_curved_modifier_of_a_treatment_at_entry_is_balanced():
    rng, n = np.random.default_rng(1), 8000
    x = rng.uniform(0, 55, n)
    a, event = rng.binomial(1, expit(-2 + 0.0012 * x**2)), rng.geometric(expit(-4 + 0.001 * x**2))
    frame = people(n, x=x, a=a, stop=np.minimum(event, 8), y=1 * (event <= 8))
    keys = {"covariates": ["x", "I(x**2)"], "modifiers": ["x"], "time": {"stop": "stop"}}
    assert table(fit(SPEC | keys, frame)).p_value["a:x"] > 0.05


@pytest.mark.parametrize("family", ["gaussian", "survival"])
def test_a_curve_in_a_term_that_the_weights_do_not_balance_is_named(family):
    rng, n = np.random.default_rng(1), 1500
    x = np.repeat(rng.normal(size=n), 3)
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), 3), "time": np.tile([0, 1, 2], n), "x": x})
    frame = frame.assign(a=rng.binomial(1, expit(x)), y=rng.binomial(1, expit(-3 + 0.6 * x**2)))
    if family == "survival":
        frame = frame[frame.groupby("id").y.cumsum() == frame.y]
    spec = SPEC | {"family": family, "time": "time", "modifiers": ["x"]}
    assert "baseline-form" in fit(spec, frame).warning_codes
    if family == "survival":
        assert "baseline-form" not in fit(spec, frame, baseline=["I(x**2)"]).warning_codes


def test_a_closing_date_that_is_tied_to_a_covariate_is_named():
    rng, n = np.random.default_rng(1), 2000
    year, a = rng.integers(0, 8, n), rng.binomial(1, 0.5, n)
    event, closing = rng.geometric(expit(-2.3 - 0.25 * year)), 10 - year
    frame = people(n, x=rng.normal(size=n), year=year, a=a, stop=np.minimum(event, closing))
    frame["y"] = 1 * (event <= closing)
    spec = SPEC | {"time": {"stop": "stop"}, "covariates": ["x", "year"], "horizon": 8}
    (said,) = fit(spec, frame).warnings
    assert "depends on year." in said
    assert fit(spec, frame, baseline=["year"]).warnings == []


@pytest.fixture(scope="module")
def trial():
    """It closes just after three years."""
    rng = np.random.default_rng(1)
    event, (a, control) = rng.exponential(150, 600), rng.integers(0, 2, (2, 600))
    columns = {"x": rng.normal(size=600).round(2), "a": a, "control": control}
    return people(600, **columns, futime=np.minimum(event, 36.1), y=1 * (event < 36.1))


def test_the_horizon_stays_within_follow_up_and_a_control_is_refused(trial):
    spec = SPEC | {"time": {"stop": "futime", "step": 12}}
    fitted = fit(spec, trial)
    assert fitted.summary["horizon"] == 36
    with pytest.raises(pgest.InputError, match="at most 36"):
        fit(spec, trial, horizon=48)
    with pytest.raises(pgest.InputError, match="cannot hold a negative control"):
        fitted.sensitivity(negative_control="control")


@pytest.mark.parametrize("is_cdisc", [False, True])
def test_init_knows_one_row_of_follow_up_each(trial, is_cdisc, tmp_path, capfd):
    frame = trial.rename(columns={"y": "death"})
    if is_cdisc:
        frame = trial.assign(y=1 - trial.y).rename(columns={"y": "CNSR", "futime": "AVAL"})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert command(capfd, "init", tmp_path / "a.csv", "--out", tmp_path / "a.yaml").status == 0
    found = fit(
        yaml.safe_load((tmp_path / "a.yaml").read_text()), tmp_path / "a.csv", learners="linear"
    )
    expected = fit(SPEC, trial, time={"stop": "futime", "step": 2}, covariates=["x", "control"])
    assert table(found).estimate["a"] == pytest.approx(table(expected).estimate["a"])
