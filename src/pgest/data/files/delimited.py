"""CSV and its relatives, plain or compressed with gzip."""

import codecs
import gzip
import io
import zlib
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
from pyarrow import csv

from pgest.data import numerals
from pgest.data.files.dialect import WINDOWS, find_dialect, find_encoding, records
from pgest.data.files.header import HEADER_HINT
from pgest.data.files.source import Source
from pgest.errors import InputError
from pgest.spec.base import DataFile

START_BYTES = 1 << 20
_UNREADABLE = (OSError, EOFError, zlib.error)


class DelimitedSource(Source):
    _header_hint = HEADER_HINT

    def __init__(self, file: DataFile, warnings: list[str], expected: Sequence[str]) -> None:
        super().__init__(file, ())
        self._warnings = warnings
        try:
            with self._open() as stream:
                start = stream.read(START_BYTES)
        except _UNREADABLE as error:
            raise self._damaged(error) from None
        self._encoding = file.encoding or find_encoding(start)
        if self._encoding == WINDOWS and not file.encoding:
            self._assume_windows()
        self._dialect = find_dialect(self._first_lines(start), file, expected)
        self.columns = self._dialect.names
        self.point_by_default = self._dialect.delimiter == ","
        cells = {cell for row in self._dialect.sample for cell in row}
        self.decimal = self.decimal or numerals.likely_decimal(cells)

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        at = [self.columns.index(name) for name in columns]
        numeric = [j for j in at if self.columns[j] not in text and self._looks_plain(j)]
        try:
            arrays = self._parse(at, numeric, None)
        except (pa.ArrowException, UnicodeError, *_UNREADABLE):
            arrays = self._parse_with_care(at)
        while arrays:
            pa.default_memory_pool().release_unused()
            yield arrays.pop(0)

    def where(self, row: int) -> str:
        width, delimiter = len(self.columns), self._dialect.delimiter
        with io.TextIOWrapper(self._open(), self._encoding, "replace", newline="") as stream:
            lines = islice(stream, self._dialect.header_lines, None)
            ends = (line for line, cells in records(lines, delimiter) if len(cells) == width)
            line = next(islice(ends, row, None), row + 1)
        return f"line {self._dialect.header_lines + line:,} of {self.name}"

    def _open(self) -> Any:
        with open(self.file.path, "rb") as stream:
            compressed = stream.read(2) == b"\x1f\x8b"
        return (gzip.open if compressed else open)(self.file.path, "rb")

    def _first_lines(self, start: bytes) -> str:
        try:
            "".encode(self._encoding)  # refuses codecs that are not for text
            text = codecs.getincrementaldecoder(self._encoding)().decode(start)
        except (LookupError, ValueError):
            raise self._wrong_encoding() from None
        if "\0" in text:
            raise InputError(
                f"'{self.file.path}' is not a text file, nor of another kind that pgest reads.",
                "Save it as CSV or Parquet.",
            )
        if len(start) == START_BYTES:
            text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        return text.removeprefix("\ufeff")

    def _looks_plain(self, j: int) -> bool:
        point = self.decimal == "." or (self.decimal is None and self.point_by_default)
        cells = {row[j] for row in self._dialect.sample}.difference(self.missing)
        return point and all(map(numerals.is_plain, cells))

    def _parse(self, at: list[int], numeric: list[int], on_ragged_row: Any) -> list[Any]:
        careful = on_ragged_row is not None
        options = {
            "read_options": csv.ReadOptions(
                use_threads=not careful,
                block_size=(16 if careful else 2) << 20,
                skip_rows=self._dialect.header_lines,
                column_names=[str(j) for j in range(len(self.columns))],
            ),
            "parse_options": csv.ParseOptions(
                delimiter=self._dialect.delimiter,
                newlines_in_values=True,
                invalid_row_handler=on_ragged_row,
            ),
            "convert_options": csv.ConvertOptions(
                column_types={str(j): pa.float64() if j in numeric else pa.string() for j in at},
                include_columns=[str(j) for j in at],
                null_values=self.missing,
            ),
        }
        with self._open() as stream:
            # Arrow's threads must not call back into Python, so they get a path or bytes.
            plain = not isinstance(stream, gzip.GzipFile)
            data = pa.OSFile(self.file.path) if plain else pa.BufferReader(stream.read())
        with data:
            if codecs.lookup(self._encoding).name != "utf-8":
                data = pa.BufferReader(data.read().decode(self._encoding).encode())
            table = csv.read_csv(data, **options)
        self._require_closed_quotes(table.num_rows)
        return list(table.columns)

    def _require_closed_quotes(self, n_rows: int) -> None:
        """A quotation that opens in a row's last cell and never ends swallows all later rows."""
        with self._open() as stream:
            if not any(b'"' in block for block in iter(lambda: stream.read(1 << 22), b"")):
                return
        with io.TextIOWrapper(self._open(), self._encoding, "replace", newline="") as text:
            blocks = iter(lambda: text.read(1 << 22), "")
            counts = [(block.count('"'), block.count("\n"), block.count("\r")) for block in blocks]
        quotes, *ends = map(sum, zip(*counts, strict=True))
        if quotes % 2 and max(ends) > self._dialect.header_lines + n_rows + 1:
            raise InputError(
                f"{self.name} has a quotation mark that is never closed, at or before "
                f"{self.where(max(n_rows - 1, 0))}.",
                'Close it, or write a quotation mark inside a quoted cell as "".',
            )

    def _parse_with_care(self, at: list[int]) -> list[Any]:
        """Every cell as text, and a reason for whatever stopped the fast read."""
        ragged: list[Any] = []

        def on_ragged_row(row: Any) -> str:
            if not row.text.strip(f' \t\xa0"\x1a{self._dialect.delimiter}'):
                return "skip"
            ragged.append(row)
            return "error"

        try:
            self._require_decodable()
            return self._parse(at, [], on_ragged_row)
        except pa.ArrowInvalid as error:
            if not ragged:
                raise self._damaged(error) from None
            row = ragged[0]
            raise InputError(
                f"A row of {self.name}, at about line {row.number:,}, has {row.actual_columns} "
                f"cells where the header has {row.expected_columns}: {row.text[:60]!r}.",
                "Complete or remove that row, and put quotes around cells that hold the delimiter.",
            ) from None
        except _UNREADABLE as error:
            raise self._damaged(error) from None

    def _require_decodable(self) -> None:
        try:
            with io.TextIOWrapper(self._open(), self._encoding) as text:
                while text.read(1 << 22):
                    pass
        except UnicodeError:
            if self.file.encoding or self._encoding != "utf-8":
                raise self._wrong_encoding() from None
            self._assume_windows()
            self._require_decodable()

    def _assume_windows(self) -> None:
        self._encoding = WINDOWS
        self._warnings.append(
            f"{self.name} is not UTF-8, and was read as Windows-1252. If accents look wrong, set "
            "data.encoding."
        )

    def _wrong_encoding(self) -> InputError:
        return InputError(
            f"{self.name} cannot be read as text in the encoding '{self._encoding}'.",
            "Set data.encoding, as in cp1250 or shift_jis, or save the file as UTF-8.",
        )

    def _damaged(self, error: Exception) -> InputError:
        if "Empty CSV" in str(error) or "Could not skip" in str(error):
            return InputError(f"{self.name} has a header but no rows.", "Check the file.")
        return InputError(
            f"{self.name} cannot be read: {str(error)[:200]}.",
            "Check that the file is whole, and that every quotation mark is closed.",
        )
