"""Learned nuisance models, against known truths and against fits that are given the column."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import SVC
from studies.designs.shapes import BothWrong, Clinic

import kit
import pgest
from pgest.data.parts import gathered
from pgest.learning import learn

WRONG, CLINIC = BothWrong(), Clinic(3000, "constant")
FLEXIBLE = {"learners": "flexible"}


def draw(design, seed=0):
    return design.draw(np.random.default_rng(seed))


def learned(fitted, model="outcome"):
    """The column, in the order of the sample's rows."""
    sample = fitted._analysis._problem.sample
    return gathered(sample, lambda block: (block.panel.variables[f"[learned {model}]"],))[0]


def reports(fitted):
    return {one["model"]: one for one in fitted.summary["learners"]}


def population(fitted):
    return fitted.summary["population"][0]


@pytest.fixture(scope="module")
def wrong():
    data = draw(WRONG)
    return data, kit.fit(WRONG.spec | FLEXIBLE, data)


def test_they_remove_the_bias_that_the_linear_fit_warns_of(wrong):
    data, flexible = wrong
    linear = kit.fit(WRONG.spec, data)
    assert kit.table(linear, "onestep-full").estimate["a"] > 1.3
    said = linear.warnings[linear.warning_codes.index("nonlinear-confounder")]
    assert "l2" in said and "learners: flexible" in said
    rows = kit.table(flexible, "onestep-full")
    assert rows.estimate[["a", "a:l1", "a:l3"]].tolist() == pytest.approx([0.5, 0.6, -0.5], abs=0.1)
    assert "nonlinear-confounder" not in flexible.warning_codes
    assert not any("learned" in term for term in rows.index)


def test_the_fit_is_the_linear_one_that_is_given_the_columns(wrong):
    data, flexible = wrong
    data = data.assign(g=learned(flexible), e=learned(flexible, "propensity"))
    terms = WRONG.spec["covariates"]
    keys = {"covariates": [*terms, "g"], "modifiers": terms}
    plain = kit.fit(WRONG.spec | keys, data, propensity={"covariates": [*terms, "e"]})
    pd.testing.assert_frame_equal(*(kit.table(f, "onestep-full") for f in (plain, flexible)))


def test_the_gain_and_the_calibration_are_those_of_the_truth(wrong):
    data, fitted = wrong
    found = reports(fitted)
    x = kit.ones_and(data, WRONG.spec["covariates"])
    x = np.hstack([x, x * data[["a"]].to_numpy()])
    linear = np.linalg.lstsq(x, data.y)[1][0] / len(data)
    assert found["outcome"]["gain"] == pytest.approx(1 - 0.98 / linear, abs=0.05)
    fifths = np.sort(data.chance.to_numpy()).reshape(5, -1).mean(axis=1)
    for shares in found["propensity"]["calibration"].values():
        assert shares == pytest.approx(fifths, abs=0.06)


def test_a_subjects_own_fold_has_no_say_in_its_prediction(wrong):
    data, fitted = wrong
    own = kit.folds(WRONG.n)[data.id] == 0
    shuffled = data.y.to_numpy().copy()
    shuffled[own] = np.random.default_rng(0).permutation(data.y[own])
    other = kit.fit(WRONG.spec | FLEXIBLE, data.assign(y=shuffled))
    assert learned(other)[own] == pytest.approx(learned(fitted)[own], abs=1e-6)
    assert np.abs(learned(other) - learned(fitted))[~own].mean() > 0.05


def test_rows_threads_and_streaming_change_nothing_and_the_seed_does(wrong, tmp_path):
    data, fitted = wrong
    data.sample(frac=1, random_state=1).to_parquet(file := tmp_path / "d.parquet")
    spec = WRONG.spec | FLEXIBLE
    for resources in ({"jobs": 2}, {"memory_limit": "1MB"}):
        other = pgest.fit(spec, file, **resources)
        assert kit.part(other).to_numpy() == pytest.approx(kit.part(fitted).to_numpy(), abs=1e-7)
    assert kit.part(kit.fit(spec, data, seed=2))["a"] != kit.part(fitted)["a"]


def test_a_stored_fit_gives_the_same_numbers_and_holds_no_row(wrong, tmp_path):
    data, fitted = wrong
    fitted.save(tmp_path)
    loaded = pgest.load(tmp_path)
    for method in ("sandwich", "onestep-full", "split"):
        again = loaded.infer(method, data=data)
        pd.testing.assert_frame_equal(again, fitted.infer(method), atol=1e-8)
        assert "learner-differs" not in again.attrs["warning_codes"]
    assert (tmp_path / "fit.json").stat().st_size < 60_000
    assert loaded.predict(data[fitted.selected].head()).effect.notna().all()


def test_right_linear_models_stay_as_they_are():
    data = draw(design := Clinic(3000, "linear", curved=False))
    linear, flexible = (kit.fit(design.spec, data, learners=k) for k in ("linear", "flexible"))
    assert [one["used"] for one in flexible.summary["learners"]] == [False, False]
    pd.testing.assert_frame_equal(linear.coefficients, flexible.coefficients)
    assert "nonlinear-confounder" not in linear.warning_codes


def test_one_right_model_brings_no_warning():
    data = kit.panel(1000)  # its outcome is curved, and its propensity is not
    assert "nonlinear-confounder" not in kit.fit(kit.SPEC, data).warning_codes
    known = kit.fit(CLINIC.spec, draw(CLINIC), propensity={"column": "chance"})
    assert "nonlinear-confounder" not in known.warning_codes


MODELS = {
    "rule": {"model": "rule"},
    "counts": {"model": "rule", "family": "poisson"},
    "binary": {"model": "rule", "family": "binomial"},
    "sparse-ipw": {"model": "sparse-ipw"},
    "ipw": {"model": "sparse-ipw", "estimator": "ipw"},
    "likelihood": {"model": "sparse-ipw", "estimator": "likelihood"},
    "msm": {"model": "msm"},
}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_of_one_decision(name, tmp_path):
    keys = MODELS[name] | {"modifiers": []}
    data = draw(design := Clinic(8000, "constant", keys.get("family", "gaussian")))
    linear = kit.fit(design.spec | keys, data)
    assert "nonlinear-confounder" in linear.warning_codes and kit.part(linear)["a"] > 0.68
    fitted = kit.fit(design.spec | keys | FLEXIBLE, data)
    row = kit.table(fitted).loc["a"]
    assert abs(row.estimate - 0.5) < 3 * row.std_error < 0.2
    assert ("learned-weights" in fitted.warning_codes) == (name in ("ipw", "likelihood", "msm"))
    fitted.save(tmp_path)
    pd.testing.assert_frame_equal(pgest.load(tmp_path).infer(data=data), fitted.infer(), atol=1e-8)


def test_three_arms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((6000, 2)), columns=["x", "z"])
    bend = data.x.abs().to_numpy()
    arm = (np.column_stack([0 * bend, bend - 1, 1 - bend]) + rng.gumbel(size=(6000, 3))).argmax(1)
    data["a"] = np.array(["p", "q", "r"])[arm]
    data["y"] = 2 * bend + arm + rng.standard_normal(6000)
    spec = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "covariates": ["x", "z"]}
    fitted = kit.fit(spec | FLEXIBLE, data)
    assert list(reports(fitted)) == ["propensity of q", "propensity of r", "outcome"]
    effects = [one["estimate"] for one in fitted.summary["population"]]
    assert effects == pytest.approx([1, 2], abs=0.1)


def cohort(n=4000, visits=4):
    """Treatment starts by |x|. Each treated visit adds 1 to later outcomes."""
    rng, frames = np.random.default_rng(0), []
    x, on, dose = rng.standard_normal(n), np.zeros(n), np.zeros(n)
    for time in range(visits):
        x = 0.9 * x + 0.4 * rng.standard_normal(n)
        y = dose + 2 * np.abs(x) + rng.standard_normal(n)
        on = np.maximum(on, rng.logistic(size=n) < 1.5 * np.abs(x) - 2.5)
        rows = {"id": range(n), "time": time, "x": x, "a": on, "y": y, "after": y + on}
        frames.append(pd.DataFrame(rows))
        dose = dose + on
    return pd.concat(frames)


def test_initiation_and_a_marginal_model_over_time():
    data, spec = cohort(), kit.PANEL | {"covariates": ["x"]}
    for keys in ({"model": "initiation", "degree": 0}, {"model": "msm", "outcome": "after"}):
        linear, flexible = (kit.fit(spec | keys, data, learners=k) for k in ("linear", "flexible"))
        assert kit.part(linear)["a"] > 1.15 and "nonlinear-confounder" in linear.warning_codes
        assert kit.part(flexible)["a"] == pytest.approx(1, abs=0.08)


def test_dropout_that_is_not_linear():
    rng, n = np.random.default_rng(0), 8000
    data = pd.DataFrame({"x": rng.standard_normal(n), "a": rng.integers(0, 2, n)})
    y = data.a * data.x.abs() * 2 + rng.standard_normal(n)
    data["y"] = y.where(rng.logistic(size=n) < 2 - 1.5 * data.x.abs())
    spec = {"treatment": "a", "outcome": "y", "covariates": ["x"], "modifiers": []}
    spec |= {"propensity": {"value": 0.5}, "censoring": {"covariates": ["x"]}}
    truth = 2 * data.x.abs().mean()
    assert kit.part(kit.fit(spec, data))["a"] < truth - 0.15
    fitted = kit.fit(spec, data, learners={"censoring": "flexible"})
    assert kit.part(fitted)["a"] == pytest.approx(truth, abs=0.1)
    assert "learned-weights" in fitted.warning_codes


def test_a_large_study_learns_on_a_sample_and_predicts_for_all(monkeypatch):
    monkeypatch.setattr(learn, "MOST_ROWS", 3000)
    data = draw(BothWrong(n=14_000))  # more than one chunk
    fitted = kit.fit(WRONG.spec | FLEXIBLE, data)
    assert 2500 < reports(fitted)["outcome"]["rows"] < 3500
    curved = 2 * data.l2.abs() + 1.2 * np.tanh(data.l4 * data.l5)
    assert np.corrcoef(learned(fitted)[-5000:], curved[-5000:])[0, 1] > 0.85
    assert kit.part(fitted)["a"] == pytest.approx(0.5, abs=0.1)


def test_a_memory_limit_that_the_learners_cannot_keep_is_refused(wrong):
    with pytest.raises(pgest.InputError, match=r"needs \d+MB.*learners hold 3,000 rows"):
        pgest.fit(WRONG.spec | FLEXIBLE, wrong[0], memory_limit="250MB")


def test_too_few_subjects_keep_the_linear_models():
    fitted = kit.fit(kit.SPEC | FLEXIBLE, kit.panel(8, 30))
    assert "too-few-to-learn" in fitted.warning_codes and fitted.summary["learners"] == []


def test_a_learner_of_a_model_that_is_not_fitted_is_idle():
    fitted = kit.fit(CLINIC.spec, draw(Clinic(300)), model="msm", learners={"outcome": "flexible"})
    assert "learners.outcome has no effect" in fitted.warnings[0]


def own_learners():
    squares = PolynomialFeatures(2)
    forest = RandomForestClassifier(30, min_samples_leaf=20)
    return {"outcome": make_pipeline(squares, LinearRegression()), "propensity": forest}


def test_scikit_learn_estimators_are_used_and_never_stored(tmp_path):
    data, given = draw(CLINIC), own_learners()
    fitted = pgest.fit(CLINIC.spec | {"modifiers": []}, data, learners=given)
    assert kit.part(fitted)["a"] == pytest.approx(0.5, abs=0.12)
    assert [(r["learner"], r["used"]) for r in fitted.summary["learners"]] == [
        ("RandomForestClassifier", True),
        ("Pipeline", True),
    ]
    assert not hasattr(given["propensity"], "estimators_")
    fitted.save(tmp_path)
    assert (
        json.loads((tmp_path / "fit.json").read_text())["spec"]["learners"]["outcome"] == "custom"
    )
    with pytest.raises(pgest.InputError, match="pgest.load"):
        pgest.load(tmp_path).infer(data=data)
    again = pgest.load(tmp_path, learners=own_learners()).infer(data=data)
    pd.testing.assert_frame_equal(again, fitted.infer(), atol=1e-8)
    other = pgest.load(tmp_path, learners=given | {"outcome": RandomForestRegressor(5)})
    assert "learner-differs" in other.infer(data=data).attrs["warning_codes"]


def test_a_linear_estimator_adds_nothing():
    """Its folds' differences would let the regression fit each fold's own noise."""
    given = {"outcome": LinearRegression(), "propensity": LogisticRegression()}
    fitted = pgest.fit(CLINIC.spec, draw(Clinic(1000, "linear", curved=False)), learners=given)
    assert [one["used"] for one in fitted.summary["learners"]] == [False, False]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"outcome": RandomForestClassifier()}, "needs a regressor"),
        ({"propensity": SVC()}, "no predict_proba"),
        ({"outcome": RandomForestRegressor}, "not a scikit-learn estimator"),
        ({"outcom": LinearRegression()}, "'outcom' is unknown"),
        (LinearRegression(), "learners cannot be"),
        ({"outcome": "custom"}, "which no file holds"),
    ],
)
def test_a_wrong_estimator_is_explained(given, said):
    with pytest.raises(pgest.InputError, match=said):
        pgest.fit(CLINIC.spec, draw(Clinic(200)), learners=given)


def test_a_learner_that_is_not_used_leaves_the_warning():
    fitted = pgest.fit(CLINIC.spec, draw(CLINIC), learners={"outcome": LinearRegression()})
    assert "nonlinear-confounder" in fitted.warning_codes


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_gives_no_enormous_weight(seed):
    rng, n = np.random.default_rng(seed), 12_000
    data = pd.DataFrame({"crp": rng.lognormal(0, 1.3, n)})
    data["a"] = 1 * (rng.logistic(size=n) < 0.4 * np.log(data.crp) - 0.5)
    data["y"] = np.log(data.crp) + 0.6 * data.a + rng.standard_normal(n)
    spec = {"treatment": "a", "outcome": "y", "covariates": ["crp"]}
    found = population(kit.fit(spec | FLEXIBLE, data))
    assert found["estimate"] == pytest.approx(0.6, abs=0.08) and found["subjects"] > 1000


@pytest.mark.parametrize("model", ["snmm", "rule"])
@pytest.mark.parametrize("arm", [0, 1])
@pytest.mark.parametrize("chance", [0, 0.1])
def test_a_group_with_one_arm_is_named_though_no_propensity_is_extreme(model, arm, chance):
    rng, n = np.random.default_rng(0), 4000
    age, weight = rng.normal(size=(2, n))
    rare = rng.random(n) < np.where((age > 0.3) & (weight > 0), chance, 0.4)
    a = np.where(rare, arm, 1 - arm)
    data = pd.DataFrame({"age": age, "weight": weight, "a": a, "y": a + age + rng.normal(size=n)})
    spec = {"model": model, "treatment": "a", "outcome": "y", "covariates": ["age", "weight"]}
    fitted = pgest.fit(spec | FLEXIBLE, data)
    assert ("poor-overlap" in fitted.warning_codes) == (chance == 0)
