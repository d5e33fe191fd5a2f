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
from pgest.data.files.source import NEVER_WORDS
from pgest.errors import InputError, some
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Labels, Values

TRUTH = {"true": 1.0, "false": 0.0}
FLAGS = TRUTH | {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0, "1": 1.0, "0": 0.0}
DAY = {"s": 86_400, "ms": 86_400_000, "us": 86_400e6, "ns": 86_400e9}
MOST_CODES = 20  # different numerals in a column of text; more are numbers that were stored so
SPREADSHEET_ERRORS = r"#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!)"
STRAY_CELLS = 3  # so few words among numbers are a slip, even in a column given as categories


def read_columns(
    source: Source, names: Sequence[str], text: Collection[str] = ()
) -> Iterator["Column"]:
    arrays = source.read(names, text)
    return (Column(source, name, next(arrays)) for name in names)


class Column:
    """Text is handled through its distinct spellings, so the work per row is a look-up.

    `order` has the levels of an ordered category. `is_typed_text` says that the file calls the
    column text. A duration is held as a number of days.
    """

    def __init__(self, source: Source, name: str, array: Any) -> None:
        self.source, self.name = source, name
        self.is_factor = pa.types.is_dictionary(array.type)
        self.order: tuple[str, ...] = ()
        if self.is_factor and array.type.ordered and array.num_chunks:
            levels = array.unify_dictionaries().chunk(0).dictionary.to_pylist()
            self.order = tuple(str(level).strip() for level in levels)
        array = _plain(array)
        self.is_duration = pa.types.is_duration(array.type) and not source.first_release
        if self.is_duration:
            days = _floats(array.cast(pa.int64())) / DAY[array.type.unit]
            array = pa.chunked_array([pa.array(days)])
        kind = array.type
        self.value_labels = {} if source.first_release else source.value_labels.get(name, {})
        own = source.own_marks(name)
        by_label = (code for code, label in self.value_labels.items() if label in own)
        self._own_marks = (*own, *by_label)
        self.is_typed_text = "string" in str(kind) and source.is_typed(name)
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
        if codes := [float(mark) for mark in self._own_marks if numerals.is_plain(mark)]:
            if not self.source.first_release:
                codes = as_stored(codes)
            values = np.where(np.isin(values, codes), np.nan, values)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise self.fault(row, "an infinite value", "Correct it, or leave the cell empty.")
        return values

    def labels(self, believed: bool = False) -> Labels:
        """Numbers in their order, or text in that of its characters.

        If `believed`, a word such as NA is a level in a column that the file calls text.
        """
        if self.is_typed_number and not pa.types.is_boolean(self._array.type):
            return self._numbers_as_labels()
        spelled = [unicodedata.normalize("NFC", text) for text in self._texts.to_pylist()]
        present = self._words if believed else self._present
        if believed and not self.source.first_release:
            if (errors := self._matches(SPREADSHEET_ERRORS) & present).any():
                row = self._first_row(errors)
                remedy = "Correct the formula, or list the error in data.na_values."
                raise self.fault(row, f"the spreadsheet's error {self.cell(row)!r}", remedy)
        known = sorted({text for text, ok in zip(spelled, present, strict=True) if ok})
        levels = tuple(sorted(known, key=float) if all(map(numerals.is_plain, known)) else known)
        return Labels(Labels(self._codes, tuple(spelled)).codes_in(levels), levels)

    def levels(self) -> Labels:
        """As `labels`, but 1, 1.0 and 1,0 are one level."""
        if self.is_typed_number or not self.has_numbers_only:
            return self.labels()
        return self._numbers_as_labels()

    def values(self, categorical: bool, computed: bool = False) -> Values:
        """As the file has the column. Untyped text is numbers if any cell is one, unless it is
        given as `categorical` and has words. Text that is `computed` with may be numbers too.
        """
        if self.is_date:
            raise InputError(
                f"The column '{self.name}' holds dates, which cannot be a term.",
                "Add a column that counts days or years, and use that.",
            )
        is_category = self.is_factor and (self.source.first_release or not computed)
        if self.is_typed_number and not is_category or self._as_flags(TRUTH):
            return self.numbers()
        numeric = self._matches(numerals.ANY) & self._present
        words = self._present & ~numeric
        if computed and not words.any() and not self.source.first_release:
            return self.numbers()
        if self.is_typed_text and (self.is_factor or numeric.sum() <= MOST_CODES):
            is_flag = not words.any() and not (numeric & ~self._matches("[01]")).any()
            if self.is_factor or not (is_flag or self._has_units(words)):
                return self.labels(believed=True)
        if not numeric.any():
            with_unit = self._matches(numerals.WITH_UNIT)[words]
            plain = categorical or self.is_factor or (len(with_unit) and not with_unit.all())
            return self.labels(believed=True) if plain else self.numbers()
        stray = np.append(words, False)[self._codes].sum()
        if self.is_factor and not stray or (categorical or self.is_factor) and stray > STRAY_CELLS:
            return self.labels(believed=True)
        return self.numbers()

    def spellings(self) -> dict[str, float]:
        """Each way in which a number is written, for a column of numerals."""
        if self.is_typed_number or self._as_flags(FLAGS) and not self._matches("[01]").any():
            return {}
        texts, values = self._texts.to_pylist(), self._parsed().tolist()
        return {text: x for text, x, ok in zip(texts, values, self._present, strict=True) if ok}

    def cell(self, row: int) -> str:
        """As it is written."""
        return "" if self.is_typed_number else str(self._texts[self._codes[row]].as_py())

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
        rank = np.where(self._words, np.argsort(to_numpy(order, pa.int64())), -1)
        return np.append(rank, -1)[self._codes]

    def days(self, local: bool) -> Floats:
        """A column of dates as days since 1970, by the `local` clock or by Greenwich's."""
        array = self._array
        if pa.types.is_date(array.type):
            array = array.cast(pa.timestamp("ms"))
        elif array.type.tz and local:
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
        return ~self._is_one_of([*self.source.missing, *self._own_marks])

    @cached_property
    def _words(self) -> Bools:
        """As `_present`, but without the default marks that typed text may mean as words."""
        if not self.is_typed_text:
            return self._present
        return self._present | ~self._is_one_of([*NEVER_WORDS, *self._own_marks])

    def _numbers_as_labels(self) -> Labels:
        values = self.numbers()
        distinct = np.unique(values[~np.isnan(values)])
        codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
        return Labels(codes, tuple(map(level_label, distinct.tolist())))

    def _is_one_of(self, marks: Sequence[str]) -> Bools:
        return self._matches("|".join(re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", m) for m in marks))

    def _has_units(self, words: Bools) -> bool:
        return bool(words.sum() > MOST_CODES and self._matches(numerals.WITH_UNIT)[words].all())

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
        plainly = {numerals.GROUPING[mark]: "", ",": ".", "\u2212": "-", r"^\+": ""}
        for pattern, by in plainly.items():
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
            f"holds categories, write C({self.name}) in a term. For an outcome, name its event, as "
            f'in I({self.name} == "died").'
        )
        if re.fullmatch(SPREADSHEET_ERRORS, self.cell(row)):
            remedy = "Correct the formula, or list the error in data.na_values."
        elif other_mark:
            remedy = f"The decimal mark was taken to be '{mark}'. Correct it, or set data.decimal."
        others = f" Such cells here: {some(words)}." if len(words) > 1 else ""
        return self.fault(row, what, remedy + others)

    def _lost_digits(self, row: int) -> InputError:
        what = "an id that was stored as a rounded number, and so may have lost digits,"
        return self.fault(row, what, "Export the ids as text.")


def _plain(array: Any) -> Any:
    """Without a dictionary or an extension's wrapping. Bytes of one length, as a UUID, in hex."""
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if isinstance(array.type, pa.BaseExtensionType):
        array = pa.chunked_array([chunk.storage for chunk in array.chunks], array.type.storage_type)
    is_bytes = pa.types.is_binary(array.type) or pa.types.is_fixed_size_binary(array.type)
    if is_bytes and not pa.types.is_decimal(array.type):
        try:
            array.cast(pa.binary()).cast(pa.string())
        except pa.ArrowInvalid:
            encoded = array.combine_chunks().dictionary_encode()
            names = pa.array([value.hex() for value in encoded.dictionary.to_pylist()])
            return pa.chunked_array([names.take(encoded.indices)])
    return array


def as_stored(codes: Sequence[float]) -> list[float]:
    """With what a decimal such as −99.9 becomes in single precision, Stata's default."""
    return [*codes, *(float(np.float32(code)) for code in codes if code % 1)]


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
