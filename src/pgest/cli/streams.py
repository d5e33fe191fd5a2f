"""Standard output and standard error, made safe to write to when they are closed or full."""

import errno
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from pgest.errors import InputError

# The reader, such as `head`, has seen enough. Windows says so with EINVAL.
_READER_LEFT = (errno.EPIPE, errno.ECONNRESET, errno.EINVAL)


class _Guarded:
    """A stream that notes a failure and carries on, so that the command still ends its work."""

    def __init__(self, stream: Any, failures: list[OSError]) -> None:
        self._stream, self._failures = stream, failures

    def write(self, data: Any) -> int:
        self._try(self._stream.write, data)
        return len(data)

    def flush(self) -> None:
        self._try(self._stream.flush)

    @property
    def buffer(self) -> "_Guarded":
        return _Guarded(self._stream.buffer, self._failures)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _try(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self._failures.append(error)
            # What is still buffered would fail again when Python exits.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def open_closed_streams() -> None:
    """After `>&-`, the next file to be opened would be taken for standard output."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            nowhere = open(os.devnull, mode)  # noqa: SIM115 (it lasts as long as the program)
            os.set_inheritable(nowhere.fileno(), True)
            setattr(sys, name, nowhere)


@contextmanager
def guarded_errors() -> Iterator[None]:
    """There is nowhere to report that standard error has failed."""
    with redirect_stderr(_guard(sys.stderr, [])):
        yield


@contextmanager
def guarded_output() -> Iterator[None]:
    """Output that was lost, other than by the reader's choice, is an error once all is done."""
    failures: list[OSError] = []
    with redirect_stdout(_guard(sys.stdout, failures)):
        try:
            yield
        except SystemExit as stop:
            sys.stdout.flush()
            if stop.code or not failures or failures[0].errno in _READER_LEFT:
                raise
            raise InputError(
                f"Standard output cannot be written: {failures[0].strerror}.",
                "Free some space, or send it elsewhere. The command's own files were written.",
            ) from None


def _guard(stream: Any, failures: list[OSError]) -> Any:
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="backslashreplace")
    return _Guarded(stream, failures)
