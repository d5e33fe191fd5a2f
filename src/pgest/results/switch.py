"""Changing a set of files so that a reader sees all the old ones or all the new, whatever happens.

A change goes in four stages, and the folder shows one whole set at every moment:

1. The new files are written to .pgest/new, and then the names that change to .pgest/names.
2. Each of those becomes a symbolic link through .pgest/current, which points at .pgest/old.
3. One rename points .pgest/current at new.
4. Each link is replaced by the ordinary file that it shows, and .pgest is removed.

Stage 4 also finishes a write that was killed. It does not rely on the links, which some file
systems lack and which a copy may drop, follow or turn into text: unless `current` still points at
old, the list of names shows that the new files are whole, and they are put in place.
"""

import json
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pgest.results.disk import content, sync_folder, write_new
from pgest.results.ownership import MANIFEST, names_in

WORK = ".pgest"


def switch(folder: Path, files: Mapping[str, bytes], removed: set[str]) -> None:
    """Stages 1 to 3."""
    work, names = folder / WORK, sorted({*files, *removed})
    for side in ("new", "old"):
        (work / side).mkdir(parents=True)
    for name, data in files.items():
        write_new(work / "new" / name, data, like=folder / name)
    sync_folder(work / "new")
    if os.name == "posix":  # Windows cannot rename one link to a folder over another
        with suppress(OSError):
            os.symlink("old", work / "current")
    write_new(work / "names", json.dumps(names).encode())
    sync_folder(work)
    sync_folder(folder)
    if not (work / "current").is_symlink():
        return
    for name in names:
        if (folder / name).exists():
            _keep(folder / name, work / "old" / name)
    sync_folder(work / "old")
    for name in names:
        os.symlink(_way_to(name), work / "link")
        os.replace(work / "link", folder / name)
    sync_folder(folder)
    os.symlink("new", work / "link")
    os.replace(work / "link", work / "current")
    sync_folder(work)


def settle(folder: Path) -> None:
    """Stage 4."""
    work = folder / WORK
    for name, source in unsettled(folder).items():
        if source:
            (work / "file").unlink(missing_ok=True)
            _keep(source, work / "file")
            os.replace(work / "file", folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
    if work.is_symlink():
        work.unlink()
    elif work.exists():
        sync_folder(folder)
        (work / "names").unlink(missing_ok=True)  # first, as it vouches for the rest
        sync_folder(work)
        shutil.rmtree(work)


def unsettled(folder: Path) -> dict[str, Path | None]:
    """For each name that stage 4 has yet to change, the file that belongs there, or None."""
    work = folder / WORK
    # A link that nothing below replaces leads nowhere, as after `cp -a out/*`.
    links = {path.name for path in folder.iterdir() if _is_link(path)}
    moves: dict[str, Path | None] = dict.fromkeys(links)
    names = set() if work.is_symlink() else names_in(content(work / "names"))
    if (work / "current").is_symlink() and os.readlink(work / "current") == "old":
        for name in names:
            if (work / "old" / name).is_file() and (name in links or not (folder / name).exists()):
                moves[name] = work / "old" / name
    elif kept := names_in(content(work / "new" / MANIFEST)):
        for name in names:
            if (work / "new" / name).is_file():
                moves[name] = work / "new" / name
            elif name not in kept:
                moves[name] = None
    return moves


def _way_to(name: str) -> str:
    return f"{WORK}/current/{name}"


def _is_link(path: Path) -> bool:
    """Whether it is a link of stage 2, or the text file that a copy has made of one."""
    way = os.fsencode(_way_to(path.name))
    with suppress(OSError):
        if path.is_symlink():
            return os.fsencode(os.readlink(path)) == way
        return path.stat().st_size == len(way) and content(path) == way
    return False


def _keep(path: Path, copy: Path) -> None:
    try:
        os.link(path.resolve(), copy)
    except OSError:
        write_new(copy, path.read_bytes(), like=path)
