"""Stata, SAS and SPSS files, which need the `formats` extra. Only the columns in use are read."""

import mmap
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pgest.data.files import formats
from pgest.data.files.memory import MemorySource
from pgest.data.files.source import Footprint, Source
from pgest.errors import InputError, require_extra
from pgest.spec.sections import DataFile
from pgest.terms.bases import level_label

NAMES = {"dta": "Stata", "sas7bdat": "SAS", "xport": "SAS transport", "sav": "SPSS"}
DAY = 86_400
FROM_1960, FROM_1582 = -3_653, -141_428  # the packages' origins, in days since 1970
_SAS = (
    (r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|[EB]8601D[TZNX]|IS8601D[TZN]|NLDATM.*", 1, FROM_1960),
    (r"TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|[EB]8601T[MZX]|IS8601T[MZ]", 1, None),
    (
        r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]"
        r"|YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([EB]|IS)8601DA|NLDATE.*",
        DAY,
        FROM_1960,
    ),
)
# For each format of display: the seconds in a unit, and the origin. A duration has none.
_TIMES: dict[str, Sequence[tuple[str, float, int | None]]] = {
    "dta": ((r"%-?t?d.*", DAY, FROM_1960), (r"%-?t[cC].*", 1e-3, FROM_1960)),
    "sas7bdat": _SAS,
    "xport": _SAS,
    "sav": (
        (r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", 1, FROM_1582),
        (r"[DM]?TIME", 1, None),
    ),
}
_SAS_NUMBERS = r"|BEST[DX]?|F|D|E|Z|COMMAX?|DOLLARX?|EUROX?|PERCENTN?|PVALUE|NUMX|NEGPAREN|NL.*"
MOST_DAYS = 3_000_000  # from 1970, which is about the year 9999


class StatisticalSource(Source):
    def __init__(self, file: DataFile, path: Path, kind: str) -> None:
        library = require_extra("pyreadstat", "formats", f"Reading a {NAMES[kind]} file")
        self._reader, self._path, self._kind = getattr(library, f"read_{kind}"), path, kind
        self.file = file
        self._about = about = self._load(metadataonly=True)[1]
        super().__init__(file, about.column_names)
        if kind == "xport":
            _require_whole_transport(file, path, sum(about.variable_storage_width.values()))
        for name, labels in about.variable_value_labels.items():
            self.value_labels[name] = {
                level_label(code): str(label).strip() for code, label in labels.items() if label
            }
        for name in self.columns if kind in ("sas7bdat", "xport") else ():
            shown = self._display(name)
            if not (self._time_kind(name) or shown[:1] == "$" or re.fullmatch(_SAS_NUMBERS, shown)):
                self.formats[name] = shown

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        raw = not self.first_release
        frame = self._load(usecols=list(columns), disable_datetime_conversion=raw)[0]
        if (self._about.number_rows or 0) > len(frame):
            said = f"it has {len(frame):,} of its {self._about.number_rows:,} rows"
            raise formats.damaged(self.file.path, said)
        values = [self._typed(name, frame[name]) for name in columns]
        return MemorySource(self.file, columns, values).read(columns)

    def footprint(self, n_columns: int) -> Footprint:
        row_bytes = max(sum(self._about.variable_storage_width.values()), 1)
        rows = self._about.number_rows or self._path.stat().st_size // row_bytes
        return Footprint(rows, 56 * rows * n_columns)  # the library makes an object of each cell

    def _load(self, **options: Any) -> Any:
        try:
            return self._reader(str(self._path), encoding=self.file.encoding, **options)
        except Exception as error:  # the library has no common class for a damaged file
            failure = formats.damaged(self.file.path, error)
            raise InputError(failure.cause, f"{failure.remedy} Or set data.encoding.") from None

    def _typed(self, name: str, series: Any) -> Any:
        if series.dtype.kind not in "fiu" and series.map(lambda x: isinstance(x, str)).any():
            return series
        if not self.first_release and (kind := self._time_kind(name)):
            return self._as_times(name, series.to_numpy(dtype=float), *kind)
        is_single = self._about.readstat_variable_types[name] == "float"
        # An id in single precision has lost its digits sooner.
        return series.astype("float32") if is_single and series.dtype.kind == "f" else series

    def _as_times(self, name: str, values: Any, seconds: float, origin: int | None) -> Any:
        days = values * seconds / DAY + (origin or 0)
        if (far := np.abs(days) > MOST_DAYS).any():
            raise InputError(
                f"The column '{name}' is shown as a date, but has {values[far.argmax()]:g} in "
                f"{self.where(int(far.argmax()))}, which is none.",
                "If it holds seconds, give it a format for dates with times.",
            )
        ticks = np.rint(np.nan_to_num(values) * seconds * 1000) + (origin or 0) * DAY * 1000
        kind = pa.duration("ms") if origin is None else pa.timestamp("ms")
        return pa.chunked_array([pa.array(ticks.astype(np.int64), kind, mask=np.isnan(values))])

    def _display(self, name: str) -> str:
        """The format of display, without its width."""
        shown = self._about.original_variable_types.get(name) or ""
        if shown == "NULL":  # older versions of the library write this for no format
            return ""
        return shown if self._kind == "dta" else re.sub(r"[0-9]*\.?[0-9]*$", "", shown.upper())

    def _time_kind(self, name: str) -> tuple[float, int | None] | None:
        for pattern, seconds, origin in _TIMES[self._kind]:
            if re.fullmatch(pattern, self._display(name)):
                return seconds, origin
        return None


def _require_whole_transport(file: DataFile, path: Path, row_bytes: int) -> None:
    """The format does not count its rows. But it fills its last 80 bytes with blanks."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        first = whole.find(b"HEADER RECORD*******OBS") + 80
        if whole.find(b"HEADER RECORD*******MEMB", first) >= 0:
            raise InputError(f"'{file.path}' holds several data sets.", "Export one on its own.")
        rest = (len(whole) - first) % max(row_bytes, 1)
        if len(whole) % 80 or whole[len(whole) - rest :].strip(b" \x00"):
            raise formats.damaged(file.path, "it is cut off in the middle of a row")
