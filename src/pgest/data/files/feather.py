"""Feather, which is Arrow's own file, and Arrow's stream."""

from pathlib import Path

import pyarrow as pa
from pyarrow import feather

from pgest.data.files import formats
from pgest.data.files.memory import MemorySource
from pgest.data.files.source import Source
from pgest.spec.base import DataFile


def read_feather(file: DataFile, path: Path) -> Source:
    try:
        with pa.OSFile(str(path)) as stream:
            is_stream = stream.read(4) == b"\xff" * 4
            stream.seek(0)
            table = (
                pa.ipc.open_stream(stream).read_all() if is_stream else feather.read_table(stream)
            )
    except (pa.ArrowException, OSError) as error:
        raise formats.damaged(file.path, error) from None
    return MemorySource(file, table.column_names, table.columns)
