"""Data that are already in memory."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pgest.data.files.source import Footprint, Source
from pgest.errors import InputError
from pgest.spec.sections import DataFile


class MemorySource(Source):
    """`values` has an array, a list or a pandas Series for each name."""

    bytes_per_cell = 16  # of the whole file, if it was read to make this source

    def __init__(
        self,
        file: DataFile,
        names: Sequence[str],
        values: Sequence[Any],
        digest: Callable[[], str] | None = None,
    ) -> None:
        super().__init__(file, [name.strip() for name in names])
        self._values = dict(zip(self.columns, values, strict=True))
        self._digest = digest
        self._mixed: set[str] = set()

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        for name in columns:
            values = self._values[name]
            try:
                yield _to_arrow(values)
            except (pa.ArrowException, OverflowError):
                self._mixed.add(name)
                cells = [None if value is None else str(value) for value in values]
                yield pa.chunked_array([pa.array(cells)])

    def is_typed(self, column: str) -> bool:
        """A column of mixed types is read as a CSV file's is."""
        return column not in self._mixed and super().is_typed(column)

    def footprint(self, n_columns: int) -> Footprint:
        rows = max(map(len, self._values.values()), default=0)
        whole = rows * len(self.columns) * self.bytes_per_cell if self.file.path else 0
        return Footprint(rows, whole, whole)

    def sha256(self) -> str:
        return self._digest() if self._digest else super().sha256()


def array_source(name: str, columns: Mapping[str, Any]) -> Source:
    """Columns that were made here, and that nobody will read again."""
    return MemorySource(DataFile(path=name), list(columns), list(columns.values()), str)


def frame_source(frame: Any, file: DataFile | None = None) -> Source:
    """A pandas DataFrame, read by the keys of `file`. Named levels of its index are columns."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The data are a {type(frame).__name__}.", "Give a pandas DataFrame, or a file's path."
        )
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [str(name) for name in (*levels, *frame.columns)]
    values = [pd.Series(frame.index.get_level_values(name)) for name in levels]
    values += [series for _, series in frame.items()]

    def digest() -> str:
        total = hashlib.sha256(repr(names).encode())
        for series in values:
            try:
                plain = series.astype(str) if series.dtype == object else series
            except UnicodeError:  # bytes that are no text
                plain = series.map(repr)
            total.update(pd.util.hash_pandas_object(plain, index=False).to_numpy().tobytes())
        return total.hexdigest()

    return MemorySource((file or DataFile()).model_copy(update={"path": ""}), names, values, digest)


def joined(parts: list[Any]) -> Any:
    """Chunked arrays, end to end. They may differ in type, as when one holds only whole numbers."""
    if len(parts) == 1:
        return parts[0]
    tables = [pa.Table.from_arrays([part], names=["x"]) for part in parts]
    try:
        return pa.concat_tables(tables, promote_options="permissive")["x"]
    except pa.ArrowException:
        chunks = [chunk for part in parts for chunk in part.cast(pa.string()).chunks]
        return pa.chunked_array(chunks, pa.string())


def _to_arrow(values: Any) -> Any:
    if isinstance(values, pa.ChunkedArray):
        return values
    if isinstance(values, np.ndarray) and values.dtype in (np.float64, np.int64):
        # pa.array would import pandas, only to look for its types.
        kind, buffer = pa.from_numpy_dtype(values.dtype), pa.py_buffer(np.ascontiguousarray(values))
        return pa.chunked_array([pa.Array.from_buffers(kind, len(values), [None, buffer])])
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = values.dt.to_timestamp()
    if "interval[" in repr(getattr(values, "dtype", "")):
        values = values.astype("category").cat.rename_categories(str)  # as pd.cut gives
    values = values.copy()  # Arrow shares memory, and the owner may change a frame after the fit
    array = pa.array(values, from_pandas=True)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
