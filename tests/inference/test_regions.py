"""From a region to intervals, and from intervals to a table's rows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pgest
from kit import PANEL, fit, panel, part
from pgest.inference.hypotheses import adjust
from pgest.inference.regions import Band, Box, Draws, Normal, Region
from pgest.inference.support import Support

pytestmark = pytest.mark.exact
CENTER, COVARIANCE = np.array([1.0, -2.0]), np.array([[4.0, 1.0], [1.0, 1.0]])
ROWS = np.array([[1.0, 0], [0, -1], [1, 2]])
ESTIMATES, ERRORS = np.array([1.0, 2, -3]), np.sqrt([4.0, 1, 12])
WEAK = Support(np.eye(2)[1:], np.array([20.0]), np.array([0.1]), np.eye(2), True)
SPEC = PANEL | {"covariates": ["x1", "x2", "x3"], "propensity": {"value": 0.5}, "lambda": {"n": 5}}


def stored(region):
    return Region.from_json(json.loads(json.dumps(region.to_json(), default=np.ndarray.tolist)))


def test_a_stored_normal_region_has_t_intervals_and_a_terms_own_test():
    region = stored(Normal(CENTER, 0.9, COVARIANCE, 40, np.array([0.7, -1.5]), support=WEAK))
    dofs, z = np.array([40, 18, 29.2]), np.array([0.7, 1.5, 3 / ERRORS[2]])  # 20/0.8² − 2
    half = stats.t.ppf(0.95, dofs) * ERRORS
    expected = [ESTIMATES, ERRORS, ESTIMATES - half, ESTIMATES + half, 2 * stats.t.sf(z, dofs)]
    np.testing.assert_allclose(region.intervals(ROWS), expected)
    expected[-1] = np.full(3, np.nan)
    np.testing.assert_allclose(region.intervals(ROWS, tests=False), expected)


def test_a_combination_with_no_variance_has_no_test():
    found = Normal(CENTER, 0.9, np.diag([0.0, 1])).intervals(ROWS[:1])
    np.testing.assert_allclose(found, [[1], [0], [1], [1], [np.nan]])


def test_a_stored_band_gives_its_draws_to_a_member_and_bonferroni_to_the_rest():
    maxima = np.arange(1, 102) / 40
    band = Band(CENTER, 0.8, COVARIANCE, members=np.array([False, True]), maxima=maxima)
    found = stored(band).intervals(ROWS)
    critical = np.array([stats.norm.isf(0.05), 91 / 40, stats.norm.isf(0.05)])
    np.testing.assert_allclose(found.upper, ESTIMATES + critical * ERRORS)
    np.testing.assert_allclose(found.p_value, [1, 2 * 23 / 102, 4 * stats.norm.sf(3 / ERRORS[2])])
    none = Band(CENTER, 0.8, COVARIANCE, members=np.zeros(2, bool), maxima=0 * maxima)
    np.testing.assert_allclose(none.intervals(ROWS).lower, ESTIMATES - stats.norm.isf(0.1) * ERRORS)


def test_a_stored_box_reaches_as_far_as_its_corners():
    generators = np.array([[1.0, -0.5], [0.25, 2]])
    corners = (CENTER + np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ generators.T) @ ROWS.T
    found, none = stored(Box(CENTER, 0.9, generators)).intervals(ROWS), np.full(3, np.nan)
    np.testing.assert_allclose(found, [ESTIMATES, none, corners.min(0), corners.max(0), none])


def test_stored_draws_give_percentiles():
    draws = np.random.default_rng(0).standard_normal((21, 2))
    values, found = (
        np.sort(draws @ ROWS.T, axis=0),
        stored(Draws(CENTER, 0.9, draws)).intervals(ROWS),
    )
    expected = [ESTIMATES, stats.tstd(values), values[1], values[19], np.full(3, np.nan)]
    np.testing.assert_allclose(found, expected)


def test_a_missing_p_value_counts_as_a_test_and_stays_missing():
    p = np.array([0.04, np.nan, 0.01, 0.6])
    np.testing.assert_allclose(adjust(p, "holm"), [0.12, np.nan, 0.04, 1])
    np.testing.assert_allclose(adjust(p, "bh"), [0.08, np.nan, 0.04, 0.8])
    np.testing.assert_allclose(adjust(p, "none"), p)


@pytest.fixture(scope="module")
def fitted():
    frame = panel(120, 3, width=3)
    made = fit(SPEC, frame.assign(a=(frame.id + frame.time) % 2).pipe(with_outcome))
    assert made.selected == ["x1", "x2"]
    return made


def with_outcome(frame):
    noise = np.random.default_rng(1).standard_normal(len(frame))
    return frame.assign(y=frame.x3 + frame.a * (1 + 2 * frame.x1 - 2 * frame.x2) + noise)


def test_a_contrast_adds_up_its_signed_and_repeated_terms(fitted):
    contrasts = {"c": "-a:x1 + .5e1 * a + 3*a:x1-a:x2", "d": "a:x2"}
    table, (a, x1, x2, _) = fitted.infer(contrasts=contrasts).set_index("term"), part(fitted)
    np.testing.assert_allclose(table.estimate[["c", "d"]], [5 * a + 2 * x1 - x2, x2])
    assert table.p_adjusted.isna().tolist() == [True, False, False, True, True]
    assert (table.attrs["contrasts"], table.attrs["warnings"]) == (contrasts, [])
    assert table.attrs["joint_test"] is None


@pytest.mark.parametrize(
    ("contrasts", "words"),
    [
        ({"c": "a - a"}, "'c' is empty"),
        ({"c": "1e999*a:x1"}, "'c' is empty"),
        ({"c": {"a:x9": 1}}, "'c' has 'a:x9', which is not"),
        ({"c": "Average effect"}, "'c' has 'Average effect', which is not"),
        ({"a:x1": "a"}, "'a:x1' has the name of another row"),
    ],
)
def test_a_contrast_that_says_nothing_or_is_ambiguous_is_refused(fitted, contrasts, words):
    with pytest.raises(pgest.InputError, match=words):
        fitted.infer(contrasts=contrasts)


@pytest.mark.parametrize(("method", "warned"), [("upos", 1), ("sandwich", 1), ("onestep-full", 0)])
def test_only_methods_that_leave_out_a_dropped_term_warn_of_a_contrast_in_it(
    fitted, method, warned
):
    contrasts = {"in": "2*a + 2*a:x3", "out": "2*a + a:x1"}
    table = fitted.infer(method, contrasts=contrasts, draws=200)
    assert [text[:19] for text in table.attrs["warnings"]] == ["'in' involves a:x3,"] * warned
    assert table.set_index("term").selected.get("a:x3") == (None if warned else False)


@pytest.mark.parametrize(("draws", "warned"), [(99, 1), (100, 0)])
def test_fewer_than_ten_draws_in_the_tail_are_warned_of(fitted, draws, warned):
    table = fitted.infer("simultaneous", draws=draws, level=0.9)
    assert sum("Raise draws" in text for text in table.attrs["warnings"]) == warned


def test_a_candidate_that_is_set_aside_keeps_an_empty_row():
    frame = panel(120, 3, width=3).assign(x3=lambda f: 1 * (f.index == 0))
    table = fit(SPEC, frame).infer("onestep-full").set_index("term")
    assert table.loc["a:x3"].dropna().to_dict() == {"selected": False, "scale": "identity"}


def test_a_profile_gives_each_arms_effect_at_its_values():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(150), "a": list("pqr") * 50})
    frame["y"] = frame.x * (frame.a == "r") + rng.standard_normal(150)
    spec = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "covariates": ["x"]}
    spec |= {"estimator": "likelihood", "propensity": {"covariates": []}}
    table = fit(spec, frame, penalty="none").infer(profiles={"high": {"x": 2}}).set_index("term")
    p, q, r = (np.polyval(np.polyfit(arm.x, arm.y, 1), 2) for _, arm in frame.groupby("a"))
    np.testing.assert_allclose(table.estimate[["high [q vs p]", "high [r vs p]"]], [q - p, r - p])


def test_a_contrast_may_name_a_labelled_arm_or_level_by_its_code(tmp_path):
    frame = pd.DataFrame({"a": np.arange(90) % 3, "site": np.arange(90) // 45})
    frame["y"] = np.random.default_rng(0).standard_normal(90)
    labels = {"a": {0: "none", 1: "low", 2: "high"}, "site": {0: "east", 1: "west"}}
    frame.to_stata(tmp_path / "trial.dta", write_index=False, value_labels=labels)
    spec = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "covariates": ["C(site)"]}
    fitted = fit(spec, tmp_path / "trial.dta", penalty="none", estimator="likelihood")
    table = fitted.infer(contrasts={"c": "a[2 vs 0]:C(site)[T.1]"}).set_index("term")
    means = frame.groupby(["a", "site"]).y.mean()
    assert table.estimate["c"] == pytest.approx((means[2] - means[0]).diff()[1])
