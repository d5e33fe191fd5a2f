"""Temporary folders, which hold patients' data, and the arrays of a streamed fit in one."""

import os
import re
import shutil
import tempfile
import weakref
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pgest.errors import InputError
from pgest.runtime.cleanup import Duty, uninterrupted
from pgest.runtime.owners import is_running, this_process

SCRATCH_REMEDY = "Give --scratch a folder with room for the data, which every worker can read."


@dataclass(frozen=True)
class Spilled:
    """An array (N,) in a file. It is read, not mapped, so that it never counts as memory."""

    path: str
    dtype: str
    length: int

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        first, stop, _ = rows.indices(self.length)
        offset = first * np.dtype(self.dtype).itemsize
        try:
            return np.fromfile(self.path, self.dtype, stop - first, offset=offset)
        except OSError as error:
            raise InputError(
                f"The temporary file '{self.path}' cannot be read: {error.strerror}.",
                SCRATCH_REMEDY,
            ) from None


class Scratch:
    """A private folder that goes when the last user of it does, or the process."""

    def __init__(self, parent: str | None) -> None:
        try:
            self._folder = private_folder(self, parent)
        except OSError as error:
            raise _no_room(parent or tempfile.gettempdir(), error) from None
        self._count = 0

    def spill(self, array: NDArray[Any]) -> Spilled:
        self._count += 1
        path = self._folder / str(self._count)
        try:
            path.write_bytes(np.ascontiguousarray(array).data)
        except OSError as error:
            raise _no_room(self._folder, error) from None
        return Spilled(str(path), array.dtype.str, len(array))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a worker's copy must not own the folder


def private_folder(user: object, parent: str | None = None) -> Path:
    """A new folder that lasts no longer than `user`. Its name says which process made it."""
    _remove_abandoned(Path(parent or tempfile.gettempdir()))
    with uninterrupted():
        folder = Path(tempfile.mkdtemp(prefix=f"pgest-{this_process()}-", dir=parent)).absolute()
        weakref.finalize(user, Duty(partial(_remove, folder)).finish)
    return folder


def _remove(folder: Path) -> None:
    for _ in range(5):  # another thread may still be adding a file
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return


def _remove_abandoned(parent: Path) -> None:
    """What this user's runs on this machine left here when they were killed outright."""
    with suppress(OSError):
        for path in parent.glob("pgest-*"):
            match = re.fullmatch(r"pgest-(\w+-\d+)-\w{8}", path.name)
            if match and is_running(match[1]) is False and path.lstat().st_uid == os.getuid():
                _remove(path)


def _no_room(folder: object, error: OSError) -> InputError:
    return InputError(
        f"Temporary files cannot be written in '{folder}': {error.strerror}.", SCRATCH_REMEDY
    )
