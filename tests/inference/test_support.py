"""How many subjects inform an estimate, and the corrections that follow when they are few."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import pgest
from kit import PANEL, fit, ones_and, panel, part
from literal import logistic
from pgest.inference.support import Support
from stacking import Case, informed

pytestmark = pytest.mark.exact
KNOWN = PANEL | {"covariates": ["x1"], "penalty": "none", "propensity": {"value": 0.5}}
POINT = {"treatment": "a", "outcome": "y", "covariates": ["x1"], "modifiers": ["x1"]}


def subjects(table):
    return list(table.attrs["effective_subjects"].values())


def critical(table):
    return (table.upper - table.estimate) / table.std_error


@pytest.fixture(scope="module")
def few():
    return Case(panel(30, 3, width=3), penalty="none", correlation="independence")


@pytest.mark.parametrize("method", ["sandwich", "onestep-full"])
def test_few_subjects_give_t_satterthwaites_degrees_of_freedom_less_their_leverage(few, method):
    table, bread = few.fit.infer(method), np.linalg.inv(few.w)
    targets = np.eye(8)[[0, 1, 2, 3, 0]]  # the average is the main effect, at standardized columns
    pulls, moves = few.literal.d @ bread.T @ targets.T, few.literal.x @ bread @ targets.T
    nu, dof = informed(pulls, pulls * moves, few.frame.id)
    error = np.linalg.norm(few.net_scores(few.theta, few.active) @ bread[:4].T, axis=0)
    np.testing.assert_allclose(subjects(table), nu)
    np.testing.assert_allclose(table.std_error, error, rtol=1e-6)
    found = stats.t.sf(critical(table), dof[:4])
    np.testing.assert_allclose(found, 0.025, rtol=1e-6)
    np.testing.assert_allclose(
        table.p_value, 2 * stats.t.sf(abs(table.estimate) / error, dof[:4]), 1e-4
    )
    assert table.attrs["warnings"] == []


@pytest.mark.parametrize(
    ("method", "small", "warned"),
    [
        ("sandwich", "leverage", False),
        ("sandwich", "df", True),
        ("onestep-full", "none", True),
        ("upos", "none", False),
    ],
)
def test_intervals_that_do_not_allow_for_few_subjects_say_so(few, method, small, warned):
    table = few.fit.infer(method, small_sample=small, draws=200)
    assert subjects(table) == subjects(few.fit.inference["sandwich"]) != []
    assert sum("few subjects inform" in text for text in table.attrs["warnings"]) == warned


def test_a_weakly_informed_member_of_a_band_has_a_bonferroni_interval(few):
    band, alone = few.fit.infer("simultaneous"), few.fit.infer("onestep-full", level=1 - 0.05 / 4)
    np.testing.assert_allclose(band.lower, alone.lower)
    np.testing.assert_allclose(band.p_value, np.minimum(4 * alone.p_value, 1))


def test_a_combination_is_informed_through_its_correlation_with_the_weak_ones():
    """The first is informed by 3 subjects with h = ½, and the second by 3 with h = 0.2."""
    support = Support(np.eye(3)[:2], np.array([3.0, 3]), np.array([0.5, 0.2]), 4 * np.eye(3), True)
    rows = np.array([[2.0, 0, 0], [0, 1, 0], [1, 0, 1], [3, 0, 1], [1, 0, 2], [0, 0, 1], [0, 0, 0]])
    found = support.of(rows)
    np.testing.assert_allclose(found.subjects, [3, 3, 12, 3.7, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(found.dofs, [1.5, 2.4, 10.5, 2.2, np.inf, np.inf, np.inf])
    assert found.lacking.tolist() == [True, False, False, True, False, False, False]
    alone = Support(np.eye(1), np.array([4.0]), np.array([1.0]), np.eye(1), True).of(np.eye(1))
    assert (alone.dofs[0], alone.lacking[0]) == (1, False)


def balanced(n, pairs=2):
    """Each subject has both arms in each `pair` of visits, so all n inform each term alike."""
    frame = panel(n, 2 * pairs, width=3)
    first = np.random.default_rng(0).integers(2, size=n * pairs).repeat(2)
    return frame.assign(a=(first + frame.time) % 2, pair=frame.time // 2)


@pytest.mark.parametrize(("n", "expected", "dof"), [(99, "leverage", 97), (100, "none", np.inf)])
def test_the_sandwich_corrects_for_leverage_under_100_subjects(n, expected, dof):
    table = fit(KNOWN, balanced(n), covariates=["pair"]).inference["sandwich"]
    assert (table.attrs["small_sample"], subjects(table)) == (expected, [])
    np.testing.assert_allclose(stats.t.sf(critical(table), dof), 0.025)


@pytest.mark.parametrize(("n", "expected"), [(109, "leverage"), (110, "none")])
def test_the_sandwich_corrects_for_leverage_under_10_subjects_a_term_or_10_rows_a_parameter(
    n, expected
):
    by_term = fit(KNOWN, balanced(n, 11), covariates=["C(pair)"])
    keys = {"covariates": [f"x{j + 1}" for j in range(9)], "modifiers": []}
    by_row = fit(KNOWN | keys, panel(n, 1, width=9).assign(a=np.arange(n) % 2))
    assert [f.inference["sandwich"].attrs["small_sample"] for f in (by_term, by_row)] == [
        expected
    ] * 2


def test_no_more_subjects_than_terms_give_no_variance():
    fitted = fit(KNOWN, panel(4, 40), covariates=["x1", "x2", "x3"], inference={"methods": []})
    with pytest.raises(pgest.EstimationError, match="4 subjects cannot give a variance for 4"):
        fitted.infer("sandwich")


@pytest.mark.parametrize("holders", [3, 12])
def test_a_rare_trait_leaves_its_holders_less_one_and_three_are_too_few(holders):
    frame = balanced(200).assign(x1=lambda f: 1 * (f.id < holders))
    table = fit(KNOWN, frame, keep=["x1"]).inference["sandwich"]
    h = ones_and(frame, ["x1"])
    d, x = (np.hstack([h * (frame[["a"]].to_numpy() - c), h]) for c in (0.5, 0))
    bread = np.linalg.inv(d.T @ x)
    pulls = d @ bread[[1]].T
    nu, dof = informed(pulls, pulls * (x @ bread[:, [1]]), frame.id)
    assert table.attrs["small_sample"] == "leverage"
    assert critical(table)[0] == pytest.approx(stats.t.ppf(0.975, 198))
    if holders == 3:
        assert table.loc[1, ["std_error", "lower", "upper", "p_value"]].isna().all()
        assert "Too few subjects inform a:x1 for" in table.attrs["warnings"][0]
    else:
        assert subjects(table) == nu.tolist()
        assert critical(table)[1] == pytest.approx(stats.t.ppf(0.975, dof[0]))


def test_a_group_with_no_events_in_one_arm_leaves_no_interval_for_what_rests_on_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x1": np.arange(400) % 2, "a": np.arange(400) // 2 % 2})
    frame["z"] = rng.standard_normal(400)
    frame["y"] = rng.binomial(1, expit(frame.z)) * (1 - frame.a * (1 - frame.x1))
    keys = {"model": "rule", "family": "binomial", "covariates": ["x1", "z"], "folds": 2}
    fitted = fit(POINT | keys, frame, modifiers=["x1", "z"], keep=["z"], **{"lambda": {"n": 4}})
    table = fitted.inference["sandwich"].set_index("term")
    assert table.lower[["a", "a:x1", "a:z"]].isna().tolist() == [True, True, False]
    lower = {row["term"]: row["lower"] for row in table.attrs["summaries"]}
    assert lower["Average effect"] is None
    assert lower["Population average effect"] < 0  # a contrast of means, which many inform


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "rule", "penalty": "none", "count_weights": "printed", "folds": 2},
        {"model": "msm", "stabilize": False},
        {"model": "sparse-ipw", "penalty": "none", "estimator": "likelihood"},
    ],
    ids=lambda keys: keys["model"],
)
def test_a_count_informs_by_its_weight_and_its_variance(keys):
    frame = panel(60, 1)[["a", "x1"]]
    frame["y"] = np.random.default_rng(1).poisson(np.exp(1 + 0.4 * frame.x1 + 0.3 * frame.a))
    table = fit(POINT | keys, frame, family="poisson").inference["sandwich"]
    h, a, y = ones_and(frame, ["x1"]), frame.a.to_numpy(), frame.y.to_numpy()
    x, surprise = np.hstack([h * a[:, None], h]), abs(a - expit(h @ logistic(h, a)))
    rule, theta = keys["model"] == "rule", np.array([0, 0, 1.0, 0])
    for _ in range(20):
        w = surprise * np.exp(-a * (h @ theta[:2])) if rule else 1 / (1 - surprise)
        mean = np.exp(x @ theta)
        slope = x * (w * mean)[:, None] + rule * x * [1, 1, 0, 0] * (w * (y - mean))[:, None]
        theta += np.linalg.solve(x.T @ slope, (w * (y - mean)) @ x)
    v = (x @ np.linalg.inv(x.T @ slope)[1] * w) ** 2 * mean
    (name,) = (term for term in table.term if term == "a:x1" or term.endswith("vs 0]:x1"))
    assert table.attrs["effective_subjects"][name] == round(v.sum() ** 2 / (v @ v), 1)


def test_the_population_average_has_t_by_the_subjects_who_inform_it(few):
    row = few.fit.infer("sandwich", level=0.9).attrs["summaries"][-1]
    literal, r = few.literal, few.literal.r
    inverse, residual = np.sign(r) / (1 - abs(r)), literal.y - literal.x @ few.theta
    v = literal.subject_sums(inverse**2)
    dof = round(v.sum() ** 2 / (v @ v) - 1, 1)
    assert row["estimate"] == pytest.approx(part(few.fit)["a"] + np.mean(inverse * residual))
    assert row["upper"] - row["estimate"] == pytest.approx(
        stats.t.ppf(0.95, dof) * row["std_error"]
    )
    z = row["estimate"] / row["std_error"]
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(z), dof))


def test_three_treated_subjects_give_neither_average_an_interval():
    frame = panel(200, 1).assign(a=lambda f: 1 * (f.id < 3))
    fitted = fit(KNOWN, frame, covariates=[], propensity={"covariates": []})
    rows = fitted.inference["sandwich"].attrs["summaries"]
    difference = frame.y[:3].mean() - frame.y[3:].mean()
    assert [(row["estimate"], row["lower"]) for row in rows] == [
        (pytest.approx(difference), None)
    ] * 2
