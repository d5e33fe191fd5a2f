"""`model: sparse-ipw` on trials whose modifiers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from kit import fit, part, table

X6 = [f"x{j + 1}" for j in range(6)]
SPEC = {
    "model": "sparse-ipw",
    "treatment": "a",
    "outcome": "y",
    "covariates": X6,
    "inference": {"methods": []},
}
SHORT_GRID = {"lambda": {"n": 12, "min_ratio": 0.05}}


def trial(seed, family="gaussian", shares=(0.5, 0.5), slope=0.0, confounding=0.0, n=500):
    """x1 and x2 predict y, and x3 modifies the last arm's effect by `slope`."""
    rng = np.random.default_rng(seed)
    x, arms = rng.standard_normal((n, 6)), np.arange(len(shares))
    e = softmax(np.log(shares) + confounding * np.outer(x[:, 0], arms), axis=1)
    a = (rng.random((n, 1)) > e.cumsum(axis=1)[:, :-1]).sum(axis=1)
    eta = x[:, 0] + x[:, 1] + 0.5 * (a > 0) + slope * x[:, 2] * (a == arms[-1])
    if family == "gaussian":
        y = eta + rng.standard_normal(n)
    elif family == "binomial":
        y = rng.binomial(1, expit(eta))
    else:
        y = rng.poisson(np.exp(eta / 2))
    return pd.DataFrame(x, columns=X6).assign(a=a, y=y)


THREE = (1 / 3, 1 / 3, 1 / 3)
CASES = {
    "defaults": ({}, {}),
    "contrast": ({}, {"contrast": [-1, 1]}),
    "three arms": ({"shares": THREE}, {}),
    "three arms, contrast": ({"shares": THREE}, {"contrast": [-1, 0, 1]}),
    "binomial": ({"family": "binomial"}, {"family": "binomial"}),
    "poisson": ({"family": "poisson"}, {"family": "poisson"}),
    "unequal": ({"shares": (0.75, 0.25)}, {"contrast": [-1, 1], "propensity": {"value": 0.25}}),
    "confounded": ({"confounding": 0.5}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_constant_effect_selects_nothing_and_a_modifier_is_found(case):
    design, keys = CASES[case]
    spec = SPEC | SHORT_GRID | keys
    empty = [not fit(spec, trial(seed, **design)).selected for seed in range(12)]
    found = ["x3" in fit(spec, trial(seed, slope=1.5, **design)).selected for seed in range(3)]
    assert sum(empty) >= 9
    assert all(found)


def test_the_arms_keep_their_slopes_when_the_contrast_is_exactly_zero():
    fitted = fit(SPEC, trial(0, shares=THREE, slope=1.0))
    terms, stored = part(fitted), fitted.summary["spec"]
    assert (stored["penalize"], stored["criterion"]) == ("differences", "bic")
    assert fitted.selected == ["x3"]
    assert terms["a[1 vs 0]:x1"] == terms["a[2 vs 0]:x1"] == 0
    assert terms["a[0]:x1"] == terms["a[2]:x1"] == pytest.approx(1, abs=0.15)
    assert terms["a[2 vs 0]:x3"] == pytest.approx(terms["a[2]:x3"] - terms["a[0]:x3"])
    assert fitted.path.n_selected[fitted.path.bic.idxmin()] == 1
    assert "a[0]:x1" in table(fitted).index


def test_a_contrast_is_not_modified_by_what_modifies_another_arm():
    frame = trial(0, family="binomial", shares=THREE, slope=2.0, n=1000)
    spec = SPEC | SHORT_GRID | {"family": "binomial"}
    assert fit(spec, frame, contrast=[-1, 1, 0]).selected == []
    assert "x3" in fit(spec, frame, contrast=[-1, 0, 1]).selected


def test_modifiers_that_are_not_covariates_are_adjusted_for():
    spec = SPEC | SHORT_GRID | {"covariates": ["x6"], "modifiers": X6, "contrast": [-1, 1]}
    assert sum(not fit(spec, trial(seed)).selected for seed in range(12)) >= 9


def test_penalizing_the_arms_selects_predictors_and_says_so():
    fitted = fit(SPEC | SHORT_GRID, trial(0), penalize="arms")
    assert {"x1", "x2"} <= set(fitted.selected)
    assert fitted.summary["criterion"] == "dric"
    assert any("need not modify the effect" in note for note in fitted.summary["notes"])


@pytest.mark.parametrize("keys", [{}, {"estimator": "ipw"}])
def test_labels_of_arms_and_levels_do_not_matter(keys):
    frame = trial(1, shares=(0.5, 0.3, 0.2), slope=1.0)
    frame["site"] = np.digitize(frame.x3, [-1, 0.5])
    spec = SPEC | SHORT_GRID | keys | {"covariates": ["x1", "x2", "x4", "C(site)"]}
    first = fit(spec, frame)
    second = fit(spec, frame.assign(a=(frame.a + 1) % 3, site=(frame.site + 1) % 3))
    assert first.selected == second.selected == ["C(site)"]
    np.testing.assert_allclose(first.path.bic, second.path.bic, rtol=1e-6)


@pytest.mark.parametrize("fault", ["wide", "separated"])
def test_shared_slopes_that_cannot_be_free_are_penalized_with_a_warning(fault):
    frame = trial(0, family="binomial", n=200)
    if fault == "wide":
        noise = np.random.default_rng(1).standard_normal((101, 200))
        extra = {f"w{j}": column for j, column in enumerate(noise)}
    else:
        extra = {"rare": 1 * (frame.groupby("a").y.cumsum() <= 6) * frame.y}
    frame = pd.concat([frame, pd.DataFrame(extra)], axis=1)
    keys = {"family": "binomial", "estimator": "likelihood", "lambda": {"n": 4, "min_ratio": 0.5}}
    fitted = fit(SPEC | keys, frame, modifiers=[*X6, *extra])
    assert any("were penalized too" in text for text in fitted.warnings)
    assert fitted.path.converged.all()


def test_a_candidate_that_others_determine_is_set_aside():
    frame = trial(0, n=200).eval("total = x1 + x2")
    fitted = fit(SPEC | SHORT_GRID, frame, modifiers=[*X6, "total"])
    assert any("total (collinear" in text for text in fitted.warnings)
    np.testing.assert_allclose(fitted.path.bic, fit(SPEC | SHORT_GRID, frame).path.bic)


def test_data_too_wide_for_the_baseline_are_measured_from_the_arms_means():
    frame = trial(0, n=15)
    keys = {"contrast": [-1, 1], "propensity": {"value": 0.5}, "sigma2": 1, "lambda": [100]}
    fitted = fit(SPEC | keys, frame)
    assert any("its arm's mean" in text for text in fitted.warnings)
    assert part(fitted)["a"] == pytest.approx(frame.groupby("a").y.mean().diff()[1])


@pytest.mark.parametrize("penalize", ["differences", "arms"])
def test_one_step_intervals_cover_after_selection(penalize):
    spec = SPEC | SHORT_GRID | {"penalize": penalize}
    terms, truth = [f"a:{name}" for name in X6], np.array([0, 0, 0.25, 0, 0, 0])
    covers = []
    for seed in range(40):
        rows = table(fit(spec, trial(seed, slope=0.25)), "onestep-full").loc[terms]
        covers.append((rows.lower <= truth) & (truth <= rows.upper))
    assert 0.91 <= np.mean(covers) <= 0.99
    assert np.mean(covers, axis=0)[2] >= 0.85


def test_selection_survives_a_wrong_propensity():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((5000, 2)), columns=["x", "z"])
    frame["a"] = 1 * (rng.logistic(size=5000) < -1 + 0.6 * frame.x + 0.7 * frame.x**2)
    frame["y"] = frame.x + frame.x**2 + frame.a * (1 + frame.x / 2) + rng.standard_normal(5000)
    keys = {"covariates": ["x", "z", "I(x**2)"], "modifiers": ["x", "z"]}
    assert "x" in fit(SPEC | SHORT_GRID | keys, frame, propensity={"covariates": ["x"]}).selected
