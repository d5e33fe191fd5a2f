"""What a fit does unasked, and what it says of keys that change nothing."""

import numpy as np
import pandas as pd
import pytest
import yaml

import pgest
from kit import SPEC, command, fit, panel, part

POINT = {"treatment": "a", "outcome": "y", "covariates": ["x1", "x2"], "lambda": {"n": 5}}


@pytest.mark.parametrize("model", ["snmm", "rule", "sparse-ipw"])
def test_a_fit_that_selects_leads_with_a_one_step_method(model, tmp_path, capfd):
    panel(400, 1).to_csv(tmp_path / "data.csv")
    (tmp_path / "spec.yaml").write_text(yaml.dump(POINT | {"model": model, "data": "data.csv"}))
    printed = command(capfd, "fit", tmp_path / "spec.yaml", "--out", tmp_path / "out").out
    assert 0 < printed.index("intervals: onestep-full") < printed.index("intervals: sandwich")
    loaded = pgest.load(tmp_path / "out")
    assert set(loaded.inference) == {"sandwich", "onestep-full"}
    assert set(loaded.predict(tmp_path / "data.csv").method) == {"sandwich"}


@pytest.mark.parametrize(
    "keys", [{"penalty": "none"}, {"modifiers": []}, {"inference": {"methods": ["sandwich"]}}]
)
def test_no_method_is_added_without_a_selection_or_against_the_spec(keys):
    assert list(fit(SPEC | keys, panel()).inference) == ["sandwich"]


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ({"penalty": "none"}, "lambda"),
        ({"penalty": "none", "criterion": "cv"}, "criterion"),
        ({"penalty": "lasso", "adaptive_exponent": 2}, "adaptive_exponent"),
        ({"propensity": {"ridge": 3}}, "propensity.ridge"),
        ({"model": "rule", "iterate": True}, "iterate"),
        ({"model": "rule", "count_weights": "bounded"}, "count_weights"),
        ({"model": "rule", "penalty": "lasso", "adaptive_exponent": 1}, "adaptive_exponent"),
        ({"model": "sparse-ipw", "lambda2": 2}, "lambda2"),
        ({"model": "sparse-ipw", "ipcp_form": "printed"}, "ipcp_form"),
        ({"model": "sparse-ipw", "folds": 3}, "folds"),
    ],
    ids=str,
)
def test_a_key_that_changes_nothing_is_warned_of(keys, idle):
    warnings = fit(POINT | keys, panel(200, 1)).warnings
    assert any(f"The key {idle} has no effect" in text for text in warnings)


@pytest.mark.parametrize("model", ["snmm", "rule", "sparse-ipw"])
def test_a_stored_spec_has_no_idle_key(model):
    stored = fit(POINT, panel(200, 1), model=model).summary["spec"]
    assert not any("no effect" in text for text in fit(stored, panel(200, 1)).warnings)


def test_an_outcome_may_be_transformed():
    frame = panel()
    costs = frame.assign(cost=np.exp(frame.pop("y")))
    found = part(fit(SPEC, costs, outcome="log(cost)"))
    pd.testing.assert_series_equal(found, part(fit(SPEC, panel())), rtol=1e-5)
    with pytest.raises(pgest.InputError, match=r"log\(cost\)"):
        fit(SPEC, costs.assign(cost=costs.cost - 1), outcome="log(cost)")


def test_a_fold_that_holds_every_treated_subject_is_said_to():
    frame = panel(40, 10).assign(a=lambda f: f.a * (f.id == 0))
    keys = {"modifiers": ["x1"], "keep": [], "criterion": "cv", "propensity": {"value": 0.1}}
    with pytest.raises(pgest.EstimationError, match="One fold holds every subject who had"):
        fit(SPEC | keys, frame)


def test_predict_does_not_say_that_a_bands_intervals_hold_on_their_own(tmp_path, capfd):
    panel().to_csv(tmp_path / "data.csv")
    fit(SPEC, tmp_path / "data.csv", inference={"methods": ["simultaneous"]}).save(tmp_path / "o")
    flags = ["--data", tmp_path / "data.csv", "--out", tmp_path / "effects.csv"]
    run = command(capfd, "predict", tmp_path / "o", *flags)
    assert "all at once for the terms, and not for these rows" in run.out + run.err
    assert "on its own" not in run.out + run.err
