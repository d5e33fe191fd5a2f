"""One-step and simultaneous intervals against versions that hold every array whole."""

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.linear_model import Lasso
from statsmodels.stats.multitest import multipletests

import pgest
from kit import SPEC, fit, panel
from pgest import InputError
from pgest.inference.decorrelation import by_dantzig, by_lasso
from pgest.inference.hypotheses import adjust
from pgest.inference.upos import joint_quantiles
from stacking import Case

PLAIN = {"variance": "conservative", "small_sample": "none"}
K, N = 5, 300


@pytest.fixture(scope="module")
def case():
    made = Case(penalty="lasso", **{"lambda": [0.12]})
    assert made.fit.selected == ["x1", "x2"]
    return made


@pytest.mark.exact
def test_full_weights_term_by_term(case):
    table = case.fit.infer("onestep-full", **PLAIN)
    w, scores = case.left @ case.w @ case.right, case.scores(case.theta) @ case.left.T
    for j in range(K):
        rest = np.arange(K) != j
        v = np.insert(-np.linalg.solve(w[np.ix_(rest, rest)].T, w[j, rest]), j, 1)
        slope, spread = v @ w[:, j], np.linalg.norm(scores @ v)
        assert table.estimate[j] == pytest.approx(case.theta[j] + v @ scores.sum(0) / slope)
        assert table.std_error[j] == pytest.approx(spread / slope)
        at_null = case.scores(case.theta * (np.arange(2 * K) != j)).sum(0) @ case.left.T @ v
        assert table.p_value[j] == pytest.approx(2 * stats.norm.sf(abs(at_null) / spread))


@pytest.mark.exact
def test_printed_form_has_the_papers_weights_with_the_sign_corrected(case):
    table = case.fit.infer("onestep-full", form="printed")
    scores = case.scores(case.theta)[:, :K]
    information = scores.T @ scores
    step = np.linalg.solve(information, scores.sum(axis=0))
    np.testing.assert_allclose(table.estimate, case.theta[:K] + step)
    np.testing.assert_allclose(table.std_error**2, np.diag(np.linalg.inv(information)))
    assert (abs(table.estimate[1:3]) > abs(case.theta[1:3])).all()


@pytest.mark.exact
@pytest.mark.parametrize("form", ["centred", "printed"])
@pytest.mark.parametrize("method", ["onestep-lasso", "onestep-dantzig"])
def test_sparse_weights_undo_the_shrinkage_as_full_weights_do(case, method, form):
    full, sparse = (case.fit.infer(m, form=form) for m in ("onestep-full", method))
    # Only the centred form decorrelates the shrunken terms exactly. test_onestep.py has both
    # forms' exact values.
    allowed = {"centred": 0.5, "printed": 1.0}[form]
    assert (abs(sparse.estimate - full.estimate) < allowed * full.std_error).all()
    assert (abs(case.theta[1:3] - full.estimate[1:3]) > full.std_error[1:3]).all()
    np.testing.assert_allclose(sparse.std_error, full.std_error, rtol=0.1)


@pytest.mark.exact
def test_lasso_weights_match_scikit_learn():
    x = np.random.default_rng(0).standard_normal((80, 6)).cumsum(axis=1)
    (w,) = by_lasso((x.T @ x / 80)[None], np.array([2]), np.array([[0.3]]), np.zeros(6, bool))
    expected = Lasso(0.3, fit_intercept=False, tol=1e-12).fit(np.delete(x, 2, 1), x[:, 2]).coef_
    np.testing.assert_allclose(w[0, 0], np.insert(expected, 2, 0), atol=1e-5)


@pytest.mark.exact
def test_dantzig_weights_match_a_plain_linear_program():
    gamma = np.eye(7) + 0.25 * np.random.default_rng(0).standard_normal((7, 7))
    terms, thresholds = np.array([1, 4]), np.array([[0.3, 0.2], [0.05, 0.1]])
    for w, row in zip(
        by_dantzig(gamma[None], terms, thresholds, np.zeros(7, bool)), thresholds, strict=True
    ):
        for found, j, t in zip(w[0], terms, row, strict=True):
            rest = np.arange(7) != j
            a, b = gamma[np.ix_(rest, rest)].T, gamma[j, rest]
            x = optimize.linprog(np.ones(12), np.block([[a, -a], [-a, a]]), np.r_[t + b, t - b]).x
            np.testing.assert_allclose(found, np.insert(x[:6] - x[6:], j, 0), atol=1e-7)


@pytest.mark.exact
def test_selected_terms_only_keep_the_adjustment_for_all(case):
    every, chosen = (case.fit.infer("onestep", terms=terms) for terms in ("all", "selected"))
    assert list(chosen.term) == ["a", "a:x1", "a:x2"]
    np.testing.assert_allclose(
        every.p_adjusted[1:], multipletests(every.p_value[1:], method="holm")[1]
    )
    np.testing.assert_allclose(chosen.p_adjusted, every.p_adjusted[:3])


@pytest.mark.exact
@pytest.mark.parametrize(("ours", "theirs"), [("holm",) * 2, ("bonferroni",) * 2, ("bh", "fdr_bh")])
def test_adjusted_p_values_match_statsmodels(ours, theirs):
    p = np.random.default_rng(0).random(12) ** 3
    np.testing.assert_allclose(adjust(p, ours), multipletests(p, method=theirs)[1])


@pytest.mark.exact
def test_simultaneous_band_matches_multipliers_on_the_scores(case):
    table = case.fit.infer("simultaneous", draws=40_000, **PLAIN)
    influence = np.linalg.solve(case.w, case.scores(case.theta).T)[1:K]
    influence /= np.linalg.norm(influence, axis=1, keepdims=True)
    maxima = abs(influence @ np.random.default_rng(5).standard_normal((N, 40_000))).max(axis=0)
    critical = (table.upper - table.estimate) / table.std_error
    np.testing.assert_allclose(critical[1:], np.quantile(maxima, 1 - 0.05 * 4 / 5), rtol=0.015)
    assert critical[0] == pytest.approx(stats.norm.isf(0.05 / 5 / 2))


@pytest.mark.exact
@pytest.mark.parametrize("share", [0.5, 0.8])
def test_joint_quantiles_hold_together_and_no_more(share):
    draws = np.random.default_rng(0).exponential(size=(5000, 2)) * [1, 30]
    inside = draws <= joint_quantiles(draws, 0.9, share)
    assert 0.9 <= inside.all(axis=1).mean() < 0.902
    assert (~inside[:, 0]).sum() / (~inside).sum() == pytest.approx(share, abs=0.01)


@pytest.mark.exact
def test_joint_test_is_the_score_test_without_modifiers(case):
    test = case.fit.infer("onestep-full", **PLAIN).attrs["joint_test"]
    free = (np.arange(2 * K) == 0) | (np.arange(2 * K) >= K)
    scores = case.scores(case.solve(free))
    carried = case.w[np.ix_(~free, free)] @ np.linalg.inv(case.w[np.ix_(free, free)])
    net = scores[:, ~free] - scores[:, free] @ carried.T
    statistic = net.sum(axis=0) @ np.linalg.solve(net.T @ net, net.sum(axis=0))
    assert test["statistic"] == pytest.approx(statistic)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(statistic, 4), rel=1e-5, abs=0)


@pytest.mark.exact
@pytest.mark.parametrize("method", ["sandwich", "onestep-full", "upos"])
def test_a_contrast_is_the_main_effect_after_moving_the_origin(method):
    frame = panel()
    moved = fit(SPEC, frame.assign(x1=frame.x1 - 2, x2=frame.x2 + 0.5)).infer(method).iloc[0]
    contrasts = {"text": "a + 2*a:x1 - 0.5 * a:x2", "weights": {"a": 1, "a:x1": 2, "a:x2": -0.5}}
    profiles = {"profile": {"x1": 2, "x2": -0.5, "x3": 0, "x4": 0}}
    table = fit(SPEC, frame).infer(method, contrasts=contrasts, profiles=profiles).set_index("term")
    for name in (*contrasts, *profiles):
        assert table.lower[name] == pytest.approx(moved.lower)
        assert table.upper[name] == pytest.approx(moved.upper)


@pytest.mark.exact
def test_contrasts_of_unknown_or_dropped_terms(case):
    with pytest.raises(InputError, match="'a:x9', which is not an effect term"):
        case.fit.infer("sandwich", contrasts={"c": "a + a:x9"})
    with pytest.warns(pgest.PgestWarning, match="a:x3, which was not selected"):
        case.fit.infer("sandwich", contrasts={"c": "a + a:x3"})


def test_bootstrap_agrees_with_the_sandwich_and_counts_selections():
    fitted = fit(SPEC, panel(400), **{"lambda": {"n": 8}})
    table, sandwich = fitted.infer("bootstrap", draws=200), fitted.inference["sandwich"]
    np.testing.assert_allclose(table.std_error[:3], sandwich.std_error, rtol=0.25)
    assert (table.selection_frequency[1:3] > 0.95).all()
    assert (table.selection_frequency[3:] < 0.5).all()


def test_bootstrap_does_not_depend_on_the_number_of_workers():
    spec = SPEC | {
        "penalty": "none",
        "inference": {"methods": ["bootstrap"], "draws": 60, "level": 0.5},
    }
    one, two = (pgest.fit(spec, panel(), jobs=jobs).inference["bootstrap"] for jobs in (1, 2))
    assert one.equals(two)


@pytest.mark.exact
@pytest.mark.parametrize("solver", [by_lasso, by_dantzig])
def test_selected_columns_are_decorrelated_exactly(solver):
    gamma = np.eye(6) + 0.15 * np.random.default_rng(1).standard_normal((6, 6))
    exact = np.arange(6) < 3
    (w,) = solver(gamma[None], np.array([1]), np.array([[0.5]]), exact)
    left = (np.eye(6)[1] - w[0, 0]) @ gamma
    np.testing.assert_allclose(left[[0, 2]], 0, atol=1e-6)
    assert 0.01 < abs(left[3:]).max() <= 0.5 + 1e-6
