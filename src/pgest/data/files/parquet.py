"""A Parquet file, or a folder of them, with or without key=value subfolders."""

import hashlib
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from pgest.caveats import warn
from pgest.data.files.memory import joined
from pgest.data.files.source import Footprint, Source, file_sha256
from pgest.errors import InputError, some
from pgest.spec.sections import DataFile

VALUES_AT_ONCE = 8_000_000  # Arrow reads columns side by side, which costs memory
SPARING_VALUES = 500_000
SUFFIXES = (".parquet", ".parq", ".pq")
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
FIRST_ROWS = 2_000


class ParquetSource(Source):
    streamable = True

    def __init__(self, file: DataFile, path: Path, first_release: bool) -> None:
        """`path` is where the bytes lie, which for a packed file is not the spec's."""
        self._root, self.first_release = path, first_release
        self._metadata = {}
        self._categorical: set[str] = set()
        names: dict[str, None] = {}
        for path in self._find_files():
            with _reading(path):
                self._metadata[path] = metadata = pq.read_metadata(path)
                schema = metadata.schema.to_arrow_schema()
            found = [name.strip() for name in schema.names]
            self._categorical |= set() if first_release else _pandas_categories(schema)
            names |= dict.fromkeys([*found, *self._partition(path)])
        repeated = [name for index, name in enumerate(found) if name in found[:index]]
        super().__init__(file, [*names, *repeated])

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        at_once = SPARING_VALUES if self.is_sparing else VALUES_AT_ONCE
        step = max(1, at_once // max(self.n_rows(), 1))
        for first in range(0, len(columns), step):
            names = columns[first : first + step]
            parts = [self._read_file(path, names) for path in self._metadata]
            for name in names:
                array = joined([part.pop(name) for part in parts])
                is_lost = name in self._categorical and not pa.types.is_dictionary(array.type)
                yield array.dictionary_encode() if is_lost else array
            pa.default_memory_pool().release_unused()

    def is_typed(self, column: str) -> bool:
        """The name of a folder is untyped text."""
        in_path = any(column in self._partition(path) for path in self._metadata)
        return not in_path and super().is_typed(column)

    def n_rows(self) -> int:
        return sum(metadata.num_rows for metadata in self._metadata.values())

    def footprint(self, n_columns: int) -> Footprint:
        return Footprint(self.n_rows(), 32 * min(SPARING_VALUES, self.n_rows() * n_columns))

    def first_texts(self, column: str) -> list[str]:
        path, metadata = next(iter(self._metadata.items()))
        with _reading(path), pq.ParquetFile(path, metadata=metadata) as file:
            names = [name for name in file.schema_arrow.names if name.strip() == column]
            head = next(file.iter_batches(FIRST_ROWS, columns=names), None) if names else None
        cells = [] if head is None else head.column(0).to_pylist()
        return [cell for cell in cells if isinstance(cell, str)]

    def where(self, row: int) -> str:
        if self._root.is_file():
            return super().where(row)
        for path, metadata in self._metadata.items():
            if row < metadata.num_rows:
                return f"row {row + 1:,} of {path.relative_to(self._root.parent).as_posix()}"
            row -= metadata.num_rows
        raise IndexError(row)

    def sha256(self) -> str:
        """For a folder, the hash of the lines 'hash  relative path' of its files."""
        if self._root.is_file():
            return super().sha256()
        lines = (
            f"{file_sha256(path)}  {path.relative_to(self._root).as_posix()}\n"
            for path in self._metadata
        )
        return hashlib.sha256("".join(lines).encode(errors="surrogateescape")).hexdigest()

    def _find_files(self) -> list[Path]:
        if self._root.is_file():
            return [self._root]
        every = _visible_files(self._root, not self.first_release)
        sniffs = not self.first_release
        found = [p for p in every if p.suffix.lower() in SUFFIXES or (sniffs and _is_parquet(p))]
        kept = set(found)
        if found and (others := [path.suffix for path in every if path not in kept]):
            # A warning is stored, and a file may be named after a subject.
            kinds = sorted({suffix for suffix in others if suffix[1:].isalpha()})
            warn(
                "files-not-read",
                f"{len(others):,} files in '{self._root.name}' are not Parquet, and were not "
                f"read{f' ({some(kinds)})' if kinds else ''}.",
            )
        if not found:
            raise InputError(
                f"The folder '{self._root}' has no .parquet file.",
                "Name a data file, or a folder of Parquet files.",
            )
        return found

    def _partition(self, path: Path) -> dict[str, str]:
        pairs = (part.partition("=") for part in path.relative_to(self._root).parts[:-1])
        return {unquote(k): unquote(v).replace(HIVE_NULL, "") for k, equals, v in pairs if equals}

    def _read_file(self, path: Path, names: Sequence[str]) -> dict[str, Any]:
        metadata, partition = self._metadata[path], self._partition(path)
        with _reading(path), pq.ParquetFile(path, metadata=metadata) as file:
            own = {name.strip(): name for name in file.schema_arrow.names}
            table = file.read([own[name] for name in names if name in own])
        found = {name: table[own[name]] for name in names if name in own}
        for name in (name for name in names if name not in own):
            if name not in partition:
                raise InputError(
                    f"'{path}' has no column '{name}', which other files of the folder have.",
                    "Give every file the same columns.",
                )
            found[name] = pa.chunked_array([pa.repeat(partition[name], metadata.num_rows)])
        return found


def _visible_files(root: Path, follow_links: bool) -> list[Path]:
    """Writers keep their own records under names that begin with a point or an underscore."""
    files, seen = [], set()
    for folder, folders, names in os.walk(root, onerror=_refuse, followlinks=follow_links):
        if (real := os.path.realpath(folder)) in seen:
            raise InputError(
                f"'{folder}' links to a part of the folder that is read already.",
                "Remove the link.",
            )
        seen.add(real)
        folders[:] = [name for name in folders if name[0] not in "._"]
        files += [Path(folder, name) for name in names if name[0] not in "._"]
    return sorted(files)


def _refuse(error: OSError) -> None:
    raise InputError(f"'{error.filename}' cannot be read: {error.strerror}.", "Check the folder.")


def _is_parquet(path: Path) -> bool:
    if path.exists() and not path.is_file():
        return False
    with _reading(path), path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _pandas_categories(schema: Any) -> set[str]:
    """Parquet itself keeps only categories of text. pandas notes the others beside the schema."""
    try:
        columns = (schema.pandas_metadata or {}).get("columns", ())
        return {c["field_name"].strip() for c in columns if c["pandas_type"] == "categorical"}
    except (ValueError, KeyError, TypeError, AttributeError):
        return set()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"'{path}' cannot be read as Parquet: {str(error)[:200]}", "Write or copy it again."
        ) from None
