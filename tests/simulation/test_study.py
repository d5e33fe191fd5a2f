"""`pgest simulate` and `pgest study`."""

import json

import numpy as np
import pandas as pd
import pytest

from kit import ROOT, command, fit, part, simulated, table
from pgest.simulation.designs import DESIGNS
from pgest.simulation.study_file import Scenario, load_study

STUDY = """
designs:
  - {name: jaman-estimation, n: [8, 80], J: 3}
specs:
  quick: {lambda.n: 8}
methods: [sandwich]
replicates: 12
batch: 4
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.yaml").write_text(STUDY)
    return tmp_path


@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_comes_with_a_spec_that_finds_its_truth(study, capfd, design):
    assert (
        command(capfd, "simulate", design, "--out", "d.csv", "--set", "n=1500", "--seed", 2).status
        == 0
    )
    assert command(capfd, "fit", "d.yaml", "--set", "penalty=none").status == 0
    found, truth = pd.read_csv("pgest-results/inference-sandwich.csv"), simulated(design)[2]
    found = found[found.term.isin(truth) & (found.scale == "identity")]
    assert len(found)
    assert (abs(found.estimate - found.term.map(truth)) < 4 * found.std_error).all()


def test_a_study_is_the_same_however_it_is_divided_or_resumed(study, capfd):
    command(capfd, "study", "s.yaml", "--out", "whole", "--jobs", 1)
    for task in ("3/3", "1/3"):
        command(
            capfd,
            "study",
            "s.yaml",
            "--out",
            "parts",
            "--task",
            task,
            "--jobs",
            1,
            "--set",
            "batch=5",
        )
    assert not (study / "parts/study.csv").exists()
    next((study / "parts/batches").iterdir()).write_bytes(b"cut short")
    run = command(
        capfd, "study", "s.yaml", "--out", "parts", "--jobs", 2, "--set", "batch=5", "--json"
    )
    assert json.loads(run.out)["ran"] == 3
    assert (study / "parts/study.csv").read_bytes() == (study / "whole/study.csv").read_bytes()


def test_measures_match_a_loop_by_hand_and_failures_are_counted(study, capfd):
    run = command(capfd, "study", "s.yaml", "--out", "o", "--jobs", 1)
    found = pd.read_csv("o/study.csv").fillna({"term": "", "method": ""})
    found = found.set_index(["n", "method", "term", "metric"]).sort_index()
    assert found.value[8, "", "", "failed"] > 0
    assert "replicates failed" in run.err
    scenario, rows = Scenario.of("jaman-estimation", {"n": 80, "J": 3}), []
    for replicate in range(12):
        data = scenario.generate(scenario.rng(1, replicate))
        fitted = fit(data.spec, pd.DataFrame(data.columns), **{"lambda": {"n": 8}})
        own = table(fitted)
        truth = own.index.map(lambda term, known=data.truth: known.get(term, 0))
        missed = ((own.lower > truth) | (own.upper < truth)).mean()
        rows.append([set(fitted.selected) == data.modifiers, part(fitted)["a"] - 1, missed])
    keys = [("", "", "EXACT"), ("", "a", "bias"), ("sandwich", "", "FCR")]
    for key, values in zip(keys, np.array(rows).T, strict=True):
        expected = [values.mean(), values.std(ddof=1) / np.sqrt(12)]
        np.testing.assert_allclose(found.loc[(80, *key), ["value", "mc_error"]].tolist(), expected)


@pytest.mark.parametrize(
    ("name", "label"), [("sparse-optimism-ipcp", "lambda"), ("sparse-optimism-ipic", "wrong")]
)
def test_the_criteria_estimate_the_optimism(study, capfd, name, label):
    few = ["--set", "vary={lambda: [0.2]}"] if label == "lambda" else []
    few = few or ["--set", "designs=[{name: ninomiya-logit, n: 600, beta: 0.2, gamma: 0.4}]"]
    command(
        capfd,
        "study",
        ROOT / f"configs/studies/{name}.yaml",
        "--out",
        "o",
        *few,
        "--set",
        "replicates=60",
        "--jobs",
        1,
    )
    found = pd.read_csv("o/study.csv")
    excess, penalty = (
        found[found.metric == metric].reset_index() for metric in ("excess", "penalty")
    )
    assert len(excess) >= 3
    assert (abs(excess.value) < 3.5 * excess.mc_error).all()
    assert (excess.mc_error < 0.15 * penalty.value).all()


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/studies/*")), ids=lambda path: path.stem)
def test_the_shipped_studies_are_valid(path):
    assert load_study(path).file.replicates >= 150


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["study", "s.yaml", "--set", "specs.quick.corelation=ar1"], "corelation"),
        (["study", "s.yaml", "--task", "4/3"], "--task"),
        (["simulate", "feedbak", "--out", "d.csv"], "'feedback'"),
        (["simulate", "feedback", "--out", "d.csv", "--set", "n=1000000000"], "Lower n"),
        (["simulate", "feedback", "--out", "s.csv"], "did not write it"),
    ],
)
def test_bad_usage(study, capfd, flags, words):
    run = command(capfd, *flags)
    assert (run.status, words in run.err) == (2, True)
