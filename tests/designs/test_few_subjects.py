"""Intervals and tests count subjects, not rows. `make study-small-samples` measures the rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from kit import PANEL, fit, simulated, table
from study_designs import INITIATION, MSM, POINT, draw, long, row_of, sequential, starters, warned

FIVE_ARMS = POINT | {"model": "sparse-ipw", "covariates": ["x"], "penalty": "none"}


def with_idle_modifier(model, holders, rng):
    """Six visits of 200 subjects, of whom the first `holders` have a trait with no effect."""
    if model == "initiation":
        frame = starters(rng, 200, np.tile(np.arange(6.0), (200, 1)))
        spec = INITIATION | {"covariates": ["x"], "degree": 0}
    else:
        frame = sequential(rng, 200, lambda visit, level, last: 0.2 * level, visits=6)
        keys = {"msm": MSM, "wald": {"criterion": "wald"}, "none": {"penalty": "none"}}[model]
        spec = PANEL | keys | {"covariates": ["l"]}
    return frame.assign(rare=1 * (frame.id < holders)), spec | {"modifiers": ["rare"]}


@pytest.mark.parametrize("holders", [1, 3])
@pytest.mark.parametrize("model", ["wald", "none", "msm", "initiation"])
def test_a_modifier_that_a_few_subjects_hold_gets_no_p_value(model, holders):
    frame, spec = with_idle_modifier(model, holders, np.random.default_rng(0))
    fitted = fit(spec, frame)
    assert fitted.selected == ([] if warned(fitted, "set aside: rare") else ["rare"])
    assert warned(fitted, "oo few subjects")
    for found in fitted.inference.values():
        rows = found.set_index("term")
        assert rows.reindex(["a:rare"])[["lower", "upper", "p_value"]].isna().all(axis=None)
        assert np.isfinite(rows.p_value["a"])


def test_the_interval_of_a_small_group_is_nearly_students():
    """Eight subjects' own effects are a sample of eight, however many visits each has."""
    rng = np.random.default_rng(0)
    a, rare = np.tile([0.0, 1.0], (400, 10)), np.arange(400)[:, None] < 8
    y = a * rng.standard_normal((400, 1)) + 0.1 * rng.standard_normal(a.shape)
    a, y = (np.where(np.arange(400)[:, None] % 2, v, v[:, ::-1]) for v in (a, y))
    keys = {"covariates": ["rare"], "penalty": "none", "propensity": {"value": 0.5}}
    fitted = fit(PANEL | keys, long(a=a, y=y, rare=1 * rare))
    own = 2 * (y * (2 * a - 1)).mean(axis=1)
    expected = stats.ttest_ind(own[:8], own[8:], equal_var=False).confidence_interval()
    row = row_of(fitted, "a:rare")
    assert row.upper - row.lower == pytest.approx(expected.high - expected.low, rel=0.08)
    assert fitted.inference["sandwich"].attrs["effective_subjects"]["a:rare"] == pytest.approx(
        8, abs=0.5
    )


def test_a_small_arms_interval_covers():
    names, covered = [f"x{j}" for j in range(8)], []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.standard_normal((500, 8)), columns=names)
        frame["a"] = rng.permutation(np.repeat(list("pqr"), [240, 240, 20]))
        frame["y"] = frame.x0 + (frame.a == "r") + rng.standard_normal(500)
        row = row_of(fit(FIVE_ARMS, frame, covariates=names), "Average effect [r vs p]")
        covered.append(row.lower < 1 < row.upper)
    assert np.mean(covered) > 0.9  # three Monte Carlo errors below 95%


@pytest.mark.parametrize(("n", "visits"), [(200, 1), (50, 4)])
def test_the_joint_test_keeps_its_size_with_many_candidates(n, visits):
    names, p_values = [f"x{j}" for j in range(30)], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((30, n, visits))
        a = draw(0.4 * x[0], rng)
        y = x[0] + a + rng.standard_normal(a.shape)
        frame = long(a=a, y=y, **dict(zip(names, x, strict=True)))
        fitted = fit(PANEL | {"covariates": names, "penalty": "none"}, frame)
        p_values.append(fitted.infer("onestep-full").attrs["joint_test"]["p_value"])
    assert stats.binomtest(sum(p < 0.1 for p in p_values), 100, 0.1).pvalue > 0.01


def test_the_best_of_several_arms_has_a_bonferroni_interval():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((5000, 2)), columns=["x", "y"])
    frame["a"] = np.repeat(list("pqrst"), 1000)
    best = fit(FIVE_ARMS, frame, modifiers=[]).predict(frame.head(1)).iloc[0]
    half = stats.norm.ppf(1 - 0.025 / 4) * np.sqrt(2 / 1000)
    assert best.effect - best.lower == pytest.approx(half, rel=0.05)


@pytest.mark.parametrize(("strength", "long_tail"), [(0.1, False), (0.5, True)])
def test_weights_with_a_long_tail_widen_the_interval(strength, long_tail):
    frame, spec, _ = simulated("time-varying", strength=strength)
    fitted = fit(spec, frame)
    row = table(fitted).loc["a"]
    assert any("long tail" in note for note in fitted.summary["notes"]) == long_tail
    assert ((row.upper - row.estimate) / row.std_error > 2.1) == long_tail
