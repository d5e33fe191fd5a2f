"""The finding's directions and the typical subjects, against known truths and `predict`."""

import re

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import EXAMPLES, PANEL, fit, panel, part
from pgest.report.finding import finding
from pgest.report.typical import typical_table

N = 1500
SPEC = {"treatment": "a", "outcome": "y", "covariates": ["age", "sex", "site"], "criterion": "wald"}
WORDS = {"labels": {"a": "the drug", "y": "weight", "age": "age at entry"}}
WORDS |= {"units": {"y": "kg", "age": "years"}}


def trial(effect, arms=(0, 1)):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"age": rng.uniform(20, 80, N), "sex": 1 * (rng.random(N) < 0.3)})
    frame["site"] = rng.choice(["east", "north", "west"], N, p=[0.2, 0.5, 0.3])
    frame["a"] = rng.choice(arms, N)
    frame["y"] = (frame.a != arms[0]) * effect(frame) + rng.standard_normal(N)
    return frame


def said(fitted):
    return " ".join(finding(fitted._results))


@pytest.mark.parametrize(
    ("terms", "effect", "direction"),
    [
        (["age"], lambda f: f.age / 10, "is larger at higher age at entry"),
        (["age"], lambda f: 9 - f.age / 10, "is smaller at higher age at entry"),
        (["age"], lambda f: -f.age / 10, "is more negative at higher age at entry"),
        (["age"], lambda f: f.age / 10 - 9, "is less negative at higher age at entry"),
        (["age"], lambda f: 5 - f.age / 10, "is lower at higher age at entry"),
        (["sex"], lambda f: 3 - 2 * f.sex, "is smaller where sex is 1 than where it is 0"),
        (["I(age > 50)"], lambda f: 1 + (f.age > 50), "is larger where age at entry > 50"),
        (
            ["age:sex"],
            lambda f: 9 - f.age * f.sex / 10,
            "is smaller at higher age at entry where sex is 1",
        ),
        (
            ["site"],
            lambda f: f.site.map({"east": 2, "north": 1, "west": 3}),
            "is highest where site is west and lowest where it is north",
        ),
        (
            ["age", "I(age**2)"],
            lambda f: -((f.age - 40) ** 2) / 4,
            r"rises with age at entry up to about (39|40)\.\d years and then falls",
        ),
    ],
)
def test_a_direction_is_the_true_one(terms, effect, direction):
    fitted = fit(SPEC | WORDS, trial(effect), modifiers=terms, penalty="none")
    assert re.search(rf"In the fitted model, the effect {direction}\.", said(fitted))


def test_a_condition_in_a_product_is_read_at_a_typical_age_and_not_at_0():
    frame = trial(lambda f: 5 + (f.sex > 0) * (f.age / 10 - 2))
    fitted = fit(SPEC, frame, modifiers=["I(sex > 0)", "I(sex > 0):age"], penalty="none")
    assert part(fitted)["a:I(sex > 0)"] < 0
    assert re.search(r"the effect is larger [^;]*sex[^;]*, at typical values", said(fitted))


def test_a_modifier_of_one_arm_is_weak_for_the_other():
    frame = trial(lambda f: 1 + np.where(f.a == "p", f.age / 10, 3 * f.sex), ("usual", "p", "q"))
    text = said(fit(SPEC, frame, treatment={"column": "a", "reference": "usual"}))
    weak = r" \(on weak evidence\)"
    assert re.search(rf"for p against usual is larger at higher age, and [^.]* is 0{weak}\.", text)
    assert re.search(rf"for q against usual is \w+ at higher age{weak}, and [^.]* is 0\.", text)


def test_the_opening_example():
    text = said(pgest.fit(EXAMPLES / "savings.yaml", learners="linear", jobs=1))
    assert "401(k) eligibility is estimated to raise the probability of joining by 0.68" in text
    assert "larger at higher income, and is larger where IRA ownership is 1 than where" in text
    assert not re.search(r"onestep|sandwich|\binc\b|pira|e401k", text)


def test_a_rule_that_disagrees_with_the_leading_table_says_so():
    fitted = pgest.fit(EXAMPLES / "nhefs-death.yaml", jobs=1)
    average = fitted.inference["onestep-full"].attrs["summaries"][0]["estimate"]
    assert average < 0 < fitted.summary["average_effect"]
    assert "treat no one. This comes from the selected model, whose average" in said(fitted)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_typical_subjects_are_as_predicted(link):
    frame = trial(lambda f: f.age / 10 + 3 * (f.site == "west"))
    frame["y"] += 5
    fitted = fit(SPEC | WORDS, frame, link=link)
    table = typical_table(fitted._results)
    assert [row[0] for row in table.rows] == ["age at entry (years)", "", "", "site", "", ""]
    ages = [float(row[1].split()[0]) for row in table.rows[:3]]
    assert ages == pytest.approx(frame.age.quantile([0.025, 0.5, 0.975]), abs=3)
    sites = ["north"] * 3 + [row[1] for row in table.rows[3:]]
    subjects = pd.DataFrame({"age": ages + [ages[1]] * 3, "sex": 0, "site": sites})
    expected = fitted.predict(subjects, "onestep-full")[["effect", "lower", "upper"]]
    found = np.array([[row[2], *row[3].split(" to ")] for row in table.rows], dtype=float)
    np.testing.assert_allclose(found, np.exp(expected) if link == "log" else expected, rtol=0.005)
    assert table.header[2] == ("mean ratio" if link == "log" else "effect")


def test_a_computed_outcome_does_not_take_its_column_s_unit():
    frame = trial(lambda f: 1).assign(y=lambda f: np.exp(f.y))
    text = said(fit(SPEC | WORDS, frame, outcome="log(y)", modifiers=[]))
    assert re.search(r"the drug is estimated to raise log\(weight\) by [\d.]+ \(95%", text)


def test_labels_change_no_number_and_may_differ_in_case():
    frame = trial(lambda f: f.age / 10)
    plain, labelled = fit(SPEC, frame), fit(SPEC, frame, labels={"AGE": "age at entry"})
    pd.testing.assert_frame_equal(plain.coefficients, labelled.coefficients)
    assert "differ with age at entry." in said(labelled)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": {"agee": "x"}}, "no column 'agee', which labels names. Did you mean 'age'"),
        ({"units": {"agee": "x"}}, "no column 'agee', which units names"),
        ({"labels": {"age": " "}}, "labels: the label of 'age' is blank. Give it"),
        ({"labels": {"age": "x", "sex": "x"}}, "labels: 'age' and 'sex' have the same label"),
        ({"units": ["kg"]}, "units cannot be .* It should hold keys"),
    ],
)
def test_a_bad_label_is_refused(keys, message):
    with pytest.raises(pgest.InputError, match=message):
        fit(SPEC | keys, trial(lambda f: 1))


def test_the_lags_figure_and_finding_keep_to_averages():
    frame = panel(300).assign(x1=lambda f: 50 + f.groupby("id").x1.transform("first"))
    frame["y"] += frame.a * (frame.x1 - 50)
    fitted = fit(PANEL, frame, covariates=["x1", "x2"], modifiers=["x1"], keep=["x1"], lags=1)
    averages = [text.get_text() for text in fitted.plot("forest").axes[0].get_yticklabels()]
    assert len(averages) == 3 and all(name.startswith("Average effect") for name in averages)
    total = part(fitted)[["a", "a[lag 1]"]].sum()
    total += frame.x1.mean() * part(fitted)[["a:x1", "a[lag 1]:x1"]].sum()
    assert f"they add up to {total:.3g}" in " ".join(finding(fitted._results))
