"""R's .rds and .RData files, which need the `formats` extra. Nothing in them is run."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pgest.data.files import formats
from pgest.data.files.packed import Opener
from pgest.data.files.source import Footprint, Source, folded
from pgest.errors import InputError, require_extra, some
from pgest.spec.sections import DataFile
from pgest.terms.bases import level_label

SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
LATIN_1 = 4  # the flag on a string


class RSource(Source):
    def __init__(self, file: DataFile, frame: Any) -> None:
        names = [name or "" for name in _texts(_attributes(frame)["names"], file)]
        super().__init__(file, [name.strip() for name in names])
        self._vectors = dict(zip(self.columns, frame.value, strict=True))
        for name, vector in self._vectors.items():
            if (labels := _attributes(vector).get("labels")) and "names" in _attributes(labels):
                codes = self._plain(labels).to_pylist()
                pairs = zip(codes, _texts(_attributes(labels)["names"], file), strict=True)
                self.value_labels[name] = {
                    level_label(code): label for code, label in pairs if code is not None and label
                }

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        return (pa.chunked_array([self._typed(name)]) for name in columns)

    def footprint(self, n_columns: int) -> Footprint:
        rows = max((len(vector.value) for vector in self._vectors.values()), default=0)
        return Footprint(rows, 40 * rows * len(self.columns), 24 * rows * len(self.columns))

    def _typed(self, name: str) -> Any:
        vector = self._vectors[name]
        about, classes = _attributes(vector), _classes(vector, self.file)
        is_matrix = "dim" in about and len(vector.value) != about["dim"].value[0]
        if _kind(vector) not in ("LGL", "INT", "REAL", "STR") or is_matrix:
            raise InputError(
                f"The column '{name}' of {self.name} holds lists or records.", "Unpack it first."
            )
        if "integer64" in classes:
            whole = np.asarray(vector.value, dtype=np.float64).view(np.int64)
            return pa.array(whole, mask=whole == np.iinfo(np.int64).min)
        plain = self._plain(vector)
        if "factor" in classes:
            levels = _texts(about["levels"], self.file)
            codes = np.ma.filled(vector.value, 0).astype(np.int32) - 1
            mask = np.array([level is None for level in (*levels, None)])[codes]
            names = pa.array([level or "" for level in levels], pa.string())
            ordered = "ordered" in classes
            return pa.DictionaryArray.from_arrays(codes, names, mask=mask, ordered=ordered)
        if "difftime" in classes:
            unit = SECONDS[str(_texts(about["units"], self.file)[0])]
            return _milliseconds(plain, unit, pa.duration("ms"))
        if "Date" in classes:
            return _milliseconds(plain, SECONDS["days"], pa.timestamp("ms"))
        if "POSIXct" in classes:
            zone = _texts(about["tzone"], self.file)[0] if "tzone" in about else None
            return _milliseconds(plain, 1, pa.timestamp("ms", zone or None))
        return plain

    def _plain(self, vector: Any) -> Any:
        if _kind(vector) == "STR":
            return pa.array(_texts(vector, self.file), pa.string())
        values = np.ma.getdata(vector.value)
        values = values.astype(values.dtype.newbyteorder("="))
        return pa.array(values, mask=np.ma.getmaskarray(vector.value) | (values != values))


def read_r(file: DataFile, opener: Opener | None, expected: Sequence[str]) -> Source:
    parser = require_extra("rdata.parser", "formats", "Reading an R file")
    try:
        with opener() if opener else Path(file.path).open("rb") as stream:
            content = stream.read()
        with warnings.catch_warnings(action="ignore"):  # of the file's suffix
            top = parser.parse_data(content).object
    except Exception as error:  # the library has no common class for a damaged file
        raise formats.damaged(file.path, error or "it is not whole") from None
    objects = _pairs(top) if _kind(top) == "LIST" else {"": top}
    frames = {name: one for name, one in objects.items() if "data.frame" in _classes(one, file)}
    tables = {name: RSource(file, one) for name, one in frames.items()}
    if not tables:
        raise InputError(f"The R file '{file.path}' holds no data frame.", "Save a data frame.")
    found = [name for name in tables if file.member in (None, name) or not name]
    wanted = set(map(folded, expected))
    found = [name for name in found if wanted <= set(map(folded, tables[name].columns))] or found
    if len(found) != 1:
        raise InputError(
            f"The R file '{file.path}' has {'several' if found else 'no such'} data frames.",
            f"Set data.member (for init, --member) to one of: {some(list(tables), 12)}.",
        )
    return tables[found[0]]


def _milliseconds(values: Any, seconds: float, kind: Any) -> Any:
    ticks = np.rint(values.cast(pa.float64()).to_numpy(zero_copy_only=False) * seconds * 1000)
    absent = ~np.isfinite(ticks)
    return pa.array(np.where(absent, 0, ticks).astype(np.int64), kind, mask=absent)


def _kind(node: Any) -> str:
    return str(node.info.type.name)


def _pairs(node: Any) -> dict[str, Any]:
    """One of R's linked lists, by name."""
    found = {}
    while node is not None and _kind(node) == "LIST":
        symbol = node.tag.referenced_object or node.tag
        found[symbol.value.value.decode(errors="replace")], node = node.value
    return found


def _attributes(node: Any) -> dict[str, Any]:
    return _pairs(node.attributes)


def _classes(node: Any, file: DataFile) -> list[str | None]:
    return _texts(found, file) if (found := _attributes(node).get("class")) else []


def _texts(node: Any, file: DataFile) -> list[str | None]:
    def decoded(one: Any) -> str:
        return one.value.decode("cp1252" if one.info.gp & LATIN_1 else file.encoding or "utf-8")

    try:
        return [None if one.value is None else decoded(one) for one in node.value]
    except (UnicodeError, LookupError):
        raise InputError(
            f"'{file.path}' has text that is not in the encoding {file.encoding or 'UTF-8'}.",
            "Set data.encoding, as in cp1252.",
        ) from None
