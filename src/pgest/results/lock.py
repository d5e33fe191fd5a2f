"""One pgest at a time in a results folder.

The lock is a file that exists only while it is held. Making a file that must not yet exist is
atomic on local disks, on NFS and on Windows, and needs no `flock`, which many clusters turn off.
The file names its holder, which touches it every second. So a lock that a killed process left, or
that was copied with its folder, is known by its dead holder or by its stillness.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pgest.errors import InputError
from pgest.runtime.cleanup import Duty, uninterrupted
from pgest.runtime.owners import is_running, this_process

LOCK = ".pgest.lock"
POLL_SECONDS = 0.02
TOUCH_SECONDS = 1.0
STALE_SECONDS = 10.0  # of stillness, where the holder cannot be looked up
STOPPED_SECONDS = 60.0  # of stillness, where the holder exists but does not run

_held: set[str] = set()  # the tickets of this process's own threads


class _Sight(NamedTuple):
    """A lock file at one moment. `is_copy` says that it is not the file that its holder made."""

    owner: str
    ticket: str
    is_copy: bool
    touched: int


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock file at `path`. Raises OSError where no file can be made."""
    ticket, done = os.urandom(8).hex(), threading.Event()
    with ExitStack() as stack:
        _held.add(ticket)
        stack.callback(_held.discard, ticket)
        while True:
            with uninterrupted():
                if _create(path, ticket):
                    stack.enter_context(Duty(partial(_release, path, ticket)))
                    break
            _wait(path)
        stack.callback(done.set)
        threading.Thread(target=_keep_touching, args=(path, done), daemon=True).start()
        yield


def _create(path: Path, ticket: str) -> bool:
    try:
        stream = path.open("x")
    except FileExistsError:
        return False
    try:
        with stream:
            stream.write(f"{this_process()} {ticket} {os.fstat(stream.fileno()).st_ino}")
    except OSError:
        path.unlink()
        raise
    return True


def _release(path: Path, ticket: str) -> None:
    for _ in range(50):  # Windows does not remove a file while another process looks at it
        with suppress(OSError):
            if (sight := _look(path)) and sight.ticket == ticket:
                path.unlink()
            return
        time.sleep(POLL_SECONDS)


def _keep_touching(path: Path, done: threading.Event) -> None:
    while not done.wait(TOUCH_SECONDS):
        with suppress(OSError):
            os.utime(path)


def _wait(path: Path) -> None:
    """Until the lock has gone. Stillness is timed here, as two machines' clocks may differ."""
    before, still = None, 0.0
    while sight := _look(path):
        before, still = sight, still + POLL_SECONDS if sight == before else 0.0
        running = _holder_runs(sight)
        if running is False or (running is None and still >= STALE_SECONDS):
            # Without this second lock, one of two waiters could remove the other's new lock.
            with locked(path.with_name(f"{path.name}-")):
                if _look(path) == sight:
                    path.unlink(missing_ok=True)
            return
        if still >= STOPPED_SECONDS:
            raise InputError(
                f"Process {sight.owner.rpartition('-')[2]} holds '{path}', and seems suspended.",
                "Resume it or end it. If it is not pgest, remove that file.",
            )
        time.sleep(POLL_SECONDS)


def _holder_runs(sight: _Sight) -> bool | None:
    running = sight.ticket in _held if sight.owner == this_process() else is_running(sight.owner)
    return None if running and sight.is_copy else running


def _look(path: Path) -> _Sight | None:
    try:
        with path.open("rb") as stream:  # opening it makes NFS ask the server, and not its cache
            words, status = stream.read(200).decode(errors="replace"), os.fstat(stream.fileno())
    except (FileNotFoundError, PermissionError):  # it has gone, or it is another user's secret
        try:
            words, status = "", path.lstat()
        except FileNotFoundError:
            return None
    owner, ticket, inode = [*words.split(), "", "", ""][:3]
    return _Sight(owner, ticket, inode != str(status.st_ino), status.st_mtime_ns)
