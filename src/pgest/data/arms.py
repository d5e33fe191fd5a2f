"""The treatment's values, as numbered arms."""

import numpy as np

from pgest import limits
from pgest.arrays import Floats
from pgest.data import numerals
from pgest.data.column import FLAGS, Column
from pgest.errors import InputError, some
from pgest.terms.bases import level_label
from pgest.terms.evaluate import Labels


def read_arms(column: Column, treated: str | None, many: bool) -> tuple[Floats, tuple[str, ...]]:
    """Each row's arm, NaN where missing, and the arms' labels. Of two, the treated one is 1."""
    labels = _labels(column)
    levels = labels.levels
    flags = [FLAGS.get(level.lower()) for level in levels]
    if None not in flags and len(levels) > 2:  # Yes, YES and yes
        names = tuple(levels[flags.index(flag)] for flag in sorted(set(flags)))  # type: ignore[type-var]
        labels = Labels(np.array([*flags, -1], dtype=np.int64)[labels.codes], names)
        levels, flags = names, [FLAGS[name.lower()] for name in names]
    if len(levels) < 2 or len(levels) > (limits.ARMS if many else 2):
        raise _wrong_count(column, labels, many)
    if treated is not None:
        last = _find(column, levels, treated)
        levels = (*(level for level in levels if level != last), last)
    elif set(flags) == {0, 1}:
        levels = (levels[flags.index(0)], levels[flags.index(1)])
    elif not many:
        raise InputError(
            f"The treatment '{column.name}' has the values '{levels[0]}' and '{levels[1]}', and "
            "either could mean treated.",
            f'Write treatment: {{column: {column.name}, treated: "{levels[1]}"}}, or the other.',
        )
    return _numbered(labels, levels), levels


def known_arms(column: Column, arms: tuple[str, ...]) -> Floats:
    """New rows, coded as the fit's were."""
    labels = _labels(column)
    found = tuple(_find(column, arms, level) for level in labels.levels)
    return _numbered(Labels(labels.codes, found), arms)


def _labels(column: Column) -> Labels:
    labels = column.labels()
    if column.is_typed_number or not column.has_numbers_only or len(labels.levels) > limits.ARMS:
        return labels
    values = column.numbers()  # 1, 1.0 and 1,0 are one arm
    distinct = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
    return Labels(codes, tuple(map(level_label, distinct.tolist())))


def _numbered(labels: Labels, arms: tuple[str, ...]) -> Floats:
    return np.where(labels.codes < 0, np.nan, labels.codes_in(arms))


def _find(column: Column, levels: tuple[str, ...], wanted: str) -> str:
    def meaning(text: str) -> object:
        return float(text) if numerals.is_plain(text) else FLAGS.get(text.lower(), text.casefold())

    found = [x for x in levels if x == wanted] or [
        x for x in levels if meaning(x) == meaning(wanted)
    ]
    if len(found) != 1:
        raise InputError(
            f"'{wanted}' is not an arm of the treatment '{column.name}'.",
            f"Its arms are {some([repr(level) for level in levels], 10)}.",
        )
    return found[0]


def _wrong_count(column: Column, labels: Labels, many: bool) -> InputError:
    levels, counts = labels.levels, np.bincount(labels.codes + 1)[1:]
    if len(levels) < 2:
        found = f"only the value '{levels[0]}'" if levels else "no value"
        return InputError(
            f"The treatment '{column.name}' has {found}.",
            "An effect needs both treated and untreated rows. Check the column.",
        )
    row = int((labels.codes == counts.argmin()).argmax())
    listed = some([f"{levels[j][:40]!r} ({counts[j]:,})" for j in np.argsort(-counts)[:1000]])
    return InputError(
        f"The treatment '{column.name}' {'has too many arms' if many else 'is not binary'}: it has "
        f"{len(levels):,} values, {listed}. The rarest is in {column.source.where(row)}.",
        "Correct or recode them, or list marks of missing values in data.na_values."
        + ("" if many else " For more than two arms, use model: sparse-ipw."),
    )
