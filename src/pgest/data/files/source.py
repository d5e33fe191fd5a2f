"""What every kind of data file provides."""

import hashlib
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pgest.data.files.wide_names import wide_advice
from pgest.errors import InputError, some, suggest
from pgest.spec.sections import DataFile

MISSING = ("", ".", "NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")

# Software writes these for a missing value. The others may be words, as NA is North America.
NEVER_WORDS = ("", ".", "#N/A", "<NA>", "NaN", "nan")
ROW = "(row)"  # the id of a wide file, where the spec names none


class Footprint(NamedTuple):
    """About how many `rows` there are, the bytes at the peak of `reading`, and those `kept` after.

    The bytes are the source's own, and leave out the columns that it has handed over.
    """

    rows: int
    reading: int
    kept: int = 0


class Source:
    """Named columns of equal length.

    `decimal` is the mark that numbers written as text use, if that is known. `point_by_default`
    says that 1.234 has a decimal point unless the file shows otherwise. A `streamable`
    source reads one column at a time.

    value_labels   by column, the file's name for each code
    formats        by column, a format of the user's that the file names but does not hold
    label_rows     how many first rows hold a description of each column, and not data
    chosen_sheet   the sheet that was taken, of several
    by_visit       the columns that were stacked from a wide file
    imputations    the data sets of a file that was imputed elsewhere, of which this is the first
    original       that file's rows from before the imputation, if it has them
    is_sparing     whether to read with little memory, though more slowly
    first_release  whether to read as pgest 0.1.0 did, for a fit that it stored
    """

    streamable = False
    point_by_default = True
    label_rows = 0
    chosen_sheet: str | None = None
    by_visit: Collection[str] = ()
    imputations: Sequence["Source"] = ()
    original: "Source | None" = None
    is_sparing = False
    first_release = False
    copy: object = None  # an unpacked file, which must last as long as the source

    def __init__(self, file: DataFile, columns: Sequence[str]) -> None:
        self.file = file
        self.name = Path(file.path).name or "the DataFrame"
        self.columns = list(columns)
        self.value_labels: dict[str, dict[str, str]] = {}
        self.formats: dict[str, str] = {}
        shared = () if isinstance(file.na_values, dict) else file.na_values
        self.missing = (*(MISSING if file.default_na else ("",)), *map(str.strip, shared))
        self.decimal = given_decimal(file)

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        """An Arrow chunked array for each column. Those in `text` keep their spelling."""
        raise NotImplementedError

    def own_roles(self) -> Iterator[tuple[str, Any]]:
        """Any of a `Panel`'s roles that the layout itself gives, with a value for each row."""
        return iter(())

    def is_typed(self, column: str) -> bool:
        """Whether the file says what kind of values the column has, so that its text is text."""
        return not self.first_release

    def own_marks(self, column: str) -> tuple[str, ...]:
        """The marks of a missing value that the spec gives for this column."""
        given = self.file.na_values
        if isinstance(given, dict):
            own = (marks for name, marks in given.items() if folded(name) == folded(column))
            given = next(own, ())
        return tuple(map(str.strip, given))

    def where(self, row: int) -> str:
        """The place of a row, counted from 0, as its owner would look for it."""
        return f"row {row + 1:,} of {self.name}"

    def sha256(self) -> str:
        return file_sha256(Path(self.file.path))

    def footprint(self, n_columns: int) -> "Footprint":
        """What reading so many columns will take, as far as that can be told beforehand."""
        raise NotImplementedError

    def first_texts(self, column: str) -> list[str]:
        """Some of a column's first cells, if it is text and they can be had cheaply."""
        return []

    def resolve(self, name: str, key: str) -> str:
        """The column that the spec's `key` calls `name`. Case matters only where it must."""
        found = self._by_folded_name.get(folded(name), [])
        found = [column for column in found if column == name] or found
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{self.name} has {len(found)} columns that '{name}' in {key} could mean.",
                "Give each column a name of its own.",
            )
        if advice := wide_advice(name, self.columns):
            raise InputError(f"{self.name} has no column '{name}', which {key} names.", advice)
        shown = [repr(column[:40]) for column in self.columns if column != ROW]
        raise InputError(
            f"{self.name} has no column '{name}', which {key} names.{suggest(name, self.columns)}",
            f"Its columns are {some(shown, 12)}.{self._header_hint}",
        )

    _header_hint = ""

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for column in self.columns:
            names.setdefault(folded(column), []).append(column)
        return names


def given_decimal(file: DataFile) -> str | None:
    return file.decimal or {".": ",", ",": "."}.get(file.thousands or "")


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def file_sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb", buffering=0) as stream:
        while block := stream.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()
