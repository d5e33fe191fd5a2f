"""Finding the header among the first rows of a sheet or a text file."""

import re
from collections.abc import Sequence

from pgest.data import numerals
from pgest.data.files.source import MISSING, folded

HEADER_HINT = " If those are not the names, set data.header_row, or data.delimiter."
SEARCHED_ROWS = 100
MOST_LABEL_ROWS = 3


def clean_name(cell: str) -> str:
    return cell.strip().strip("\ufeff")


def row_with(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int | None:
    """The first row that has every one of the expected names."""
    wanted = set(map(folded, expected))
    for index, row in enumerate(rows[:SEARCHED_ROWS] if wanted else ()):
        if wanted <= {folded(clean_name(cell)) for cell in row}:
            return index
    return None


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int:
    """The row with the expected names, or else the first that is about as full as any."""
    if (index := row_with(rows, expected)) is not None:
        return index
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:SEARCHED_ROWS]]
    enough = max(min(2, max(filled)), int(0.75 * max(filled)))
    return next(index for index, count in enumerate(filled) if count >= enough)


def count_label_rows(body: Sequence[Sequence[str]]) -> int:
    """How many first rows have words over every column of numbers, as a row of units does."""
    number = re.compile(numerals.ANY)
    columns = [[cell.strip() for cell in column] for column in zip(*body, strict=False)]
    bodies = ((column, set(column[MOST_LABEL_ROWS:]).difference(MISSING)) for column in columns)
    numeric = [column for column, rest in bodies if rest and all(map(number.fullmatch, rest))]
    for row in range(MOST_LABEL_ROWS):
        cells = [column[row] for column in numeric if column[row] not in MISSING]
        if len(set(cells)) < 2 or any(map(number.fullmatch, cells)):
            return row
    return MOST_LABEL_ROWS
