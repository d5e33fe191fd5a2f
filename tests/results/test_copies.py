"""Folders and data that were copied, zipped or cloned, and files that exist already."""

import errno
import itertools
import os
import re
import shutil
import stat
from hashlib import sha256

import pytest
from pandas.testing import assert_frame_equal

import pgest
from kit import DATA, SPEC, command, fit, panel
from pgest.report.export import latex
from pgest.report.figures import study
from pgest.report.latex_text import latex_text
from pgest.report.layout import TextTable
from pgest.results import line_ends, lock, ownership
from pgest.results.disk import write_file
from pgest.results.folder import read_files, write_files

OLD = {"fit.json": b"old", "path.csv": b"old", "inference-upos.csv": b"old"}
NEW = {"fit.json": b"new", "path.csv": b"new", "inference-sandwich.csv": b"new"}


def copy(source, target, links):
    """As one archiver or another would."""
    target.mkdir()
    for path in source.iterdir():
        if path.is_symlink() and links != "followed":
            if links == "text":
                (target / path.name).write_text(os.readlink(path))
            elif links == "kept":
                (target / path.name).symlink_to(os.readlink(path))
        elif path.is_dir():
            copy(path, target / path.name, links)
        elif path.exists():
            shutil.copyfile(path, target / path.name)


def refuse(*_):
    raise OSError(errno.EROFS, "Read-only file system")


@pytest.mark.parametrize("links", ["kept", "followed", "text", "dropped"])
def test_a_copy_from_any_moment_of_a_write_is_read_and_written(tmp_path, monkeypatch, links):
    folder, copies = tmp_path / "out", []
    monkeypatch.setattr(os, "fsync", lambda _: None)
    write_files(folder, OLD, replace_all=True)
    (folder / "mine.csv").write_text("mine")

    def copying(real):
        def call(*arguments, **keys):
            copies.append(tmp_path / str(len(copies)))
            copy(folder, copies[-1], links)
            return real(*arguments, **keys)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "link", "unlink", "rmdir", "fsync"):
            patch.setattr(os, name, copying(getattr(os, name)))
        write_files(folder, NEW, replace_all=True)
    assert len(copies) > 30
    for copied in copies:
        with monkeypatch.context() as patch:
            patch.setattr(lock, "_create", refuse)
            read_only = read_files(copied)
        assert read_files(copied) == read_only
        assert read_only in (OLD, NEW)
        write_files(copied, NEW, replace_all=True)
        assert set(os.listdir(copied)) == {*NEW, "mine.csv", ownership.MANIFEST}


@pytest.mark.parametrize("ticket", ["", "0123456789ab-1 ticket 1"])
def test_a_lock_from_another_machine_is_broken_once_it_is_still(tmp_path, monkeypatch, ticket):
    monkeypatch.setattr(lock, "STALE_SECONDS", 0.1)
    (tmp_path / lock.LOCK).write_text(ticket)
    write_files(tmp_path, NEW, replace_all=True)
    assert set(os.listdir(tmp_path)) == {*NEW, ownership.MANIFEST}


def test_a_lock_that_is_touched_is_waited_for(tmp_path, monkeypatch):
    path, polls = tmp_path / lock.LOCK, itertools.count(1)
    path.write_text("0123456789ab-1 ticket 1")

    def other_machine(_):
        count = next(polls)
        path.unlink() if count == 2000 else os.utime(path, (count // 50, count // 50))

    monkeypatch.setattr(lock.time, "sleep", other_machine)
    write_files(tmp_path, NEW, replace_all=True)
    assert next(polls) == 2001


def test_a_holder_that_lives_here_keeps_its_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "STALE_SECONDS", 0)
    monkeypatch.setattr(lock, "STOPPED_SECONDS", 0.1)
    with lock.locked(tmp_path / lock.LOCK), pytest.raises(pgest.InputError, match="suspended"):
        write_files(tmp_path, NEW, replace_all=True)


def test_the_folder_is_synced_with_the_new_files_in_it(tmp_path, monkeypatch):
    synced = []

    def note(handle):
        if os.path.samestat(os.fstat(handle), tmp_path.stat()):
            synced.append({p.name for p in tmp_path.glob("[!.]*") if not p.is_symlink()})

    monkeypatch.setattr(os, "fsync", note)
    write_files(tmp_path, NEW, replace_all=True)
    write_file(tmp_path / "one.csv", b"")
    assert synced[-2:] == [set(NEW), {*NEW, "one.csv"}]


def test_a_copy_with_no_list_loses_its_old_report_and_keeps_the_users_files(tmp_path, capfd):
    fitted = fit(SPEC, panel(n=80))
    fitted.save(tmp_path)
    fresh = set(os.listdir(tmp_path))
    assert command(capfd, "report", tmp_path).status == 0
    (tmp_path / ownership.MANIFEST).unlink()
    mine = {"figure-1.svg": "figure-forest.svg", "inference-mine.json": "inference-sandwich.json"}
    for name, original in mine.items():
        shutil.copyfile(tmp_path / original, tmp_path / name)
    (tmp_path / "figure-path.png").write_text("mine")
    fitted.save(tmp_path)
    assert set(os.listdir(tmp_path)) == {*fresh, *mine, "figure-path.png"}
    (tmp_path / ownership.MANIFEST).unlink()
    for name in (mine := ("report.html", "tables.md", "tables.tex", "figure-forest.svg")):
        (tmp_path / name).write_text("## Mine\n")
    fitted.save(tmp_path)
    assert all((tmp_path / name).exists() for name in mine)
    for metric in (*study.OF_THE_FIT, *study.OF_A_TERM):
        assert ownership._FIGURE.fullmatch(f"figure-{metric.lower().replace('_', '-')}.svg")


def test_a_copy_whose_links_lead_nowhere_takes_a_new_fit(tmp_path):
    fitted = fit(SPEC, panel(n=80))
    fitted.save(tmp_path)
    fresh = set(os.listdir(tmp_path))
    for name in (ownership.MANIFEST, "fit.json", "inference-sandwich.json"):
        (tmp_path / name).unlink()
    (tmp_path / "fit.json").symlink_to(".pgest/current/fit.json")
    fitted.save(tmp_path)
    assert set(os.listdir(tmp_path)) == fresh


def test_an_output_keeps_its_mode_and_its_link(tmp_path, capfd):
    shutil.copytree(DATA / "format-1" / "snmm", tmp_path, dirs_exist_ok=True)
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(0o600)
    link.symlink_to("real.csv")
    flags = ["predict", tmp_path / "results", "--data", tmp_path / "data.csv", "--out", link]
    assert command(capfd, *flags).status == 0
    assert (link.is_symlink(), stat.S_IMODE(real.stat().st_mode)) == (True, 0o600)
    assert "effect" in real.read_text()
    link.unlink()
    link.symlink_to("results/path.csv")
    assert "would replace data or results" in command(capfd, *flags).err


def ends(text, *kinds):
    return b"".join(a + b for a, b in zip(text.splitlines(), itertools.cycle(kinds)))


@pytest.mark.parametrize(
    ("before", "after"), [([b"\n"], b"\r\n"), ([b"\r\n"], b"\n"), ([b"\n", b"\r\n"], b"\n")]
)
def test_a_clone_infers_from_its_own_data_with_any_line_ends(tmp_path, monkeypatch, before, after):
    monkeypatch.setattr(line_ends, "BLOCK_BYTES", 7)
    original, text = tmp_path / "a" / "data.csv", panel(n=60).to_csv(index=False).encode()
    original.parent.mkdir()
    original.write_bytes(ends(text, *before))
    fitted = fit(SPEC, original)
    assert fitted.summary["data"]["sha256"] == sha256(original.read_bytes()).hexdigest()
    fitted.save(tmp_path / "a" / "out")
    clone = shutil.copytree(tmp_path / "a", tmp_path / "b")
    original.write_bytes(text[:-9])
    (clone / "data.csv").write_bytes(ends(text, after))
    assert_frame_equal(pgest.load(clone / "out", jobs=1).infer(), fitted.inference["sandwich"])
    (clone / "data.csv").write_bytes(ends(text[:-3], after))
    with pytest.raises(pgest.InputError, match="changed since the fit"):
        pgest.load(clone / "out", jobs=1).infer()


def test_the_first_release_takes_other_line_ends_too(tmp_path):
    shutil.copytree(DATA / "format-1" / "snmm", tmp_path, dirs_exist_ok=True)
    expected = pgest.load(tmp_path / "results", jobs=1).infer()
    data = tmp_path / "data.csv"
    data.write_bytes(ends(data.read_bytes(), b"\r\n"))
    assert pgest.load(tmp_path / "results", jobs=1).infer().equals(expected)


def test_latex_is_ascii_and_text_stays_text():
    expected = {
        "≥ α": r"\ensuremath{\geq} \ensuremath{\alpha}",
        "Größe": r"Gr\"{o}\ss{}e",
        "µg/m²": r"\ensuremath{\mu}g/m\textsuperscript{2}",
        "中": r"\pgestchar{4E2D}",
        "a--b": "a-{}-b",
        "＼input｛x｝％": r"\textbackslash{}input\{x\}\%",
    }
    assert {text: latex_text(text) for text in expected} == expected
    every = "".join(map(chr, range(0x10000)))
    written = latex([TextTable(every, ["a"], [["b"]])])
    assert written.isascii()
    bare = re.sub(r"\\.", "", latex_text(every))
    assert (bare.count("{"), set(bare) & set("#$%&_~")) == (bare.count("}"), set())
