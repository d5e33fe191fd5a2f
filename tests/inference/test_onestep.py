"""The one-step methods and the joint test, under their default variance and under the others."""

import numpy as np
import pytest
from scipy import stats

from kit import SPEC, fit, panel
from pgest.inference.decorrelation import by_lasso, sparse_rows
from stacking import Case, dantzig, lasso, sparse_weights, tuned_multiplier

pytestmark = pytest.mark.exact
SOLVERS = {"onestep-lasso": lasso, "onestep-dantzig": dantzig}


@pytest.fixture(scope="module")
def case():
    """The default penalty and criterion, with enough subjects for t to have n − k."""
    frame = panel(300, 3, width=5)
    frame["x3"] += 0.8 * frame.x1
    frame["x4"] += 0.5 * frame.x3 - 0.4 * frame.x2
    made = Case(frame)
    assert made.fit.selected == ["x1", "x2"]
    return made


def weights(case, method, table, form="centred"):
    """(k, p): the rows that turn the scores into each term's step."""
    gamma, exact = case.gamma_by_fold(form).sum(axis=0), case.active[: case.k] & (form == "centred")
    v = np.linalg.inv(gamma)
    if method in SOLVERS:
        v = sparse_weights(gamma, gamma, SOLVERS[method], table.attrs["threshold"], exact)
        assert 0 < (v == 0).sum() < v.size - case.k
    left = case.left if form == "centred" else np.eye(2 * case.k)[: case.k]
    return v / np.diag(v @ gamma)[:, None] @ left


def check(table, case, rows, scores, dof, level=0.95):
    total, psi = case.scores(case.theta).sum(axis=0), case.theta[: case.k]
    estimate, error = psi + rows @ total, np.linalg.norm(scores @ rows.T, axis=0)
    half = stats.t.ppf((1 + level) / 2, dof) * error
    expected = [estimate, error, estimate - half, estimate + half]
    found = table[["estimate", "std_error", "lower", "upper"]].T
    np.testing.assert_allclose(found, expected, atol=1e-6)
    at_null = ((total + (case.w[:, : case.k] * psi).T) * rows).sum(axis=1)
    z = stats.t.isf(table.p_value / 2, dof)  # the main effect is a combination, with a Wald test
    np.testing.assert_allclose(z[1:], abs(at_null / error)[1:], atol=1e-4)


@pytest.mark.parametrize("method", ["onestep-full", *SOLVERS])
def test_by_default_the_variance_is_stacked_and_has_the_leverage_put_back(case, method):
    table = case.fit.infer(method)
    check(table, case, weights(case, method, table), case.net_scores(case.theta, case.active), 297)
    settings = [table.attrs[key] for key in ("form", "variance", "small_sample", "level")]
    assert settings == ["centred", "stacked", "leverage", 0.95]


@pytest.mark.parametrize(("variance", "small"), [("projected", "leverage"), ("stacked", "df")])
def test_other_variances_and_corrections_follow_their_formulas(case, variance, small):
    table = case.fit.infer("onestep-full", variance=variance, small_sample=small, level=0.8)
    scores = case.net_scores(case.theta, case.active, variance, small == "leverage")
    scores *= np.sqrt(300 / 297) if small == "df" else 1
    check(table, case, weights(case, "onestep-full", table), scores, 297, 0.8)


@pytest.mark.parametrize("method", SOLVERS)
def test_printed_sparse_weights_decorrelate_the_scores_and_no_term_exactly(case, method):
    table = case.fit.infer(method, form="printed")
    check(table, case, weights(case, method, table, "printed"), case.scores(case.theta), np.inf)


def test_the_printed_form_puts_leverage_in_the_variance_and_not_in_the_weights(case):
    table = case.fit.infer("onestep-full", form="printed", small_sample="leverage")
    scores = case.net_scores(case.theta, case.active, "conservative")
    check(table, case, weights(case, "onestep-full", table, "printed"), scores, 297)


@pytest.mark.parametrize(("form", "seed"), [("centred", 1), ("centred", 2), ("printed", 1)])
def test_the_threshold_is_the_best_on_held_out_subjects(case, form, seed):
    found = case.fit.infer("onestep-lasso", form=form, seed=seed).attrs
    exact = case.active[: case.k] & (form == "centred")
    expected = tuned_multiplier(case.gamma_by_fold(form, seed), lasso, exact)
    assert (found["threshold"], found["seed"]) == (pytest.approx(expected), seed)


def test_by_default_the_joint_test_is_hotellings_on_the_stacked_scores(case):
    test = case.fit.infer("onestep-full").attrs["joint_test"]
    free = (np.arange(12) == 0) | (np.arange(12) >= 6)
    null, bread = case.solve(free), (np.eye(12) - case.w @ case.inverse(free))[~free]
    plain, restored = (case.net_scores(null, free, leverage=h) @ bread.T for h in (0, 0.5))
    total = plain.sum(axis=0)
    statistic = total @ np.linalg.solve(plain.T @ plain, total)
    shrinkage = np.trace(np.linalg.solve(plain.T @ plain, restored.T @ restored)) / 5
    f = statistic / (shrinkage * (300 - statistic)) * 295 / 5
    assert (test["df"], test["reference"]) == (5, "hotelling")
    assert test["statistic"] == pytest.approx(statistic)
    assert test["p_value"] == pytest.approx(stats.f.sf(f, 5, 295), rel=1e-4, abs=0)


def test_the_band_is_the_largest_t_of_seeded_draws_around_the_full_estimates(case):
    table = case.fit.infer("simultaneous", draws=1200, seed=3, form="printed")  # form has no say
    influence = case.net_scores(case.theta, case.active) @ np.linalg.inv(case.w)[:6].T
    error, estimate = np.linalg.norm(influence, axis=0), case.solve(case.every)[:6]
    _, sizes, axes = np.linalg.svd((influence / error)[:, 1:], full_matrices=False)
    rng = np.random.default_rng(3)
    maxima = abs(rng.standard_normal((1200, 5)) @ (axes.T * sizes) @ axes).max(axis=1)
    maxima /= np.sqrt(rng.chisquare(297, 1200) / 297)
    critical = np.r_[stats.t.isf(0.025 / 6, 297), [np.sort(maxima)[-50]] * 5]  # 50 is 5% of 5/6
    np.testing.assert_allclose(table.lower, estimate - critical * error, rtol=1e-6)
    np.testing.assert_allclose(table.upper, estimate + critical * error, rtol=1e-6)
    z = abs(estimate / error)
    beyond = ((maxima >= z[1:, None]).sum(axis=1) + 1) / 1201
    p = np.minimum(np.r_[6 * 2 * stats.t.sf(z[0], 297), beyond * 6 / 5], 1)
    np.testing.assert_allclose(table.p_value, p, rtol=1e-4)
    np.testing.assert_allclose(table.p_adjusted[1:], p[1:])


@pytest.mark.parametrize("modifiers", [[], ["x1"]])
def test_a_band_of_one_modifier_or_none_is_bonferronis(modifiers):
    fitted = fit(SPEC, panel(200, 2), modifiers=modifiers, penalty="none", correlation="ar1")
    table, k = fitted.infer("simultaneous", level=0.2, draws=40_000), len(modifiers) + 1
    critical = (table.upper - table.estimate) / table.std_error
    np.testing.assert_allclose(critical, stats.t.isf(0.4 / k, 200 - k), rtol=0.03)


def test_tuning_weighs_each_term_by_its_own_spread():
    rng, exact, chosen = np.random.default_rng(0), np.zeros(4, dtype=bool), set()
    for _ in range(6):
        x = rng.standard_normal((5, 6, 4))
        x[..., 1] += 3 * x[..., 0]
        by_fold = x.transpose(0, 2, 1) @ x
        expected = tuned_multiplier(by_fold, lasso, exact)
        assert sparse_rows(by_fold, by_lasso, exact)[1] == pytest.approx(expected)
        chosen.add(expected)
    assert len(chosen) > 1


@pytest.mark.parametrize(
    ("sizes", "best"),
    [([3, 4, 2, 5, 6, 0], 2), ([3, 4, 5, 0], 0), ([3, 2, np.nan, 0], 1), ([1, 1, 2, 0], 1)],
)
def test_tuning_stops_two_steps_past_the_best_or_at_a_failure_and_ties_go_down(sizes, best):
    def solver(gammas, terms, thresholds, exact):
        """With Γ = I, the held-out loss grows with the size of w."""
        for multiplier in thresholds[:, 0]:
            size = sizes[round(np.log2(0.64 / multiplier))]
            yield np.broadcast_to(size * (1 - np.eye(2)), gammas.shape)

    rows, multiplier = sparse_rows(np.array([np.eye(2) / 5] * 5), solver, np.zeros(2, dtype=bool))
    assert multiplier == pytest.approx(0.64 / 2**best)
    np.testing.assert_allclose(rows[0], [1, -sizes[best]])
