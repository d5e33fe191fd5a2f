"""`pgest report`, and the page in a real browser."""

import html
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from kit import ROOT, SPEC, command, fit, panel, part
from pgest.engine.record import FitRecord
from pgest.report.curves import curves
from pgest.report.layout import TextTable, pieces

SCRIPT, MATHS = "<script>document.title='run'</script>", "$x$"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# The report allows no script, so a page of the test's own looks into it.
PROBE = """<iframe src="report.html" onload="
const page = this.contentDocument;
document.body.textContent = ['scripts=' + page.scripts.length,
  'drawn=' + [...page.images].filter(image => image.naturalWidth > 0).length,
  page.body.innerText].join(' ')"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    frame = panel().rename(columns={"x1": SCRIPT, "x2": MATHS, "y": "y|z_%"})
    frame.assign(id="patient" + frame.id.astype(str)).to_csv(folder / "d.csv")
    keys = {"covariates": [SCRIPT, MATHS, "x3"], "outcome": "y|z_%"}
    fit(SPEC | keys, folder / "d.csv", inference={"methods": ["sandwich", "upos"]}).save(folder)
    (folder / "d.csv").unlink()
    return folder


def svg_text(path):
    return " ".join(ElementTree.parse(path).getroot().itertext())


def test_the_files_come_from_the_folder_alone_and_names_stay_text(folder, capfd):
    assert command(capfd, "report", folder).status == 0
    page = (folder / "report.html").read_text()
    for name in ("forest", "effect", "path", "overlap", "balance"):
        assert (folder / f"figure-{name}.png").read_bytes().startswith(b"\x89PNG")
        assert name == "overlap" or MATHS in svg_text(folder / f"figure-{name}.svg")
    assert not re.search(r'(src|href)="(?!data:)|patient\d', page)
    assert str(folder) not in page
    lead = html.unescape(re.search(r'class="finding">(.*?)</p>', page)[1])
    assert re.match(
        r"On average, a = 1, against 0, is estimated to raise y\|z_% by 0\.\d+ \(95%", lead
    )
    assert [
        w for w in ("SCAD", "1,000 multiplier draws", "Lok JJ", "sha256") if w not in page
    ] == []
    assert "Bian" not in page
    assert r"| a:\$x\$ |" in (folder / "tables.md").read_text()
    assert r"a:\textless{}script" in (folder / "tables.tex").read_text()


def test_the_page_in_a_browser(folder, capfd, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None and not os.environ.get("PGEST_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not on the PATH")
    command(capfd, "report", folder)
    shutil.copy(folder / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    shown = html.unescape(subprocess.check_output([browser, *flags], text=True, timeout=120))
    assert "scripts=0 drawn=5 " in shown
    assert f"a:{SCRIPT}" in shown
    assert f"a:{MATHS}" in shown


def test_a_curve_moves_a_column_with_its_transforms():
    fitted = fit(SPEC, panel(), covariates=["x1", "I(x1**2)"], penalty="none")
    (curve,) = curves(FitRecord.from_json(fitted.summary))
    main, linear, square = part(fitted)
    expected = main + linear * curve.x + square * curve.x**2
    assert curve.rows @ fitted.summary["effects"] == pytest.approx(expected)


def test_nothing_selected_and_no_inference_and_a_new_fit_removes_the_report(tmp_path, capfd):
    fitted = fit(SPEC, panel(slopes=(0, 0)), inference={"methods": []})
    fitted.save(tmp_path)
    command(capfd, "report", tmp_path)
    assert "No modifier was selected" in (tmp_path / "report.html").read_text()
    fitted.save(tmp_path)
    assert not [*tmp_path.glob("report*"), *tmp_path.glob("figure*")]


def test_a_study_has_a_report(tmp_path, capfd):
    study = ROOT / "configs/studies/few-subjects.yaml"
    command(capfd, "study", study, "--out", tmp_path, "--set", "replicates=5", "--jobs", 1)
    assert command(capfd, "report", tmp_path).status == 0
    assert "leverage" in svg_text(tmp_path / "figure-coverage.svg")
    assert "Monte Carlo errors" in (tmp_path / "report.html").read_text()


def test_a_wide_table_is_split_for_a_narrow_terminal_and_keeps_its_labels():
    wide = TextTable(
        "t", ["cell", *"abcdefgh"], [["first", *(f"0.{j}00 (0.010)" for j in range(8))]]
    )
    first, second = pieces(wide, 80)
    assert (first.header, second.header) == (("cell", *"abcde"), ("cell", *"fgh"))
    assert len(list(pieces(wide, 200))) == 1
