"""The search for shapes, against known truths and against specs that are given its terms."""

import re

import numpy as np
import pandas as pd
import pytest
from studies.designs.shapes import Clinic
from studies.learning.cells import evaluate

import kit
import pgest
from pgest.discovery.shapes import variables_of
from pgest.discovery.table import ShapeTable

CLINIC = Clinic(6000)
SPEC = CLINIC.spec | {"discover": True}
QUICK = {"learners": "linear", "inference": {"methods": ["sandwich"]}}


def draw(design, seed=0):
    return design.draw(np.random.default_rng(seed))


def error(fitted, data):
    return np.sqrt(((fitted.predict(data).effect - data.effect) ** 2).mean())


@pytest.fixture(scope="module")
def found():
    data = draw(CLINIC)
    return data, kit.fit(SPEC, data)


def test_it_finds_a_step_a_bend_and_a_set_of_levels(found):
    data, fitted = found
    assert len(fitted.selected) == 3 and fitted.discovered == fitted.selected
    assert "I(age > 68):female" in fitted.selected
    assert 'I(site == "B" | site == "D")' in fitted.selected
    assert any(re.fullmatch(r"pos\(bmi - 2[789](\.\d)?\)", term) for term in fitted.selected)
    assert error(fitted, draw(CLINIC, 1)) < 0.12
    assert fitted.summary["criterion"] == "wald" and fitted.warning_codes == []


def test_the_formula_is_all_that_a_prediction_needs(found, tmp_path):
    _, fitted = found
    fitted.save(tmp_path)
    new, blip = draw(Clinic(50), 2), kit.part(fitted)
    by_hand = sum(b * evaluate(term[2:], new) for term, b in blip[blip != 0].items())
    predicted = pgest.load(tmp_path).predict(new[["age", "female", "bmi", "site"]])
    assert predicted.effect.to_numpy() == pytest.approx(by_hand)


def test_its_terms_can_be_pasted_into_a_spec(found):
    data, _ = found
    searched = kit.fit(SPEC | QUICK, data)
    pasted = kit.fit(CLINIC.spec, data, modifiers=searched.selected, penalty="none")
    mine = kit.part(searched)[kit.part(pasted).index]
    assert len(searched.discovered) >= 3
    assert mine.to_numpy() == pytest.approx(kit.part(pasted).to_numpy(), abs=1e-7)


def test_split_is_the_default_and_the_others_say_what_they_miss(found, tmp_path, capfd):
    data, fitted = found
    assert list(fitted.inference) == ["sandwich", "split"]
    assert fitted.infer().attrs["method"] == "split" and fitted.infer().attrs["covers_search"]
    data.to_csv(file := tmp_path / "d.csv", index=False)
    kit.fit(SPEC | QUICK, file).save(out := tmp_path / "out")
    assert "intervals: split" in kit.command(capfd, "infer", out).out
    run = kit.command(capfd, "infer", out, "--method", "onestep-full")
    assert "do not cover the search" in run.err and "It does not cover the search" in run.out


def test_a_stored_fit_gives_the_same_numbers(found, tmp_path):
    data, fitted = found
    fitted.save(tmp_path)
    loaded = pgest.load(tmp_path)
    for method in ("sandwich", "split"):
        again = loaded.infer(method, data=data)
        pd.testing.assert_frame_equal(again, fitted.inference[method], atol=1e-8)
        assert again.attrs["warning_codes"] == []


def test_a_profile_reaches_the_terms(found):
    _, fitted = found
    patient = {"age": 80, "female": 1, "bmi": 20, "site": "A", "sbp": 120}
    for method in ("sandwich", "split"):
        row = kit.table(fitted, method, profiles={"her": patient}).loc["her"]
        assert row.lower < 1.5 < row.upper < 2


@pytest.mark.parametrize("effect", ["constant", "linear"])
def test_it_adds_nothing_to_a_simple_truth(effect):
    fitted = kit.fit(SPEC, draw(Clinic(3000, effect)))
    assert fitted.discovered == []
    assert fitted.selected == {"constant": [], "linear": ["bmi", "crp"]}[effect]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_rule_finds_them_on_its_own_scale(family):
    data = draw(Clinic(20_000 if family == "binomial" else 6000, family=family))
    fitted = kit.fit(SPEC, data, model="rule", family=family, inference={"methods": ["sandwich"]})
    assert error(fitted, data) < 0.3 * data.effect.std()
    assert "value" not in fitted.summary and "pgest calibrate" in fitted.summary["notes"][-1]


def test_a_product_whose_factors_do_nothing_alone():
    data = kit.panel(600, slopes=(0, 0))
    data["y"] += data.a * data.x3 * data.x4
    fitted = kit.fit(kit.SPEC | QUICK, data, discover=True, correlation="exchangeable")
    assert {frozenset(term.split(":")) for term in fitted.selected} == {frozenset(["x3", "x4"])}


def test_awkward_names_lags_and_kept_terms():
    data = kit.panel(1500, slopes=(0, 0)).rename(columns={"x3": "x 3"})
    data["grade"] = np.random.default_rng(0).integers(1, 9, len(data))
    before = data.groupby("id").x4.shift(fill_value=0)
    data["y"] += 3 * data.a * ((data["x 3"] < -0.5) * 1.0 + (before > 1) + data.grade.isin([2, 7]))
    spec = kit.SPEC | {
        "covariates": ["x1", "x2", "x 3", "lag(x4, fill=0)", "C(grade)"],
        "keep": "x1",
    }
    fitted = kit.fit(spec | QUICK, data, discover=True)
    expected = {"I(`x 3` > -0.5)", "I(lag(x4, fill=0) > 1)", "I(grade == 2 | grade == 7)"}
    assert set(fitted.selected) == expected | {"x1"}
    pasted = kit.fit(spec, data, modifiers=fitted.selected, penalty="none")
    assert pasted.predict(data).effect.to_numpy() == pytest.approx(fitted.predict(data).effect)
    rows = kit.table(fitted, profiles={"p": {"x 3": 0, "lag(x4, fill=0)": 2, "grade": 7}})
    assert rows.estimate["p"] == pytest.approx(7, abs=0.4)


def test_the_table_of_shapes_sums_as_their_columns_do(found):
    data, fitted = found
    problem, rng = fitted._analysis._problem, np.random.default_rng(0)
    values = problem.sample.chunks[0].between(0, 500).variables
    weights, columns = rng.random(500), rng.standard_normal((500, 2))
    table = ShapeTable(variables_of(problem.as_read["modifiers"], values, weights, weights), values)
    dense = np.column_stack([s.basis.expand(values[s.variable]) for s in table.shapes])
    assert dense.shape[1] > 300 and (np.ptp(dense, axis=0) > 0).all()
    assert table.totals(columns) == pytest.approx(dense.T @ columns, abs=1e-6)
    assert table.square_totals(weights) == pytest.approx(weights @ dense**2, abs=1e-6)


def test_the_report_draws_each_shape_and_the_calibration(found, tmp_path, capfd):
    data, _ = found
    fitted = kit.fit(SPEC, data, learners={"outcome": "flexible"})
    fitted.calibrate()
    fitted.save(tmp_path)
    assert kit.command(capfd, "report", tmp_path).status == 0
    drawn = (tmp_path / "figure-shapes.svg").read_text()
    assert "I(age &gt; 68):female" in drawn and "pos(bmi" in drawn
    assert "Quarter of predicted benefit" in (tmp_path / "figure-calibration.svg").read_text()
    page = (tmp_path / "report.html").read_text()
    assert "sample splitting" in page and "bear out the ranking" in page


def test_only_the_models_of_one_visit_take_it():
    with pytest.raises(pgest.InputError, match="set model to snmm or rule"):
        kit.fit(SPEC, draw(Clinic(100)), model="msm")


@pytest.mark.parametrize("cut", [50, 55, 60])
def test_a_clear_threshold_is_one_round_term(cut):
    rng, n = np.random.default_rng(0), 6000
    data = pd.DataFrame({"Age (yrs)": rng.integers(18, 96, n), "a": rng.integers(0, 2, n)})
    data["y"] = 3 * data.a * (data["Age (yrs)"] >= cut) + rng.standard_normal(n)
    spec = {"treatment": "a", "outcome": "y", "covariates": ["Age (yrs)"], "discover": True}
    assert kit.fit(spec | QUICK, data).selected == [f"I(`Age (yrs)` > {cut - 1})"]


def test_a_large_set_of_levels_keeps_its_meaning_under_every_method():
    rng, n = np.random.default_rng(0), 8000
    site = rng.integers(0, 40, n)
    data = pd.DataFrame({"site": [f"s{j}" for j in site], "a": rng.integers(0, 2, n)})
    data["y"] = 2 * data.a * (site % 2) + rng.standard_normal(n)
    spec = {"treatment": "a", "outcome": "y", "covariates": ["site"], "discover": True}
    fitted = kit.fit(spec | QUICK, data)
    (term,) = fitted.selected
    row = kit.table(fitted, "onestep-full").loc[f"a:{term}"]
    assert term.count("==") == 20 and abs(row.estimate) == pytest.approx(2, abs=0.15)
    assert row.std_error < 0.06
