"""`pgest init`, `pgest check`, `pgest schema` and shell completion."""

import json
import os
import re
import subprocess
import sys

import jsonschema
import pytest
import yaml

from kit import EXAMPLES, ROOT, command, panel


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_starter_spec_checks_and_fits(tmp_path, capfd):
    frame = (
        panel()
        .rename(columns={"x1": "b.m.i: #1", "x2": "no"})
        .assign(ward=1, note=lambda f: "n" + f.index.astype(str))
    )
    frame.to_csv("my data.csv", sep=";", decimal=",")
    assert command(capfd, "init", "my data.csv", "--out", "specs/s.yaml").status == 0
    run = command(capfd, "check", "specs/s.yaml")
    assert [
        w for w in ("300 subjects", "1 = treated", "b.m.i: #1, no, x3, x4") if w not in run.out
    ] == []
    assert not (tmp_path / "pgest-results").exists()
    assert json.loads(command(capfd, "fit", "specs/s.yaml", "--json").out)["selected"] == [
        "b.m.i: #1",
        "no",
    ]
    assert "--force" in command(capfd, "init", "my data.csv", "--out", "specs/s.yaml").err


def test_init_does_not_guess_which_level_is_treated(capfd):
    panel().assign(a=lambda f: f.a.map({0: "A", 1: "B"})).to_csv("d.csv", index=False)
    command(capfd, "init", "d.csv")
    run = command(capfd, "check", "config.yaml")
    assert (run.status, "treated" in run.err) == (2, True)
    assert command(capfd, "check", "config.yaml", "--set", "treatment.treated=B").status == 0


def test_the_schema_takes_the_examples_and_refuses_mistakes(capfd):
    schema = json.loads(command(capfd, "schema").out)
    stored = json.loads((ROOT / "configs/spec.schema.json").read_text())
    assert schema == stored, "pgest schema > configs/spec.schema.json"
    assert set(re.findall(r'#/\$defs/([^"]+)', json.dumps(schema))) == set(schema["$defs"])
    for path in EXAMPLES.glob("*.yaml"):
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    spec = {"data": {"path": "d"}, "treatment": "a", "outcome": "y", "covariates": "x + z"}
    jsonschema.validate(spec | {"lambda": 0.1, "inference": {"methods": ["onestep"]}}, schema)
    for mistake in ({"corelation": "ar1"}, {"correlation": "ar2"}, {"horizon": 3}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(spec | mistake, schema)


@pytest.mark.parametrize(
    ("words", "expected"), [("pgest pre", "predict"), ("pgest infer --method up", "upos")]
)
def test_shell_completion(words, expected):
    asked = {
        "_PGEST_COMPLETE": "complete_bash",
        "COMP_WORDS": words,
        "COMP_CWORD": str(words.count(" ")),
    }
    done = subprocess.run(
        [sys.executable, "-m", "pgest"], env=os.environ | asked, capture_output=True, text=True
    )
    assert done.stdout.split() == [expected]
