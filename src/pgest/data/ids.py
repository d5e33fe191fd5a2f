"""Columns that may tell subjects apart, judged by their names."""

import re

import numpy as np

from pgest.caveats import warn
from pgest.data.column import read_columns
from pgest.data.files import Source
from pgest.errors import InputError
from pgest.spec.yaml_text import quoted

_WHO = (
    "u?subj(ect)?|patient|pat|pt|person|pers|participant|part|user|record|study|resp(ondent)?"
    "|indiv(idual)?|case|child|student|member|client|customer|animal|mouse|worker|employee|p|s|u"
)
_NUMBER = "id|no|nr|num|number|code|key|uuid|guid|identifier"
_SUBJECT = re.compile(
    rf"({_WHO})[ _.]?({_NUMBER})|id[ _.]?({_WHO}|{_NUMBER})|id|nr|seqn|mrn|eid|uuid|guid|ssn|pidp"
    r"|u?subj(ect)?|patient|person|participant|user|respondent|individual",
    re.I,
)
_ANY = re.compile(
    rf"(?i:.*[ _.]({_NUMBER})|id[ _.].*|(site|visit|row|hh|house\w*|fam\w*)id)|.*[a-z]I[dD]"
)
FEWEST_SUBJECTS = 5
MOST_ROWS_EACH = 30
ID_REMEDY = "Remove it. To adjust for groups of subjects, use a column that names the group."


def spelled_out(name: str) -> str:
    """'Study No.' as 'Study No', and 'Visit #' as 'Visit no'."""
    return re.sub(r" ?#$", " no", name.rstrip(".: "))


def names_subjects(name: str) -> bool:
    return bool(_SUBJECT.fullmatch(spelled_out(name)))


def names_an_id(name: str) -> bool:
    """Of subjects, or of anything else, such as visits or sites."""
    return names_subjects(name) or bool(_ANY.fullmatch(spelled_out(name)))


def seems_an_id(source: Source, name: str) -> bool:
    """By its name, unless its values are as few as those of yes and no, or of pooled studies."""
    if not names_subjects(name):
        return False
    rows, distinct = _count_ids(source, name)
    return distinct >= max(FEWEST_SUBJECTS, rows / MOST_ROWS_EACH)


def _count_ids(source: Source, name: str) -> tuple[int, int]:
    """The rows that have a value, and the distinct values."""
    try:
        ids = next(read_columns(source, [name], [name])).ids()
    except InputError:
        return 0, 0  # a column that is only suspected never blocks a file
    return int((ids >= 0).sum()), len(np.unique(ids[ids >= 0]))


def warn_of_unused_id(source: Source) -> None:
    """For a spec with no id, which takes each row for a subject."""
    names = [name for name in source.columns if names_subjects(name)]
    for name in (name for name in names if source.columns.count(name) == 1):
        rows, subjects = _count_ids(source, name)
        if FEWEST_SUBJECTS <= subjects < rows:
            warn(
                "id-not-set",
                f"The spec has no id, so each row counts as a subject. But '{name}' has "
                f"{subjects:,} values in {rows:,} rows, so the intervals may be wrong. If it tells "
                f"subjects apart, add id: {quoted(name)}.",
            )
            return
