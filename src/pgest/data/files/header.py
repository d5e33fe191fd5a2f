"""Finding the header among the first rows of a sheet or a text file."""

from collections.abc import Sequence

from pgest.data.files.source import folded

HEADER_HINT = " If those are not the names, set data.header_row, or data.delimiter."
SEARCHED_ROWS = 100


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
