"""The manual's commands run, its links lead somewhere, and it names every key and flag.

A block marked `sh` or `python` is run. One marked `bash` needs a cluster, or is `make`.
"""

import re
import runpy
import shlex
import shutil

import pytest
import typer
import yaml

from kit import ROOT, command
from pgest.cli.main import app
from pgest.simulation.study_file import load_study
from pgest.spec.load import json_schema, load_spec

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]
MANUAL = "".join(page.read_text("utf-8") for page in PAGES)


def blocks(page, *kinds):
    return re.findall(rf"(?ms)^```({'|'.join(kinds)})\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.stem
)
def test_the_commands_run(page, tmp_path, monkeypatch, capfd):
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    for kind, text in blocks(page, "sh", "python"):
        if kind == "python":
            exec(text, {})
            assert "estimate" in capfd.readouterr().out
            continue
        for program, *words in map(shlex.split, text.splitlines()):
            if program == "python":
                runpy.run_path(words[0], run_name="__main__")
                assert capfd.readouterr().out
            else:
                assert (program, command(capfd, *words).status) == ("pgest", 0), words


def test_the_readme_shows_real_output(tmp_path, capfd):
    ((_, shown),) = blocks(PAGES[0], "text")
    printed = command(capfd, "fit", ROOT / "examples/wagepan.yaml", "--out", tmp_path).out
    printed += command(capfd, "infer", tmp_path, "--method", "upos").out
    assert [line for line in shown.splitlines() if line not in printed] == []


def test_the_yaml_is_valid(tmp_path):
    ((_, spec),), ((_, study),) = (
        blocks(ROOT / f"docs/{p}.md", "yaml") for p in ("spec", "commands")
    )
    assert load_spec(yaml.safe_load(spec)).outcome == "lwage"
    (tmp_path / "study.yaml").write_text(study)
    assert len(load_study(tmp_path / "study.yaml").variants) == 4


def test_every_key_and_flag_is_named():
    keys = {key for part in json_schema()["$defs"].values() for key in part["properties"]}
    assert [key for key in keys if not re.search(rf"[`{{ ]{key}[`:,}}]", MANUAL)] == []
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for c in commands for p in c.params for flag in p.opts if flag.startswith("--")}
    assert [flag for flag in flags if f"`{flag}" not in MANUAL] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        text = (page.parent / path if path else page).read_bytes().decode(errors="replace")
        headings = re.findall(r"(?m)^#+ (.*)", text)
        assert anchor in (
            "",
            *(re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings),
        )
