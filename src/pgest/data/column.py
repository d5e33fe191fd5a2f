"""One column of a file, read as numbers, as labels or as ids. Faults name their cell."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pgest.arrays import Bools, Floats, Ints
from pgest.data import numerals
from pgest.data.files import Source
from pgest.errors import InputError, some
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Labels, Values

TRUTH = {"true": 1.0, "false": 0.0}
FLAGS = TRUTH | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0, "1": 1.0, "0": 0.0}
DAY = {"s": 86_400, "ms": 86_400_000, "us": 86_400e6, "ns": 86_400e9}
STRAY_CELLS = 3  # so few words among numbers are a slip, even in a column given as categories


def read_columns(
    source: Source, names: Sequence[str], text: Collection[str] = ()
) -> Iterator["Column"]:
    arrays = source.read(names, text)
    return (Column(source, name, next(arrays)) for name in names)


class Column:
    """Text is handled through its distinct spellings, so the work per row is a look-up."""

    def __init__(self, source: Source, name: str, array: Any) -> None:
        self.source, self.name = source, name
        self.is_factor = pa.types.is_dictionary(array.type)
        array = array.cast(array.type.value_type) if self.is_factor else array
        kind = array.type
        if pa.types.is_nested(kind):
            raise InputError(
                f"The column '{name}' of {source.name} holds lists or records.", "Unpack it first."
            )
        checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
        self.is_typed_number = any(check(kind) for check in checks)
        self.is_date = pa.types.is_date(kind) or pa.types.is_timestamp(kind)
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    def numbers(self) -> Floats:
        """NaN where missing. A column of only true and false, or yes and no, is 1 and 0."""
        if self.is_typed_number:
            values = _floats(self._array)
        else:
            values = np.append(self._as_flags(FLAGS) or self._parsed(), np.nan)[self._codes]
        if codes := [float(token) for token in self.source.missing if numerals.is_plain(token)]:
            values = np.where(np.isin(values, codes), np.nan, values)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise self.fault(row, "an infinite value", "Correct it, or leave the cell empty.")
        return values

    def labels(self) -> Labels:
        """Numbers in their order, or text in that of its characters."""
        if self.is_typed_number and not pa.types.is_boolean(self._array.type):
            values = self.numbers()
            distinct = np.unique(values[~np.isnan(values)])
            codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
            return Labels(codes, tuple(map(level_label, distinct.tolist())))
        spelled = [unicodedata.normalize("NFC", text) for text in self._texts.to_pylist()]
        known = sorted({text for text, ok in zip(spelled, self._present, strict=True) if ok})
        levels = tuple(sorted(known, key=float) if all(map(numerals.is_plain, known)) else known)
        return Labels(Labels(self._codes, tuple(spelled)).codes_in(levels), levels)

    def values(self, categorical: bool) -> Values:
        """Numbers if any cell is one, unless the column is given as `categorical` and has words."""
        if self.is_date:
            raise InputError(
                f"The column '{self.name}' holds dates, which cannot be a term.",
                "Add a column that counts days or years, and use that.",
            )
        if self.is_typed_number and not self.is_factor or self._as_flags(TRUTH):
            return self.numbers()
        numeric = self._matches(numerals.ANY) & self._present
        words = self._present & ~numeric
        if not numeric.any():
            with_unit = self._matches(numerals.WITH_UNIT)[words]
            plain = categorical or self.is_factor or (len(with_unit) and not with_unit.all())
            return self.labels() if plain else self.numbers()
        stray = np.append(words, False)[self._codes].sum()
        if self.is_factor and not stray or (categorical or self.is_factor) and stray > STRAY_CELLS:
            return self.labels()
        return self.numbers()

    def ids(self) -> Ints:
        """Each row's rank among the distinct ids, or −1. Text ranks by length, then spelling."""
        if pa.types.is_floating(self._array.type):
            values = self.numbers()
            exact = 2.0 ** (24 if self._array.type == pa.float32() else 53)
            if (large := np.abs(values) > exact).any():
                raise self._lost_digits(int(large.argmax()))
            return np.where(np.isnan(values), -1, ranks(values))
        if pa.types.is_integer(self._array.type) and not self._array.null_count:
            return ranks(to_numpy(self._array, self._array.type))
        if (rounded := self._matches(r"[0-9][.,][0-9]+[eE]\+[0-9]+")).any():
            raise self._lost_digits(self._first_row(rounded))
        keys = pa.RecordBatch.from_arrays([pc.utf8_length(self._texts), self._texts], ["n", "id"])
        order = pc.sort_indices(keys, sort_keys=[("n", "ascending"), ("id", "ascending")])
        rank = np.where(self._present, np.argsort(to_numpy(order, pa.int64())), -1)
        return np.append(rank, -1)[self._codes]

    def days(self) -> Floats:
        """A column of dates as days since 1970, by the local clock."""
        array = self._array
        if pa.types.is_date(array.type):
            array = array.cast(pa.timestamp("ms"))
        elif array.type.tz:
            array = pc.local_timestamp(array)
        return np.asarray(_floats(array.cast(pa.int64())) / DAY[array.type.unit])

    @property
    def has_numbers_only(self) -> bool:
        return self.is_typed_number or bool(self._matches(numerals.ANY)[self._present].all())

    def fault(self, row: int, what: str, remedy: str) -> InputError:
        return InputError(
            f"The column '{self.name}' has {what} in {self.source.where(row)}.", remedy
        )

    @cached_property
    def _encoded(self) -> tuple[Ints, Any]:
        try:
            text = self._array.cast(pa.large_string())
        except pa.ArrowException:
            raise InputError(
                f"The column '{self.name}' has the type {self._array.type}, which cannot be read.",
                "Convert it to numbers, or to text in UTF-8.",
            ) from None
        spellings = pc.dictionary_encode(text.combine_chunks(), null_encoding="encode")
        trimmed = pc.utf8_trim_whitespace(spellings.dictionary)
        bare = pc.replace_substring_regex(trimmed, r'^"\s*(.*?)\s*"$', r"\1")
        texts = pc.dictionary_encode(bare, null_encoding="encode")
        codes = to_numpy(texts.indices, pa.int64())[to_numpy(spellings.indices, pa.int64())]
        if texts.dictionary.null_count:
            return codes, pc.fill_null(texts.dictionary, "")
        return codes, texts.dictionary

    @property
    def _codes(self) -> Ints:
        return self._encoded[0]

    @property
    def _texts(self) -> Any:
        return self._encoded[1]

    @cached_property
    def _present(self) -> Bools:
        tokens = (re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", token) for token in self.source.missing)
        return ~self._matches("|".join(tokens))

    def _matches(self, pattern: str) -> Bools:
        found = pc.match_substring_regex(self._texts, f"^(?:{pattern})$")
        return to_numpy(found, pa.uint8()).astype(bool)

    def _first_row(self, texts: Bools) -> int:
        return int(texts[self._codes].argmax())

    def _as_flags(self, meanings: dict[str, float]) -> list[float] | None:
        if len(self._texts) > 20 + len(self.source.missing):
            return None
        pairs = zip(self._texts.to_pylist(), self._present, strict=True)
        found = [meanings.get(text.lower()) if present else np.nan for text, present in pairs]
        return None if None in found else found  # type: ignore[return-value]

    def _parsed(self) -> Floats:
        fits = {mark: self._matches(grammar) for mark, grammar in numerals.GRAMMARS.items()}
        mark = self.source.decimal or self._own_decimal(fits)
        if (bad := self._present & ~fits[mark]).any():
            raise self._not_a_number(bad, bool((fits["."] | fits[","])[bad].all()), mark)
        numeric = pa.py_buffer(np.packbits(self._present, bitorder="little"))
        texts = self._texts.filter(pa.Array.from_buffers(pa.bool_(), len(bad), [None, numeric]))
        for pattern, by in (
            (numerals.GROUPING[mark], ""),
            (",", "."),
            ("\u2212", "-"),
            (r"^\+", ""),
        ):
            texts = pc.replace_substring_regex(texts, pattern, by)
        values = np.full(len(bad), np.nan)
        values[self._present] = to_numpy(texts, pa.float64())
        return values

    def _own_decimal(self, fits: dict[str, Bools]) -> str:
        if votes := int(fits["."].sum() - fits[","].sum()):
            return "." if votes > 0 else ","
        unclear = fits["."] & self._matches(".*,.*" if self.source.point_by_default else ".*[.,].*")
        if unclear.any():
            row = self._first_row(unclear)
            raise self.fault(
                row,
                f"'{self._texts[self._codes[row]]}', whose mark may be for decimals or thousands,",
                'Set data.decimal to "." or ",".',
            )
        return "."

    def _not_a_number(self, bad: Bools, other_mark: bool, mark: str) -> InputError:
        row = self._first_row(bad)
        words = [repr(self._texts[j].as_py()[:40]) for j in np.flatnonzero(bad)[:200]]
        what = f"{self._texts[self._codes[row]].as_py()[:40]!r}, which is not a number,"
        remedy = (
            "Correct it, or list it in data.na_values if it marks a missing value. If the column "
            f"holds categories, write C({self.name})."
        )
        if other_mark:
            remedy = f"The decimal mark was taken to be '{mark}'. Correct it, or set data.decimal."
        others = f" Such cells here: {some(words)}." if len(words) > 1 else ""
        return self.fault(row, what, remedy + others)

    def _lost_digits(self, row: int) -> InputError:
        return self.fault(
            row,
            "an id that was stored as a rounded number, and so may have lost digits,",
            "Export the ids as text.",
        )


def ranks(values: NDArray[Any]) -> Ints:
    """(N,): each value's place among the distinct ones."""
    if len(values) and (values[1:] >= values[:-1]).all():
        return np.concatenate([[0], np.cumsum(values[1:] != values[:-1])])
    return np.unique(values, return_inverse=True)[1]


def to_numpy(array: Any, kind: Any) -> NDArray[Any]:
    """The values as `kind`, whatever they are where null. Arrow's own method imports pandas."""
    array = array.cast(kind, safe=False)
    dtype = np.dtype(str(kind).replace("double", "float64"))
    parts = [
        np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
        for chunk in getattr(array, "chunks", [array])
        if len(chunk)
    ]
    if len(parts) == 1 and not array.null_count:
        return parts[0]  # Arrow's own memory, which nobody may write to
    return np.concatenate(parts) if parts else np.empty(0, dtype)


def _floats(array: Any) -> Floats:
    values = to_numpy(array, pa.float64())
    if array.null_count:
        return np.where(to_numpy(array.is_null(), pa.uint8()).view(bool), np.nan, values)
    return values
