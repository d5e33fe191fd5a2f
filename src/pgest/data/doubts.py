"""Cells that can be read, but may not mean what they seem to. Each doubt is a warning.

Warnings are stored with the results, so none points to a row.
"""

import re
from collections.abc import Collection
from difflib import SequenceMatcher

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data.column import Column, as_stored
from pgest.data.files.source import MISSING, given_decimal
from pgest.data.meanings import says_no_answer
from pgest.errors import some
from pgest.spec.yaml_text import quoted
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Labels

SENTINEL = re.compile(r"-?(9+[6-9]?|88+|77+|99+\.9+)")
APART = 2.5  # standard deviations, between a repeated sentinel and the nearest other value
STRAY_ROWS, USUAL_ROWS, ALIKE = 2, 5, 0.8
_LIST = re.compile(r"[1-9][0-9]?(,[1-9][0-9]?)+")


def no_answer_codes(column: Column, values: Floats) -> list[str]:
    """The codes in use whose label says that there was no answer."""
    labelled = [code for code, label in column.value_labels.items() if says_no_answer(label)]
    return [code for code in labelled if re.fullmatch(r"-?[0-9.]+", code) and float(code) in values]


def sentinels(values: Floats) -> list[str]:
    """Values such as −99 or 999 that lie far beyond all the others."""
    ends = (np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan))
    if not any(map(_is_sentinel, ends)):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    low, negative = _leading(distinct), int((distinct < 0).sum())
    is_series = np.isin(distinct[low:negative], np.arange(-8, 0)).all()  # as −9, −8 and −7
    if low and is_series and (np.diff(distinct[negative - 1 : negative + 1]) > 2).all():
        low = max(low, negative)
    inner = slice(low, len(distinct) - _leading(distinct[::-1]))
    if len(rest := distinct[inner]) < 2:
        return []
    spread = np.sqrt(np.cov(rest, fweights=counts[inner]))
    gaps = np.maximum(rest[0] - distinct, distinct - rest[-1])
    is_clear = (np.abs(distinct) > 9) | (distinct < 0) | (len(rest) == 2)
    far = ((gaps > np.ptp(rest)) & is_clear) | ((gaps > APART * spread) & (counts > 1))
    return [_as_typed(value) for value in distinct[far & (gaps > 2)]]


def doubt_numbers(column: Column, values: Floats) -> None:
    """Of a column that is used as numbers."""
    name = column.name
    if codes := list(dict.fromkeys([*no_answer_codes(column, values), *sentinels(values)])):
        said = []
        for code in codes:
            label = column.value_labels.get(code)
            count = int(np.isin(values, as_stored([float(code)])).sum())
            said.append(f"{code}{f', labelled {label!r},' if label else ''} in {count:,} rows")
        warn(
            "missing-value-code",
            f"The column '{name}' has {some(said)}. That was used as a number, but looks like a "
            "code for a missing value. If it is, set "
            f"data.na_values: {{{quoted(name)}: [{', '.join(codes)}]}}.",
        )
    if column.source.point_by_default and not given_decimal(column.source.file):
        _doubt_lists(column)


def doubt_labels(column: Column, codes: Collection[str]) -> None:
    """Of a column whose `codes` are used as categories, or as arms."""
    labels = column.value_labels
    if found := [code for code in codes if says_no_answer(labels.get(code, ""))]:
        said = some([f"{code}, labelled {labels[code]!r}" for code in found])
        warn(
            "missing-value-code",
            f"The column '{column.name}' has {said}. That was used as a level. If it marks a "
            f"missing value, set data.na_values: {{{quoted(column.name)}: [{', '.join(found)}]}}.",
        )


def doubt_levels(column: Column, labels: Labels) -> None:
    """Of a column that is used as categories."""
    name, levels = column.name, labels.levels
    doubt_labels(column, levels)
    counts = np.bincount(labels.codes + 1, minlength=len(levels) + 1)[1:]
    if column.source.file.default_na and (marks := [x for x in levels if x in MISSING]):
        warn(
            "missing-value-code",
            f"The file stores '{name}' as text, so '{marks[0]}' is one of its levels. If that "
            f"marks a missing value, set data.na_values: {{{quoted(name)}: [{quoted(marks[0])}]}}.",
        )
    usual = [level for level, count in zip(levels, counts, strict=True) if count >= USUAL_ROWS]
    for code in np.flatnonzero(counts <= STRAY_ROWS)[:50].tolist():
        if twin := next((level for level in usual if _is_slip(levels[code], level)), None):
            warn(
                "similar-levels",
                f"The column '{name}' has the level '{levels[code]}', which is rare and nearly "
                f"'{twin}'. It was kept as a level of its own. Correct it if it is a slip.",
            )


def _as_typed(value: float) -> str:
    """Without the digits that single precision adds to a decimal."""
    return level_label(float(f"{value:.7g}") if value % 1 else value)


def _is_sentinel(value: float) -> bool:
    return bool(SENTINEL.fullmatch(_as_typed(value)))


def _leading(values: Floats) -> int:
    return next((j for j, value in enumerate(values) if not _is_sentinel(value)), len(values))


def _is_slip(rare: str, usual: str) -> bool:
    """Names that differ in a number or a lone letter, as Site 12 or Type B, are meant to."""
    rare, usual = rare.casefold(), usual.casefold()
    if re.sub(r"[\s.,;:_'?!*]", "", rare) == re.sub(r"[\s.,;:_'?!*]", "", usual):
        return not re.search("[0-9]", rare) or rare.strip(".,;") == usual
    tokens = r"[0-9]+|[-+<>]|\b[ivx]+\b|\b\w\b|^(?:fe|un|non|in|ex)"
    if re.findall(tokens, rare) != re.findall(tokens, usual) or min(len(rare), len(usual)) < 4:
        return False
    is_swap = sorted(rare) == sorted(usual)
    return is_swap or SequenceMatcher(None, rare, usual).ratio() >= ALIKE


def _doubt_lists(column: Column) -> None:
    """Several ticked answers, as "1,2", come in rising order, which decimals seldom all do."""
    with_comma = [text for text in column.spellings() if "," in text]
    if with_comma and all(_LIST.fullmatch(text) for text in with_comma):
        if all(np.all(np.diff(list(map(int, text.split(",")))) > 0) for text in with_comma):
            warn(
                "list-cells",
                f"The column '{column.name}' has cells of the form '1,2', which were read "
                f"as decimals. If they are lists of answers, write C({column.name}). If they are "
                'decimals, set data.decimal to ",".',
            )
