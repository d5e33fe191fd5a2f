"""Which process a temporary folder or a lock belongs to, and whether that process still runs."""

import hashlib
import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path


def this_process() -> str:
    """A name that is fit for a file's, such as 3f9a1c2b7d4e-4711."""
    return f"{_machine()}-{os.getpid()}"


def is_running(owner: str) -> bool | None:
    """Whether the process that `this_process` named still runs. None if that cannot be known."""
    match = re.fullmatch(rf"{_machine()}-([1-9][0-9]{{0,8}})", owner)
    if not match or os.name != "posix":  # on Windows, os.kill is never a mere question
        return None
    try:
        os.kill(int(match[1]), 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # it is another user's
        pass
    with suppress(OSError):  # a zombie has ended, though its parent has not yet noticed
        return b"\nState:\tZ" not in Path(f"/proc/{match[1]}/status").read_bytes()
    return True


@cache
def _machine() -> str:
    """A process id has its meaning only on one host, since one boot, and in one container."""
    facts = [platform.node()]
    with suppress(OSError):
        facts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with suppress(OSError):
        facts.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]
