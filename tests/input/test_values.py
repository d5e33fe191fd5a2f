"""What a file says of its values is believed, and what looks like a code or a slip is doubted."""

import numpy as np
import pandas as pd
import pytest

from file_kit import CODED, EXPECTED, FRAME, SITES, SPEC, assert_same, refused, said, written
from kit import fit, part

AS_FACTOR = SPEC | {"covariates": ["x", "C(site)"]}


def labelled(folder, frame, kind="dta", **labels):
    return written(folder, frame, kind, variable_value_labels=labels)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labels_name_the_levels_and_codes_still_serve(tmp_path, kind):
    path = labelled(tmp_path, CODED, kind, site=SITES)
    assert said(fit(SPEC, path), "write C(site)")
    fitted = fit(AS_FACTOR, path)
    assert_same(fitted)
    assert list(part(fitted).index[2:]) == ["a:C(site)[T.north]", "a:C(site)[T.west]"]
    for ref in ("2", '"north"'):
        assert f"a:C(site, ref={ref})[T.east]" in part(
            fit(SPEC, path, covariates=[f"C(site, ref={ref})"])
        )
    by_code, by_label = (fit(SPEC, path, covariates=[f"I(site == {v})"]) for v in (3, '"west"'))
    assert_same(by_label, part(by_code))
    for data in (path, CODED, FRAME):
        np.testing.assert_allclose(
            fitted.predict(data).effect, fit(SPEC, FRAME).predict(FRAME).effect
        )
        np.testing.assert_allclose(by_label.predict(data).effect, by_code.predict(data).effect)
    rows = fitted.infer("sandwich", contrasts={"old": "a:C(site)[T.2]"}).set_index("term")
    assert rows.estimate["old"] == pytest.approx(EXPECTED.iloc[2])


def test_a_treatment_whose_labels_gainsay_its_codes_is_asked_about(tmp_path):
    path = labelled(tmp_path, FRAME.assign(a=1 - FRAME.a), "sav", a={0: "Treated", 1: "Control"})
    assert "treated: Treated" in refused("0 = 'Treated' and 1 = 'Control'", SPEC, path)
    for treated in ("Treated", "treated", 0):
        fitted = fit(SPEC, path, treatment={"column": "a", "treated": treated})
        assert_same(fitted)
        assert fitted.summary["data"]["treatment"]["arms"] == ["Control", "Treated"]
    predicted = fitted.predict(FRAME)
    assert (predicted.recommended == (predicted.effect < 0)).all()


@pytest.mark.parametrize(
    ("labels", "hint"),
    [
        (["Placebo", "Aspirin"], "treated: Aspirin"),
        (["Active", "Usual care"], "treated: Active"),
        (["Untreated", "Treated"], "treated: Treated"),
        (["Aspirin", "Warfarin"], "treated: ARM"),
    ],
    ids=str,
)
def test_a_hint_proposes_an_arm_only_if_a_label_does(tmp_path, labels, hint):
    refused(hint, SPEC, FRAME.assign(a=FRAME.a.map(dict(enumerate(labels)))))
    refused(
        hint, SPEC, labelled(tmp_path, FRAME.assign(a=FRAME.a + 1), a=dict(enumerate(labels, 1)))
    )


def test_yes_and_no_need_nothing_more(tmp_path):
    assert_same(fit(SPEC, labelled(tmp_path, FRAME.assign(a=2 - FRAME.a), a={1: "Yes", 2: "No"})))


def test_a_contrast_may_name_labelled_arms_either_way(tmp_path):
    path = labelled(tmp_path, CODED.assign(id=CODED.index), site=SITES)
    spec = {
        "model": "sparse-ipw",
        "id": "id",
        "treatment": "site",
        "outcome": "y",
        "covariates": [],
    }
    by_code, by_label = (
        fit(spec, path, contrast=c) for c in ({1: -1, 3: 1}, {"east": -1, "west": 1})
    )
    means = FRAME.groupby("site").y.mean()
    assert part(by_code)["site"] == part(by_label)["site"] == pytest.approx(means.west - means.east)


def test_a_code_that_is_labelled_as_no_answer_is_warned_of(tmp_path):
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.index.isin([3, 7]), -1.0))
    path = labelled(tmp_path, frame, y={-1: "Refused"})
    assert said(fit(SPEC, path), "-1, labelled 'Refused', in 2 rows")
    expected = part(fit(SPEC, FRAME.drop(index=[3, 7])))
    for marks in ([-1], ["Refused"], {"y": [-1]}):
        fitted = fit(SPEC | {"data": {"path": path, "na_values": marks}}, missing="drop")
        assert_same(fitted, expected)
        assert not said(fitted, "Refused")


@pytest.mark.parametrize(
    ("values", "code", "is_doubted"),
    [
        (FRAME.x, -99, True),
        (FRAME.x, 999.9, True),
        (FRAME.index % 2, 9, True),
        (20 + FRAME.id, 99, True),
        (FRAME.id % 9, 9, False),
        (60 + FRAME.id, 99, False),
    ],
    ids=lambda value: str(value) if np.isscalar(value) else "",
)
def test_a_sentinel_far_from_the_rest_is_warned_of(tmp_path, values, code, is_doubted):
    path = written(tmp_path, FRAME.assign(x=np.where(FRAME.index % 50 == 1, code, values)))
    assert bool(said(fit(SPEC, path), f"data.na_values: {{x: [{code}]}}")) == is_doubted


@pytest.mark.parametrize("kind", ["dta", "parquet", "rds"])
def test_typed_text_is_text(tmp_path, kind):
    for names in ({"north": "NA", "east": "EU"}, {"east": "01", "north": "02", "west": "10"}):
        assert_same(fit(SPEC, written(tmp_path, FRAME.replace({"site": names}), kind)))
    numerals = fit(SPEC, written(tmp_path, FRAME.astype({"x": str, "y": str}), kind))
    assert_same(numerals)
    assert said(numerals, "was used as a number")


def test_the_default_marks_can_be_turned_off(tmp_path):
    path = written(tmp_path, FRAME.replace({"site": {"north": "NA", "east": "EU"}}))
    refused("The cell is 'NA'. If that is a real value, set data.default_na: false", SPEC, path)
    assert_same(fit(SPEC | {"data": {"path": path, "default_na": False}}))


def test_c_takes_cells_as_they_are_written(tmp_path):
    for codes in (["250.1", "250.10", "401.9"], ["01", "02", "10"]):
        path = written(
            tmp_path, FRAME.replace({"site": dict(zip(SITES.values(), codes, strict=True))})
        )
        fitted = fit(AS_FACTOR, path)
        assert_same(fitted)
        assert part(fitted).index[2] == f"a:C(site)[T.{codes[1]}]"
        assert fitted.predict(path).effect.round(9).nunique() == len(
            FRAME[["x", "site"]].drop_duplicates()
        )


def test_a_format_of_the_users_suggests_categories(tmp_path):
    path = written(tmp_path, CODED, "xpt", variable_format={"site": "SITEF.", "x": "BEST12."})
    (text,) = said(fit(SPEC, path), "format of its own")
    assert "C(site)" in text


@pytest.mark.parametrize(
    ("level", "is_doubted"), [("north.", True), ("nroth", True), ("nort", True), ("south", False)]
)
def test_a_level_that_is_nearly_another_is_named(tmp_path, level, is_doubted):
    path = written(tmp_path, FRAME.assign(site=FRAME.site.mask(FRAME.index == 4, level)))
    assert (
        bool(said(fit(SPEC, path, modifiers=["x"]), f"'{level}', which is rare and nearly 'north'"))
        == is_doubted
    )


def test_lists_of_answers_do_not_pass_for_decimals(tmp_path):
    frame = FRAME.round().astype({"x": int, "y": int})
    path = written(tmp_path, frame.assign(site=(FRAME.id % 3).map({0: "1", 1: "1,2", 2: "2,3"})))
    assert said(fit(SPEC, path), "lists of answers")
    assert_same(fit(AS_FACTOR, path), part(fit(SPEC, frame)))


def test_subjects_who_are_lost_with_their_rows_are_counted():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.id < 2), time=FRAME.time.mask(FRAME.id == 5))
    fitted = fit(SPEC, frame, missing="drop")
    assert said(fitted, "That leaves out 3 of 40 subjects")
    assert fitted.summary["data"]["subjects_dropped"] == 3


def test_data_that_plainly_have_an_id_are_warned_of():
    spec = {"treatment": "a", "outcome": "y", "covariates": ["x"]}
    assert said(fit(spec, FRAME.rename(columns={"id": "person_no"})), "add id: person_no")
    assert not said(fit(spec, FRAME.assign(id=pd.RangeIndex(len(FRAME)))), "add id")
