"""A result answers the question that its row names, or the layout is refused."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

import pgest
from kit import (
    PANEL,
    SPEC,
    by_subject,
    command,
    fit,
    numerical_sandwich,
    ones_and,
    panel,
    part,
    simulated,
)
from study_designs import (
    INITIATION,
    MSM,
    POINT,
    assert_finds,
    chosen_once,
    draw,
    long,
    row_of,
    starters,
    unequal_chances,
    warned,
)

POPULATION = "Population average effect"


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def headline(fitted, folder, capfd):
    fitted.save(folder)
    assert command(capfd, "report", folder).status == 0
    page = (folder / "report.html").read_text()
    return html.unescape(re.search(r'class="finding">(.*?)</p>', page)[1])


@pytest.mark.parametrize("propensity", [{}, {"column": "p"}], ids=str)
@pytest.mark.parametrize("model", ["snmm", "rule"])
def test_the_population_average_stands_beside_the_overlap_one(rng, model, propensity):
    spec = PANEL | {"model": model, "covariates": ["z"], "modifiers": [], "propensity": propensity}
    frame = unequal_chances(rng, 2000, visits=10)
    fitted = fit(spec, frame)
    assert_finds(fitted, "Average effect", (0.25 * -0.5 + 0.09) / 0.34, 0.08)
    assert_finds(fitted, POPULATION, 0.25, 0.08)
    assert warned(fitted, "differs by more than chance")
    weighted = fit(spec, frame, estimand="population")
    assert_finds(weighted, "Average effect", 0.25, 0.08)
    assert not warned(weighted, "differs by more than chance")
    assert not warned(fit(spec, frame, modifiers=["z"]), "differs by more than chance")


@pytest.mark.exact
@pytest.mark.parametrize("estimand", ["overlap", "population"])
def test_the_population_average_matches_a_numerical_stacking(rng, estimand):
    frame = panel(2000, 3)
    frame["w"] = 1 + frame.id % 3
    frame.loc[rng.logistic(size=len(frame)) < -2.5 + frame.a + 0.5 * frame.x1, "y"] = np.nan
    gone = frame.y.isna()
    frame = frame[gone.groupby(frame.id).cumsum() == gone].reset_index(drop=True)
    keys = {"covariates": ["x1", "x2"], "modifiers": ["x1"], "penalty": "none", "weights": "w"}
    fitted = fit(PANEL | keys, frame, censoring={"covariates": ["a", "x1"]}, estimand=estimand)
    h, g = ones_and(frame, ["x1", "x2"]), ones_and(frame, ["a", "x1"])
    a, seen, y = frame.a.to_numpy(), frame.y.notna().to_numpy(), frame.y.fillna(0).to_numpy()

    def scores(every):
        mean, psi, delta, beta, gamma = np.split(every, [1, 3, 6, 9])
        p, stay, blip = expit(h @ beta), expit(g @ gamma), h[:, :2] @ psi
        kept = seen / pd.Series(stay).groupby(frame.id).cumprod().to_numpy()
        e, inverse = y - a * blip - h @ delta, (a - p) / (p * (1 - p))
        r = inverse if estimand == "population" else a - p
        own = [kept * (blip + inverse * e - mean), h[:, :2].T * r * kept * e, h.T * kept * e]
        columns = np.vstack([*own, h.T * (a - p), g.T * (seen - stay)])
        return by_subject((columns * frame.w.to_numpy()).T, frame.id)

    row = row_of(fitted, POPULATION)
    parts = [part(fitted, name) for name in ("blip", "treatment_free", "propensity", "censoring")]
    estimate = np.concatenate([[row.estimate], *parts])
    assert abs(scores(estimate).mean(axis=0)).max() < 1e-6
    errors = np.sqrt(np.diag(numerical_sandwich(scores, estimate)))
    found = [row.std_error, *fitted.infer("sandwich", small_sample="none").std_error]
    np.testing.assert_allclose(found, errors[:3], rtol=1e-5)


@pytest.mark.parametrize("model", ["snmm", "rule", "msm"])
def test_the_population_interval_includes_the_sampling_of_the_modifiers(rng, model):
    v = rng.standard_normal((200, 1))
    a = draw(np.zeros((200, 20)), rng)
    dose = a.cumsum(axis=1) if model == "msm" else a
    frame = long(a=a, v=v, y=dose * (1 + 2 * v) + rng.standard_normal(a.shape))
    fitted = fit(PANEL, frame, model=model, covariates=[], modifiers=["v"], penalty="none")
    # The mean of 1 + 2v over 200 subjects varies far more than the noise lets the fit vary.
    assert row_of(fitted, POPULATION).std_error == pytest.approx(2 * v.std() / 200**0.5, rel=0.07)
    assert row_of(fitted, "Average effect").std_error < 0.04
    assert "fixed" in fitted.summary["estimand"]


@pytest.mark.parametrize("visits", [1, 3])
def test_a_baseline_term_does_not_change_whom_msm_averages_over(rng, visits):
    v = 1.0 * (rng.random((20_000, 1)) < 0.3)
    a = draw(logit(np.where(v, 0.5, 0.05)), rng) * np.ones(visits)
    y = v + 3 * a.cumsum(axis=1) * v + rng.standard_normal(a.shape)
    fitted = fit(MSM, long(a=a, v=v, y=y), covariates=["v"], baseline=["v"])
    assert_finds(fitted, "a", 0.9, 0.15)
    assert_finds(fitted, POPULATION, 0.9, 0.15)


def test_an_arms_mean_includes_the_sampling_of_the_baseline_terms(rng):
    v = rng.standard_normal((2000, 1))
    a = draw(0 * v, rng)
    frame = long(a=a, v=v, y=a + 3 * v + rng.standard_normal(v.shape))
    fitted = fit(POINT, frame, model="msm", covariates=["v"], baseline=["v"])
    assert row_of(fitted, "mean[1]").std_error == pytest.approx((11 / 2000) ** 0.5, rel=0.05)


@pytest.mark.parametrize("step", ["auto", "visit", 30])
def test_a_horizon_is_in_time_when_visits_are_irregular(rng, step):
    times = 30.0 * np.arange(8) + rng.integers(-3, 4, (3000, 8)) * (np.arange(8) > 0)
    frame = starters(rng, 3000, times, per=30)
    time = {"column": "time", "step": step}
    fitted = fit(INITIATION, frame, covariates=["x"], horizon=90, degree=1, time=time)
    assert_finds(fitted, "Average effect", 3, 0.25)
    assert "after 90 units of time" in fitted.summary["estimand"]
    assert fitted.warnings == []


@pytest.mark.parametrize("model", ["snmm", "rule", "initiation"])
def test_a_final_outcome_copied_to_each_row_is_refused(rng, model):
    x = rng.standard_normal((500, 1))
    first = draw(0 * x, rng)
    second = draw(-1.5 + 3 * first, rng)
    y = x - 0.3 * first + second + rng.standard_normal(x.shape)
    frame = long(a=np.hstack([first, second]), x=x, y=y)
    with pytest.raises(pgest.InputError, match="same on every row.*model: msm"):
        fit(PANEL, frame, model=model, covariates=["x"])


def survival(rng, n=4000):
    """Being on treatment halves the hazard."""
    level = rng.standard_normal((n, 6))
    a = draw(0.4 * level, rng)
    y = 1.0 * (rng.random(a.shape) < 0.15 * 0.5**a)
    frame = long(a=a, l=level, y=y)
    return frame[frame.groupby("id").y.cumsum() == frame.y]


def test_survival_data_are_said_to_be_that_and_give_the_hazard_ratio(rng):
    frame, spec = survival(rng), MSM | {"covariates": ["l"], "family": "poisson"}
    assert warned(fit(spec, frame), "these are survival data")
    fitted = fit(spec, frame, effect_of="current")
    assert_finds(fitted, "a", np.log(0.5), 0.15)
    assert "on the hazard" in fitted.summary["estimand"]
    assert fitted.warnings == []
    with pytest.raises(pgest.InputError, match="ends at the event"):
        fit(spec, frame.assign(y=frame.groupby("id").y.transform("max")))


@pytest.mark.parametrize("form", ["current", "ever"])
def test_an_effect_that_does_not_accumulate_is_noticed(rng, form):
    level = rng.standard_normal((1500, 5))
    a = draw(-0.5 + 0.3 * level, rng)
    acting = a if form == "current" else a.cumsum(axis=1) > 0
    frame = long(a=a, l=level, y=acting + level + rng.standard_normal(a.shape))
    assert warned(fit(MSM, frame, covariates=["l"]), f"The data agree with effect_of: {form}.")
    fitted = fit(MSM, frame, covariates=["l"], effect_of=form)
    assert_finds(fitted, "a", 1, 0.2)
    assert fitted.warnings == []


def test_skipped_visits_and_unequal_follow_up_are_warned_of(rng):
    frame = chosen_once(rng, 400)
    skipped = frame[(frame.time != 1) | (frame.id % 4 > 0)]
    assert warned(fit(MSM, skipped, covariates=["x"]), "100 subjects skip a visit")
    shorter = frame[frame.time <= 1 + frame.id % 3]
    assert warned(fit(MSM, shorter, covariates=["x"], outcome_at="last"), "after 2 to 4 visits")


def test_a_start_times_row_averages_over_those_who_could_start(rng):
    frame = starters(rng, 4000, np.ones((4000, 1)) * np.arange(6))
    since = frame.groupby("id").a.cumsum() - frame.a
    frame["m"] = rng.standard_normal(len(frame)) + 5 * since
    at_start = frame.m.where(since == 0).groupby(frame.id).ffill()
    frame["y"] += 0.5 * at_start * since
    fitted = fit(INITIATION, frame, covariates=["x"], modifiers=["m"], degree=1, starts=[2])
    assert_finds(fitted, "duration 1 from time=2", 1, 0.15)


@pytest.mark.parametrize("keys", [{"duration": 40}, {"starts": [1, 30]}], ids=str)
def test_a_duration_or_start_far_outside_the_data_is_warned_of(rng, keys):
    frame = starters(rng, 500, np.ones((500, 1)) * np.arange(6))
    assert warned(fit(INITIATION | keys, frame, covariates=["x"]), "extrapolation")


def test_a_weighted_contrast_is_not_read_as_an_effect(rng, tmp_path, capfd):
    a, x = rng.integers(3, size=(3000, 1)), rng.standard_normal((3000, 1))
    frame = long(a=a, x=x, y=(a > 0) + x + 0.3 * rng.standard_normal(a.shape))
    fitted = fit(POINT, frame, model="sparse-ipw", covariates=["x"], contrast=[-2, 1, 1])
    lead = headline(fitted, tmp_path, capfd)
    assert re.search(r"contrast -2·\(a = 0\) \+1·\(a = 1\) \+1·\(a = 2\) .* at (1\.9|2\.0)", lead)
    assert "raise" not in lead


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "rule", "modifiers": []},
        {"model": "msm", "baseline": ["x"]},
        {"model": "sparse-ipw"},
    ],
    ids=str,
)
def test_the_reports_average_is_the_marginal_odds_ratio(rng, tmp_path, capfd, keys):
    x = 2 * rng.standard_normal((30_000, 1))
    a = draw(0.2 * x, rng)
    fitted = fit(
        POINT | keys, long(a=a, x=x, y=draw(a + 1.5 * x, rng)), covariates=["x"], family="binomial"
    )
    marginal = logit(expit(1 + 1.5 * x).mean()) - logit(expit(1.5 * x).mean())
    assert_finds(fitted, POPULATION, marginal, 0.07)
    assert_finds(fitted, "Average effect", 1, 0.15)
    said = re.search(
        r"odds of y by ([\d.]+) .* conditional one, .*? is (\d\.\d+)",
        headline(fitted, tmp_path, capfd),
    )
    np.testing.assert_allclose(np.log([float(said[1]), float(said[2])]), [marginal, 1], atol=0.15)


@pytest.mark.parametrize("model", ["snmm", "rule"])
def test_the_recommendation_is_the_fitted_models_under_every_method(model):
    frame = panel(60, slopes=(0, 0), width=10)
    fitted = fit(
        SPEC, frame, model=model, covariates=[f"x{j + 1}" for j in range(10)], **{"lambda": [99]}
    )
    by_onestep = fitted.predict(frame, "onestep-full")
    assert (by_onestep.effect < 0).any()
    assert (by_onestep.recommended == 1).all()


@pytest.mark.parametrize(
    "design", ["jaman-estimation", "bian", "ninomiya-logit", "lok", "initiation"]
)
def test_every_result_states_its_estimand(design, tmp_path, capfd):
    frame, spec, _ = simulated(design, n=400)
    fitted = fit(spec, frame)
    said = fitted.summary["estimand"]
    assert re.search(r"effect of .* as a (difference|log)", said)
    assert fitted.inference["sandwich"].attrs["estimand"] == said
    headline(fitted, tmp_path, capfd)
    assert said in html.unescape((tmp_path / "report.html").read_text())


def test_the_population_estimand_is_weighted_least_squares_in_a_trial(rng):
    frame = unequal_chances(rng, 300, visits=4).assign(x=lambda f: rng.standard_normal(len(f)))
    keys = {"covariates": [], "modifiers": [], "propensity": {"column": "p"}}
    found = part(fit(PANEL | keys, frame, estimand="population"))["a"]
    weights = np.where(frame.a, 1 / frame.p, 1 / (1 - frame.p))
    expected = sm.WLS(frame.y, ones_and(frame, ["a"]), weights).fit().params.iloc[1]
    assert found == pytest.approx(expected, abs=0.02)
    with pytest.raises(pgest.InputError, match="correlation: independence"):
        fit(PANEL | keys, frame, estimand="population", correlation="ar1")
