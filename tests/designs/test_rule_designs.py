"""`model: rule` on designs with a known truth, where a simpler method gives a wrong number."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import pgest
from kit import fit, ones_and, part, table
from pgest.nuisance.two_arms import NuisanceRows

RULE = {"model": "rule", "treatment": "a", "outcome": "y"}
COUNTS = RULE | {"family": "poisson", "exposure": "t", "covariates": ["x"]}
SHORT = {"lambda": {"n": 15}, "folds": 2}


def warned(fitted, words):
    return any(words in text for text in fitted.warnings)


def values(fitted):
    return pd.DataFrame(fitted.summary["value"]).set_index("policy")


def near(row, truth, column="estimate"):
    return abs(row[column] - truth) < 3 * row["std_error"]


def trial(rng, n):
    return pd.DataFrame({"x": rng.standard_normal(n), "a": rng.integers(2, size=n)})


def uneven_follow_up(n=6000, seed=0, rate=1.0):
    """No effect. The rate is e times higher in the tails, where the treated leave at half time."""
    rng = np.random.default_rng(seed)
    frame = trial(rng, n)
    tails = frame.x.abs() > 1
    frame["t"] = np.where(tails & (frame.a == 1), 0.5, 1.0)
    return frame.assign(y=rng.poisson(rate * np.exp(tails * 1.0) * frame.t))


def time_to_event(n=8000, seed=0):
    """Hazards of 0.1 if treated and 0.2 if not, followed to the event or to time 2."""
    rng = np.random.default_rng(seed)
    frame = trial(rng, n)
    event = rng.exponential(1 / np.where(frame.a == 1, 0.1, 0.2))
    return frame.assign(t=np.minimum(event, 2), y=(event < 2).astype(int))


def test_follow_up_that_depends_on_treatment_does_not_make_an_effect():
    frame = uneven_follow_up()
    fitted = fit(COUNTS, frame)
    assert near(table(fitted).loc["a"], 0)
    assert fitted.summary["state"]["exposure_weights"] == "equal"
    assert "subjects' own rates" in " ".join(fitted.summary["notes"])
    mean_rate = 1 + (np.e - 1) * 0.3173
    assert all(near(values(fitted).loc[p], mean_rate, "value") for p in ("treat all", "treat none"))
    by_time = fit(COUNTS | SHORT, frame, exposure_weights="time")
    assert part(by_time)["a"] < -0.1
    assert warned(by_time, "rests on the outcome model")


def test_follow_up_that_depends_on_covariates_alone_keeps_the_efficient_weights():
    rng = np.random.default_rng(0)
    frame = trial(rng, 3000)
    frame["a"] = (rng.logistic(size=3000) < frame.x).astype(int)
    frame["t"] = np.exp(0.5 * frame.x + 0.5 * rng.standard_normal(3000))
    fitted = fit(COUNTS | SHORT, frame.assign(y=rng.poisson(frame.t)))
    assert fitted.summary["state"]["exposure_weights"] == "time"
    assert not warned(fitted, "differs by arm")


def test_the_value_is_events_over_person_time_when_the_event_ends_follow_up():
    fitted = fit(COUNTS, time_to_event(), goal="minimize")
    found = values(fitted)
    assert near(found.loc["treat all"], 0.1, "value")
    assert near(found.loc["treat none"], 0.2, "value")
    assert near(table(fitted).loc["a"], np.log(0.5))
    # A rate from d events has a standard error of rate/√d.
    events = 4000 * (1 - np.exp(-0.4))
    assert found.std_error["treat none"] == pytest.approx(0.2 / np.sqrt(events), rel=0.1)
    assert "events over person-time" in " ".join(fitted.summary["notes"])
    assert not warned(fitted, "differs by arm")


def test_single_events_are_warned_of_where_no_weights_are_safe():
    frame = uneven_follow_up(rate=0.1)
    frame["y"] = frame.y.clip(upper=1)
    assert warned(fit(COUNTS | SHORT, frame), "Among those with no event")
    assert warned(fit(COUNTS | SHORT, frame, exposure_weights="equal"), "is biased")


def weak_confounders(n=2000, seed=0):
    """No effect. Six confounders are strong on treatment and weak on the outcome."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 6))).add_prefix("c")
    total = frame.sum(axis=1)
    frame["x"] = rng.standard_normal(n)
    spec = RULE | {"covariates": list(frame), "propensity": {"covariates": ["x"]}}
    frame["a"] = (rng.logistic(size=n) < 0.6 * total).astype(int)
    return frame.assign(y=frame.x + 0.06 * total + rng.standard_normal(n)), spec


@pytest.mark.parametrize("modifiers", [["x"], None])
def test_confounders_that_the_propensity_lacks_are_not_shrunk(modifiers):
    frame, spec = weak_confounders()
    fitted = fit(spec, frame, modifiers=modifiers)
    assert (part(fitted, "treatment_free") != 0).all()
    row = table(fitted).loc["a"]
    assert near(row, 0)
    least_squares = sm.OLS(frame.y, ones_and(frame, ["a", *spec["covariates"]])).fit().params
    assert row.estimate == pytest.approx(least_squares.iloc[1], abs=0.01)


def test_terms_that_outnumber_the_rows_stay_penalized():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((60, 70))).add_prefix("x").assign(a=[0, 1] * 30)
    frame["y"] = 2 * frame.x1 + 3 * frame.a + 0.3 * rng.standard_normal(60)
    spec = RULE | {"covariates": list(frame)[:70], "propensity": {"value": 0.5}}
    fitted = fit(spec | SHORT, frame, modifiers=[])
    assert warned(fitted, "the rows are too few")
    assert part(fitted)["a"] == pytest.approx(3, abs=0.3)


def rare_events(seed=0, n=1500):
    """3% events and no effect, at six sites, of which the smallest has no event."""
    rng = np.random.default_rng(seed)
    frame = trial(rng, n)
    frame["site"] = rng.choice(list("ABCDEF"), n, p=[0.3, 0.25, 0.2, 0.12, 0.08, 0.05])
    frame["y"] = (rng.random(n) < expit(-3.6 + 0.5 * frame.x)) & (frame.site != "F")
    return frame.astype({"y": int}), RULE | {"family": "binomial", "covariates": ["x", "site"]}


@pytest.mark.parametrize("keys", [{}, {"modifiers": []}, {"criterion": "cv"} | SHORT], ids=str)
def test_separation_starts_a_penalized_fit_from_ridge(keys):
    frame, spec = rare_events()
    fitted = fit(spec | keys, frame)
    assert warned(fitted, "is a ridge fit")
    assert warned(fitted, "cannot be left free") == ("modifiers" in keys)
    assert near(table(fitted).loc["a"], 0)
    assert near(values(fitted).loc["treat none"], frame.y.mean(), "value")


def test_a_level_that_a_fold_lacks_does_not_cost_the_value():
    frame, spec = weak_confounders(300)
    frame["site"] = ["rare", *["A", "B"] * 149, "A"]
    fitted = fit(spec | SHORT, frame, covariates=["x", "site"], modifiers=["x"])
    assert np.isfinite(values(fitted).std_error).all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.exact
def test_without_a_penalty_a_level_with_no_events_is_as_good_as_absent(family):
    frame, spec = rare_events()
    spec |= {"family": family, "penalty": "none", "propensity": {"value": 0.5}, "folds": 2}
    fitted = fit(spec, frame, modifiers=["x"])
    without = fit(spec, frame[frame.site != "F"], modifiers=["x"])
    assert warned(fitted, "predicted perfectly by 'site'")
    for method in ("sandwich", "onestep-full"):
        found, expected = (table(f, method)[["estimate", "std_error"]] for f in (fitted, without))
        np.testing.assert_allclose(found[:2], expected[:2], atol=2e-3)
    with pytest.raises(pgest.EstimationError, match="separation"):
        fit(spec, frame, modifiers=["site"])


def test_intervals_for_a_gain_hold_when_the_rule_is_noise():
    spec = RULE | {"covariates": ["x"], "penalty": "none", "propensity": {"value": 0.5}}
    tables = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        tables.append(values(fit(spec, trial(rng, 200).assign(y=rng.standard_normal(200))))[3:])
    gains = pd.concat(tables)
    assert ((gains.lower > 0) | (gains.upper < 0)).mean() <= 0.07
    assert (gains.value**2).mean() < (gains.std_error**2).mean()  # the true gains are 0


def test_a_well_determined_rule_is_charged_little_for_instability():
    rng = np.random.default_rng(0)
    frame = trial(rng, 4000)
    frame["y"] = frame.a * frame.x + rng.standard_normal(4000)
    gain = values(fit(RULE | SHORT, frame, covariates=["x"])).loc["the rule less none"]
    assert near(gain, 1 / np.sqrt(2 * np.pi), "value")
    # For the true rule, the variance is that of max(x, 0), and 4 on the half that is treated.
    known_rule = np.sqrt((0.5 - 1 / (2 * np.pi) + 2) / 4000)
    assert gain.std_error == pytest.approx(known_rule, rel=0.07)


@pytest.mark.parametrize("keys", [{}, {"initial": "ridge"}, {"penalty": "lasso"}], ids=str)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_names_of_arms_and_levels_do_not_matter(family, keys):
    rng = np.random.default_rng(0)
    frame = trial(rng, 600)
    frame["site"] = rng.choice(list("ABCD"), 600, p=[0.1, 0.2, 0.3, 0.4])
    eta = 0.3 * frame.x + frame.a * (0.5 * frame.x + 1.5 * (frame.site == "D") - 0.5)
    outcomes = {
        "gaussian": eta + rng.standard_normal(600),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": (rng.logistic(size=600) < 2 * eta).astype(int),
    }
    frame["y"] = outcomes[family]
    renamed = frame.assign(a=1 - frame.a, site=frame.site.replace("A", "Z"))
    spec = RULE | SHORT | keys | {"family": family, "covariates": ["x", "site"]}
    first, second = fit(spec, frame), fit(spec, renamed)
    assert "site" in first.selected
    assert list(part(first).index) != list(part(second).index)
    np.testing.assert_allclose(first.path.dric, second.path.dric, rtol=1e-5)
    np.testing.assert_allclose(
        first.predict(frame).effect, -second.predict(renamed).effect, atol=1e-5
    )


def test_the_printed_rule_decides_as_predict_does():
    rng = np.random.default_rng(0)
    frame = trial(rng, 1000).assign(year=rng.uniform(2000, 2020, 1000))
    frame["square"] = frame.year**2
    frame["y"] = frame.a * (1 - ((frame.year - 2010) / 5) ** 2) + rng.standard_normal(1000)
    fitted = fit(RULE, frame, covariates=["year", "square"], penalty="none")
    condition = fitted.summary["rule"].removeprefix("treat if ")
    predicted = fitted.predict(frame)
    assert (frame.eval(condition) == predicted.recommended).all()
    np.testing.assert_allclose(
        frame.eval(condition.removesuffix(" > 0")), predicted.effect, atol=0.01
    )


def uneven_randomization(n=8000, seed=0):
    """The effect is −0.5 where half are treated, and 1 in the half of rows where a tenth are."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(n) // 4, "z": rng.integers(2, size=n)})
    frame["p"] = np.where(frame.z == 1, 0.1, 0.5)
    frame["a"] = (rng.random(n) < frame.p).astype(int)
    frame["y"] = frame.a * (1.5 * frame.z - 0.5) + rng.standard_normal(n)
    return frame, RULE | {"id": "id", "covariates": ["z"], "modifiers": []}


@pytest.mark.parametrize("propensity", [{}, {"column": "p"}], ids=str)
def test_the_estimand_says_whom_the_effect_is_averaged_over(propensity):
    frame, spec = uneven_randomization()
    spec["propensity"] = propensity
    assert near(table(fit(spec, frame)).loc["a"], (0.09 - 0.5 * 0.25) / (0.09 + 0.25))
    population = fit(spec, frame, estimand="population")
    assert near(table(population).loc["a"], 0.25)
    assert not warned(population, "out of balance")


@pytest.fixture
def set_aside(monkeypatch):
    """Rows whose known propensity is under ½ are treated as having had no choice."""

    def undecided(self):
        return self.block.panel.roles["propensity.column"] < 0.5

    monkeypatch.setattr(NuisanceRows, "undecided", property(undecided))


@pytest.mark.usefixtures("set_aside")
@pytest.mark.parametrize("estimand", ["overlap", "population"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_rows_without_a_choice_of_treatment_count_for_nothing(family, estimand):
    rng = np.random.default_rng(0)
    frame = trial(rng, 400).assign(y=rng.integers(2, size=400), p=0.5, id=range(400))
    frame.loc[:49, "p"] = 0.25
    spec = RULE | {"family": family, "estimand": estimand, "covariates": ["x"], "penalty": "none"}
    spec |= {"id": "id", "propensity": {"column": "p"}, "folds": 2}
    fitted = fit(spec, frame)
    columns = ["estimate", "std_error"]
    expected = table(fit(spec, frame[50:]))
    np.testing.assert_allclose(table(fitted)[columns], expected[columns], rtol=1e-5)
    changed = fit(spec, frame.assign(y=frame.y.mask(frame.index < 50, 1)))
    np.testing.assert_allclose(values(changed).value, values(fitted).value, rtol=1e-5)


@pytest.mark.usefixtures("set_aside")
@pytest.mark.parametrize("keys", [{}, {"penalty": "none", "initial": "a-learning"}], ids=str)
@pytest.mark.parametrize("closed", ["A", "BC"])
@pytest.mark.exact
def test_a_site_that_is_wholly_set_aside_is_as_good_as_absent(closed, keys):
    rng = np.random.default_rng(0)
    frame = trial(rng, 800).assign(site=rng.choice(list("ABCDE"), 800))
    frame["y"] = rng.poisson(np.exp(frame.a * frame.x / 2 + (frame.site == "D")))
    frame["p"] = np.where(frame.site.isin(list(closed)), 0.25, 0.5)
    spec = RULE | SHORT | keys | {"family": "poisson", "propensity": {"column": "p"}}
    spec |= {"covariates": ["x", "site"], "modifiers": ["x"]}
    fitted, without = fit(spec, frame), fit(spec, frame[frame.p == 0.5])
    assert not warned(fitted, "ridge")
    assert "value" in fitted.summary
    for method in ("sandwich", "onestep-full"):
        found, expected = (table(f, method)[["estimate", "std_error"]] for f in (fitted, without))
        np.testing.assert_allclose(found[:2], expected[:2], atol=5e-3)
