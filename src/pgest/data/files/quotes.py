"""Quotation marks that open a cell and do not close it on the same line.

Such a cell either goes on, as a note of several lines does, or the mark is a stray one, which would
swallow the rows after it. The next line tells which: after a stray mark it is a whole row.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pgest.data.files.dialect import records


class Quotes(NamedTuple):
    """`lines` have the `strays` made plain text. Those and `unclosed` are lines' positions."""

    lines: list[str]
    strays: list[int]
    unclosed: int | None


def mend_quotes(
    lines: Sequence[str], delimiter: str, is_row: Callable[[list[str]], bool]
) -> Quotes:
    """`lines` follow the header, and keep their ends."""
    d = re.escape(delimiter)
    cell = rf'(?:"(?:[^"]|"")*+"[^{d}]*+|[^"{d}][^{d}]*+|)'
    closed = re.compile(rf"(?:{cell}{d})*+{cell}", re.DOTALL)
    before_opening = re.compile(rf'(?:{cell}{d})*+(?=")', re.DOTALL)

    def made_plain(line: str) -> str:
        while not closed.fullmatch(line) and (found := before_opening.match(line)):
            rest = line[found.end() :]
            own = re.split(rf"[{d}\r\n]", rest, maxsplit=1)[0]
            line = line[: found.end()] + '"' + own.replace('"', '""') + '"' + rest[len(own) :]
        return line

    def stands_alone(line: str) -> bool:
        return is_row(next((cells for _, cells in records([made_plain(line)], delimiter)), []))

    mended, strays, opened = list(lines), [], None
    for at, line in enumerate(lines):
        if '"' not in line:
            continue
        if opened is not None:
            opened = None if closed.fullmatch('"' + line) else opened
        elif not closed.fullmatch(line):
            following = next(
                (lines[j] for j in range(at + 1, len(lines)) if lines[j].strip()), line
            )
            if stands_alone(line) and stands_alone(following):
                mended[at] = made_plain(line)
                strays.append(at)
            else:
                opened = at
    return Quotes(mended, strays, opened)
