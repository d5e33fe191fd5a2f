"""The parts of a summary as text, for a terminal or for `print`."""

import io
from collections.abc import Iterable
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pgest.report.layout import Heading, Part, TextTable, pieces
from pgest.text import visible


def console_for(stream: TextIO) -> Console:
    width = None if stream.isatty() else 100_000
    plain: dict[str, Any] = dict.fromkeys(("markup", "highlight", "emoji", "force_jupyter"), False)
    return Console(file=stream, force_terminal=stream.isatty(), width=width, **plain)


def as_text(parts: Iterable[Part]) -> str:
    write_parts(parts, stream := io.StringIO())
    return stream.getvalue().rstrip("\n")


def write_parts(parts: Iterable[Part], stream: TextIO) -> None:
    console = console_for(stream)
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


def _table(part: TextTable) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for j, name in enumerate(part.header):
        # Words fold on a narrow terminal; numbers are never cut.
        words = j in part.left
        justify: Any = "left" if words else "right"
        table.add_column(Text(visible(name)), justify=justify, overflow="fold", no_wrap=not words)
    for row in part.rows:
        table.add_row(*(Text(visible(cell)) for cell in row))
    return table
