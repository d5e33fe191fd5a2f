"""Imputation and regimes in studies where a simpler treatment of the gaps is biased."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pgest
from kit import PANEL, fit, part, table

IMPUTE = {"missing": "impute", "imputations": 2, "penalty": "none"}
REGIME = PANEL | {"model": "regime", "covariates": ["x"], "penalty": "none", "folds": 2}
POINT = {"treatment": "a", "outcome": "y", "modifiers": []}


def stages(*each, **shared):
    frames = [pd.DataFrame(own | shared).assign(time=j + 1) for j, own in enumerate(each)]
    return pd.concat(frames).reset_index(names="id")


def with_gaps(values, rng):
    return np.where(rng.random(len(values)) < 0.4, np.nan, values)


@pytest.mark.parametrize("keys", [{}, {"model": "snmm", "outcome_at": "last", "by_time": True}])
def test_a_baseline_modifier_of_one_of_several_treatments(keys):
    rng = np.random.default_rng(1)
    x, (first, second) = rng.normal(size=4000), rng.integers(0, 2, (2, 4000))
    y = x + first * (0.5 + 1.5 * x) + 0.5 * second + rng.normal(size=4000)
    frame = stages({"a": first}, {"a": second}, x=with_gaps(x, rng), y=y)
    assert part(fit(REGIME | IMPUTE | keys, frame)).iloc[1] == pytest.approx(1.5, abs=0.12)


def test_those_to_whom_a_stage_is_closed_do_not_pass_for_its_untreated():
    rng, n = np.random.default_rng(1), 8000
    (early, late, noise), (first, second) = rng.normal(size=(3, n)), rng.integers(0, 2, (2, n))
    is_open = 1 * (rng.random(n) > expit(first - 0.5))
    y = early + first * (0.5 + early) + is_open * (late + second * (0.3 + late) - 3) + noise
    later = {"x": np.where(is_open, late, np.nan), "a": second * is_open, "open": is_open}
    frame = stages({"x": (seen := with_gaps(early, rng)), "a": first, "open": 1}, later, y=y)
    own = {2: {"covariates": ["x", "lag(x)", "lag(a)"]}}
    fitted = fit(REGIME | IMPUTE, frame, availability="open", stages=own)
    found = part(fitted)[["a[stage 2]", "a[stage 2]:x", "a[stage 2]:lag(a)"]]
    assert found.tolist() == pytest.approx([0.3, 1, 0], abs=0.15)
    assert fitted.summary["imputation"]["missing"][0]["missing"] == np.isnan(seen).sum()


@pytest.mark.parametrize("terms", [["z", "I(z**2)"], ["ns(z, df=4)"], ["z*site"]])
def test_the_imputation_knows_the_curves_of_complete_covariates(terms):
    rng, n = np.random.default_rng(1), 12_000
    (x, z, noise), site = rng.normal(size=(3, n)), rng.choice(["east", "west"], n)
    a = rng.binomial(1, expit(x))
    curve = np.where(site == "east", 2, -2) * z if "site" in terms[0] else z**2
    frame = pd.DataFrame({"x": with_gaps(x, rng), "z": z, "site": site, "a": a})
    found = fit(POINT | IMPUTE, frame.assign(y=x + curve + a + noise), covariates=["x", *terms])
    assert part(found)["a"] == pytest.approx(1, abs=0.07)


def test_counts_are_read_as_rates():
    rng, n = np.random.default_rng(1), 12_000
    x, years = rng.normal(size=n), rng.uniform(1, 15, n)
    a = rng.binomial(1, expit(x))
    y = rng.poisson(years * np.exp(0.6 * x - 0.3 * a))
    frame = pd.DataFrame({"x": with_gaps(x, rng), "a": a, "years": years, "y": y})
    spec = POINT | IMPUTE | {"covariates": ["x"], "link": "log", "exposure": "years"}
    whole = part(fit(spec, frame.assign(x=x)))["a"]
    assert part(fit(spec, frame))["a"] == pytest.approx(whole, abs=0.022)


@pytest.mark.exact
def test_a_pooled_regime_predicts_the_mean_of_its_imputations():
    rng = np.random.default_rng(1)
    x, a = rng.normal(size=(2, 200)), rng.integers(0, 2, (2, 200))
    y = (a * (0.2 + 2 * x)).sum(axis=0) + rng.normal(size=200)
    drawn = x + rng.normal(size=(3, 2, 200))
    sets = [stages({"x": u, "a": a[0]}, {"x": v, "a": a[1]}, y=y) for u, v in drawn]
    new = pd.DataFrame({"id": 1, "time": [1, 2], "x": 1.5})
    expected = np.mean([fit(REGIME, one).predict(new).effect for one in sets], axis=0)
    stacked = pd.concat(one.assign(m=m + 1) for m, one in enumerate(sets))
    pooled = fit(REGIME, stacked, imputed="m")
    assert pooled.predict(new).effect.tolist() == pytest.approx(expected)
    assert f"if {part(pooled)['a[stage 2]']:.4g}"[:-1] in pooled.summary["rules"]["2"]


@pytest.fixture(scope="module")
def smart():
    """Three stages, of which responders skip the second."""
    rng, n = np.random.default_rng(1), 600
    x, a = rng.normal(size=(3, n)), rng.integers(0, 2, (3, n))
    is_open = 1 * (rng.random(n) > expit(2 * a[0] - 1))
    each = [{"x": x[j], "a": a[j], "open": is_open if j == 1 else 1} for j in range(3)]
    return stages(*each, y=rng.normal(size=n) - 3 * is_open + a[2] * x[2])


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_those_who_skipped_a_stage_are_never_dropped_for_its_lag(smart, missing):
    spec = REGIME | {"covariates": ["x", "lag(a)"], "missing": missing, "availability": "open"}
    for frame in (smart.assign(a=smart.a.where(smart.open == 1)), smart[smart.open == 1]):
        with pytest.raises(pgest.InputError, match="stage before was not open"):
            fit(spec, frame)


def test_a_skipped_stage_among_scattered_times_is_warned_of(smart):
    dated = smart.assign(time=smart.id + 56 * smart.time)
    assert "stage-skipped" in fit(REGIME, dated[dated.open == 1]).warning_codes
    early = dated[(smart.time < 3) | (dated.id % 3 > 0)]
    assert "stage-skipped" not in fit(REGIME, early).warning_codes


def test_dropouts_who_may_have_finished_are_warned_of(smart):
    frame = smart[smart.time < 3].assign(y=lambda f: f.y.mask(f.id % 4 == 0))
    spec = REGIME | {"censoring": {"covariates": ["x"]}}
    assert "dropout-or-finished" in fit(spec, frame[frame.open == 1]).warning_codes
    assert "dropout-or-finished" not in fit(spec, frame, availability="open").warning_codes


def test_a_known_probability_of_zero_gets_no_advice(smart):
    frame = smart.assign(open=smart.open | (smart.id % 2))
    frame = frame.assign(a=frame.a * frame.open, p=frame.open / 2)
    advice = fit(REGIME, frame, propensity={"column": "p"}).predict(frame)
    assert (advice.recommended.isna() == (frame.open == 0).to_numpy()).all()


def test_a_stage_with_no_outcome_adds_nothing_to_the_sum(smart):
    first = smart.time == 1
    empty, zero = (smart.assign(y=smart.y.mask(first, value)) for value in (np.nan, 0))
    pd.testing.assert_frame_equal(*(table(fit(REGIME, f, outcome_at="sum")) for f in (empty, zero)))
