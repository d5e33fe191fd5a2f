"""Files that are packed with gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from pgest.caveats import warn
from pgest.data.files import formats
from pgest.data.scratch import private_folder
from pgest.errors import InputError, some
from pgest.spec.sections import DataFile

Opener = Callable[[], Any]
"""Gives a new stream of the unpacked bytes."""

UNREADABLE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_NOTES = (".md", ".pdf", ".doc", ".docx", ".html", ".htm", ".r", ".do", ".sas", ".sps", ".py")


def unpack(file: DataFile, kind: str) -> tuple[str, Opener | None]:
    """The kind of what is inside a file of this `kind`, and its opener if it is packed."""
    if kind not in (*STREAMS, "zip"):
        return kind, None
    try:
        if kind in STREAMS:
            opener: Opener = partial(STREAMS[kind], file.path, "rb")
        else:
            with zipfile.ZipFile(file.path) as archive:
                names = archive.namelist()
            if _WORKBOOK_PARTS & set(names):
                return "workbook", None
            opener = partial(_open_member, file.path, _member(file, names))
        inner = _kind_inside(opener, file)
        if inner in STREAMS:  # R packs its own files
            opener = partial(_open_again, inner, opener)
            inner = _kind_inside(opener, file)
    except (*UNREADABLE, RuntimeError) as error:  # the last is for a password
        raise formats.damaged(file.path, error) from None
    if inner in STREAMS:
        raise InputError(f"'{file.path}' is packed three times.", "Unpack it.")
    return "workbook" if inner == "zip" else inner, opener


class Unpacked:
    """A private copy, for a reader that needs a path. It goes when its last user does."""

    def __init__(self, file: DataFile, opener: Opener) -> None:
        try:
            self.path = private_folder(self) / "data"
        except OSError as error:
            raise InputError(
                f"'{file.path}' cannot be unpacked: {error.strerror}.",
                "Set TMPDIR to a folder with room for it, or unpack it yourself.",
            ) from None
        try:
            with opener() as stream, self.path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        except UNREADABLE as error:
            raise formats.damaged(file.path, error) from None


def _kind_inside(opener: Opener, file: DataFile) -> str:
    with opener() as stream:
        return formats.kind_of(stream.read(formats.START), file.path)


def _open_again(kind: str, opener: Opener) -> Any:
    with opener() as stream:
        return STREAMS[kind](io.BytesIO(stream.read()), "rb")


def _open_member(path: str, name: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)  # the stream keeps the file open


def _member(file: DataFile, names: list[str]) -> str:
    if "word/document.xml" in names:
        raise formats.not_read(file.path, "a Word document")
    paths = {name: PurePosixPath(name) for name in names if not name.endswith("/")}
    files = [n for n, path in paths.items() if path.name[0] != "." and "__MACOSX" not in path.parts]
    if file.member:
        found = [name for name in files if file.member in (name, paths[name].name)]
    else:
        found = [name for name in files if not _is_note(paths[name])] or files
    if len(found) != 1:
        raise InputError(
            f"The zip archive '{file.path}' has {'several files' if found else 'no such file'}.",
            f"Unpack it, or set data.member (for init, --member) to one of: {some(files, 12)}.",
        )
    if not file.member and (others := [name for name in files if name != found[0]]):
        # A warning is stored, and a file may be named after a subject.
        said = f"Of the zip archive's {len(others) + 1:,} files, only {found[0]} was read."
        warn("files-not-read", said)
    return found[0]


def _is_note(path: PurePosixPath) -> bool:
    is_named = path.stem.lower().startswith(("readme", "licen", "codebook"))
    return is_named or path.suffix.lower() in _NOTES
