"""`pgest sensitivity`, its files, and its part of the report."""

import json

import numpy as np
import pandas as pd
import pytest

import pgest
from kit import PANEL, command, fit, panel
from pgest.report.figures.sensitivity import contours
from pgest.report.finding import finding

NAME = "<b>$x$"
SPEC = PANEL | {"covariates": [f"`{NAME}`", "x2"], "modifiers": [], "penalty": "none"}


@pytest.fixture
def saved(tmp_path):
    panel(100).rename(columns={"x1": NAME}).to_csv(tmp_path / "data.csv", index=False)
    fitted = fit(SPEC, tmp_path / "data.csv")
    fitted.save(tmp_path / "out")
    return fitted, tmp_path / "out"


def test_the_files_and_the_report(saved, capfd):
    fitted, out = saved
    options = ("--benchmark", NAME, "--multiple", 0.5, "--negative-control", "x4")
    run = command(capfd, "sensitivity", out, *options)
    assert run.status == 0 and f"The strength of {NAME}" in run.out
    stored, expected = (
        pd.read_csv(out / "sensitivity.csv"),
        fitted.sensitivity(benchmark=NAME, multiple=0.5),
    )
    pd.testing.assert_frame_equal(stored, expected)
    assert json.loads((out / "sensitivity.json").read_text())["negative_control"]["outcome"] == "x4"

    assert command(capfd, "report", out).status == 0
    page = (out / "report.html").read_text("utf-8")
    assert f"would have to explain {stored.robustness_value[1]:.1%} of the remaining" in page
    assert "<b>" not in page and "&lt;b&gt;$x$" in (out / "figure-sensitivity.svg").read_text(
        "utf-8"
    )

    (out / ".pgest-files.json").unlink()  # as in a copy, whose files are known by their content
    fit(SPEC, out.parent / "data.csv").save(out)
    assert list(out.glob("*sensitivity*")) == []


def test_a_refusal_leaves_the_earlier_results(saved, capfd):
    _, out = saved
    assert command(capfd, "sensitivity", out, "--json").status == 0
    before = (out / "sensitivity.json").read_bytes()
    run = command(capfd, "sensitivity", out, "--negative-control", "x2")
    assert run.status == 2 and "adjusts for the negative control 'x2'" in run.err
    pgest.load(out).save(out)
    assert (out / "sensitivity.json").read_bytes() == before
    (out / "sensitivity.json").write_text("{}")
    assert "sensitivity.json' cannot be read" in command(capfd, "report", out).err


def test_a_ratio_has_its_sentence_and_its_figure():
    frame = panel(500, 1).assign(y=lambda f: 1 * (f.y > np.median(f.y)))
    fitted = fit(SPEC, frame, covariates=["x1", "x2"], link="log")
    value = fitted.sensitivity().e_value[0]
    assert f"a risk ratio of {value:.2f} with both" in " ".join(finding(fitted._results))
    assert [picture.name for picture in contours(fitted._results)] == ["sensitivity"]
