"""A model that is defined outside the package gets all the rest from the engine."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import outside_model
import pgest
from kit import SPEC, by_subject, command, fit, numerical_sandwich, ones_and, panel, part, table
from pgest.methods import METHODS
from pgest.spec.load import SPECS

FRAME = panel(400)
COVARIATES = SPEC["covariates"]
WOLS = SPEC | {"model": "wols"}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(SPECS, "wols", "outside_model:WolsSpec")


def test_it_is_short():
    assert len(Path(outside_model.__file__).read_text("utf-8").splitlines()) < 80


def literal_fit(kept):
    """ψ and its stacked covariance, for the blip in the `kept` columns of the covariates."""
    h = ones_and(FRAME, COVARIATES)
    a, y = FRAME.a.to_numpy(), FRAME.y.to_numpy()
    x = np.hstack([a[:, None] * h[:, kept], h])
    propensity = sm.Logit(a, h).fit(disp=0)
    theta = sm.WLS(y, x, np.abs(a - propensity.predict())).fit().params

    def scores(both):
        surprise = a - expit(h @ both[len(theta) :])
        own = x * (np.abs(surprise) * (y - x @ both[: len(theta)]))[:, None]
        return by_subject(np.hstack([own, h * surprise[:, None]]), FRAME.id)

    k = len(kept)
    return theta[:k], numerical_sandwich(scores, np.r_[theta, propensity.params])[:k, :k]


@pytest.mark.parametrize("penalty", ["scad", "lasso"])
def test_it_selects_the_best_of_all_subsets_and_refits_it(penalty):
    psi, covariance = literal_fit(range(5))

    def criterion(kept):
        out = [j for j in range(1, 5) if j not in kept]
        statistic = psi[out] @ np.linalg.solve(covariance[np.ix_(out, out)], psi[out])
        return statistic + (np.log(400) + 2 * np.log(4)) * len(kept)

    best = min((c for size in range(5) for c in combinations(range(1, 5), size)), key=criterion)
    fitted = fit(WOLS, FRAME, penalty=penalty)
    assert fitted.selected == [f"x{j}" for j in best]
    assert {1, 2} <= set(best) < {1, 2, 3, 4}
    assert fitted.path.n_selected.iloc[0] == 0
    psi, covariance = literal_fit([0, *best])
    rows = table(fitted, small_sample="none")
    np.testing.assert_allclose(rows.estimate, psi, atol=1e-7)
    np.testing.assert_allclose(rows.std_error, np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_its_path_runs_from_the_fit_with_no_modifier_to_that_with_all():
    path = fit(WOLS, FRAME, **{"lambda": [0, 1e6]}).path_coefficients
    for lambda_, keys in {0: {"penalty": "none"}, 1e6: {"modifiers": []}}.items():
        wanted = part(fit(WOLS, FRAME, **keys))
        found = path[path["lambda"] == lambda_].set_index("term").estimate
        np.testing.assert_allclose(found, wanted.reindex(found.index, fill_value=0), atol=1e-6)


@pytest.mark.filterwarnings("ignore::pgest.PgestWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_covers_the_truth_and_is_the_same_after_storage(tmp_path, method):
    fitted = fit(WOLS, FRAME)
    fitted.save(tmp_path)
    draws = 40 if method == "bootstrap" else 1000
    rows = table(fitted, method, draws=draws).loc[["a", "a:x1", "a:x2"]]
    assert ((rows.lower < [1, 1, -0.8]) & (rows.upper > [1, 1, -0.8])).all()
    assert (rows.upper - rows.lower).max() < 2
    again = table(pgest.load(tmp_path, jobs=1), method, draws=draws, data=FRAME).loc[rows.index]
    np.testing.assert_allclose(again[["lower", "upper"]], rows[["lower", "upper"]], atol=1e-9)


def test_it_predicts_and_reports(tmp_path, capfd):
    fitted = fit(WOLS, FRAME)
    assert fitted.summary["spec"]["inference"]["methods"] == ["sandwich", "onestep-full"]
    expected = ones_and(FRAME, COVARIATES) @ part(fitted)
    np.testing.assert_allclose(fitted.predict(FRAME).effect, expected)
    fitted.save(tmp_path)
    assert command(capfd, "report", tmp_path).status == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The effect was found to differ with x1, x2" in page
    assert "We fitted this model: Dynamic weighted least squares." in page
    assert {"forest", "path", "overlap"} <= {p.stem[7:] for p in tmp_path.glob("figure-*.svg")}
