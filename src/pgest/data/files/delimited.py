"""CSV and its relatives, plain or packed."""

import codecs
import io
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
from pyarrow import csv

from pgest.caveats import warn
from pgest.data import numerals
from pgest.data.files import formats
from pgest.data.files.dialect import WINDOWS, find_dialect, find_encoding, records
from pgest.data.files.header import HEADER_HINT, count_label_rows
from pgest.data.files.packed import UNREADABLE, Opener
from pgest.data.files.quotes import mend_quotes
from pgest.data.files.source import Footprint, Source
from pgest.errors import InputError
from pgest.spec.sections import DataFile

START_BYTES = 1 << 20
BUFFER_BYTES = 100_000_000  # what Arrow reads ahead


class DelimitedSource(Source):
    _header_hint = HEADER_HINT

    def __init__(
        self, file: DataFile, opener: Opener | None, expected: Sequence[str], first_release: bool
    ) -> None:
        super().__init__(file, ())
        self._opener = opener
        self._quotes_seen = False
        self.first_release = first_release
        try:
            with self._open() as stream:
                start = stream.read(START_BYTES)
        except UNREADABLE as error:
            raise self._damaged(error) from None
        self._encoding = file.encoding or find_encoding(start)
        if self._encoding == WINDOWS and not file.encoding:
            self._assume_windows()
        self._dialect = find_dialect(self._first_lines(start), file, expected)
        self.columns = self._dialect.names
        self.label_rows = count_label_rows(self._dialect.sample)
        self.point_by_default = self._dialect.delimiter == ","
        cells = {cell for row in self._dialect.sample for cell in row}
        self.decimal = self.decimal or numerals.likely_decimal(cells)

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        at = [self.columns.index(name) for name in columns]
        numeric = [j for j in at if self.columns[j] not in text and self._looks_plain(j)]
        try:
            arrays = self._parse(at, numeric, None)
        except (pa.ArrowException, UnicodeError, *UNREADABLE):
            arrays = self._parse_with_care(at)
        while arrays:
            pa.default_memory_pool().release_unused()
            yield arrays.pop(0)

    def is_typed(self, column: str) -> bool:
        return False

    def where(self, row: int) -> str:
        width, delimiter = len(self.columns), self._dialect.delimiter
        with io.TextIOWrapper(self._open(), self._encoding, "replace", newline="") as stream:
            lines = islice(stream, self._dialect.header_lines, None)
            ends = (line for line, cells in records(lines, delimiter) if len(cells) == width)
            line = next(islice(ends, row, None), row + 1)
        return f"line {self._dialect.header_lines + line:,} of {self.name}"

    def footprint(self, n_columns: int) -> Footprint:
        """The columns are parsed together. Packed or recoded text is also held whole."""
        feeds = returns = size = 0
        try:
            with self._open() as stream:
                while block := stream.read(START_BYTES):
                    feeds += block.count(b"\n")
                    returns += 0 if feeds else block.count(b"\r")
                    size += len(block)
        except UNREADABLE as error:
            raise self._damaged(error) from None
        rows, copies = max(feeds, returns), int(self._opener is not None)
        copies += 3 * (codecs.lookup(self._encoding).name != "utf-8")
        is_plain = all(map(self._looks_plain, range(len(self.columns))))
        cell = 11 if is_plain else max(11, 8 + size // max(rows * len(self.columns), 1))
        return Footprint(rows, cell * rows * n_columns + copies * size + min(size, BUFFER_BYTES))

    def _open(self) -> Any:
        return self._opener() if self._opener else open(self.file.path, "rb")

    def _first_lines(self, start: bytes) -> str:
        try:
            "".encode(self._encoding)  # refuses codecs that are not for text
            text = codecs.getincrementaldecoder(self._encoding)().decode(start)
        except (LookupError, ValueError):
            raise self._wrong_encoding() from None
        if "\0" in text:
            raise InputError(
                f"'{self.file.path}' is not a text file, nor of another kind that pgest reads.",
                f"Save the data in another format. {formats.READ}",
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
            data = pa.BufferReader(stream.read()) if self._opener else pa.OSFile(self.file.path)
        with data:
            if codecs.lookup(self._encoding).name != "utf-8":
                data = pa.BufferReader(data.read().decode(self._encoding).encode())
            table = csv.read_csv(data, **options)
        if self._mend_quotes(table.num_rows):
            return self._parse(at, numeric, on_ragged_row)
        return list(table.columns)

    def _mend_quotes(self, n_rows: int = -1) -> bool:
        """Whether stray quotation marks were found, where the lines outnumber the `n_rows` read."""
        if self._quotes_seen or self.first_release:
            return False
        with self._open() as stream:
            if not any(b'"' in block for block in iter(lambda: stream.read(1 << 22), b"")):
                return False
        skipped = self._dialect.header_lines
        with io.TextIOWrapper(self._open(), self._encoding, "replace", newline="") as text:
            if sum(1 for _ in text) <= skipped + n_rows:
                return False
        with io.TextIOWrapper(self._open(), self._encoding, newline="") as text:
            lines, self._quotes_seen = text.readlines(), True
        found = mend_quotes(lines[skipped:], self._dialect.delimiter, self._is_row)
        if found.unclosed is not None:
            raise InputError(
                f"{self.name} has a quotation mark that is never closed, in line "
                f"{skipped + found.unclosed + 1:,}.",
                'Close it, or write a quotation mark inside a quoted cell as "".',
            )
        if found.strays:
            content = "".join(lines[:skipped] + found.lines).encode()
            self._opener, self._encoding = partial(io.BytesIO, content), "utf-8"
            warn(
                "stray-quotes",
                f"{self.name} has {len(found.strays):,} quotation marks that are not closed, first "
                f"in line {skipped + found.strays[0] + 1:,}. They were read as plain text.",
            )
        return bool(found.strays)

    def _is_row(self, cells: list[str]) -> bool:
        """Whether these are as many as the columns, and mostly numbers where the sample's are."""
        if len(cells) != len(self.columns):
            return False
        numeric = [j for j in range(len(cells)) if self._dialect.sample and self._looks_plain(j)]
        fitting = sum(
            numerals.is_plain(cells[j].strip()) or cells[j] in self.missing for j in numeric
        )
        return 2 * fitting >= len(numeric)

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
            if self._mend_quotes():
                return self._parse_with_care(at)
            if not ragged:
                raise self._damaged(error) from None
            row = ragged[0]
            raise InputError(
                f"A row of {self.name}, at about line {row.number:,}, has {row.actual_columns} "
                f"cells where the header has {row.expected_columns}: {row.text[:60]!r}.",
                "Complete or remove that row, and put quotes around cells that hold the delimiter.",
            ) from None
        except UNREADABLE as error:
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
        warn(
            "encoding-assumed",
            f"{self.name} is not UTF-8, and was read as Windows-1252. If accents look wrong, set "
            "data.encoding.",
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
