"""A Parquet file, or a folder of them, with or without key=value subfolders."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from pgest.data.files.source import Source, file_sha256
from pgest.errors import InputError
from pgest.spec.base import DataFile

VALUES_AT_ONCE = 8_000_000  # Arrow reads columns side by side, which costs memory
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class ParquetSource(Source):
    streamable = True

    def __init__(self, file: DataFile) -> None:
        self._root = Path(file.path)
        self._metadata = {}
        names: dict[str, None] = {}
        for path in self._find_files():
            with _reading(path):
                self._metadata[path] = metadata = pq.read_metadata(path)
                found = [name.strip() for name in metadata.schema.to_arrow_schema().names]
            names |= dict.fromkeys([*found, *self._partition(path)])
        repeated = [name for index, name in enumerate(found) if name in found[:index]]
        super().__init__(file, [*names, *repeated])

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        step = max(1, VALUES_AT_ONCE // max(self.n_rows(), 1))
        for first in range(0, len(columns), step):
            names = columns[first : first + step]
            parts = [self._read_file(path, names) for path in self._metadata]
            for name in names:
                yield _join([part.pop(name) for part in parts])
            pa.default_memory_pool().release_unused()

    def n_rows(self) -> int:
        return sum(metadata.num_rows for metadata in self._metadata.values())

    def where(self, row: int) -> str:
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
        found = [
            path
            for path in sorted(self._root.rglob("*"))
            if path.is_file()
            and path.suffix.lower() in (".parquet", ".parq", ".pq")
            and not any(part[0] in "._" for part in path.relative_to(self._root).parts)
        ]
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


def _join(parts: list[Any]) -> Any:
    """Files may differ in a column's type, as when one holds only whole numbers."""
    if len(parts) == 1:
        return parts[0]
    tables = [pa.Table.from_arrays([part], names=["x"]) for part in parts]
    try:
        return pa.concat_tables(tables, promote_options="permissive")["x"]
    except pa.ArrowException:
        chunks = [chunk for part in parts for chunk in part.cast(pa.string()).chunks]
        return pa.chunked_array(chunks, pa.string())
