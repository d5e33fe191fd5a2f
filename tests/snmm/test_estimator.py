"""The estimator on panels and with options that the reference fits do not reach."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import pgest.data.budget
from kit import EXAMPLES, SPEC, fit, ones_and, panel, part
from literal import LiteralFit

COVARIATES = SPEC["covariates"]
RAW = SPEC | {"standardize": False, "propensity": {"covariates": COVARIATES}, "penalty": "scad"}
STRUCTURES = [
    {"correlation": "independence"},
    *(
        {"correlation": name, "weighting": weighting}
        for name in ("exchangeable", "ar1", "unstructured")
        for weighting in ("full", "sequential")
    ),
    {"correlation": "unstructured", "occasion_variances": True},
]
NHEFS = [
    *("sex", "race", "C(education)", "C(exercise)", "C(active)"),
    *(f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71")),
]


@pytest.mark.exact
@pytest.mark.parametrize("keys", STRUCTURES, ids=lambda keys: "-".join(map(str, keys.values())))
def test_gaps_and_one_row_subjects_match_the_literal_algorithm(keys):
    frame = panel(400, 5, keep=0.55)
    assert (frame.groupby("id").size() == 1).any()
    spec = RAW | keys | {"lambda": [0.15]}
    fitted, literal = fit(spec, frame), LiteralFit(frame, spec).solve(0.15, 1000)
    np.testing.assert_allclose(part(fitted), literal["psi"], atol=1e-4)
    np.testing.assert_allclose(part(fitted, "treatment_free"), literal["delta"], atol=1e-4)
    assert fitted.path.dric[0] == pytest.approx(literal["dric"], abs=1e-4)


@pytest.mark.parametrize("penalty", ["mcp", "lasso"])
def test_other_penalties_match_the_literal_algorithm(penalty):
    frame = panel()
    spec = RAW | {"correlation": "exchangeable", "penalty": penalty, "modifiers": ["x2", "x4"]}
    literal = LiteralFit(frame, spec).solve(0.1, 1000)
    fitted = fit(spec, frame, **{"lambda": [0.1]})
    np.testing.assert_allclose(part(fitted), literal["psi"], atol=1e-4)


def test_adaptive_lasso_meets_its_optimality_conditions():
    frame, lam = panel(), 0.02
    spec = RAW | {"correlation": "exchangeable", "penalty": "adaptive-lasso", "lambda": [lam]}
    fitted, literal = fit(spec, frame), LiteralFit(frame, spec)
    bound = lam / abs(literal.solve(0)["psi"][1:])
    psi = part(fitted).to_numpy()
    score = literal.linearize(np.r_[psi, part(fitted, "treatment_free")])[-1][1:5] / literal.n
    on = psi[1:] != 0
    assert 0 < on.sum() < 4
    np.testing.assert_allclose(score[on], (bound * np.sign(psi[1:]))[on], atol=1e-4)
    assert (abs(score[~on]) <= bound[~on]).all()


@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_lambda_zero_is_the_unpenalized_fit(correlation):
    spec = SPEC | {"correlation": correlation}
    zero, none = fit(spec, panel(), **{"lambda": [0]}), fit(spec, panel(), penalty="none")
    np.testing.assert_allclose(part(zero), part(none), atol=1e-6)
    assert zero.selected == none.selected == COVARIATES


def test_nhefs_gives_the_published_estimate():
    spec = {"treatment": "qsmk", "outcome": "wt82_71", "covariates": NHEFS, "missing": "drop"}
    fitted = fit(spec, EXAMPLES / "nhefs.csv", modifiers=[])
    assert fitted.summary["n_rows"] == 1566
    assert part(fitted)["qsmk"] == pytest.approx(3.4611, abs=5e-5)


def test_propensity_matches_statsmodels():
    frame = panel()
    expected = sm.Logit(frame.a, sm.add_constant(frame[COVARIATES])).fit(disp=0).params
    np.testing.assert_allclose(part(fit(SPEC, frame), "propensity"), expected, atol=1e-8)


def test_known_propensities_equal_the_fitted_ones_that_they_copy():
    frame = panel()
    frame["p"] = sm.Logit(frame.a, sm.add_constant(frame[COVARIATES])).fit(disp=0).predict()
    by_column = fit(SPEC, frame, propensity={"column": "p"})
    np.testing.assert_allclose(part(by_column), part(fit(SPEC, frame)), atol=1e-6)
    constant = fit(SPEC, frame, propensity={"value": float(frame.a.mean())})
    intercept_only = fit(SPEC, frame, propensity={"covariates": []})
    np.testing.assert_allclose(part(constant), part(intercept_only), atol=1e-6)


@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso", "adaptive-lasso"])
def test_automatic_grid_starts_empty_and_finds_the_truth(penalty):
    fitted = fit(SPEC, panel(600, slopes=(40, 30)), penalty=penalty, correlation="exchangeable")
    assert fitted.path.n_selected[0] == 0
    assert fitted.selected == ["x1", "x2"]
    assert list(part(fitted)[["a:x3", "a:x4"]]) == [0, 0]


@pytest.mark.parametrize("criterion", ["dric", "wald", "cv"])
def test_criteria_find_the_true_modifiers(criterion):
    fitted = fit(SPEC, panel(500), criterion=criterion, correlation="exchangeable")
    assert fitted.selected[:2] == ["x1", "x2"]
    assert len(fitted.selected) == 2 or criterion == "cv"
    assert fitted.path[criterion].notna().all()


def test_tau_can_be_log_n():
    usual, other = (fit(SPEC, panel(), tau=tau).path for tau in ("log-log", "log-n"))
    difference = np.log(300) - np.log(np.log(300)) * np.log(10)
    np.testing.assert_allclose(other.dric - usual.dric, difference * usual.df / 300)


def test_cross_validation_matches_refits_by_hand():
    frame, grid = panel(), [0.4, 0.05]
    spec = RAW | {"propensity": {"value": 0.5}, "lambda": grid, "inference": {"methods": []}}
    fitted = fit(spec, frame, criterion="cv", folds=3)
    fold = fitted._analysis._problem.sample.folds(3, 1)[frame.id]
    for lam, found in zip(grid, fitted.path.cv, strict=True):
        squares = 0
        for held in range(3):
            trained = fit(spec, frame[fold != held], **{"lambda": [lam]})
            test = frame[fold == held]
            h = sm.add_constant(test[COVARIATES]).to_numpy()
            mean = h @ part(trained, "treatment_free").to_numpy()
            squares += ((test.y - mean - test.a * (h @ part(trained).to_numpy())) ** 2).sum()
        assert found == pytest.approx(0.5 * squares / len(frame), rel=1e-5)


def test_wald_refits_its_winner_and_dric_says_when_they_differ():
    frame = panel(60, 60, slopes=(0.5, 0.0))
    spec = SPEC | {"correlation": "exchangeable"}
    wald, dric = fit(spec, frame, criterion="wald"), fit(spec, frame)
    assert (wald.selected, dric.selected) == (["x1"], [])
    assert any("wald" in text and "add x1" in text for text in dric.warnings)
    refit = fit(spec, frame, modifiers=["x1"], penalty="none")
    np.testing.assert_allclose(part(wald)[["a", "a:x1"]], part(refit), atol=1e-7)


def test_kept_modifiers_are_never_dropped():
    fitted = fit(SPEC, panel(), keep=["x4"], **{"lambda": [100]})
    alone = fit(SPEC, panel(), modifiers=["x4"], penalty="none")
    assert fitted.selected == ["x4"]
    np.testing.assert_allclose(part(fitted)[["a", "a:x4"]], part(alone), atol=1e-6)


def test_a_group_enters_whole_whatever_its_reference_level():
    frame = panel(600)
    level = np.random.default_rng(1).integers(4, size=len(frame))
    frame["y"] += 2.5 * frame.a * (level == 2)
    spec = SPEC | {"covariates": ["x1", "x2", "g", "bs(x3, df=4)"]}
    fits = [fit(spec, frame.assign(g=np.array(list(names))[level])) for names in ("abcd", "dcab")]
    assert fits[0].selected == fits[1].selected == ["x1", "x2", "g"]
    np.testing.assert_allclose(fits[0].path.dric, fits[1].path.dric, atol=1e-6)
    path = fits[0].path_coefficients
    for prefix in ("a:g", "a:bs"):
        share = (
            (path.estimate != 0)[path.term.str.startswith(prefix)].groupby(path["lambda"]).mean()
        )
        assert set(share) == {0, 1}


def test_average_effect_is_the_mean_over_rows():
    frame = panel()
    fitted = fit(SPEC, frame)
    effects = sm.add_constant(frame[COVARIATES]).to_numpy() @ part(fitted).to_numpy()
    assert fitted.summary["average_effect"] == pytest.approx(effects.mean())


def test_whole_sampling_weights_equal_copies_of_subjects():
    frame = panel(keep=0.8)
    frame["w"] = 1 + frame.id % 3
    copies = pd.concat(
        [frame[frame.w > i].assign(id=lambda f, i=i: f.id + 1000 * i) for i in range(3)]
    )
    for correlation in ("exchangeable", "ar1", "unstructured"):
        spec = SPEC | {"correlation": correlation, "penalty": "none"}
        weighted, copied = fit(spec, frame, weights="w"), fit(spec, copies)
        np.testing.assert_allclose(part(weighted), part(copied), atol=1e-7)
        assert weighted.summary["average_effect"] == pytest.approx(copied.summary["average_effect"])


def test_more_candidates_than_treated_rows_start_from_ridge():
    frame = panel(150, 2, width=70, slopes=(6, -5))
    frame = frame[(frame.a == 0) | (frame.index < 130)]
    assert frame.a.sum() < 70
    names = [f"x{j + 1}" for j in range(70)]
    fitted = fit(SPEC, frame, covariates=names, propensity={"penalty": "ridge", "ridge": 20})
    assert any("ridge" in text for text in fitted.warnings)
    assert {"x1", "x2"} <= set(fitted.selected)
    slopes = part(fitted).iloc[1:]
    np.testing.assert_allclose(slopes, np.r_[6, -5, np.zeros(68)], atol=1)
    assert (slopes == 0).mean() > 0.75
    # The path reaches the true model, and whatever DRIC adds to it is DRIC's own doing.
    h, a, y = ones_and(frame, names), frame.a.to_numpy(), frame.y.to_numpy()
    r, n = a - expit(h @ part(fitted, "propensity")), frame.id.nunique()
    x, d = (np.hstack([h * factor[:, None], h]) for factor in (a, r))

    def dric(theta):
        """At a fixed point, the penalty's part of the bread is the score over θ."""
        on, e = theta != 0, y - x @ theta
        jacobian, ridge = d[:, on].T @ x[:, on], e @ d[:, on] / theta[on]
        df = np.trace(np.linalg.solve(jacobian + np.diag(ridge), jacobian))
        return np.log(np.mean(abs(r) * e**2)) + np.log(np.log(n)) * np.log(142) * df / n

    true, on = np.zeros(142), np.r_[:3, 71:142]
    true[on] = np.linalg.solve(d[:, on].T @ x[:, on], y @ d[:, on])
    first = fitted.path[fitted.path.n_selected > 0].iloc[0]
    found = fitted.path_coefficients.groupby("lambda").get_group(first["lambda"]).estimate
    np.testing.assert_allclose(found, true[:71], atol=1e-3)
    chosen = dric(np.r_[part(fitted), part(fitted, "treatment_free")])
    np.testing.assert_allclose(
        [first.dric, fitted.path.dric.min()], [dric(true), chosen], atol=1e-3
    )


@pytest.mark.parametrize("keys", STRUCTURES[1:], ids=lambda keys: "-".join(map(str, keys.values())))
def test_results_do_not_depend_on_how_blocks_are_cut(keys, monkeypatch):
    methods = {"methods": ["sandwich", "upos", "onestep-lasso"], "draws": 200}
    frame, spec = panel(keep=0.8), SPEC | keys | {"inference": methods}
    whole = fit(spec, frame)
    monkeypatch.setattr(pgest.data.budget, "BLOCK_ROWS", 97)
    for method, table in fit(spec, frame).inference.items():
        pd.testing.assert_frame_equal(table, whole.inference[method], rtol=0, atol=1e-8)
