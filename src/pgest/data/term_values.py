"""A column as the terms need it: numbers or categories, and the names of its codes."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from pgest.caveats import warn
from pgest.data import doubts, numerals
from pgest.data.column import Column
from pgest.errors import InputError, some
from pgest.terms.bases import distinct_names, level_label
from pgest.terms.evaluate import Labels, Values
from pgest.terms.syntax import Node, show


def term_values(
    column: Column, uses: Collection[str], categorical: bool
) -> tuple[Values, dict[str, str]]:
    """`uses` are as in `Plan.uses`. The names are by code."""
    values = column.values(categorical, "number" in uses)
    names = dict(column.value_labels)
    if column.source.first_release:
        return values, {}
    if isinstance(values, np.ndarray):
        if set(uses) == {"category"} or ("text" in uses and "number" not in uses and names):
            return _as_categories(column, values, "text" in uses)
        doubts.doubt_numbers(column, values)
        _warn_of_codes(column, values, uses)
        return values, names
    _require_one_spelling(column, values)
    doubts.doubt_levels(column, values)
    is_numerals = all(map(numerals.is_plain, values.levels))
    if column.is_typed_text and is_numerals and "plain" in uses and not column.is_factor:
        warn(
            "numerals-as-categories",
            f"The file stores '{column.name}' as text, so its {len(values.levels)} values were "
            f"used as categories. If they are numbers, write I({_term(column)}).",
        )
    return values, names


def has_category_labels(column: Column, values: Values) -> bool:
    """Whether the file names most of a number's codes, of which there are more than two."""
    if isinstance(values, Labels) or not (
        column.value_labels or column.name in column.source.formats
    ):
        return False
    codes = set(map(level_label, np.unique(values[~np.isnan(values)])))
    codes -= set(doubts.no_answer_codes(column, values))
    if not column.value_labels:
        return len(codes) > 2
    return len(codes) > 2 and 2 * len(codes & set(column.value_labels)) > len(codes)


def _as_categories(
    column: Column, values: np.ndarray, as_text: bool
) -> tuple[Values, dict[str, str]]:
    """Numbers stay numbers under their written names, unless two spellings have one value."""
    doubts.doubt_labels(column, doubts.no_answer_codes(column, values))
    if as_text:
        labels = column.labels()
        names = distinct_names(labels.levels, column.value_labels)
        return Labels(labels.codes, tuple(names.values())), names
    spelled = column.spellings()
    counts = Counter(spelled.values())
    if twins := [repr(text) for text, value in spelled.items() if counts[value] > 1]:
        warn(
            "similar-levels",
            f"C({_term(column)}) takes its cells as they are written, so {some(twins)} are "
            "different levels. If they are one, write it in one way.",
        )
        return column.labels(), {}
    own = {level_label(x): text for text, x in spelled.items() if not re.search(r"[.,]0+$", text)}
    return values, {code: text for code, text in own.items() if code != text} | column.value_labels


def _warn_of_codes(column: Column, values: Values, uses: Collection[str]) -> None:
    name = column.name
    if column.is_typed_text and "plain" in uses and len(column.spellings()) > 2:
        warn(
            "codes-as-numbers",
            f"The file stores '{name}' as text, but it has many different numerals, and was used "
            f"as a number. If they are categories, write C({_term(column)}).",
        )
    elif "plain" in uses and has_category_labels(column, values):
        what = f"labels for the codes of '{name}'"
        if not column.value_labels:
            what = f"a format of its own, {column.source.formats[name]}, for '{name}'"
        warn(
            "codes-as-numbers",
            f"The file has {what}, but it was used as a number. If the codes are categories, "
            f"write C({_term(column)}).",
        )


def _require_one_spelling(column: Column, values: Labels) -> None:
    counts = Counter(level.casefold() for level in values.levels)
    if twins := [repr(level) for level in values.levels if counts[level.casefold()] > 1]:
        raise InputError(
            f"The column '{column.name}' has levels that differ only in case: {some(twins)}.",
            "Spell each level in one way, or give them names that differ by more.",
        )


def _term(column: Column) -> str:
    return show(Node("column", column.name))
