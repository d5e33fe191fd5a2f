"""Single files, written so that they survive a crash and keep their permissions."""

import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from pgest.errors import InputError
from pgest.runtime.cleanup import Duty, uninterrupted

_OPEN_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


def write_file(path: Path, data: bytes) -> None:
    """One file, whole or not at all. A symbolic link stays, and the file that it names changes."""
    with explaining(path):
        if str(path).startswith(_OPEN_STREAMS) or (path.exists() and not path.is_file()):
            # A pipe or a device is written, not replaced. Its reader may have seen enough.
            with suppress(BrokenPipeError), path.open("ab") as stream:
                stream.write(data)
            return
        target = Path(os.path.realpath(path))
        make_folder(target.parent)
        draft = target.with_name(f".pgest-{os.urandom(6).hex()}")
        with Duty(partial(draft.unlink, missing_ok=True)):
            write_new(draft, data, like=target)
            os.replace(draft, target)
        sync_folder(target.parent)


def check_writable(folder: Path) -> None:
    """Fail before long work, and not after it."""
    with explaining(folder), uninterrupted():
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def write_new(path: Path, data: bytes, like: Path | None = None) -> None:
    """If the file `like` exists, this one has its permissions before it has any content."""
    model = None
    with suppress(FileNotFoundError):
        model = like.stat() if like else None
    with open(path, "xb", opener=partial(os.open, mode=0o600 if model else 0o666)) as stream:
        if model and sys.platform != "win32":
            # Only root may give a file away, and some file systems have no permissions at all.
            for owner, group in ((-1, model.st_gid), (model.st_uid, -1)):
                with suppress(OSError):
                    os.fchown(stream.fileno(), owner, group)
            with suppress(OSError):
                os.fchmod(stream.fileno(), stat.S_IMODE(model.st_mode) & 0o777)
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def make_folder(folder: Path) -> None:
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Until its folder is synced, a power cut can undo a file's creation or its new name."""
    with suppress(OSError):  # Windows and some network file systems cannot
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def content(path: Path | None) -> bytes | None:
    with suppress(FileNotFoundError):
        if path and path.is_file():
            return path.read_bytes()
    return None


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"'{path}' cannot be written or read: {error.strerror or error}.",
            "Free some space, check the permissions, or choose another place with --out.",
        ) from None
