"""Reading data files. Each format is imported only when a file has it."""

from collections.abc import Sequence
from pathlib import Path

from pgest.data.files.memory import frame_source
from pgest.data.files.source import Source
from pgest.errors import InputError
from pgest.spec.base import DataFile

__all__ = ["Source", "frame_source", "open_source"]

STATISTICAL = (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav")
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


def open_source(file: DataFile, warnings: list[str], expected: Sequence[str] = ()) -> Source:
    """`expected` are names of columns, which help to find the header and the sheet."""
    path = Path(file.path)
    try:
        start = b"PAR1"
        if not path.is_dir():
            if path.exists() and not path.is_file():
                raise OSError(0, "it is not an ordinary file")
            with path.open("rb") as stream:
                start = stream.read(4)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(
            f"The data file '{path}' cannot be read: {why}.",
            "Check the key data, which is relative to the spec's folder, or give --data.",
        ) from None
    suffix = path.suffix.lower()
    if start == b"PAR1" or suffix == ".parquet":
        from pgest.data.files.parquet import ParquetSource

        return ParquetSource(file)
    if suffix in STATISTICAL + WORKBOOKS or start == b"PK\x03\x04":
        from pgest.data.files import foreign

        if suffix in STATISTICAL:
            return foreign.read_statistical(file)
        return foreign.read_workbook(file, expected)
    from pgest.data.files.delimited import DelimitedSource

    return DelimitedSource(file, warnings, expected)
