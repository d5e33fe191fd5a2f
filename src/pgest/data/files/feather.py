"""Feather, which is Arrow's own file, and Arrow's stream."""

from pathlib import Path

import pyarrow as pa
from pyarrow import feather

from pgest.data.files import formats
from pgest.data.files.memory import MemorySource
from pgest.data.files.source import Source
from pgest.spec.sections import DataFile


def read_feather(file: DataFile, path: Path) -> Source:
    try:
        with pa.OSFile(str(path)) as data:
            is_stream = data.read(4) == b"\xff" * 4
            data.seek(0)
            table = pa.ipc.open_stream(data).read_all() if is_stream else feather.read_table(data)
    except (pa.ArrowException, OSError) as error:
        raise formats.damaged(file.path, error) from None
    return MemorySource(file, table.column_names, table.columns)
