"""What must not outlive this process, even when a signal ends it.

Python runs no `finally` block when a signal such as SIGTERM has its default effect. So for as long
as there is something to clean up, a handler stands in for that default: it cleans up, and then lets
the signal end the process. It raises nothing and waits for no thread. A signal that is ignored, or
that has a handler of the user's, is left alone.
"""

import atexit
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# What terminals and batch systems send. Windows has only some of them.
_NAMES = ("SIGTERM", "SIGHUP", "SIGINT", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]

_duties: list["Duty"] = []
_taken: set[int] = set()  # the signals whose default we stand in for
_postponing = 0
_received: list[int] = []


class Duty:
    """An action that is run by `finish`, or else when the process ends. It may be run twice."""

    def __init__(self, action: Callable[[], object]) -> None:
        self.action = action
        _duties.append(self)
        _take_signals()

    def finish(self) -> None:
        if self in _duties:  # not so in a forked child, which must leave its parent's things
            self.action()
            with suppress(ValueError):
                _duties.remove(self)
        if not _duties:
            _return_signals()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.finish()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A short step that a signal waits for, such as making a folder and noting its `Duty`."""
    global _postponing
    if not _in_main_thread():
        yield
        return
    with Duty(lambda: None):
        _postponing += 1
        try:
            yield
        finally:
            _postponing -= 1
            if _received and not _postponing:
                _end(_received[0])


def end_on_interrupt() -> None:
    """Let Ctrl-C end the program as SIGTERM does. A library must leave it to raise."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _handle)


def _handle(number: int, _: object) -> None:
    _received.append(number)
    if not _postponing:
        _end(_received[0])


def _end(number: int) -> None:
    global _postponing
    _postponing += 1  # a second signal must not cut the clean-up short
    _run_duties()
    signal.signal(number, signal.SIG_DFL)
    if os.name == "posix":
        signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process outlives its own signal


@atexit.register
def _run_duties() -> None:
    for duty in _duties[::-1]:  # workers end before the files that they read go
        with suppress(Exception):
            duty.action()


def _take_signals() -> None:
    if _in_main_thread():
        for number in filter(_has_default_effect, SIGNALS):
            _taken.add(number)
            signal.signal(number, _handle)


def _return_signals() -> None:
    while _taken and _in_main_thread():
        number = _taken.pop()
        if signal.getsignal(number) is _handle:
            signal.signal(number, signal.SIG_DFL)


def _has_default_effect(number: int) -> bool:
    """`signal.getsignal` does not see a handler that was set from C, as by `faulthandler`."""
    import ctypes

    return signal.getsignal(number) is signal.SIG_DFL and not ctypes.pythonapi.PyOS_getsig(number)


def _in_main_thread() -> bool:
    """Only it may set a handler, and only it runs one."""
    return threading.current_thread() is threading.main_thread()


def _forget() -> None:
    global _postponing
    _postponing = 0
    _duties.clear()
    _received.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
