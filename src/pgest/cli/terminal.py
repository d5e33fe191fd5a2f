"""Standard output for results; standard error for progress, warnings and errors."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TextIO

from pgest.runtime.cleanup import Duty
from pgest.runtime.progress import reporting
from pgest.text import visible

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

    from pgest.report.layout import Part

PATIENCE_SECONDS = 0.5  # shorter work gets no progress bar


class Terminal:
    def __init__(self, as_json: bool, quiet: bool) -> None:
        self._as_json, self._quiet = as_json, quiet

    def show(self, document: dict[str, Any], parts: Callable[[], Iterable["Part"]]) -> None:
        """The document under --json, nothing under --quiet, and otherwise the parts."""
        if self._as_json:
            from pgest.results.formats import json_bytes

            sys.stdout.flush()
            sys.stdout.buffer.write(json_bytes(document))
        elif not self._quiet:
            from pgest.report.console import write_parts

            write_parts(parts(), sys.stdout)
        sys.stdout.flush()

    def warn(self, warnings: Iterable[str]) -> None:
        for text in dict.fromkeys(warnings):
            say("Warning:", text, "yellow")


@contextmanager
def terminal(as_json: bool, quiet: bool) -> Iterator[Terminal]:
    """Work inside it shows its progress, when standard error is a terminal."""
    bar = _Bar()
    try:
        with reporting(bar if sys.stderr.isatty() and not quiet else None):
            yield Terminal(as_json, quiet)
    finally:
        bar.stop()


def say(label: str, text: str, colour: str) -> None:
    from rich.text import Text

    _console(sys.stderr).print(Text.assemble((label, f"bold {colour}"), " ", visible(text)))


def _console(stream: TextIO) -> "Console":
    from pgest.report.console import console_for

    return console_for(stream)


class _Bar:
    def __init__(self) -> None:
        self._progress: Progress | None = None
        self._since = time.monotonic()
        self._cursor: Duty | None = None

    def __call__(self, label: str, done: int, total: int) -> None:
        if done in (0, total):
            self.stop()
        if done == total or total < 2 or time.monotonic() - self._since < PATIENCE_SECONDS:
            return
        if self._progress is None:
            from rich.progress import Progress

            self._progress = Progress(console=_console(sys.stderr), transient=True)
            self._progress.add_task(label, total=total)
            # The bar hides the cursor. A signal's handler must not wait for rich to show it.
            self._cursor = Duty(_show_cursor)
            self._progress.start()
        self._progress.update(self._progress.task_ids[0], completed=done)

    def stop(self) -> None:
        if self._progress is not None:
            self._progress.stop()
            self._progress = None
        if self._cursor is not None:
            self._cursor.finish()


def _show_cursor() -> None:
    if os.name == "posix":
        with suppress(OSError):
            os.write(sys.stderr.fileno(), b"\x1b[?25h")
