"""Codes, labels and names that can be read in two ways are read rightly, or asked about."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from file_kit import (
    CODED,
    EXPECTED,
    FRAME,
    SITES,
    SPEC,
    assert_same,
    refused,
    said,
    widened,
    written,
)
from kit import command, fit, part

AS_FACTOR = SPEC | {"covariates": ["x", "C(site)"]}
GAPS = FRAME.index % 12 == 0


def labelled(folder, frame, **labels):
    return written(folder, frame, "dta", variable_value_labels=labels)


def timed(*names):
    return FRAME.assign(time=FRAME.time.map(dict(enumerate(names))))


def test_a_decimal_code_is_found_in_single_precision():
    frame = FRAME.assign(y=FRAME.y.mask(GAPS, -99.9).astype("float32"))
    assert said(fit(SPEC, frame), "data.na_values: {y: [-99.9]}")
    fitted = fit(SPEC | {"data": {"na_values": [-99.9]}}, frame, missing="drop")
    assert_same(fitted, part(fit(SPEC, frame[~GAPS])))


def test_a_series_of_negative_codes_is_doubted_and_a_scale_is_not():
    coded = FRAME.assign(y=(FRAME.y + 20).mask(GAPS, -7 - FRAME.index // 12 % 3))
    assert said(fit(SPEC, coded), "[-9, -8, -7]")
    scale = FRAME.assign(y=FRAME.index % 19 - 9)
    assert not said(fit(SPEC, scale), "na_values")


def test_no_answer_is_doubted_as_a_level_and_as_an_arm(tmp_path):
    frame = CODED.assign(site=CODED.site.mask(CODED.id < 10, -9))
    path = labelled(tmp_path, frame, site=SITES | {-9: "Refused"})
    assert said(fit(AS_FACTOR, path), "labelled 'Refused'")
    point = CODED.assign(a=CODED.a.mask(CODED.index % 5 == 0, 9)).drop(columns="id")
    spec = {"model": "sparse-ipw", "treatment": "a", "outcome": "y", "covariates": ["x"]}
    path = labelled(tmp_path, point, a={0: "Usual", 1: "Drug", 9: "Missing"})
    assert said(fit(spec, path, penalty="none"), "labelled 'Missing'")


def test_predict_reads_a_new_file_by_its_own_labels(tmp_path):
    by_text = fit(SPEC, FRAME)
    wanted = by_text.predict(pd.DataFrame({"x": 0.0, "site": ["west", "east", "north"]})).effect
    by_code = fit(AS_FACTOR, labelled(tmp_path, CODED, site=SITES))
    new = pd.DataFrame({"x": 0.0, "site": [1, 2, 3]})
    path = labelled(tmp_path, new, site={1: "west", 2: "east", 3: "north"})
    for fitted in (by_code, by_text):
        np.testing.assert_allclose(fitted.predict(path).effect, wanted)
    with pytest.raises(ValueError, match="labelled 'south' where the fit had 'east'"):
        by_code.predict(labelled(tmp_path, new, site=SITES | {1: "south"}))


@pytest.mark.filterwarnings("ignore::pgest.PgestWarning")
def test_labels_that_are_numerals(tmp_path):
    frame = CODED.assign(a=CODED.a + 1)
    path = labelled(tmp_path, frame, a={1: "0", 2: "1"}, site={1: "0", 2: "1", 3: "2"})
    fitted = fit(AS_FACTOR, path)
    assert_same(fitted)
    doubtful = fit(AS_FACTOR, path, treatment={"column": "a", "treated": "1"})
    assert "code-or-label" in doubtful.warning_codes
    by_label = fitted.predict(pd.DataFrame({"x": 0.0, "site": ["0", "1", "2"]}))
    np.testing.assert_allclose(by_label.effect, EXPECTED.iloc[0] + np.r_[0, EXPECTED.iloc[2:]])
    either = fitted.predict(pd.DataFrame({"x": 0.0, "site": [1, 2]}))
    assert either.attrs["warning_codes"] == ["code-or-label"]


@pytest.mark.parametrize(
    "labels", [("0. Yes", "1. No"), ("On statin", "Off statin"), ("Insured", "Uninsured")]
)
def test_labels_that_make_0_the_treated_arm_are_asked_about(tmp_path, labels):
    path = labelled(tmp_path, FRAME.assign(a=1 - FRAME.a), a=dict(enumerate(labels)))
    refused("1 is not the treated one", SPEC, path)
    assert_same(fit(SPEC, path, treatment={"column": "a", "treated": labels[0]}))


@pytest.mark.parametrize(
    "labels",
    [
        ("Drug", "Drug + usual care"),
        ("Treatment", "Counselling plus usual care"),
        ("Conventional", "No-touch technique"),
        ("Drug", "Surgery"),
    ],
)
def test_labels_that_do_not_gainsay_1_leave_it_treated(tmp_path, labels):
    assert_same(fit(SPEC, labelled(tmp_path, FRAME, a=dict(enumerate(labels)))))


@pytest.mark.parametrize(
    "names",
    [
        ("D-21", "D-14", "D-7", "D-1"),
        ("Day-7", "Day 0", "Day 7", "Day 14"),
        ("Baseline", "Week 8", "Week 12", "Follow-up Week 4"),
    ],
)
def test_names_that_could_have_two_orders_are_asked_about(names):
    refused("order: [", SPEC, timed(*names))
    assert_same(fit(SPEC, timed(*names), time={"column": "time", "order": list(names)}))


@pytest.mark.parametrize(
    "names",
    [
        ("Week -2", "Baseline", "Week 2", "Week 4"),
        ("Baseline", "Week-4", "Week-8", "Week-12"),
        ("Baseline", "Week 8", "Week 12", "Follow-up Week 24"),
    ],
)
def test_names_that_have_one_order_are_read(names):
    assert_same(fit(SPEC, timed(*names).iloc[::-1]))


def test_the_order_that_is_proposed_is_a_whole_subjects():
    frame = timed("Baseline", "Week 4", "Week 8", "End of study").drop(index=1)
    message = refused("has 'End of study'", SPEC, frame)
    assert '[Baseline, "Week 4", "Week 8", "End of study"]' in message


@pytest.mark.parametrize(
    ("names", "step"),
    [
        ((202011, 202012, 202101, 202102), 1),
        ((201906, 202006, 202106, 202206), 100),
        ((20201115, 20201215, 20210115, 20210215), 100),
        ((20201224, 20201231, 20210107, 20210114), 7),
        (("Day 7", "Day 14", "Day 21", "Day 28"), "week"),
    ],
)
def test_a_step_is_in_the_units_that_the_times_are_written_in(names, step):
    assert_same(fit(SPEC, timed(*names), time={"column": "time", "step": step}))


def test_bins_are_categories_and_unused_bytes_do_no_harm():
    frame = FRAME.assign(site=pd.cut(CODED.site, [0, 1, 2, 3]), junk=b"\xff\xfe")
    assert_same(fit(SPEC, frame))


def test_one_visit_of_a_wide_variable_is_no_column():
    wide = {"wide": {name: f"{name}_{{time}}" for name in "xay"}}
    spec = SPEC | {"data": wide}
    frame = widened(FRAME)
    refused("one visit of 'y'", SPEC | {"data": wide | {"na_values": {"y_2": [-99]}}}, frame)
    refused("one visit of 'y'", spec, frame, covariates=["y_0"])
    assert "(row)" not in refused("no column 'z'", spec, frame, covariates=["z"])


def test_a_missing_lag_is_counted_apart_from_a_missing_value():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.time == 0))
    fitted = fit(SPEC, frame, covariates=["x", "lag(x, fill=0)"], missing="drop")
    assert fitted.summary["data"]["dropped"] == {
        "missing x": 40,
        "missing x at an earlier visit": 40,
    }


def test_a_file_that_r_packed_may_be_zipped(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w") as archive:
        archive.write(written(tmp_path, FRAME, "rds", compression="gzip"), "study.rds")
    assert_same(fit(SPEC, tmp_path / "study.zip"))


def test_init_knows_names_that_end_in_a_mark(tmp_path, capfd):
    path = written(tmp_path, FRAME.rename(columns={"id": "Study No.", "time": "Visit #"}))
    run = command(capfd, "init", path, "--out", tmp_path / "spec.yaml")
    assert "id Study No., time Visit #" in run.out


def test_an_outcome_from_an_earlier_visit_is_refused():
    refused("no value of its own visit", SPEC, FRAME, outcome="lag(y)")
