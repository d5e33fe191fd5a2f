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
    from rich.table import Table

    from pgest.report.layout import Part, TextTable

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
            _print(parts())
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
    from rich.console import Console

    width = None if stream.isatty() else 100_000
    plain = {"markup": False, "highlight": False, "emoji": False}
    return Console(file=stream, force_terminal=stream.isatty(), width=width, **plain)  # type: ignore[arg-type]


def _print(parts: Iterable["Part"]) -> None:
    from pgest.report.layout import Heading, pieces

    console = _console(sys.stdout)
    for index, part in enumerate(parts):
        if index:
            console.print()
        if isinstance(part, str):
            console.print(visible(part))
        elif isinstance(part, Heading):
            console.print(visible(part.text), style="bold")
        else:
            console.print(visible(part.title), style="bold")
            for count, piece in enumerate(pieces(part, console.width)):
                console.print(*[""] * bool(count), _table(piece))


def _table(part: "TextTable") -> "Table":
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for j, name in enumerate(part.header):
        # Words fold on a narrow terminal; numbers are never cut.
        words = j in part.left
        justify: Any = "left" if words else "right"
        table.add_column(Text(visible(name)), justify=justify, overflow="fold", no_wrap=not words)
    for row in part.rows:
        table.add_row(*(Text(visible(cell)) for cell in row))
    return table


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
