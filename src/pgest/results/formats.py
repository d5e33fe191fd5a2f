"""Strict JSON, and CSV that a spreadsheet will not run."""

import csv
import io
import json
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pgest.arrays import Columns

# Text that starts as a formula gets a leading apostrophe. So does text that looks as if it had.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_WORDS = {"": None, "True": True, "False": False}


def json_bytes(document: Any) -> bytes:
    text = json.dumps(to_plain(document), indent=1, ensure_ascii=False, allow_nan=False)
    return f"{text}\n".encode(errors="backslashreplace")


def to_plain(value: Any) -> Any:
    """The value as it reads back from JSON: lists for arrays, and None for NaN and infinity."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(key): to_plain(item) for key, item in value.items()}
    if is_dataclass(value):
        return to_plain(vars(value))
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return value.tolist() if finite else to_plain(value.tolist())
    return value


def csv_bytes(table: Columns) -> bytes:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, table))
    writer.writerows(zip(*(map(_cell, column) for column in table.values()), strict=True))
    return stream.getvalue().encode(errors="backslashreplace")


def table_bytes(table: Mapping[str, Any], path: Path) -> bytes:
    """Lists or arrays as Parquet, if the path says so, and otherwise as CSV."""
    if path.suffix.lower() != ".parquet":
        return csv_bytes({k: v if isinstance(v, list) else v.tolist() for k, v in table.items()})
    import pyarrow as pa
    import pyarrow.parquet as pq

    stream = io.BytesIO()
    pq.write_table(pa.table({k: pa.array(v, from_pandas=True) for k, v in table.items()}), stream)
    return stream.getvalue()


def read_csv(data: bytes, text: Collection[str]) -> Columns:
    """What `csv_bytes` wrote. Raises ValueError for anything else."""
    try:
        header, *rows = csv.reader(io.StringIO(data.decode("utf-8-sig"), newline=""))
    except csv.Error as error:
        raise ValueError(error) from None
    columns = zip(*rows, strict=True) if rows else [()] * len(header)
    return {
        name: [_text(cell) if name in text else _value(cell) for cell in column]
        for name, column in zip(header, columns, strict=True)
    }


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # The csv module does not quote a lone carriage return, which would start a new row.
        return ("'" + value if _FORMULA.match(value) else value).replace("\r", "\n")
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else ""
    return value


def _text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _value(cell: str) -> Any:
    if cell in _WORDS:
        return _WORDS[cell]
    return int(cell) if cell.lstrip("-").isdecimal() else float(cell)
