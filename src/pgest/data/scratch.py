"""The temporary folder of a streamed fit, and the arrays in it."""

import shutil
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pgest.errors import InputError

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
    """A private folder that goes when the last user of it does."""

    def __init__(self, parent: str | None) -> None:
        try:
            self._folder = Path(tempfile.mkdtemp(prefix="pgest-", dir=parent)).absolute()
        except OSError as error:
            raise _no_room(parent or tempfile.gettempdir(), error) from None
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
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


def _no_room(folder: object, error: OSError) -> InputError:
    return InputError(
        f"Temporary files cannot be written in '{folder}': {error.strerror}.", SCRATCH_REMEDY
    )
