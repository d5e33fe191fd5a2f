"""Which code a cell of new data means, where the fit's file had value labels."""

from collections.abc import Mapping

from pgest.caveats import warn
from pgest.data.column import Column
from pgest.data.files.source import folded
from pgest.errors import some
from pgest.terms.evaluate import Labels


def as_fit_codes(column: Column, cells: Labels, names: Mapping[str, str]) -> Labels:
    """The `cells` as the fit's codes, whose labels are `names`. A cell may be a code or a label.

    A file with labels of its own is read by those, since it may number them otherwise.
    """
    code_of = {folded(label): code for code, label in names.items()}
    own = column.value_labels
    for j, level in enumerate(cells.levels):
        if level in own and level in names and folded(own[level]) not in code_of:
            raise column.fault(
                int((cells.codes == j).argmax()),
                f"the code {level}, labelled '{own[level]}' where the fit had '{names[level]}',",
                f"Label it as the fit's file did. The labels are {some(list(names.values()), 12)}.",
            )
    by_label = [
        level if own and level not in own else code_of.get(folded(own.get(level, level)), level)
        for level in cells.levels
    ]
    if own or not set(cells.levels) <= set(names):
        return Labels(cells.codes, tuple(by_label))
    for level, other in zip(cells.levels, by_label, strict=True):
        if level != other:
            warn_of_two_meanings(column.name, level, names[level], other)
            break
    return cells


def warn_of_two_meanings(name: str, code: str, label: str, other: str) -> None:
    warn(
        "code-or-label",
        f"In '{name}', {code} was taken as the code that is labelled '{label}'. It is also the "
        f"label of the code {other}. If that is what you mean, give codes.",
    )
