"""Writing a set of files so that a reader sees all the old ones or all the new, whatever happens.

A change goes in four stages, and the folder shows one whole set at every moment:

1. The new files are written to .pgest/new, and the old ones are linked into .pgest/old.
2. Each name that changes becomes a symbolic link through .pgest/current, which points at old.
3. One rename points .pgest/current at new.
4. Each link is replaced by the ordinary file that it shows, and .pgest is removed.

Stage 4 also finishes a write that was killed. Where there are no symbolic links, `current` is a
plain file that marks stage 3, and pgest's own readers complete the change before they read.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from pgest.errors import InputError, some

MANIFEST = ".pgest-files.json"
WORK = ".pgest"


def write_files(
    folder: Path,
    files: Mapping[str, bytes],
    *,
    replace_all: bool,
    expect: Mapping[str, bytes] | None = None,
) -> None:
    """With `replace_all`, whatever else pgest wrote here goes. `expect` must still be there."""
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            _settle(folder)
            if any(_content(folder / name) != data for name, data in (expect or {}).items()):
                raise InputError(f"Another fit has replaced the one in '{folder}'.", "Run again.")
            owned = _owned(folder)
            _refuse_foreign(folder, [name for name in files if name not in owned])
            names = set(files) | (set() if replace_all else owned)
            listing = {MANIFEST: json.dumps(sorted(names)).encode()}
            try:
                _switch(folder, {**files, **listing}, owned - names)
            finally:
                _settle(folder)


def read_files(folder: Path) -> dict[str, bytes]:
    """The JSON and CSV files that pgest wrote, all from one moment."""
    with _writing(folder), _locked(folder):
        if (folder / WORK / "current").is_file():
            _settle(folder)
        names = (name for name in _owned(folder) if name.endswith((".json", ".csv")))
        return {name: data for name in names if (data := _content(folder / name)) is not None}


def is_owned(path: Path) -> bool:
    """Whether the file is part of a results folder."""
    with _writing(path):
        return path.name in _owned(path.parent)


def check_writable(folder: Path) -> None:
    """Fail before long work, and not after it."""
    with _writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def write_file(path: Path, data: bytes) -> None:
    """One file, whole or not at all."""
    with _writing(path):
        if path.exists() and not path.is_file():  # a pipe or a device is written, not replaced
            path.write_bytes(data)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.{os.urandom(6).hex()}")
        try:
            _write(partial, data)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def _switch(folder: Path, files: Mapping[str, bytes], removed: set[str]) -> None:
    work = folder / WORK
    for name in ("new", "old"):
        (work / name).mkdir(parents=True)
    for name, data in files.items():
        _write(work / "new" / name, data)
    names = sorted({*files, *removed})
    _write(work / "names", json.dumps(names).encode())
    try:
        os.symlink("old", work / "current")
    except OSError:
        _write(work / "current", b"")
        return
    for name in names:
        if (folder / name).exists():
            _keep(folder / name, work / "old" / name)
        os.symlink(f"{WORK}/current/{name}", work / "link")
        os.replace(work / "link", folder / name)
    os.symlink("new", work / "link")
    os.replace(work / "link", work / "current")


def _settle(folder: Path) -> None:
    work = folder / WORK
    current = work / "current"
    if current.exists():
        linked = current.is_symlink()
        for name in _names(work / "names"):
            if linked and not (folder / name).is_symlink():
                continue
            wanted = (current if linked else work / "new") / name
            if wanted.exists():
                (work / "link").unlink(missing_ok=True)
                _keep(wanted, work / "link")
                os.replace(work / "link", folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        current.unlink()
    if work.exists():
        shutil.rmtree(work)


def _keep(path: Path, copy: Path) -> None:
    try:
        os.link(path.resolve(), copy)
    except OSError:
        shutil.copyfile(path, copy)


def _write(path: Path, data: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() else None


def _names(path: Path) -> set[str]:
    """A list of files. A folder may come from a stranger, so no name may lead out of it."""
    with suppress(ValueError, TypeError, RecursionError):
        names = json.loads(_content(path) or b"[]")
        return {name for name in names if name == Path(name).name and name.strip(".")}
    return set()


def _owned(folder: Path) -> set[str]:
    if (folder / MANIFEST).exists():
        return _names(folder / MANIFEST)
    # A copy made with `cp out/*` has lost the list, so the files' own content must tell.
    kinds = ("fit.json", "study.json")
    marked = [n for n in kinds if b'"format_version"' in (_content(folder / n) or b"")[:100]]
    if not marked:
        return set()
    owned = {"fit.json", "coefficients.csv", "path.csv", "path-coefficients.csv"}
    owned = owned if "fit.json" in marked else {"study.json", "study.csv"}
    for path in folder.glob("inference-*.json"):
        if b'"region"' in path.read_bytes():
            owned |= {path.name, path.with_suffix(".csv").name}
    return owned


def _refuse_foreign(folder: Path, names: list[str]) -> None:
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise InputError(
            f"'{folder}' has {some(taken)}, which pgest did not write and will not replace.",
            "Move that away, or choose another folder with --out.",
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"'{path}' cannot be written or read: {error.strerror or error}.",
            "Free some space, check the permissions, or choose another place with --out.",
        ) from None
