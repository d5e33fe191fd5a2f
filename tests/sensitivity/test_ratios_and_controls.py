"""E-values against worked ones, negative controls against a known truth, and refusals."""

import numpy as np
import pytest
from studies.sensitivity import Hidden

import pgest
from kit import PANEL, fit, panel, table
from pgest.sensitivity.e_values import e_value_columns

AVERAGE, POPULATION = "Average effect", "Population average effect"
FIXED = PANEL | {"covariates": ["x1", "x2"], "modifiers": [], "penalty": "none"}


def events(n=600, occasions=1):
    frame = panel(n, occasions)
    return frame.assign(y=1 * (frame.y > 4))


def by_formula(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


@pytest.mark.parametrize(
    ("kind", "is_rare", "interval", "expected"),
    [
        ("risk", False, (3.9, 1.8, 8.7), (7.26, 3.0)),  # 3.9 + √(3.9·2.9), and 1.8 + √(1.8·0.8)
        ("rate", False, (0.8, 0.71, 0.91), (1.81, 1.43)),
        ("odds", False, (4.0, 0.9, 9.0), (3.41, 1.0)),
        ("odds", True, (4.0, 2.0, 9.0), (7.46, 3.41)),
        ("hazard", False, (4.0, 1.0, 9.0), (4.56, 1.0)),  # as a risk ratio, 0.75/(1 − √0.5)
    ],
)
def test_e_values_are_the_worked_ones(kind, is_rare, interval, expected):
    row = dict(zip(("estimate", "lower", "upper"), interval, strict=True))
    found = e_value_columns(row, kind, is_rare, is_modifier=False)
    assert (found["e_value"], found["e_value_interval"]) == pytest.approx(expected, abs=0.005)


def test_each_ratio_is_read_as_its_own_kind():
    fitted = fit(FIXED, events(), model="msm", family="binomial")
    usual, found = table(fitted), fitted.sensitivity().set_index("term")
    assert list(found.index) == [f"{POPULATION} (odds ratio)", "risk ratio", "odds ratio"]
    assert found.robustness_value.isna().all()
    risk, odds = usual.loc["risk ratio"], usual.estimate["odds ratio"]
    assert found.e_value["risk ratio"] == pytest.approx(by_formula(risk.estimate))
    assert found.e_value_interval["risk ratio"] == pytest.approx(by_formula(risk.lower))
    assert found.e_value["odds ratio"] == pytest.approx(by_formula(odds**0.5))
    assert fitted.sensitivity(rare_outcome=True).e_value[2] == pytest.approx(by_formula(odds))


@pytest.mark.parametrize(
    ("keys", "ratio", "power"),
    [({"link": "log"}, "risk", 1 / 2), ({"model": "rule", "family": "binomial"}, "odds", 1 / 4)],
)
def test_a_modifier_needs_only_the_square_root_in_each_group(keys, ratio, power):
    found = fit(FIXED | keys, events(), modifiers=["x2"]).sensitivity().set_index("term")
    row = found.loc[f"a:x2 ({ratio} ratio)"]
    assert row.e_value == pytest.approx(by_formula(row.estimate**power))


@pytest.mark.parametrize("keys", [{"lags": 1}, {"model": "msm"}, {"model": "rule"}])
def test_other_models_are_refused(keys):
    with pytest.raises(pgest.InputError, match="no sensitivity analysis for this fit"):
        fit(FIXED | keys, panel(100)).sensitivity()


def test_a_model_that_says_nothing_is_refused(monkeypatch):
    fitted = fit(FIXED, events(), model="msm", family="binomial")
    with pytest.raises(pgest.InputError, match="benchmark is for bounds"):
        fitted.sensitivity(benchmark="x1")
    monkeypatch.delattr("pgest.models.msm.recipe.Msm.has_e_values")
    with pytest.raises(pgest.InputError, match="no sensitivity analysis"):
        fitted.sensitivity()


def test_bad_options_are_named():
    fitted = fit(FIXED, panel(50))
    for options, said in [
        ({"outcome_share": 1}, "outcome_share"),
        ({"treatment_share": float("nan")}, "treatment_share"),
        ({"multiple": 2}, "Name one as benchmark"),
        ({"method": "upos"}, "onestep-full"),
        ({"rare_outcome": True}, "estimates differences"),
        ({"negative_control": "z"}, "no column 'z', which negative_control names"),
        ({"negative_control": "log(y)"}, "the outcome that follows"),
        ({"negative_control": "lag(a)"}, "uses the treatment"),
    ]:
        with pytest.raises(pgest.InputError, match=said):
            fitted.sensitivity(**options)


@pytest.mark.parametrize(("covariates", "is_clear"), [([], True), (["u"], False)])
def test_the_last_outcome_shows_a_lasting_confounder(covariates, is_clear):
    frame = Hidden(600, 4, 0.3, lasting=True).draw(np.random.default_rng(1))
    spec = FIXED | {"time": "t", "covariates": ["z", "x", "lag(a, 1, 0)", *covariates]}
    found = fit(spec, frame, correlation="exchangeable").sensitivity(negative_control="lag(y)")
    control = found.attrs["negative_control"]
    assert control["is_clear"] == is_clear
    assert found.attrs["warning_codes"] == ["control-moved"] * is_clear
    by_hand = fit(spec, frame.assign(y=frame.groupby("id").y.shift()), missing="drop")
    assert control["n_rows"] == by_hand.summary["n_rows"] == 1800
    assert control["rows"][0]["estimate"] == pytest.approx(by_hand.summary["average_effect"])


@pytest.mark.parametrize(
    ("term", "control"),
    [("lag(y)", "lag(y)"), ("I(last**2)", "last"), ("last", "lag(y)"), ("lag(y, 1, 0)", "last")],
)
def test_a_control_that_is_adjusted_for_is_refused(term, control):
    frame = panel(60).assign(last=lambda f: f.groupby("id").y.shift().fillna(0))
    fitted = fit(FIXED, frame, propensity={"covariates": ["x1", term]})
    with pytest.raises(pgest.InputError, match="adjusts for the negative control"):
        fitted.sensitivity(negative_control=control)


def test_earlier_treatments_can_move_an_earlier_outcome():
    frame = events(200, 3)
    found = fit(FIXED, frame).sensitivity(negative_control="lag(y)")
    assert "control-follows-treatment" in found.attrs["warning_codes"]
    with pytest.raises(pgest.InputError, match="effects span several visits"):
        fit(FIXED, frame, model="msm", family="binomial").sensitivity(negative_control="lag(y)")
