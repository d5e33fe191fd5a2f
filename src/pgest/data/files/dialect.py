"""What the start of a text file shows: its encoding, delimiter, header and decimal mark."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from pgest.data.files.header import clean_name, find_header, row_with
from pgest.errors import InputError
from pgest.spec.sections import DataFile

DELIMITERS = ("\t", ";", ",", "|", " ")
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
SAMPLED_ROWS = 200
WINDOWS = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class Dialect:
    """`header_lines` come before the data. `sample` are the first rows, as wide as `names`."""

    delimiter: str
    header_lines: int
    names: list[str]
    sample: list[list[str]]


def find_encoding(start: bytes) -> str:
    """The encoding that these first bytes mark or fit; `WINDOWS` if there is none."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return WINDOWS
    return "utf-8"


def records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:  # a quotation that never ends, which the full read reports
        return


def find_dialect(text: str, file: DataFile, expected: Sequence[str]) -> Dialect:
    """`text` is the file's first whole lines."""
    skipped = (file.header_row or 1) - 1
    lines = list(islice(io.StringIO(text, newline=""), skipped, skipped + SAMPLED_ROWS))
    parsed = {d: list(records(lines, d)) for d in _delimiters(file)}
    rows = {d: [[unquoted(c) for c in row] for _, row in found] for d, found in parsed.items()}
    delimiter = max(rows, key=lambda d: _plausibility(rows[d], d, expected))
    if not any(cell for row in rows[delimiter] for cell in row):
        raise InputError(f"'{file.path}' has no header and no rows.", "Check the file.")
    at = 0 if file.header_row else find_header(rows[delimiter], expected)
    names = [clean_name(cell) for cell in rows[delimiter][at]]
    at = min(at + (file.skip_rows or 0), len(rows[delimiter]) - 1)
    body = [row for row in rows[delimiter][at + 1 :] if any(row)]
    names = _fit_names(names, body)
    sample = [row for row in body if len(row) == len(names)]
    return Dialect(delimiter, skipped + parsed[delimiter][at][0], names, sample)


def unquoted(cell: str) -> str:
    """A space after the delimiter leaves a cell's quotes on it."""
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _delimiters(file: DataFile) -> Sequence[str]:
    if file.delimiter is None:
        return DELIMITERS
    delimiter = DELIMITER_NAMES.get(file.delimiter, file.delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"data.delimiter is {file.delimiter!r}.", "Give one character, or tab.")
    return [delimiter]


def _plausibility(
    rows: list[list[str]], delimiter: str, expected: Sequence[str]
) -> tuple[bool, bool, bool, float]:
    widths = Counter(len(row) for row in rows if any(row))
    width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
    share = count / max(widths.total(), 1)
    named = row_with(rows, expected) is not None
    return named, width > 1 and share > 0.5, delimiter != " ", share * (width > 1)


def _fit_names(names: list[str], body: list[list[str]]) -> list[str]:
    """Allow for a delimiter at the end of each line, and for R's row names without a heading."""
    if not body:
        return names
    width = Counter(map(len, body)).most_common(1)[0][0]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if width != len(names) + 1:
        return names
    wide = [row for row in body if len(row) == width]
    if not any(row[-1] for row in wide):
        return [*names, ""]
    counters = [int(row[0]) for row in wide if row[0].isdecimal() and len(row[0]) < 19]
    # Row names are distinct. Anything else in that place means that a heading is missing.
    distinct = len({row[0] for row in wide}) == len(wide)
    return ["", *names] if distinct and len(counters) in (0, len(wide)) else names
