"""The treatment's values, as numbered arms."""

from typing import NamedTuple

import numpy as np

from pgest import limits
from pgest.arrays import Floats
from pgest.data import numerals
from pgest.data.codes import as_fit_codes, warn_of_two_meanings
from pgest.data.column import FLAGS, Column
from pgest.data.meanings import treated_of
from pgest.errors import InputError, some
from pgest.spec.yaml_text import quoted
from pgest.terms.bases import distinct_names
from pgest.terms.evaluate import Labels

OTHER_ARMS = (
    " For more than two arms, snmm and regime take treatment: {column: ..., reference: ARM}, and "
    "model: sparse-ipw takes them as they are."
)
A_DOSE = " For a dose, snmm and regime take treatment: {column: ..., type: dose}."


class Arms(NamedTuple):
    """`codes` are as the data have them, and `names` their labels. Of two, the treated is last."""

    codes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()


def read_arms(
    column: Column, treated: str | None, many: bool, reference: str | None = None
) -> tuple[Floats, Arms]:
    """Each row's arm, NaN where missing."""
    labels = column.levels()
    levels = labels.levels
    flags = [FLAGS.get(level.lower()) for level in levels]
    if None not in flags and len(levels) > 2:  # Yes, YES and yes
        names = tuple(levels[flags.index(flag)] for flag in sorted(set(flags)))  # type: ignore[type-var]
        labels = Labels(np.array([*flags, -1], dtype=np.int64)[labels.codes], names)
        levels = names
    if len(levels) < 2 or len(levels) > (limits.ARMS if many else 2):
        raise _wrong_count(column, labels, many)
    named = distinct_names(levels, column.value_labels)
    if reference is not None:
        first = _find(column, named, reference)
        levels = (first, *(level for level in levels if level != first))
    elif treated is not None:
        levels = _with_last(levels, _find(column, named, treated))
    elif (last := _plainly_treated(column, named, many)) is not None:
        levels = _with_last(levels, last)
    return _numbered(labels, levels), Arms(levels, tuple(named[level] for level in levels))


def _with_last(levels: tuple[str, ...], last: str) -> tuple[str, ...]:
    return (*(level for level in levels if level != last), last)


def known_arms(column: Column, arms: Arms) -> Floats:
    """New rows, coded as the fit's were."""
    named = dict(zip(*arms, strict=True))
    labels = column.levels()
    if column.value_labels:
        labels = as_fit_codes(column, labels, {c: name for c, name in named.items() if c != name})
    found = tuple(_find(column, named, level, bool(column.value_labels)) for level in labels.levels)
    return _numbered(Labels(labels.codes, found), arms.codes)


def as_labels(arms: Floats, names: tuple[str, ...]) -> Labels:
    return Labels(np.nan_to_num(arms, nan=-1).astype(np.int64), names)


def _plainly_treated(column: Column, named: dict[str, str], many: bool) -> str | None:
    """The level that is 1, true or yes, unless its label gainsays that. `named` is by level."""
    if len(named) > 2:
        return None
    levels, names = list(named), list(named.values())
    flags, said = [FLAGS.get(level.lower()) for level in levels], treated_of(names)
    if set(flags) == {0, 1} and said in (None, flags.index(1)):
        return levels[flags.index(1)]
    if set(flags) != {0, 1}:
        if said is not None and {name.lower() for name in names} == {"yes", "no"}:
            return levels[said]
        if set(names) == {"0", "1"}:  # as Stata's encode makes of such text
            return levels[names.index("1")]
        if many:
            return None
    first, second = (_shown(level, name) for level, name in named.items())
    why = "the labels say that 1 is not the treated one"
    if set(flags) != {0, 1}:
        why = "the coding does not say which is treated"
    line = f"Write treatment: {{column: {quoted(column.name)}, treated: "
    if said is None:
        line += "ARM}, with the treated one of the two for ARM."
    else:
        line += f"{quoted(names[said])}}}, if that label means what it says."
    raise InputError(
        f"The treatment '{column.name}' has the values {first} and {second}, and {why}.", line
    )


def _shown(level: str, name: str) -> str:
    return f"'{level[:40]}'" if name == level else f"{level} = '{name[:40]}'"


def _numbered(labels: Labels, arms: tuple[str, ...]) -> Floats:
    return np.where(labels.codes < 0, np.nan, labels.codes_in(arms))


def _find(column: Column, named: dict[str, str], wanted: str, is_known_code: bool = False) -> str:
    """The level that is meant, by its code or its name. A label counts before a likeness."""

    def meaning(text: str) -> object:
        return float(text) if numerals.is_plain(text) else FLAGS.get(text.lower(), text.casefold())

    by_name = [level for level, name in named.items() if name.lower() == wanted.lower()]
    found = [level for level in named if level == wanted] or by_name
    if by_name and found[0] not in by_name and not is_known_code:
        warn_of_two_meanings(column.name, wanted, named[wanted], by_name[0])
    found = found or [level for level in named if meaning(level) == meaning(wanted)]
    if len(found) != 1:
        raise InputError(
            f"'{wanted}' is not an arm of the treatment '{column.name}'.",
            f"Its arms are {some([_shown(*pair) for pair in named.items()], 10)}.",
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
    shown = [_shown(level, column.value_labels.get(level, level)) for level in levels]
    listed = some([f"{shown[j]} ({counts[j]:,})" for j in np.argsort(-counts)[:1000]])
    return InputError(
        f"The treatment '{column.name}' {'has too many arms' if many else 'is not binary'}: it has "
        f"{len(levels):,} values, {listed}. The rarest is in {column.source.where(row)}.",
        "Correct or recode them, or list marks of missing values in data.na_values."
        + ("" if many else OTHER_ARMS)
        + (A_DOSE if all(map(numerals.is_plain, levels)) else ""),
    )
