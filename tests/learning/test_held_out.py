"""`split` and `calibrate`, against fits to the parts by hand and against known truths."""

import json

import numpy as np
import pandas as pd
import pytest
from studies.designs.shapes import Clinic

import kit
import pgest


def chooses(data, share=0.5, seed=1):
    n = data.id.nunique()
    return (np.random.default_rng([seed, 2, n]).permutation(n) < share * n)[data.id]


def clinic(n=3000, effect="linear", family="gaussian"):
    design = Clinic(n, effect, family, curved=False)
    data = design.draw(np.random.default_rng(0)).assign(id=range(n))
    return design.spec | {"id": "id", "family": family}, data


@pytest.mark.exact
@pytest.mark.parametrize(
    "keys", [{"correlation": "exchangeable"}, {"model": "rule"}, {"model": "sparse-ipw"}]
)
def test_split_is_a_fit_to_each_part(keys):
    spec, data = clinic(1000) if keys.get("model") else (kit.SPEC, kit.panel(400))
    spec, first = spec | keys, chooses(data, 0.3, seed=4)
    chosen = kit.fit(spec, data[first]).selected
    by_hand = kit.table(kit.fit(spec, data[~first], modifiers=chosen, penalty="none"))
    found = kit.table(kit.fit(spec, data), "split", share=0.3, seed=4)
    assert chosen and found.attrs["model"]["selected"] == chosen
    assert found.attrs["n_choosing"] == data.id[first].nunique()
    columns = ["estimate", "std_error", "lower", "upper", "p_value"]
    pd.testing.assert_frame_equal(found[columns], by_hand[columns], atol=1e-6)


def test_predict_by_split_uses_its_own_model(tmp_path):
    spec, data = clinic()
    fitted = kit.fit(spec, data)
    rows = kit.table(fitted, "split").estimate
    fitted.save(tmp_path)
    predicted = pgest.load(tmp_path).predict(data.head(), "split")
    by_hand = rows["a"] + data.head()[[term[2:] for term in rows.index[1:]]] @ rows.iloc[1:].values
    assert predicted.effect.to_numpy() == pytest.approx(by_hand)


def test_split_allows_for_a_level_that_one_part_lacks():
    spec, data = clinic(600)
    data.loc[np.flatnonzero(chooses(data))[:6], "site"] = "F"
    data.loc[np.flatnonzero(~chooses(data))[:6], "site"] = "0"  # the reference
    assert kit.table(kit.fit(spec, data), "split").std_error.notna().all()


def test_a_contrast_of_a_term_that_split_did_not_choose_is_left_out():
    spec, data = clinic()
    fitted = kit.fit(spec, data)
    rows = kit.table(fitted, "split", contrasts={"both": "a + a:bmi", "other": "a + a:sbp"})
    assert rows.estimate["both"] == pytest.approx(rows.estimate[["a", "a:bmi"]].sum())
    assert "other" not in rows.index and "'other' is not given" in rows.attrs["warnings"][0]
    with pytest.raises(pgest.InputError, match="a:sbq"):
        fitted.infer("split", contrasts={"slip": "a + a:sbq"})


def test_neither_applies_to_a_model_that_selects_nothing():
    spec, data = clinic(300)
    fitted = kit.fit(spec, data, model="msm")
    for run in (fitted.calibrate, lambda: fitted.infer("split")):
        with pytest.raises(pgest.InputError, match="does not apply to model: msm"):
            run()


@pytest.mark.parametrize(
    ("model", "family"),
    [("snmm", "gaussian"), ("sparse-ipw", "gaussian"), ("rule", "poisson"), ("rule", "binomial")],
)
def test_the_quarters_have_their_true_effects(model, family):
    spec, data = clinic(12_000, family=family)
    quarters = kit.fit(spec, data, model=model).calibrate()
    weights, quarter = data.chance * (1 - data.chance), pd.qcut(data.effect, 4, labels=False)
    truth = (weights * data.effect).groupby(quarter).sum() / weights.groupby(quarter).sum()
    assert (np.abs(quarters.estimate - truth) < 3 * quarters.std_error + 0.05).all()
    assert quarters.attrs["p_value"] < 1e-6 and quarters.attrs["n_tested"] == 9600
    assert quarters.n_rows.tolist() == [2400] * 4


@pytest.mark.parametrize("goal", ["maximize", "minimize"])
def test_the_gain_is_that_of_the_best_rule(goal):
    spec, data = clinic(12_000)
    quarters = kit.fit(spec, data, goal=goal).calibrate()
    benefit = data.effect * (1 if goal == "maximize" else -1)
    truths = np.maximum(benefit, 0).mean(), np.maximum(-benefit, 0).mean()
    for gain, truth in zip(quarters.attrs["gains"], truths, strict=True):
        assert abs(gain["estimate"] - truth) < 3 * gain["std_error"] < 0.08
    assert quarters.estimate.is_monotonic_increasing == (goal == "maximize")


def test_a_fit_to_noise_is_not_borne_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1500, 40))).add_prefix("x")
    spec = {"treatment": "a", "outcome": "y", "covariates": list(data), "penalty": "none"}
    data = data.assign(a=rng.integers(0, 2, 1500), y=rng.standard_normal(1500))
    quarters = kit.fit(spec, data).calibrate()
    assert np.ptp(quarters.predicted) > 0.8 and np.abs(quarters.estimate).max() < 0.35
    assert quarters.attrs["p_value"] > 0.01 and quarters.attrs["tests"][0]["slope"]["upper"] < 0.5


def test_each_of_several_arms_is_tested():
    rng, n = np.random.default_rng(0), 6000
    data = pd.DataFrame({"x": rng.standard_normal(n), "a": rng.choice(["p", "q", "r"], n)})
    data["y"] = (data.a == "q") * data.x + (data.a == "r") * 0.2 + rng.standard_normal(n)
    spec = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "covariates": ["x"]}
    quarters = kit.fit(spec, data).calibrate()
    assert quarters.comparison.tolist() == ["q vs p"] * 4 + ["r vs p"] * 4
    assert quarters.estimate.tolist() == pytest.approx(
        [-1.27, -0.32, 0.32, 1.27] + [0.2] * 4, abs=0.25
    )
    truth = np.maximum(data.x, 0.2).mean()
    assert quarters.attrs["gains"][0]["estimate"] == pytest.approx(truth, abs=0.1)


def test_the_command_writes_two_files_which_a_new_fit_removes(tmp_path, capfd):
    spec, data = clinic(1000, "constant")
    data.to_csv(file := tmp_path / "d.csv", index=False)
    fitted = kit.fit(spec, file, criterion="wald")
    fitted.save(out := tmp_path / "out")
    run = kit.command(capfd, "calibrate", out, "--level", "0.9")
    assert run.status == 0 and "no ranking to test" in " ".join(run.out.split())
    stored = json.loads((out / "calibration.json").read_text())
    assert (stored["level"], stored["p_value"]) == (0.9, 1)
    table = pd.read_csv(out / "calibration.csv")
    pd.testing.assert_frame_equal(table, fitted.calibrate(level=0.9), atol=1e-9)
    (out / ".pgest-files.json").unlink()  # as in a copy by `cp out/*`
    kit.fit(spec, file).save(out)
    assert not list(out.glob("calibration*"))
