"""Folders of format version 1, as the first release wrote them. Never write them again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import DATA, command, fit, part


@pytest.mark.parametrize("model", ["snmm", "rule", "sparse-ipw", "msm", "initiation"])
def test_it_loads_infers_predicts_and_reports(tmp_path, capfd, model):
    folder = shutil.copytree(DATA / "format-1" / model, tmp_path / model) / "results"
    loaded, stored = pgest.load(folder, jobs=1), pd.read_csv(folder / "inference-sandwich.csv")
    assert (loaded.summary["format_version"], loaded.summary["model"]) == (1, model)
    pd.testing.assert_frame_equal(loaded.coefficients, pd.read_csv(folder / "coefficients.csv"))
    predicted = loaded.predict(folder.parent / "data.csv").dropna(subset="effect")
    assert len(predicted) > 100
    assert ((predicted.lower < predicted.effect) & (predicted.effect < predicted.upper)).all()
    np.testing.assert_allclose(loaded.infer("sandwich").upper, stored.upper, rtol=1e-6)
    flags = ["--method", "bootstrap", "--draws", 20, "--jobs", 1]
    assert command(capfd, "infer", folder, *flags).status == 0
    assert command(capfd, "report", folder).status == 0
    assert "On average" in (folder / "report.html").read_text()
    assert (folder / "figure-forest.svg").exists()


@pytest.mark.parametrize(
    "name",
    ["msm-chosen-once", "msm-lag", "initiation-irregular", "snmm-run-in", "rule-exposure"],
)
def test_it_keeps_its_own_models_where_a_default_has_changed(name):
    folder = DATA / "format-1" / name
    loaded, columns = pgest.load(folder / "results", jobs=1), ["estimate", "lower", "upper"]
    expected = pd.read_csv(folder / "predicted.csv")
    predicted = loaded.predict(folder / "data.csv").head(len(expected))
    pd.testing.assert_frame_equal(predicted, expected, check_dtype=False)
    for method in ("sandwich", "bootstrap"):
        stored = pd.read_csv(folder / "results" / f"inference-{method}.csv")
        np.testing.assert_allclose(loaded.infer(method)[columns], stored[columns], rtol=1e-4)
    spec = loaded.summary["spec"] | {"inference": {}}
    again = fit(spec | ({"horizon": 70} if "horizon" in spec else {}), folder / "data.csv")
    assert abs(part(again)["a"] / part(loaded)["a"] - 1) > 1e-3


@pytest.mark.parametrize("model", ["snmm", "rule", "sparse-ipw"])
def test_a_stored_spec_fits_again_with_no_idle_key(model):
    folder = DATA / "format-1" / model
    spec = json.loads((folder / "results" / "fit.json").read_text())["spec"]
    assert "idle-key" not in pgest.fit(spec, folder / "data.csv", jobs=1).warning_codes


@pytest.mark.parametrize(
    "damage", [{"spec": None}, {"model": None}, {"effects": []}, {"state": None}, {"state": {}}]
)
def test_a_damaged_record_is_refused_in_words(tmp_path, damage):
    shutil.copytree(DATA / "format-1" / "snmm", tmp_path, dirs_exist_ok=True)
    file = tmp_path / "results" / "fit.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | damage))
    with pytest.raises(pgest.InputError):
        pgest.load(file.parent, jobs=1).infer(data=tmp_path / "data.csv")
