"""A limit that cannot be kept is refused at the start, with a figure that would do."""

import re

import pytest
import yaml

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
