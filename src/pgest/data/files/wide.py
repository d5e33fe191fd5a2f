"""A wide file, read as one row for each subject and visit."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pgest.data.files.memory import joined
from pgest.data.files.source import ROW, Footprint, Source, folded
from pgest.data.files.wide_names import TIME, find_wide
from pgest.errors import InputError, some
from pgest.spec.sections import Time


class WideSource(Source):
    """Row r·J + j is the visit j of the file's row r.

    `parts` has, for each stacked column, the file's column at each of the J `visits`, or None.
    """

    def __init__(self, inner: Source, time: Time) -> None:
        self.visits, self.parts = _layout(inner, time)
        used = {column for own in self.parts.values() for column in own}
        stacked = set(map(folded, self.parts))
        plain = [c for c in inner.columns if c not in used and folded(c) not in stacked]
        if folded(time.column) in map(folded, plain):
            raise InputError(
                f"time is '{time.column}', which {inner.name} has once for each subject.",
                "Give time a new name, for the visits, or one of the names under data.wide.",
            )
        self._time = None if folded(time.column) in stacked else time.column
        super().__init__(inner.file, [*plain, *self.parts, *filter(None, [self._time]), ROW])
        self._inner, self.by_visit = inner, set(self.parts)
        self.decimal, self.point_by_default = inner.decimal, inner.point_by_default
        self.label_rows = inner.label_rows
        self.value_labels, self.formats = dict(inner.value_labels), dict(inner.formats)
        for name, own in self.parts.items():
            self._merge_labels(name, [column for column in own if column])

    def read(self, columns: Sequence[str], text: Collection[str] = ()) -> Iterator[Any]:
        sources = {name: self._sources(name) for name in columns}
        needed = list(dict.fromkeys(c for own in sources.values() for c in own))
        needed = needed or self._sources(next(iter(self.parts)))[:1]
        as_text = [c for name in columns if name in text for c in sources[name]]
        arrays = dict(zip(needed, self._inner.read(needed, as_text), strict=True))
        n = len(arrays[needed[0]])
        row, visit = np.divmod(np.arange(n * len(self.visits)), len(self.visits))
        for name in columns:
            if name == ROW:
                yield pa.chunked_array([row])
            elif name == self._time:
                yield pa.chunked_array([pa.array(self.visits).take(visit)])
            elif name in self.parts:
                empty = pa.chunked_array([pa.nulls(n)])
                parts = [arrays[column] if column else empty for column in self.parts[name]]
                yield joined(parts).take(visit * n + row)
            else:
                yield arrays[name].take(row)

    def resolve(self, name: str, key: str) -> str:
        for stacked, own in self.parts.items() if folded(name) not in self._by_folded_name else ():
            if folded(name) in (folded(column) for column in own if column):
                raise InputError(
                    f"{key} names '{name}', which data.wide reads as one visit of '{stacked}'.",
                    f"Write {stacked}. To keep that column apart, give data.wide.{stacked} as a "
                    "list of the others.",
                )
        return super().resolve(name, key)

    def is_typed(self, column: str) -> bool:
        return column != self._time and all(map(self._inner.is_typed, self._sources(column)))

    def where(self, row: int) -> str:
        own, visit = divmod(row, len(self.visits))
        return f"{self._inner.where(own)}, at the visit {self.visits[visit]}"

    def footprint(self, n_columns: int) -> Footprint:
        inner = self._inner.footprint(n_columns * len(self.visits))
        rows = inner.rows * len(self.visits)
        return Footprint(rows, inner.reading + 12 * rows * n_columns, inner.kept)

    def first_texts(self, column: str) -> list[str]:
        return self._inner.first_texts(column) * len(self.visits)

    def sha256(self) -> str:
        return self._inner.sha256()

    def _sources(self, name: str) -> list[str]:
        if name in (ROW, self._time):
            return []
        return [column for column in self.parts.get(name, [name]) if column]

    def _merge_labels(self, name: str, columns: list[str]) -> None:
        merged: dict[str, str] = {}
        for column in columns:
            for code, label in self._inner.value_labels.get(column, {}).items():
                if folded(merged.setdefault(code, label)) != folded(label):
                    raise InputError(
                        f"The code {code} of '{name}' is labelled '{merged[code]}' at one visit, "
                        f"and '{label}' in '{column}'.",
                        "Code every visit alike.",
                    )
            if column in self.formats:
                self.formats[name] = self.formats[column]
        self.value_labels[name] = merged


def has_parts(source: Source, parts: str | Sequence[str | None], time: Time | None) -> bool:
    """Whether the source has the columns of one entry of `data.wide`."""
    if not isinstance(parts, str):
        return {folded(part) for part in parts if part} <= set(map(folded, source.columns))
    try:
        return bool(_matches(source, {"": parts}, time.order if time else ()))
    except InputError:
        return False


def _layout(source: Source, time: Time) -> tuple[list[str], dict[str, list[str | None]]]:
    given = source.file.wide
    patterns = {name: p for name, p in given.items() if isinstance(p, str)}
    matched = _matches(source, patterns, time.order)
    lengths = {len(own) for own in given.values() if not isinstance(own, str)}
    visits = list(dict.fromkeys(visit for own in matched.values() for visit in own))
    if time.order:
        places = {folded(label): j for j, label in enumerate(time.order)}
        visits = sorted(visits, key=lambda v: places.get(folded(v), len(places))) or [*time.order]
    elif all(visit.isdecimal() for visit in visits):
        visits.sort(key=int)
    visits = visits or [str(j + 1) for j in range(max(lengths))]
    if lengths - {len(visits)} or not visits:
        raise InputError(
            f"The lists of data.wide do not all have one column for each of {len(visits)} visits.",
            "Give each list the same length, with null for a visit that lacks the column.",
        )
    parts: dict[str, list[str | None]] = {}
    for name, own in given.items():
        if name in matched:
            parts[name] = [matched[name].get(visit) for visit in visits]
        else:
            parts[name] = [c and source.resolve(c, f"data.wide.{name}") for c in own]
    return visits, parts


def _matches(
    source: Source, patterns: dict[str, str], order: Sequence[str]
) -> dict[str, dict[str, str]]:
    """Each pattern's columns, by visit. "a{time}" must not take in age, so a visit has to look
    like one, or be in the `order`, or occur under every one of several patterns.
    """
    found = {}
    for name, pattern in patterns.items():
        if pattern.count(TIME) != 1:
            raise InputError(
                f"data.wide.{name} is '{pattern}'.",
                f'Give a list of columns, or a pattern with {TIME} once, as in "{name}_{TIME}".',
            )
        shape = re.compile("(.+)".join(map(re.escape, pattern.split(TIME))), re.I)
        found[name] = {m[1]: c for c in source.columns if (m := shape.fullmatch(c))}
    shared = set.intersection(*map(set, found.values())) if len(found) > 1 else set()
    labels = set(map(folded, order))
    for name, own in found.items():
        usual = find_wide([f"x_{visit}" for visit in own]).get(f"x_{TIME}", {})
        kept = {v: c for v, c in own.items() if v in shared or v in usual or folded(v) in labels}
        found[name] = kept or {v: c for v, c in own.items() if v.isdecimal()}
        if not found[name]:
            raise InputError(
                f"No column of {source.name} follows '{patterns[name]}' in data.wide.{name}.",
                f"Its columns are {some(source.columns, 12)}. For visits with names of their own, "
                "list those in time.order.",
            )
    return found
