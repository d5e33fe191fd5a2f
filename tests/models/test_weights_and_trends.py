"""Parts of the equations that equal weights, few visits or one order of terms would hide."""

import numpy as np
import pytest
import statsmodels.api as sm

from kit import PANEL, SPEC, fit, ones_and, panel, part

pytestmark = pytest.mark.exact


@pytest.mark.parametrize(
    ("trend", "visits", "degree"),
    [("none", 4, 0), ("linear", 4, 1), ("cubic", 6, 3), ("auto", 13, 3)],
)
def test_msm_is_least_squares_with_its_trend_and_sampling_weights(trend, visits, degree):
    frame = panel(60, visits).assign(w=lambda rows: 1 + rows.id % 3)
    frame["y"] += np.sin(frame.time)
    keys = {"model": "msm", "covariates": [], "propensity": {"value": 0.5}, "stabilize": False}
    fitted = fit(PANEL | keys, frame, weights="w", time_trend=trend)
    x = np.column_stack([frame.groupby("id").a.cumsum(), np.vander(frame.time, degree + 1)])
    expected = sm.WLS(frame.y, x, frame.w * 2.0**frame.time).fit().params
    assert part(fitted)["a"] == pytest.approx(expected.iloc[0], rel=1e-6)


def test_the_deviance_of_a_rule_is_under_the_overlap_weights():
    frame = panel(200, 1)
    fitted = fit(SPEC, frame, model="rule", penalty="none", dispersion=1.0, folds=2)
    h = ones_and(frame, SPEC["covariates"])
    weights = np.abs(frame.a - sm.Logit(frame.a, h).fit(disp=0).predict())
    deviance = sm.WLS(frame.y, np.hstack([h, h * frame[["a"]].to_numpy()]), weights).fit().ssr
    charge = np.log(np.log(200)) * np.log(10) * 10
    assert fitted.path.dric[0] == pytest.approx((deviance / weights.mean() + charge) / 200)


def test_the_order_of_the_modifiers_does_not_matter():
    spec = PANEL | {"covariates": ["x1", "x2"], "penalty": "none"}
    forward = part(fit(spec, panel(60)))
    backward = part(fit(spec, panel(60), modifiers=["x2", "x1"]))
    np.testing.assert_allclose(backward[forward.index], forward)


@pytest.mark.parametrize(
    ("penalty", "words"), [("scad", "ignore selection"), ("none", "chosen beforehand")]
)
def test_the_sandwich_says_whether_it_ignores_a_selection(penalty, words):
    assert words in fit(SPEC, panel(60), penalty=penalty).inference["sandwich"].attrs["meaning"]
