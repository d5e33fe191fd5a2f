"""`pgest fit` and `pgest infer`, as a user or a script meets them."""

import contextlib
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import pgest
from kit import EXAMPLES, SPEC, command, panel

COLUMNS = ["term", "estimate", "std_error", "lower", "upper", "p_value", "selected"]


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "project"
    folder.mkdir()
    monkeypatch.chdir(folder)
    panel().assign(id=lambda f: "patient" + f.id.astype(str)).to_csv("panel.csv", index=False)
    spec = SPEC | {"data": "panel.csv", "correlation": "exchangeable"}
    (folder / "config.yaml").write_text(yaml.safe_dump(spec))
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_the_union_wage_analysis(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    run = command(capfd, "fit", EXAMPLES / "wagepan.yaml")
    assert run.status == 0
    for words in ("545 subjects", "3,815 rows", "Average effect", "ignore selection"):
        assert words in run.out
    assert "\x1b" not in run.out + run.err
    assert command(capfd, "infer", "--method", "uposi").status == 0
    table = pd.read_csv("pgest-results/inference-upos.csv")
    assert list(table.columns[:7]) == COLUMNS
    assert table.term[0] == "union"
    assert table.lower[0] < table.estimate[0] < table.upper[0]


def test_files_api_and_stored_fit_agree(project, capfd):
    methods = ["upos", "onestep-dantzig", "simultaneous", "sandwich"]
    command(capfd, "fit", "config.yaml")
    flags = [word for method in methods for word in ("--method", method)]
    run = command(capfd, "infer", *flags, "--level", 0.9, "--seed", 3, "--variance", "projected")
    assert run.status == 0
    fresh, loaded = pgest.fit("config.yaml"), pgest.load("pgest-results")
    assert loaded.selected == fresh.selected == ["x1", "x2"]
    for name in ("coefficients", "path", "path_coefficients"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fresh, name), check_exact=True)
    for method in methods:
        expected = fresh.infer(method, level=0.9, seed=3, variance="projected")
        written = pd.read_csv(f"pgest-results/inference-{method}.csv")
        pd.testing.assert_frame_equal(written, expected, check_dtype=False, rtol=1e-8)


def test_results_are_strict_json_and_hold_no_id(project, capfd):
    command(capfd, "fit", "config.yaml", "--set", "inference.methods=[upos, sandwich]")
    files = contents(project / "pgest-results")
    assert not any(b"patient" in content for content in files.values())
    fit = strict(files["fit.json"])
    assert (fit["format_version"], fit["n_subjects"], fit["n_rows"]) == (2, 300, 1200)
    assert fit["spec"]["modifiers"] == SPEC["covariates"]
    assert strict(files["inference-upos.json"])["terms"][0]["std_error"] is None


def test_json_and_quiet(project, capfd):
    assert strict(command(capfd, "fit", "config.yaml", "--json").out)["selected"] == ["x1", "x2"]
    assert "upos" in strict(command(capfd, "infer", "--method", "upos", "--json").out)["inference"]
    run = command(capfd, "fit", "config.yaml", "--quiet", "--set", "lambda=[0.01, 0.005]")
    assert run.out == ""
    assert "Warning" in run.err


def test_a_new_fit_removes_old_inference_and_nothing_else(project, capfd):
    command(capfd, "fit", "config.yaml", "--out", "out")
    command(capfd, "infer", "out", "--method", "upos")
    (project / "out" / "inference-notes.csv").write_text("mine")
    command(capfd, "fit", "config.yaml", "--out", "out", "--set", "correlation=ar1")
    files = contents(project / "out")
    assert "inference-upos.csv" not in files
    assert files["inference-notes.csv"] == b"mine"


def test_infer_refuses_changed_data_and_follows_moved_data(project, capfd, monkeypatch):
    command(capfd, "fit", "config.yaml")
    moved = shutil.move(project, project.with_name("moved"))
    monkeypatch.chdir(moved)
    assert command(capfd, "infer").status == 0
    os.rename("panel.csv", "elsewhere.csv")
    run = command(capfd, "infer")
    assert (run.status, "--data" in run.err) == (2, True)
    assert command(capfd, "infer", "--data", "elsewhere.csv").status == 0
    panel(seed=1).to_csv("panel.csv", index=False)
    run = command(capfd, "infer")
    assert (run.status, "changed since the fit" in run.err) == (2, True)


def test_a_fit_from_a_dataframe_saves_and_loads(project):
    pgest.fit(SPEC, data=panel()).save("out")
    with pytest.raises(pgest.InputError, match="DataFrame"):
        pgest.load("out").infer("upos")
    again = pgest.load("out").infer("upos", data=panel())
    np.testing.assert_allclose(again.lower, pgest.fit(SPEC, data=panel()).infer("upos").lower)


FAULTS = {
    "missing file": (None, ["--data", "absent.csv"], 2, ["absent.csv"]),
    "unknown key": (None, ["--set", "corelation=ar1"], 2, ["corelation", "correlation"]),
    "missing column": (lambda f: f.drop(columns="x3"), [], 2, ["x3"]),
    "missing value": (
        lambda f: f.assign(x2=f.x2.mask(f.index == 5)),
        [],
        2,
        ["x2", "missing: drop"],
    ),
    "three arms": (lambda f: f.assign(a=f.index % 3), [], 2, ["'a'"]),
    "repeated time": (lambda f: f.assign(time=f.time // 2), [], 2, ["time"]),
    "collinear": (lambda f: f.assign(x4=f.x1 - f.x3), [], 3, ["'x4' is collinear with 'x1', 'x3'"]),
    "separated": (lambda f: f.assign(a=1 * (f.x3 > 0)), [], 3, ["separation", "'x3'", "ridge"]),
    "mostly separated": (
        lambda f: f.assign(x4=(2 * f.a - 1) * (f.index < 800)),
        [],
        3,
        ["separation", "'x4'"],
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_name_their_cause_and_leave_earlier_results_whole(project, capfd, name):
    change, flags, status, words = FAULTS[name]
    command(capfd, "fit", "config.yaml")
    before = contents(project / "pgest-results")
    if change:
        change(panel()).to_csv("panel.csv", index=False)
    run = command(capfd, "fit", "config.yaml", *flags)
    assert run.status == status
    assert [word for word in words if word not in run.err] == []
    assert contents(project / "pgest-results") == before


@pytest.mark.parametrize(
    "flags",
    [["--method", "magic"], ["--level", "95"], ["--draws", "1"], ["--form", "x"], ["nowhere"]],
)
def test_bad_usage_of_infer(project, capfd, flags):
    command(capfd, "fit", "config.yaml")
    run = command(capfd, "infer", *flags)
    assert run.status == 2
    assert flags[0].strip("-") in run.err


@pytest.mark.parametrize("text", ["{", "[]", '{"format_version": 1}', '{"format_version": 99}'])
def test_a_damaged_or_newer_folder_is_refused(project, capfd, text):
    command(capfd, "fit", "config.yaml")
    (project / "pgest-results" / "fit.json").write_text(text)
    assert command(capfd, "infer").status == 2


def test_column_names_stay_text(project, capfd):
    name = "[bold red]=x\x1b[2J"
    panel().rename(columns={"x1": name, "a": "=a"}).to_csv("panel.csv", index=False)
    spec = SPEC | {"data": "panel.csv", "treatment": "=a", "covariates": [name, "x2"]}
    (project / "config.yaml").write_text(yaml.safe_dump(spec))
    run = command(capfd, "fit", "config.yaml")
    assert "=a:[bold red]=x\\x1b[2J" in run.out
    assert not pd.read_csv("pgest-results/coefficients.csv").term.str.startswith("=").any()
    assert pgest.load().coefficients.term[1] == f"=a:{name}"


def imported_by(*arguments):
    flags = [sys.executable, "-X", "importtime", "-m", "pgest", *arguments]
    lines = subprocess.run(flags, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_commands_import_only_what_they_use(project):
    assert not imported_by("--help") & {"numpy", "pydantic", "pyarrow"}
    found = imported_by("fit", "config.yaml")
    assert "numpy" in found
    assert not found & {"pandas", "scipy", "dask", "distributed", "matplotlib", "joblib"}


def test_a_terminal_shows_progress_and_fits_80_columns(project, capfd):
    command(capfd, "fit", "config.yaml")
    script = "import pgest.cli.terminal as t, pgest.cli.main as m; t.PATIENCE_SECONDS = 0; m.main()"
    flags = [
        "infer",
        "--method",
        "bootstrap",
        "--method",
        "onestep",
        "--draws",
        "20",
        "--jobs",
        "1",
    ]
    ours, theirs = pty.openpty()
    environment = os.environ | {"COLUMNS": "80", "TERM": "xterm"}
    with subprocess.Popen(
        [sys.executable, "-c", script, *flags], stdout=theirs, stderr=theirs, env=environment
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while data := os.read(ours, 4096):
                shown += data
    os.close(ours)
    text = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", shown.decode())
    assert re.search(r"Bootstrap .*\d+%", text)
    assert "Joint test" in text
    assert max(map(len, text.splitlines())) <= 80


def test_changing_a_frame_after_the_fit_changes_nothing():
    frame = panel()
    fitted = pgest.fit(SPEC, data=frame)
    before = fitted.inference["sandwich"]
    frame.loc[:500, ["y", "x1"]] = 0.0
    pd.testing.assert_frame_equal(fitted.infer("sandwich"), before)
