"""The parts that results are told in, whatever shows them. All their text is plain."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pgest.arrays import Columns

GAP = 2  # between the columns on a terminal
NO_BREAK = "\u00a0"  # a space at which no line ends
FOLDED = 18  # the narrowest that a column of words is made


class Heading(NamedTuple):
    text: str


class TextTable(NamedTuple):
    """The columns at the positions in `left` hold words, and the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)
    note: str = ""  # what must go with it into a paper


Part = Heading | TextTable | str


def number(value: float | None, digits: int = 4) -> str:
    """To `digits` significant digits; empty for a missing value."""
    if value is None or math.isnan(value):
        return ""
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}" if value else "0"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def interval(lower: float | None, upper: float | None, digits: int = 4) -> str:
    ends = [number(end, digits) for end in (lower, upper)]
    return " to ".join(ends) if all(ends) else ""


def listed(items: Sequence[str]) -> str:
    """Every one of them, as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def p_value(value: float | None) -> str:
    if value is None:
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value)}"


def marked(term: str, selected: bool) -> str:
    return term if selected else f"{term} †"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def columns_table(title: str, columns: Columns) -> TextTable:
    left = [j for j, c in enumerate(columns.values()) if any(isinstance(v, str) for v in c)]
    rows = [[_cell(value) for value in row] for row in zip(*columns.values(), strict=True)]
    return TextTable(title, list(columns), rows, left)


def pieces(table: TextTable, width: int) -> Iterator[TextTable]:
    """A table too wide to fold its words into `width`, as several that repeat those words."""
    columns = list(zip(table.header, *table.rows, strict=True))
    needs = [GAP + max(map(len, "\n".join(column).split("\n"))) for column in columns]
    words = sum(min(needs[j], GAP + FOLDED) for j in table.left) - GAP
    groups: list[list[int]] = [[]]
    for j in (j for j in range(len(columns)) if j not in table.left):
        if groups[-1] and words + sum(needs[k] for k in (*groups[-1], j)) > width:
            groups.append([])
        groups[-1].append(j)
    for group in groups:
        at = sorted([*table.left, *group])
        header, *rows = zip(*(columns[j] for j in at), strict=True)
        yield TextTable(table.title, header, rows, [at.index(j) for j in table.left])


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return value if isinstance(value, str) else number(value)
