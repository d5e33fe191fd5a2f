"""What every kind of data file provides."""

import hashlib
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from pgest.errors import InputError, some, suggest
from pgest.spec.base import DataFile

MISSING = ("", ".", "NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "NULL", "null")


class Source:
    """Named columns of equal length.

    `decimal` is the mark that numbers written as text use, if that is known. `point_by_default`
    says that 1.234 has a decimal point unless the file shows otherwise. `labelled` are numeric
    columns whose codes the file names. A `streamable` source reads one column at a time.
    """

    streamable = False
    point_by_default = True
    labelled: Collection[str] = ()

    def __init__(self, file: DataFile, columns: Sequence[str]) -> None:
        self.file = file
        self.name = Path(file.path).name
        self.columns = list(columns)
        self.missing = (*MISSING, *(token.strip() for token in file.na_values))
        self.decimal = file.decimal or {".": ",", ",": "."}.get(file.thousands or "")

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        """An Arrow chunked array for each column. Those in `text` keep their spelling."""
        raise NotImplementedError

    def where(self, row: int) -> str:
        """The place of a row, counted from 0, as its owner would look for it."""
        return f"row {row + 1:,} of {self.name}"

    def sha256(self) -> str:
        return file_sha256(Path(self.file.path))

    def n_rows(self) -> int:
        """Known before reading only to a streamable source."""
        raise NotImplementedError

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
        raise InputError(
            f"{self.name} has no column '{name}', which {key} names.{suggest(name, self.columns)}",
            f"Its columns are {some([repr(c[:40]) for c in self.columns], 12)}.{self._header_hint}",
        )

    _header_hint = ""

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for column in self.columns:
            names.setdefault(folded(column), []).append(column)
        return names


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def file_sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb", buffering=0) as stream:
        while block := stream.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()
