"""A kill or a full disk at any moment leaves the old results or the new."""

import errno
import itertools
import os

import pytest

import pgest
from pgest.results.folder import read_files, write_files

OLD = {"fit.json": b"old", "path.csv": b"old", "inference-upos.csv": b"old"}
NEW = {"fit.json": b"new", "path.csv": b"new", "inference-sandwich.csv": b"new"}
CALLS = ("replace", "symlink", "link", "unlink", "mkdir", "rmdir", "fsync")


class Killed(BaseException):
    pass


def interrupt(patch, at, error, lasting, links):
    """Fail the call numbered `at`. After a kill, no later call has any effect either."""
    counter = itertools.count()

    def failing(name, real):
        def call(*arguments, **keys):
            if (count := next(counter)) == at or (lasting and count > at):
                raise error
            if name in ("symlink", "link") and not links:
                raise OSError(errno.EPERM, "No links here")
            return real(*arguments, **keys)

        return call

    for name in CALLS:
        patch.setattr(os, name, failing(name, getattr(os, name)))


def seen(folder):
    """As any other program sees it."""
    return {name: (folder / name).read_bytes() for name in OLD | NEW if (folder / name).exists()}


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("killed", [True, False])
def test_every_moment_of_a_write(tmp_path, monkeypatch, killed, links):
    error = Killed() if killed else OSError(errno.ENOSPC, "No space left on device")
    outcomes = []
    monkeypatch.setattr(os, "fsync", lambda _: None)  # it is slow, and only its failure counts
    for at in range(90):
        folder = tmp_path / str(at)
        write_files(folder, OLD, replace_all=True)
        (folder / "mine.csv").write_text("mine")
        with monkeypatch.context() as patch:
            interrupt(patch, at, error, killed, links)
            try:
                write_files(folder, NEW, replace_all=True)
                finished = True
            except (Killed, pgest.InputError):
                finished = False
        if links and killed:
            assert seen(folder) in (OLD, NEW)
        outcomes.append(read_files(folder))
        assert outcomes[-1] in ((NEW,) if finished else (OLD, NEW))
        write_files(folder, NEW, replace_all=True)
        assert {p.name for p in folder.iterdir()} == {*NEW, "mine.csv", ".pgest-files.json"}
        assert not any(path.is_symlink() for path in folder.iterdir())
    assert (OLD in outcomes, finished) == (True, True)


def test_a_file_that_pgest_did_not_write_is_not_replaced(tmp_path):
    (tmp_path / "path.csv").write_text("mine")
    with pytest.raises(pgest.InputError, match="path.csv, which pgest did not write"):
        write_files(tmp_path, NEW, replace_all=True)
    assert seen(tmp_path) == {"path.csv": b"mine"}


def test_inference_is_not_added_to_another_fit(tmp_path):
    write_files(tmp_path, NEW, replace_all=True)
    with pytest.raises(pgest.InputError, match="Another fit"):
        write_files(tmp_path, {"a.csv": b""}, replace_all=False, expect={"fit.json": b"old"})
