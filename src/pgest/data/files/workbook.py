"""Excel and OpenDocument workbooks, which need the `formats` extra."""

from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from pgest.data import numerals
from pgest.data.files import formats
from pgest.data.files.header import (
    HEADER_HINT,
    SEARCHED_ROWS,
    clean_name,
    count_label_rows,
    find_header,
    row_with,
)
from pgest.data.files.memory import MemorySource
from pgest.data.files.source import Source, given_decimal
from pgest.data.files.unread_cells import FORMULA, unread_cells
from pgest.errors import InputError, require_extra, some
from pgest.spec.sections import DataFile

Cells = list[list[Any]]


class Sheet(MemorySource):
    """A cell's text is untyped, since people type NA and 1,5 there. Its numbers are numbers."""

    _header_hint = HEADER_HINT
    first_row = 2
    bytes_per_cell = 150

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        for name in columns:
            if FORMULA in (cells := self._values[name]):
                raise InputError(
                    f"The column '{name}' has formulas with no stored value, first in "
                    f"{self.where(cells.index(FORMULA))}; cells affected: "
                    f"{cells.count(FORMULA):,}.",
                    "Open the workbook in a spreadsheet and save it, so that they are computed.",
                )
        return super().read(columns, text)

    def is_typed(self, column: str) -> bool:
        return False

    def where(self, row: int) -> str:
        return f"row {row + self.first_row:,} of {self.name}"


def read_workbook(
    file: DataFile, path: Path, expected: Sequence[str], first_release: bool
) -> Source:
    calamine = require_extra("python_calamine", "formats", "Reading a workbook")
    try:
        with path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
            if file.sheet in (None, name)
        }
        chosen = _choose_sheet(file, sheets, book.sheet_names, expected)
        cells = _with_cells(sheets[chosen], {} if first_release else unread_cells(path, chosen))
    except InputError:
        raise
    except Exception as error:  # the library has no common class for a damaged file
        raise formats.damaged(file.path, error) from None
    start = [list(map(_text, row)) for row in cells[: SEARCHED_ROWS + (file.header_row or 0)]]
    at = min(file.header_row, len(start)) - 1 if file.header_row else find_header(start, expected)
    first = at + 1 + (file.skip_rows or 0)
    body = cells[first:]
    written = {
        _text(c) for row in body[:SEARCHED_ROWS] for c in row if first_release or type(c) is str
    }
    mark = given_decimal(file) or numerals.likely_decimal(written)
    columns = [
        _column([row[j] for row in body], "." if first_release else mark, not first_release)
        for j in range(len(start[at]))
    ]
    source = Sheet(file, [clean_name(cell) for cell in start[at]], columns)
    source.first_row, source.decimal = first + 1, mark
    source.label_rows = count_label_rows(start[first:])
    source.chosen_sheet = chosen if len(book.sheet_names) > 1 else None
    return source


def _with_cells(cells: Cells, found: dict[tuple[int, int], str]) -> Cells:
    if not found:
        return cells
    height = max(len(cells), 1 + max(row for row, _ in found))
    width = max(len(cells[0]), 1 + max(column for _, column in found))
    whole = [row + [""] * (width - len(row)) for row in cells + [[]] * (height - len(cells))]
    for (row, column), text in found.items():
        whole[row][column] = text
    return whole


def _column(cells: list[Any], mark: str | None, keep_types: bool) -> list[Any]:
    """Numbers or durations as they are. Among text, a number is written with the text's mark."""
    kinds = {type(cell) for cell in cells if cell != ""}
    if keep_types and kinds in ({float}, {timedelta}):
        return [None if cell == "" else cell for cell in cells]
    return [_text(c).replace(".", mark or ".") if type(c) is float else _text(c) for c in cells]


def _choose_sheet(
    file: DataFile, sheets: dict[str, Cells], names: list[str], expected: Sequence[str]
) -> str:
    starts = {
        name: [list(map(_text, row)) for row in rows[:SEARCHED_ROWS]]
        for name, rows in sheets.items()
        if any(cell != "" for row in rows for cell in row)
    }
    found = [name for name, rows in starts.items() if row_with(rows, expected) is not None]
    found = found or [name for name, rows in starts.items() if _holds_data(rows)] or list(starts)
    if len(found) != 1:
        problem = "several sheets that could hold the data" if found else "no such sheet with data"
        raise InputError(
            f"'{file.path}' has {problem}.",
            f"Set data.sheet (for init, --sheet) to one of: {some(names, 12)}.",
        )
    return found[0]


def _holds_data(rows: list[list[str]]) -> bool:
    """Notes and codebooks have few rows with several numbers."""
    return sum(sum(map(numerals.is_plain, row)) >= 2 for row in rows) >= 5


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
