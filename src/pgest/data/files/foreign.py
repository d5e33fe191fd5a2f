"""Stata, SAS, SPSS and Excel files, which need the `formats` extra."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pgest.data import numerals
from pgest.data.files.header import HEADER_HINT, SEARCHED_ROWS, clean_name, find_header, row_with
from pgest.data.files.memory import MemorySource
from pgest.data.files.source import Source
from pgest.errors import InputError, require_extra, some
from pgest.spec.base import DataFile

READERS = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav"}


def read_statistical(file: DataFile) -> Source:
    suffix = Path(file.path).suffix.lower()
    pyreadstat = require_extra("pyreadstat", "formats", f"Reading a {suffix} file")
    reader = getattr(pyreadstat, f"read_{READERS[suffix]}")
    try:
        frame, about = reader(file.path, encoding=file.encoding)
    except Exception as error:  # the library has no common class for a damaged file
        raise _unreadable(file, error) from None
    for name, kind in about.readstat_variable_types.items():
        if kind == "float":  # an id in single precision has lost its digits sooner
            frame[name] = frame[name].astype("float32")
    source = MemorySource(file, list(frame.columns), [series for _, series in frame.items()])
    source.labelled = [name for name, v in about.variable_value_labels.items() if len(v) > 2]
    return source


class _Sheet(MemorySource):
    _header_hint = HEADER_HINT
    first_row = 2

    def where(self, row: int) -> str:
        return f"row {row + self.first_row:,} of {self.name}"


def read_workbook(file: DataFile, expected: Sequence[str]) -> Source:
    calamine = require_extra("python_calamine", "formats", "Reading a workbook")
    try:
        with open(file.path, "rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
            if file.sheet in (None, name)
        }
    except Exception as error:
        raise _unreadable(file, error) from None
    cells = _choose_sheet(file, sheets, book.sheet_names, expected)
    rows = [[_text(cell) for cell in row] for row in cells]
    at = min(file.header_row, len(rows)) - 1 if file.header_row else find_header(rows, expected)
    body = rows[at + 1 :]
    columns = [[row[j] for row in body] for j in range(len(rows[at]))]
    source = _Sheet(file, [clean_name(cell) for cell in rows[at]], columns)
    source.first_row = at + 2
    sample = {cell for row in body[:SEARCHED_ROWS] for cell in row}
    source.decimal = source.decimal or numerals.likely_decimal(sample)
    return source


def _choose_sheet(
    file: DataFile, sheets: dict[str, Any], names: list[str], expected: Sequence[str]
) -> Any:
    filled = [rows for rows in sheets.values() if any(cell != "" for row in rows for cell in row)]
    starts = [[list(map(_text, row)) for row in rows[:SEARCHED_ROWS]] for rows in filled]
    pairs = zip(filled, starts, strict=True)
    found = [rows for rows, start in pairs if row_with(start, expected) is not None] or filled
    if len(found) != 1:
        problem = "several sheets that could hold the data" if found else "no such sheet with data"
        raise InputError(
            f"'{file.path}' has {problem}.", f"Set data.sheet to one of: {some(names, 12)}."
        )
    return found[0]


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _unreadable(file: DataFile, error: Exception) -> InputError:
    return InputError(
        f"'{file.path}' cannot be read: {str(error)[:200]}.",
        "Check that the file is whole and is no zip archive, set data.encoding, or save it as CSV.",
    )
