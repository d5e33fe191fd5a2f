"""Reading and writing a results folder as a whole, while other processes may do the same."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from pgest.errors import InputError, some
from pgest.results.disk import content, explaining, make_folder
from pgest.results.lock import LOCK, locked
from pgest.results.ownership import MANIFEST, owned_files
from pgest.results.switch import settle, switch, unsettled
from pgest.runtime.cleanup import uninterrupted


def write_files(
    folder: Path,
    files: Mapping[str, bytes],
    *,
    replace_all: bool,
    expect: Mapping[str, bytes] | None = None,
) -> None:
    """With `replace_all`, whatever else pgest wrote here goes. `expect` must still be there."""
    with explaining(folder):
        make_folder(folder)
        with locked(folder / LOCK), uninterrupted():
            settle(folder)
            if any(content(folder / name) != data for name, data in (expect or {}).items()):
                raise InputError(f"Another fit has replaced the one in '{folder}'.", "Run again.")
            owned = owned_files(folder)
            _refuse_foreign(folder, [name for name in files if name not in owned])
            names = set(files) | (set() if replace_all else owned)
            listing = {MANIFEST: json.dumps(sorted(names)).encode()}
            try:
                switch(folder, {**files, **listing}, owned - names)
            finally:
                settle(folder)


def read_files(folder: Path) -> dict[str, bytes]:
    """The JSON and CSV files that pgest wrote, all from one moment."""
    with explaining(folder), ExitStack() as stack:
        with suppress(OSError):  # a folder that is read-only, or full, is read as it stands
            stack.enter_context(locked(folder / LOCK))
            if unsettled(folder):
                with uninterrupted():
                    settle(folder)
        # With no lock, only two readings that agree show that no writer came between.
        files = _read(folder)
        while (again := _read(folder)) != files:
            files = again
        return files


def is_owned(path: Path) -> bool:
    """Whether the file, or the one that it is a link to, is part of a results folder."""
    with explaining(path):
        places = (path, Path(os.path.realpath(path)))
        return any(place.name in owned_files(place.parent) for place in places)


def _read(folder: Path) -> dict[str, bytes]:
    moves = unsettled(folder)
    owned = owned_files(folder, moves.get(MANIFEST))
    places = {n: moves.get(n, folder / n) for n in owned if n.endswith((".json", ".csv"))}
    return {name: data for name, path in places.items() if (data := content(path)) is not None}


def _refuse_foreign(folder: Path, names: list[str]) -> None:
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise InputError(
            f"'{folder}' has {some(taken)}, which pgest did not write and will not replace.",
            "Move that away, or choose another folder with --out.",
        )
