"""The manual names every key and flag, and its builder notices a false page.

`make docs` runs the manual's own commands, and checks its links.
"""

import re

import pytest
import typer
import yaml
from tools.docs.__main__ import broken_links
from tools.docs.pages import PAGES
from tools.docs.run import PageError, Runner

from kit import ROOT
from pgest.cli.main import app
from pgest.simulation.study_file import load_study
from pgest.spec.load import json_schema, load_spec

MANUAL = "".join((ROOT / page).read_text("utf-8") for page in PAGES)


def unnamed_yaml(page):
    return re.findall(r"(?ms)^```yaml\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"))


def test_every_page_is_in_the_site():
    assert {path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md")} <= set(PAGES)


def test_the_yaml_that_is_not_run_is_valid(tmp_path):
    for page, model in (("spec.md", "snmm"), ("regime.md", "regime")):
        assert load_spec(yaml.safe_load(unnamed_yaml(page)[0])).model == model
    (tmp_path / "study.yaml").write_text(unnamed_yaml("commands.md")[0])
    assert len(load_study(tmp_path / "study.yaml").variants) == 4


def test_every_key_and_flag_is_named():
    keys = {key for part in json_schema()["$defs"].values() for key in part["properties"]}
    assert [key for key in keys if not re.search(rf"[`{{ ]{key}[`:,}}]", MANUAL)] == []
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for c in commands for p in c.params for flag in p.opts if flag.startswith("--")}
    assert [flag for flag in flags if f"`{flag}" not in MANUAL] == []


def test_every_figure_has_its_copy_for_readers_of_the_markdown():
    shown = set(re.findall(r"figures/([a-z-]+\.png)", MANUAL))
    assert shown == {path.name for path in ROOT.glob("docs/figures/*")}


@pytest.mark.parametrize(
    ("info", "text"),
    [
        ("text output", "a:x  0.60  0.1"),
        ("text output", "a:z  0.50  0.1"),
        ("sh", "pgest fit nothing.yaml"),
        ("sh", "rm results"),
    ],
)
def test_a_false_block_stops_the_build(info, text):
    runner = Runner()
    runner.run("python", "print('a:x   0.501   0.1  0.03')")
    runner.run("text output", "a:x  0.50  0.1")
    with pytest.raises(PageError):
        runner.run(info, text)


def test_a_broken_link_stops_the_build(tmp_path):
    links = ["a.html#here", "a.html#there", "b.html"]
    (tmp_path / "a.html").write_text('<h1 id="here">' + "".join(f'<a href="{x}">' for x in links))
    assert [fault.split("'")[1] for fault in broken_links(tmp_path)] == links[1:]
