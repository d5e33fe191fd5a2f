"""The names of a wide panel, which has a row for each subject and a column for each visit."""

import re
from collections.abc import Sequence

from pgest.spec.yaml_text import quoted

_WORDS = "baseline|base|bl|pre|post|fu"
_UNITS = "t|v|w|m|y|d|wk|mo|yr|wave|visit|week|month|year|day|time|fu"
_VISIT = rf"(?:(?:{_UNITS})_?)?[0-9]+|{_WORDS}"
# The visit comes last, as in y1 and sbp_w2, or first, as in w2_sbp.
_SHAPES = (
    re.compile(rf"(?P<name>.+?)(?P<mark>[_. ]+)(?P<visit>{_VISIT})", re.I),
    re.compile(r"(?P<name>.*[^\W\d_])(?P<mark>)(?P<visit>[0-9]+)"),
    re.compile(rf"(?P<visit>{_VISIT})(?P<mark>[_. ]+)(?P<name>.+)", re.I),
)
TIME = "{time}"


def find_wide(columns: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each pattern that several columns follow, such as "y_{time}": its columns, by visit."""
    found: dict[str, dict[str, str]] = {}
    for column in columns:
        if match := next(filter(None, (shape.fullmatch(column) for shape in _SHAPES)), None):
            first, stop = match.span("visit")
            found.setdefault(column[:first] + TIME + column[stop:], {})[match["visit"]] = column
    return {pattern: own for pattern, own in found.items() if len(own) > 1}


def stem(pattern: str) -> str:
    return pattern.replace(TIME, "").strip("_. ")


def at_same_visits(found: dict[str, dict[str, str]], pattern: str) -> dict[str, str]:
    """By name, the patterns that have no visit which the given `pattern` lacks, or all of its."""
    visits = set(found[pattern])
    return {stem(p): p for p, own in found.items() if set(own) <= visits or set(own) >= visits}


def wide_lines(patterns: dict[str, str]) -> str:
    pairs = (f"{quoted(name)}: {quoted(pattern)}" for name, pattern in patterns.items())
    return f"wide: {{{', '.join(pairs)}}}"


def wide_advice(name: str, columns: Sequence[str]) -> str | None:
    """What to add to a spec, if the column `name` is there once for each visit."""
    found = find_wide(columns)
    for pattern, own in found.items():
        if stem(pattern).casefold() == name.casefold():
            return (
                f"{', '.join(list(own.values())[:6])} look like a wide panel, and pgest needs one "
                "row for each visit. To read them so, write data: {path: FILE, "
                f"{wide_lines(at_same_visits(found, pattern))}}}."
            )
    return None
