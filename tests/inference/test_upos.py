"""`upos` against a multiplier bootstrap that holds every subject's every entry."""

import numpy as np
import pytest

import pgest.inference.upos
from kit import panel
from stacking import Case, joint_bounds, seeded_multipliers

N, K = 150, 4


@pytest.fixture(scope="module")
def case():
    made = Case(panel(N, 3, width=3))
    assert made.fit.selected == ["x1", "x2"]
    return made


def half_lengths(case, xi, g, w, distance, scaled, level=0.95):
    """From the subjects' scores g (n, c) and Jacobians w (n, c, c), for multipliers (B, n)."""
    g_scale, w_scale = (z.std(axis=0) if scaled else np.ones(z.shape[1:]) for z in (g, w))
    largest = [
        abs(xi @ ((z - z.mean(axis=0)) / scale).reshape(N, -1)).max(axis=1)
        for z, scale in ((g, g_scale), (w, w_scale))
    ]
    c_g, c_w = joint_bounds(*largest, level, 0.8 if scaled else 0.5)
    active = case.active[: len(distance)]
    radius = (c_g * g_scale + c_w * w_scale @ distance)[active]
    return (abs(np.linalg.inv(w.sum(axis=0)[np.ix_(active, active)])) @ radius)[:3]


def centred(case, xi, variance="stacked", leverage=1, level=0.95):
    full = case.solve(case.every)
    g = case.net_scores(full, case.every, variance, leverage) @ case.left.T
    distance = abs(full - case.solve(case.active))[:K]
    return half_lengths(case, xi, g, case.left @ case.each_w @ case.right, distance, True, level)


def check(table, case, half):
    refit = case.solve(case.active)[:3]
    expected = [refit, refit - half, refit + half]
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]].T, expected, atol=1e-6)
    assert table[["std_error", "p_value"]].isna().all(axis=None)


@pytest.mark.exact
def test_by_default_the_scores_are_net_of_the_propensity_and_have_their_leverage(case):
    table = case.fit.infer("upos")
    check(table, case, centred(case, seeded_multipliers(N, 1000, 1)))
    settings = [table.attrs[key] for key in ("form", "variance", "small_sample", "draws", "seed")]
    assert settings == ["centred", "stacked", "leverage", 1000, 1]


@pytest.mark.exact
@pytest.mark.parametrize(("variance", "small"), [("conservative", "none"), ("projected", "df")])
def test_other_variances_match_when_made_in_several_passes(case, variance, small, monkeypatch):
    monkeypatch.setattr(pgest.inference.upos, "PASS_VALUES", 15_000)
    options = {"draws": 1500, "seed": 4, "level": 0.9, "variance": variance, "small_sample": small}
    half = centred(case, seeded_multipliers(N, 1500, 4), variance, 0, 0.9)
    factor = np.sqrt(N / (N - 3)) if small == "df" else 1
    check(case.fit.infer("upos", **options), case, factor * half)


@pytest.mark.exact
def test_the_printed_form_is_the_papers_region_in_every_parameter(case, monkeypatch):
    monkeypatch.setattr(pgest.inference.upos, "PASS_VALUES", 2500)
    xi, distance = seeded_multipliers(N, 200, 4), abs(case.solve(case.active))
    half = half_lengths(case, xi, case.each_g, case.each_w, distance, False)
    check(case.fit.infer("upos", form="printed", draws=200, seed=4), case, half)


def test_unrelated_multipliers_give_the_same_lengths(case):
    """A quantile of 20,000 draws has a relative standard error of about 0.5%."""
    table = case.fit.infer("upos", draws=20_000)
    xi = np.random.default_rng(99).standard_normal((20_000, N))
    np.testing.assert_allclose(table.upper - table.estimate, centred(case, xi), rtol=0.025)
