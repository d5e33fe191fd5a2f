"""Reading data files. Each format is imported only when a file has it."""

from collections.abc import Sequence
from pathlib import Path

from pgest.data.files import formats
from pgest.data.files.memory import frame_source
from pgest.data.files.packed import Unpacked, unpack
from pgest.data.files.source import Source
from pgest.errors import InputError
from pgest.spec.sections import DataFile

__all__ = ["Source", "frame_source", "open_source"]


def open_source(
    file: DataFile, expected: Sequence[str] = (), first_release: bool = False
) -> Source:
    """`expected` are names of columns, which help to find the header, the sheet or the table."""
    kind, opener = unpack(file, _outer_kind(file))
    if kind == "text":
        from pgest.data.files.delimited import DelimitedSource

        return DelimitedSource(file, opener, expected, first_release)
    if kind == "r":  # its reader unpacks by itself, so no copy is needed
        from pgest.data.files.r_data import read_r

        return read_r(file, opener, expected)
    copy = opener and Unpacked(file, opener)
    path = copy.path if copy else Path(file.path)
    source = _open_binary(kind, file, path, expected, first_release)
    source.first_release, source.copy = first_release, copy
    return source


def _outer_kind(file: DataFile) -> str:
    path = Path(file.path)
    try:
        if path.is_dir():
            return "parquet"
        if path.exists() and not path.is_file():
            raise OSError(0, "it is not an ordinary file")
        with path.open("rb") as stream:
            start = stream.read(formats.START)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(
            f"The data file '{path}' cannot be read: {why}.",
            "Check the key data, which is relative to the spec's folder, or give --data.",
        ) from None
    return formats.kind_of(start, file.path)


def _open_binary(
    kind: str, file: DataFile, path: Path, expected: Sequence[str], first_release: bool
) -> Source:
    if kind == "parquet":
        from pgest.data.files.parquet import ParquetSource

        return ParquetSource(file, path, first_release)
    if kind == "feather":
        from pgest.data.files.feather import read_feather

        return read_feather(file, path)
    if kind == "workbook":
        from pgest.data.files.workbook import read_workbook

        return read_workbook(file, path, expected, first_release)
    from pgest.data.files.statistical import StatisticalSource

    return StatisticalSource(file, path, kind)
