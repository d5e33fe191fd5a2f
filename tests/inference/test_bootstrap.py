"""The bootstrap against refits of the same resamples, written out here."""

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import SPEC, fit, panel, part
from literal import LiteralFit

pytestmark = pytest.mark.exact
DRAWS = 23


def resamples(frame, seed):
    n = frame.id.nunique()
    for draw in range(DRAWS):
        chosen = np.random.default_rng([seed, draw]).integers(n, size=n)
        yield (
            pd.DataFrame({"source": chosen})
            .reset_index(names="id")
            .merge(frame.rename(columns={"id": "source"}))
        )


def test_each_draw_repeats_the_propensity_and_the_selection_on_whole_subjects():
    frame = panel(40, 2, width=3)
    keys = {"covariates": ["x1", "x2"], "propensity": {"covariates": ["x1"]}, "standardize": False}
    spec = SPEC | keys | {"correlation": "independence", "penalty": "lasso", "lambda": [0.08]}
    draws = np.array(
        [LiteralFit(one, spec).solve(0.08, 2000)["psi"] for one in resamples(frame, 3)]
    )
    draws[:, 1:] *= abs(draws[:, 1:]) > 1e-3
    fitted = fit(spec, frame)
    table = fitted.infer("bootstrap", draws=DRAWS, level=0.5, seed=3)
    expected = [draws.std(axis=0, ddof=1), *np.quantile(draws, [0.25, 0.75], axis=0)]
    np.testing.assert_allclose(table[["std_error", "lower", "upper"]].T, expected, atol=2e-3)
    shares = (draws != 0).mean(axis=0)
    assert 0 < shares[1:].min() <= shares[1:].max() < 1
    np.testing.assert_allclose(table.selection_frequency, [np.nan, *shares[1:]])
    assert [table.attrs[key] for key in ("draws", "failed_draws", "seed")] == [DRAWS, 0, 3]
    assert table.attrs["effective_subjects"]["a"] < 40


@pytest.mark.parametrize("events", [1, 2])
def test_draws_that_cannot_be_fitted_are_counted_and_over_a_fifth_are_refused(events):
    frame = pd.DataFrame({"id": range(60), "a": [0, 1] * 30})
    frame["y"] = 1 * np.where(frame.a, frame.id < 2 * events, frame.id % 4 == 0)
    spec = {"model": "msm", "id": "id", "treatment": "a", "outcome": "y", "covariates": []}
    fitted = fit(spec, frame, family="poisson")
    risks = np.array([one.groupby("a").y.mean() for one in resamples(frame, 1)])
    fits = risks[:, 1] > 0
    said = f"{(~fits).sum()} of 23 bootstrap samples could not be fitted. .* no events"
    if events == 1:
        assert fits.mean() < 0.8
        with pytest.raises(pgest.EstimationError, match=said):
            fitted.infer("bootstrap", draws=DRAWS)
        return
    with pytest.warns(pgest.PgestWarning, match=said):
        table = fitted.infer("bootstrap", draws=DRAWS, level=0.5)
    assert table.attrs["failed_draws"] == (~fits).sum()
    assert table.std_error[0] == pytest.approx(np.diff(np.log(risks[fits])).std(ddof=1), rel=1e-5)


def test_counts_as_weights_equal_subjects_written_out_again():
    frame = panel(60, 3, keep=0.8, width=3)
    frame["id"] = frame.id.rank(method="dense").astype(int) - 1
    spec = SPEC | {"covariates": ["x1", "x2", "x3"], "correlation": "ar1", "lambda": {"n": 5}}
    spec |= {"inference": {"methods": []}}
    draws = np.array([part(fit(spec, one)) for one in resamples(frame, 1)])
    table = fit(spec, frame).infer("bootstrap", draws=DRAWS, level=0.5)
    np.testing.assert_allclose(table.std_error, draws.std(axis=0, ddof=1), atol=1e-4)
