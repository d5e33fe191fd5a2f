"""`model: initiation`, against its equations written pair by pair, and against the truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import pgest
from kit import fit, numerical_sandwich, ones_and, part, simulated, table


def literal(frame, horizon, robust):
    """The subjects' scores as a function of (θ, α, γ), and the fitted nuisance models."""
    a, y, t, ids = (frame[name].to_numpy() for name in ("a", "y", "time", "id"))
    later = np.r_[ids[1:] == ids[:-1], False]
    at_risk = later & (frame.a.fillna(0).groupby(ids).cumsum() - a == 0).to_numpy()
    z, c = (np.nan_to_num(ones_and(frame, names)) for names in (["l"], ["l", "a"]))
    stays = np.roll(np.isfinite(y), -1)
    alpha = sm.Logit(a[at_risk], z[at_risk]).fit(disp=0).params
    gamma = sm.Logit(1.0 * stays[later], c[later]).fit(disp=0).params
    pairs = []
    for m in np.flatnonzero(at_risk):
        own = np.flatnonzero(ids == ids[m])
        start = min(t[own][a[own] == 1], default=1e9)
        for k in own[(own > m) & (t[own] - t[m] <= horizon) & np.isfinite(y[own])]:
            d, h = t[k] - t[m], np.array([1, y[m], z[m, 1], t[m]])
            history = np.r_[h, d * h] if robust else []
            treated = max(t[k] - start, 0) * np.array([1, start])
            pairs.append((m, k, np.r_[d, d * t[m], history], np.r_[treated, history]))
    m, k, q, x = map(np.array, zip(*pairs, strict=True))
    subject = np.unique(ids)[:, None] == ids

    def scores(theta):
        psi, alpha, gamma = np.split(theta, [x.shape[1], x.shape[1] + 2])
        surprise, staying = np.nan_to_num(a) - expit(z @ alpha), expit(c @ gamma)
        weights = np.array(
            [1 / staying[first:stop].prod() for first, stop in zip(m, k, strict=True)]
        )
        own = q * (weights * (y[k] - x @ psi))[:, None]
        own[:, :2] *= surprise[m, None]
        others = [z * (at_risk * surprise)[:, None], c * (later * (stays - staying))[:, None]]
        return np.hstack([subject[:, m] @ own, subject @ np.hstack(others)])

    return scores, x.shape[1], np.r_[alpha, gamma]


@pytest.mark.exact
@pytest.mark.parametrize(("estimator", "horizon"), [("doubly-robust", 3), ("plain", None)])
def test_estimate_and_variance_match_the_literal_equations(estimator, horizon):
    frame, spec, _ = simulated("initiation", n=200, J=8)
    frame = frame[(frame.time != 4) | (frame.id % 3 > 0)].reset_index(drop=True)  # skipped visits
    scores, p, nuisance = literal(frame, horizon or 99, estimator == "doubly-robust")
    at_zero, *moved = (
        scores(np.r_[v, nuisance]).sum(axis=0)[:p] for v in (np.zeros(p), *np.eye(p))
    )
    theta = np.linalg.solve((at_zero - np.array(moved)).T, at_zero)
    expected = np.sqrt(np.diag(numerical_sandwich(scores, np.r_[theta, nuisance])))
    found = table(
        fit(spec, frame, estimator=estimator, horizon=horizon, degree=1), small_sample="none"
    )
    np.testing.assert_allclose(found.estimate[["a", "a:time"]], theta[:2], rtol=1e-6)
    np.testing.assert_allclose(found.std_error[["a", "a:time"]], expected[:2], rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "unbiased"),
    [
        ({"covariates": ["y"]}, True),
        ({"propensity": {"covariates": []}}, True),
        ({"covariates": ["y"], "propensity": {"covariates": []}}, False),
    ],
)
def test_it_survives_either_wrong_model_and_not_both(keys, unbiased):
    frame, spec, truth = simulated("initiation", n=5000, J=12)
    row = table(fit(spec | keys, frame)).loc["a"]
    assert (abs(row.estimate - truth["a"]) < 3 * row.std_error) == unbiased


def test_the_effect_of_a_duration_against_the_start():
    frame, spec, _ = simulated("initiation", n=400, J=12)
    fitted = fit(spec, frame, duration=4, starts=[2, 7])
    by_hand = table(fitted, contrasts={"c": "4*a + 28*a:time + 196*a:I(time**2)"})
    np.testing.assert_allclose(
        *by_hand.loc[["duration 4 from time=7", "c"], ["estimate", "lower"]].values
    )
    assert fitted.predict(frame[frame.time == 7]).lower.iloc[0] == pytest.approx(by_hand.lower["c"])


def test_time_in_other_units_scales_the_terms():
    frame, spec, _ = simulated("initiation", n=400, J=12)
    months = part(fit(spec, frame.assign(time=3 * frame.time), horizon=18))
    np.testing.assert_allclose(months * [3, 9, 27], part(fit(spec, frame)), rtol=1e-6)


def test_stopping_is_read_as_intention_to_treat_and_said():
    frame, spec, _ = simulated("initiation", n=400, J=12)
    spec |= {"censoring": {"covariates": ["l"]}}
    stopped = fit(spec, frame.assign(a=frame.a.mask(frame.groupby("id").a.cumsum() > 2, 0)))
    np.testing.assert_allclose(part(stopped), part(fit(spec, frame)))
    assert any("intention to treat" in text for text in stopped.warnings)


def test_those_treated_before_their_first_usable_row_do_not_count_as_starting():
    frame, spec, _ = simulated("initiation", n=400, J=12)
    fitted = fit(spec, frame, covariates=["y", "l", "lag(l)"])
    early = frame.id.isin(frame.id[(frame.time == 1) & (frame.a == 1)])
    assert fitted.summary["n_subjects"] == ((frame.time == 2) & frame.y.notna() & ~early).sum()


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"time": None}, "id and time"), ({"horizon": 0.5}, "shorter"), ({"duration": 9}, "horizon")],
)
def test_bad_keys(keys, words):
    frame, spec, _ = simulated("initiation", n=100, J=8)
    with pytest.raises(pgest.InputError, match=words):
        fit(spec | keys, frame)
