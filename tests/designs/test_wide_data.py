"""Real data have corners that inform nothing. Those are counted, and the rest is fitted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pgest
from kit import PANEL, fit, ones_and, part
from study_designs import INITIATION, POINT, assert_finds, draw, long, row_of, starters, warned

MODELS = ["snmm", "rule", "sparse-ipw", "msm"]
POPULATION = "Population average effect"


def registry(rng, n=2000):
    """The effect is 1. Of the sites, 'e' has three subjects, all treated, and 'f' has one."""
    frame = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x", "u", "v"])
    frame["site"] = [*"eeef", *rng.choice(list("abcd"), n - 4)]
    frame["a"] = draw(0.5 * frame.x.to_numpy(), rng)
    frame.loc[:3, "a"] = [1, 1, 1, 0]
    frame["y"] = frame.x + (frame.site == "b") + frame.a + rng.standard_normal(n)
    return frame, POINT | {"covariates": ["x", "u", "v", "site"]}


@pytest.mark.parametrize("coding", ["factor", "rare reference", "indicators"])
@pytest.mark.parametrize("model", MODELS)
def test_rare_levels_are_counted_and_the_rest_is_fitted(model, coding):
    frame, spec = registry(np.random.default_rng(0))
    if coding == "rare reference":
        frame["site"] = frame.site.replace("e", "_")
    elif coding == "indicators":
        frame = pd.get_dummies(frame, drop_first=True, dtype=float)
        spec["covariates"] = list(frame.drop(columns=["a", "y"]))
    fitted = fit(spec, frame, model=model)
    assert_finds(fitted, POPULATION, 1, 0.2)
    assert warned(fitted, "4 of 2,000 rows" if model in ("snmm", "rule") else "There are 2,")
    for method in {"snmm": ["upos", "simultaneous"]}.get(model, ["sandwich"]):
        assert np.isfinite(fitted.infer(method).attrs["summaries"][0]["lower"])
    assert fitted.predict(frame).effect.notna().all()


@pytest.mark.parametrize("model", ["snmm", "rule"])
def test_a_site_that_treats_everyone_is_as_good_as_absent(model):
    frame, spec = registry(np.random.default_rng(0))
    frame = frame[4:].assign(a=lambda f: f.a.where(f.site != "d", 1))
    spec |= {"model": model, "modifiers": ["x"], "penalty": "none"}
    fitted, without = fit(spec, frame), fit(spec, frame[frame.site != "d"])
    assert warned(fitted, f"{(frame.site == 'd').sum()} of 1,996 rows were set aside")
    for name in ("a:x", "Average effect", POPULATION):
        found, expected = row_of(fitted, name), row_of(without, name)
        assert found.estimate == pytest.approx(expected.estimate, abs=expected.std_error / 5)
        assert found.std_error == pytest.approx(expected.std_error, rel=0.02)


@pytest.mark.parametrize("model", ["sparse-ipw", "msm"])
def test_a_weighted_estimator_refuses_a_large_site_that_treats_everyone(model):
    frame, spec = registry(np.random.default_rng(0))
    with pytest.raises(pgest.EstimationError, match=r"separation.*site"):
        fit(spec, frame.assign(a=frame.a.where(frame.site != "d", 1)), model=model)


@pytest.mark.parametrize("model", MODELS)
def test_two_terms_that_differ_in_a_few_subjects_do_not_stop_a_fit(model):
    frame, spec = registry(np.random.default_rng(0))
    frame["u"] = frame["v"] = 1 * (frame.index % 2)
    frame.loc[:3, ["u", "v"]] = [[1, 0], [1, 0], [1, 0], [0, 1]]
    fitted = fit(spec, frame, model=model, covariates=["x", "u", "v"])
    assert_finds(fitted, POPULATION, 1, 0.2)
    assert warned(fitted, "4 of 2,000 rows") or warned(fitted, "v beside other terms (4)")


@pytest.mark.parametrize("model", MODELS)
def test_data_with_no_overlap_are_refused(model):
    frame, spec = registry(np.random.default_rng(0))
    with pytest.raises(pgest.EstimationError, match="separation"):
        fit(spec, frame.assign(a=1 * (frame.x > 0)), model=model)


@pytest.mark.parametrize(
    "keys",
    [
        {"modifiers": ["time:sex"]},
        {"propensity": {"covariates": ["x", "C(time)"]}},
        {"covariates": ["x", "ns(time, df=3)"]},
    ],
    ids=str,
)
def test_initiation_takes_terms_in_time(keys):
    frame = starters(np.random.default_rng(0), 3000, np.tile(np.arange(6.0), (3000, 1)))
    fitted = fit(INITIATION | {"covariates": ["x"]} | keys, frame)
    assert_finds(fitted, "Average effect", 1, 0.15)


def test_initiation_takes_staggered_panels_of_two_rows():
    rng = np.random.default_rng(0)
    frame = starters(rng, 4000, rng.integers(5, size=(4000, 1)) + np.arange(2.0))
    assert_finds(fit(INITIATION | {"covariates": ["x"]}, frame), "Average effect", 1, 0.2)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("once", [True, False])
def test_sequential_weighting_fits_growth_curves(correlation, once):
    rng = np.random.default_rng(1)
    x, times = rng.standard_normal((400, 1)), np.arange(6)
    a = draw(0.5 * x + (0 if once else 0 * times), rng) * np.ones(6)
    y = x + 2 * rng.standard_normal(x.shape) + times + a + 0.3 * rng.standard_normal(a.shape)
    spec = PANEL | {"covariates": ["x", "time"], "modifiers": [], "correlation": correlation}
    frame = long(a=a, x=x, y=y)
    fitted = fit(spec, frame, weighting="sequential")
    reference = sm.OLS(frame.y, ones_and(frame, ["a", "x", "time"])).fit().params.iloc[1]
    assert part(fitted)["a"] == pytest.approx(reference if once else 1, abs=0.05)
    assert bool(warned(fitted, "weighting: full was used")) == once
    assert part(fit(fitted.summary["spec"], frame))["a"] == pytest.approx(part(fitted)["a"])


@pytest.mark.parametrize("name", ["_", "z"])
def test_a_large_site_that_treats_nearly_everyone_does_not_spoil_another(name):
    frame, spec = registry(np.random.default_rng(0))
    frame = frame[4:].replace({"site": {"d": name}})
    odd = frame.site == name
    treated = np.where(odd, odd.cumsum() > 4, frame.a)
    frame = frame.assign(y=frame.y - frame.a + treated * np.where(odd, -3, 1), a=1 * treated)
    fitted = fit(spec, frame, model="sparse-ipw")
    np.testing.assert_allclose(fitted.predict(frame[~odd]).effect.mean(), 1, atol=0.3)
    assert not warned(fitted, "set aside")
