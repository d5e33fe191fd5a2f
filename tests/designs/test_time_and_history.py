"""Time and earlier treatments can confound, or hide a start, in ways that no covariate shows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pgest
from kit import PANEL, fit, part, table
from study_designs import (
    INITIATION,
    MSM,
    POINT,
    assert_finds,
    chosen_once,
    draw,
    long,
    never_stops,
    sequential,
    starters,
    warned,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def visits(n, count=6):
    return np.tile(np.arange(float(count)), (n, 1))


def test_a_modifiers_own_drift_is_no_effect_modification(rng, tmp_path):
    frame = chosen_once(rng, 3000, 6).assign(v=lambda f: f.id % 2)
    frame["y"] += 0.5 * frame.v * frame.time - 1.5 * frame.x
    spec = MSM | {"covariates": ["x"], "modifiers": ["v"]}
    fitted = fit(spec, frame)
    assert_finds(fitted, "a:v", 0, 0.08)
    assert part(fit(spec, frame, modifier_trends=False))["a:v"] > 0.1
    fitted.save(tmp_path / "out")
    stored = pgest.load(tmp_path / "out").infer("sandwich", data=frame)
    pd.testing.assert_frame_equal(stored, fitted.inference["sandwich"])


def test_a_drift_is_modelled_or_warned_of_before_it_passes_for_modification(rng):
    v, x, noise = rng.integers(2, size=(600, 1)), *rng.standard_normal((2, 600, 5))
    a = draw(0.4 * x, rng)
    told = []
    for drift in np.linspace(0, 0.4, 21):
        y = 0.5 * a.cumsum(axis=1) + x + drift * v * np.arange(5) + noise
        frame = long(a=a, x=x, y=y, v=v * np.ones_like(a))
        fitted = fit(MSM | {"covariates": ["x"], "modifiers": ["v"]}, frame)
        is_modelled = any("trend of its own" in note for note in fitted.summary["notes"])
        told.append(2 * is_modelled + ("modifier-trend" in fitted.warning_codes))
    assert told[-1] == 2
    assert 1 in told
    assert 3 not in told


@pytest.mark.exact
def test_a_drug_that_is_launched_during_a_study_is_not_credited_with_the_period(rng):
    times = rng.integers(6, size=(4000, 1)) + np.arange(4)
    x = rng.standard_normal(times.shape)
    a = draw(np.where(times < 4, -np.inf, 0.4 * x), rng)
    y = 0.5 * a.cumsum(axis=1) + x + 0.3 * times + rng.standard_normal(a.shape)
    assert_finds(fit(MSM | {"covariates": ["x"]}, long(a=a, x=x, y=y, time=times)), "a", 0.5, 0.08)


@pytest.mark.parametrize("most", [1, 2])
def test_nobody_gets_more_than_the_full_course(rng, most):
    x = rng.standard_normal((8000, 1)) + 0.5 * rng.standard_normal((8000, 5))
    a = draw(-1 + 0.4 * x, rng)
    a *= a.cumsum(axis=1) <= most
    frame = long(a=a, x=x, y=0.5 * a.cumsum(axis=1) + x + rng.standard_normal(a.shape))
    assert_finds(fit(MSM | {"covariates": ["x"]}, frame), "a", 0.5, 0.1)


def test_a_known_probability_may_be_certain_where_there_is_no_choice(rng):
    frame = sequential(rng, 4000, never_stops)
    last = frame.groupby("id").a.shift(fill_value=0)
    frame["p"] = expit(never_stops(None, frame.l, last))
    spec = MSM | {"covariates": ["l"], "propensity": {"column": "p"}}
    assert_finds(fit(spec, frame), "a", 0.5, 0.1)
    with pytest.raises(pgest.InputError, match="strictly between"):
        fit(spec, frame.assign(p=1 - frame.p))
    with pytest.raises(pgest.EstimationError, match="predicted perfectly by 'p'"):
        fit(spec, frame.assign(p=frame.p.where(frame.l < 1, frame.a)))


def test_a_visit_with_no_events_compares_nothing(rng):
    frame = sequential(rng, 1000, lambda visit, level, last: 0.3 * level)
    frame["y"] = (frame.y > 2) * (frame.time > 0) * 1
    spec = MSM | {"covariates": ["l"], "family": "binomial"}
    nearly = frame.assign(y=frame.y.mask(frame.index == 0, 1))
    assert part(fit(spec, frame))["a"] == pytest.approx(part(fit(spec, nearly))["a"], abs=0.005)


def test_skipped_visits_are_seen_in_real_dates(rng):
    frame = sequential(rng, 500, never_stops, visits=6)
    frame["time"] = 30 * frame.time + rng.integers(-3, 4, len(frame))
    spec = MSM | {"covariates": ["l"]}
    assert not warned(fit(spec, frame), "skip a visit")
    assert warned(fit(spec, frame[rng.random(len(frame)) > 0.2]), "skip a visit")


@pytest.mark.parametrize("model", ["snmm", "msm", "initiation"])
def test_a_last_visit_that_is_not_in_yet_is_no_dropout_model(rng, model):
    frame = starters(rng, 500, visits(500))
    spec = PANEL | {"model": model, "covariates": ["x"], "penalty": "none", "modifiers": []}
    spec |= {"propensity": {"column": "p"}} | ({"stabilize": False} if model == "msm" else {})
    frame["p"] = np.maximum(expit(-1.5 + frame.x / 2), frame.groupby("id").a.shift(fill_value=0))
    pending = frame.assign(y=frame.y.where(frame.time < 5))
    fitted = fit(spec, pending, censoring={"covariates": ["x"]})
    assert warned(fitted, "every outcome is missing")
    assert part(fitted)["a"] == pytest.approx(part(fit(spec, pending.dropna()))["a"])
    with pytest.raises(pgest.InputError, match="all count as censored"):
        fit(spec, frame.assign(y=frame.y.where(frame.time % 2 == 1)), censoring={"covariates": []})


def test_a_censoring_model_is_told_of_dropout_that_differs_by_arm(rng):
    x = rng.standard_normal(4000)
    a = draw(0.5 * x, rng)
    y = np.where(draw(-1.5 + 0.7 * x * (2 * a - 1), rng), np.nan, x + a + rng.normal(size=4000))
    frame, spec = pd.DataFrame({"x": x, "a": a, "y": y}), POINT | {"covariates": ["x"]}
    assert warned(fit(spec, frame, model="msm", censoring={"covariates": ["a", "x"]}), "Add a*x")
    mended = fit(spec, frame, model="msm", censoring={"covariates": ["a*x"]})
    assert mended.warnings == []
    assert_finds(mended, "a", 1, 0.15)


@pytest.mark.parametrize("propensity", [{}, {"value": 0.5}], ids=str)
def test_a_covariate_that_a_fixed_treatment_moves_is_warned_of(rng, propensity):
    a = rng.integers(2, size=(1000, 1)) * np.ones(4)
    frame = long(a=a, y=a + rng.standard_normal((1000, 1)) + rng.standard_normal(a.shape))
    spec = PANEL | {"covariates": ["lag(y, fill=0)"], "propensity": propensity}
    assert warned(fit(spec, frame), "If treatment moves it")


def test_an_effect_that_levels_off_is_noticed(rng):
    frame, spec = starters(rng, 3000, visits(3000)), INITIATION | {"covariates": ["x"]}
    assert fit(spec, frame).warnings == []
    since = (frame.groupby("id").a.cumsum() - 1).clip(lower=0)
    frame["y"] += np.minimum(since, 1) - since
    assert warned(fit(spec, frame), "not proportional to the time since the start")
    assert_finds(fit(spec, frame, horizon=1), "Average effect", 1, 0.2)


def test_starts_that_came_before_their_row_are_suspected(rng):
    frame, spec = starters(rng, 3000, visits(3000)), INITIATION | {"covariates": ["x"]}
    assert warned(fit(spec, frame[frame.time >= frame.id % 4]), "who enter late")
    attended = (rng.random(len(frame)) > 0.25) | (frame.time == 0)
    assert warned(fit(spec, frame[attended]), "after a skipped visit")


def test_visits_whose_timing_follows_treatment_are_warned_of(rng):
    frame = starters(rng, 1000, visits(1000))
    waits = (2 - frame.a).groupby(frame.id).shift(fill_value=0)
    frame["time"] = waits.groupby(frame.id).cumsum()
    assert warned(fit(INITIATION | {"covariates": ["x"]}, frame), "seen again sooner")


def test_initiation_needs_no_covariate_after_the_start_and_no_origin_near_zero(rng):
    frame, spec = starters(rng, 1000, visits(1000)), INITIATION | {"covariates": ["x"]}
    expected = table(fit(spec, frame)).estimate.to_numpy()[3:]
    blank = frame.assign(x=frame.x.where(frame.groupby("id").a.cumsum() < 2))
    for other in (blank, *(frame.assign(time=frame.time + t) for t in (100, 1990, 2010, 2020))):
        np.testing.assert_allclose(table(fit(spec, other)).estimate[3:], expected, rtol=1e-3)
