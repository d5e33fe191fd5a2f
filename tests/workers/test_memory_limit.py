"""A limit that cannot be kept is refused at the start, with a figure that would do."""

import re

import numpy as np
import pytest
import yaml
from studies.designs.shapes import Clinic

import pgest
from kit import SPEC, command, panel


@pytest.fixture
def wide(tmp_path):
    frame = panel(3000, 2).assign(site=lambda f: "s" + (f.id % 200).astype(str))
    frame.to_parquet(tmp_path / "data.parquet")
    keys = {"covariates": ["x1", "site"], "modifiers": ["x1", "site"], "data": "data.parquet"}
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(SPEC | keys))
    return tmp_path / "spec.yaml"


def test_fit_and_check_name_the_least_limit(wide, capfd):
    out, needs = wide.parent / "out", set()
    for words in (["fit", wide, "--out", out], ["check", wide]):
        run = command(capfd, *words, "--memory-limit", "170MB")
        assert run.status == 2
        needs.add(int(re.search(r"needs\s+(\d+)MB", run.err)[1]))
    assert not out.exists()
    (needed,) = needs
    assert command(capfd, "check", wide, "--memory-limit", f"{needed - 1}MB").status == 2
    assert command(capfd, "fit", wide, "--out", out, "--memory-limit", f"{needed}MB").status == 0


@pytest.mark.parametrize(("limit", "warned"), [("10MB", True), ("1GB", False)])
def test_a_limit_below_python_itself_is_a_stored_warning(tmp_path, capfd, limit, warned):
    panel(100).to_parquet(tmp_path / "data.parquet")
    (spec := tmp_path / "spec.yaml").write_text(yaml.safe_dump(SPEC | {"data": "data.parquet"}))
    out = tmp_path / "out"
    assert command(capfd, "fit", spec, "--out", out, "--memory-limit", limit).status == 0
    assert ('"memory-limit"' in (out / "fit.json").read_text()) == warned


def test_one_figure_covers_the_learners_and_the_search(tmp_path, capfd):
    design = Clinic(1500)
    design.draw(np.random.default_rng(0)).to_parquet(file := tmp_path / "d.parquet")
    (spec := tmp_path / "s.yaml").write_text(
        yaml.safe_dump(design.spec | {"data": str(file), "discover": True})
    )
    refusal = command(capfd, "check", spec, "--memory-limit", "160MB").err
    needed = re.search(r"needs\s+(\d+MB)", refusal)[1]
    assert (
        command(capfd, "fit", spec, "--out", tmp_path / "o", "--memory-limit", needed).status == 0
    )


def test_text_ids_count_toward_the_limit(tmp_path):
    data = panel(20_000, 1)
    data.to_parquet(numbers := tmp_path / "numbers.parquet")
    data.assign(id=[f"{i:0200d}x" for i in data.id]).to_parquet(texts := tmp_path / "texts.parquet")
    assert pgest.fit(SPEC, numbers, memory_limit="180MB").selected
    with pytest.raises(pgest.InputError, match="about 20,000 rows"):
        pgest.fit(SPEC, texts, memory_limit="180MB")
