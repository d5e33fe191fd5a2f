"""`pgest init` guesses where it has ground, and leaves a blank where it has none."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import pgest
from file_kit import CODED, FRAME, SITES, SPEC, assert_same, widened, written
from kit import command, fit, part

PLAIN = part(fit(SPEC, FRAME, correlation="independence"))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def starter(capfd, path, *flags):
    assert command(capfd, "init", path, "--force", *flags).status == 0
    return yaml.safe_load(Path("config.yaml").read_text())


def to_the_report(capfd):
    assert command(capfd, "fit", "config.yaml", "--set", "penalty=none").status == 0
    assert command(capfd, "report").status == 0
    return pgest.load("pgest-results")


@pytest.mark.parametrize("name", ["userid", "person_no", "mrn", "PatientID", "twin"])
def test_the_id_repeats_and_is_unique_with_time(tmp_path, capfd, name):
    frame = FRAME.rename(columns={"id": name})
    frame.insert(0, "visit_id", frame.index + 100)
    spec = starter(capfd, written(tmp_path, frame.assign(clinic_id=FRAME.id % 4, row=frame.index)))
    assert (spec["id"], spec["time"], spec["covariates"]) == (name, "time", ["x", "site"])


def test_adam_names(tmp_path, capfd):
    names = {"id": "USUBJID", "time": "AVISITN", "y": "AVAL", "x": "BASE"}
    arm = FRAME.a.map({0: "Placebo", 1: "Xanomeline"})
    frame = FRAME.rename(columns=names).drop(columns=["a", "site"])
    frame.insert(0, "SEX", np.where(FRAME.id % 2, "F", "M"))
    frame = frame.assign(TRTP=arm, TRTPN=FRAME.a, SUBJID=FRAME.id + 1000, CHG=FRAME.y - FRAME.x)
    spec = starter(capfd, written(tmp_path, frame, "xpt"))
    assert spec["treatment"] == {"column": "TRTP", "treated": "Xanomeline"}
    assert (spec["id"], spec["outcome"], spec["covariates"]) == ("USUBJID", "AVAL", ["SEX", "BASE"])


def test_a_role_with_no_ground_is_left_blank(tmp_path, capfd):
    path = written(tmp_path, FRAME.rename(columns={"a": "smoker", "y": "crp"}))
    assert "--treatment COLUMN --outcome COLUMN" in command(capfd, "init", path).out
    spec = starter(capfd, path)
    assert (spec["treatment"], spec["outcome"]) == (None, None)
    run = command(capfd, "check", "config.yaml")
    assert (run.status, "treatment" in run.err) == (2, True)


def test_a_micro_randomized_trial(tmp_path, capfd):
    rng = np.random.default_rng(0)
    frame = FRAME.assign(available=1 * (rng.random(len(FRAME)) < 0.8), prob=0.3, p_rain=0.9)
    frame["a"] = frame.available * (rng.random(len(frame)) < 0.3)
    spec = starter(capfd, written(tmp_path, frame))
    assert (spec["availability"], spec["propensity"]) == ("available", {"column": "prob"})
    assert spec["covariates"] == ["x", "site"]


def test_numbered_covariates_are_no_wide_panel(tmp_path, capfd):
    frame = FRAME.drop(columns=["id", "time"]).assign(x1=FRAME.x**2, x2=FRAME.x**3)
    assert isinstance(starter(capfd, written(tmp_path, frame))["data"], str)


def test_sheets(capfd):
    with pd.ExcelWriter("d.xlsx") as book:
        pd.DataFrame({"name": list(FRAME), "meaning": "a variable"}).to_excel(
            book, sheet_name="Key"
        )
        FRAME.to_excel(book, sheet_name="Data", index=False)
    assert starter(capfd, "d.xlsx")["data"]["sheet"] == "Data"
    with pd.ExcelWriter("d.xlsx", mode="a") as book:
        FRAME[:80].to_excel(book, sheet_name="Pilot", index=False)
    assert "--sheet" in command(capfd, "init", "d.xlsx", "--force").err
    starter(capfd, "d.xlsx", "--sheet", "Pilot")
    assert json.loads(command(capfd, "check", "config.yaml", "--json").out)["data"]["n_rows"] == 80


def test_a_column_that_cannot_be_read_is_commented_out(tmp_path, capfd):
    path = written(tmp_path, FRAME.assign(tags=[[1]] * len(FRAME)), "parquet")
    assert starter(capfd, path)["covariates"] == ["x", "site"]


def test_a_redcap_export_needs_one_edit_which_a_message_dictates(tmp_path, capfd):
    events = ["enrolment_arm_1", "surgery_arm_1", "discharge_arm_1", "clinic_arm_1"]
    frame = FRAME.assign(
        time=FRAME.time.map(dict(enumerate(events))),
        site=FRAME.site.where(FRAME.time == 0),
        redcap_repeat_instrument=np.nan,
        visit_complete=FRAME.index % 3,
    )
    names = {"id": "record_id", "time": "redcap_event_name", "a": "treated", "y": "outcome"}
    starter(capfd, written(tmp_path, frame.rename(columns=names)))
    asked = " ".join(command(capfd, "fit", "config.yaml").err.split())
    line, spec = re.search(r"time: \{.*\}", asked)[0], Path("config.yaml")
    spec.write_text(re.sub(r"(?m)^time: .*", line, spec.read_text()))
    assert_same(to_the_report(capfd), PLAIN)


def test_a_labelled_wide_stata_file_needs_no_edit(tmp_path, capfd):
    frame = CODED.assign(a=2 - CODED.a).rename(columns={"a": "med", "y": "sbp", "x": "bmi"})
    arms = {f"med{time}": {1: "Active", 2: "Placebo"} for time in range(4)}
    wide = widened(frame, ("bmi", "med", "sbp"), "{name}{time}")
    path = written(tmp_path, wide, "dta", variable_value_labels=arms | {"site": SITES})
    starter(capfd, path, "--outcome", "sbp")
    found = part(to_the_report(capfd))
    assert list(found.index) == ["med", "med:C(site)[T.north]", "med:C(site)[T.west]", "med:bmi"]
    np.testing.assert_allclose(found, PLAIN.iloc[[0, 2, 3, 1]], rtol=1e-6)
