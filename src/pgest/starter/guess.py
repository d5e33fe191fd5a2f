"""Which column plays which role. A role is left out where nothing speaks for any."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from pgest.data.files.source import folded
from pgest.data.files.wide_names import at_same_visits, find_wide, stem
from pgest.data.ids import FEWEST_SUBJECTS, names_an_id, names_subjects, spelled_out
from pgest.data.meanings import treated_of
from pgest.starter.survey import Survey

Columns = Mapping[str, Survey]
_PERIODS = "time|visit|wave|year|month|week|day|date|occasion|period|quarter|round|session|event"
NAMES = {
    "time": rf"t|{_PERIODS}|redcap_event_name|avisitn?|ady|adt|visitnum|yr|qtr|time_?(point|stamp)"
    rf"|datetime|decision_?(point|index)|({_PERIODS})s?[ _.]?(n|no|nr|num|number|name|index|date)?"
    rf"|.*[ _.]({_PERIODS})",
    "treatment": r"a|arm|trt.*|tx|treat.*|exposed|exposure|intervention|drug|therapy|allocation"
    r"|actarm|rand(omi[sz](ed|ation))?[ _.]?(arm|group)?|.*[ _.](arm|trt|treat[a-z]*)|prompt(ed)?",
    "outcome": r"y|outcome.*|.*[ _.]outcome|response|aval|endpoint",
    "event": r"death|dead|died|event|status",
    "availability": r"(is[ _.]?)?(avail|eligib).*",
    "propensity": r"p|pi|ps|p_?score|.*prob.*|propensity.*|p[ _.](a|t|trt|treat.*|rand.*)",
}
MOST_ARMS = 6
MANY_SUBJECTS = 10  # for a column to pass for the id by its values alone


def is_named(role: str, name: str) -> bool:
    return bool(re.fullmatch(NAMES[role], spelled_out(name), re.IGNORECASE))


def guess_roles(
    columns: Columns, given: Mapping[str, str], by_visit: Collection[str]
) -> dict[str, str]:
    """`by_visit` are the columns of a wide panel, where being the only one of a kind tells."""
    roles = dict(given) | find_subjects(columns, given)

    def free() -> dict[str, Survey]:
        return {n: c for n, c in columns.items() if n not in roles.values() and c.distinct > 1}

    arms = {name: c for name, c in free().items() if 2 <= len(c.levels) <= MOST_ARMS}
    two = [name for name, column in arms.items() if len(column.levels) == 2]
    guesses = [name for name in two if is_named("treatment", name)]
    guesses += [name for name in two if _labels_say_treatment(arms[name])]
    guesses += [name for name in arms if is_named("treatment", name)]
    guesses += _if_alone([n for n in two if n in by_visit and not is_named("outcome", n)])
    if guesses:
        roles.setdefault("treatment", guesses[0])
    numbers = {n: c for n, c in free().items() if c.kind == "numbers" and not c.is_labelled}
    guesses = [name for name in numbers if is_named("outcome", name)]
    guesses += _if_alone([name for name in numbers if name in by_visit])
    guesses += _if_alone(
        [n for n, c in numbers.items() if c.distinct == 2 and is_named("event", n)]
    )
    if guesses:
        roles.setdefault("outcome", guesses[0])
    if (treatment := columns.get(roles.get("treatment", ""))) and treatment.numbers is not None:
        named = (name for name in free() if is_named("availability", name))
        if found := [name for name in named if _is_availability(columns[name], treatment)]:
            roles["availability"] = found[0]
            available = columns[found[0]].numbers == 1
            treatment = replace(treatment, codes=np.where(available, treatment.codes, -1))
        named = (name for name in columns if is_named("propensity", name))
        if found := [name for name in named if _is_probability(columns[name], treatment)]:
            roles["propensity"] = found[0]
    return roles


def find_subjects(columns: Columns, given: Mapping[str, str]) -> dict[str, str]:
    """The id repeats, and is unique with the time. Their names choose among such pairs."""
    free = {n: c for n, c in columns.items() if n not in given.values() and c.distinct > 1}
    repeating = [n for n, c in free.items() if c.is_whole and c.kind != "dates" and _repeats(c)]
    ids = [name for name in repeating if names_subjects(name)]
    unique = [name for name in free if names_subjects(name) and name not in repeating]
    others = [n for n in repeating if free[n].distinct >= MANY_SUBJECTS and not is_named("time", n)]
    others.sort(key=lambda name: (not names_an_id(name), free[name].distinct))
    times = [name for name in free if is_named("time", name)]
    times.sort(key=lambda name: not free[name].is_time)
    if "id" in given:
        ids, others, unique = [given["id"]], [], []
    if "time" in given:
        times = [given["time"]]
    for subject in ids + others:
        for time in times:
            if subject != time and _is_key(columns[subject], columns[time]):
                return {"id": subject, "time": time}
    for subject in ids:
        if counters := [
            n for n in free if n != subject and _counts_visits(free[n], columns[subject])
        ]:
            return {"id": subject, "time": given.get("time", counters[0])}
    if ids and columns[ids[0]].distinct >= FEWEST_SUBJECTS:
        # The pair is not unique, which the fit will say; a time left out would hide that.
        return {"id": ids[0]} | ({"time": times[0]} if times and _repeats(columns[ids[0]]) else {})
    return {"id": unique[0]} if unique else {}


def guess_wide(columns: Columns, given: Mapping[str, str]) -> dict[str, str]:
    """`data.wide`, if the outcome seems to be there once for each visit."""
    found, outcome = find_wide(list(columns)), given.get("outcome")
    if outcome:
        named = [pattern for pattern in found if folded(stem(pattern)) == folded(outcome)]
        return at_same_visits(found, named[0]) if named else {}
    in_pattern = {column for own in found.values() for column in own.values()}
    if any(is_named("outcome", name) for name in columns if name not in in_pattern):
        return {}
    named = [pattern for pattern in found if is_named("outcome", stem(pattern))]
    named += [p for p in found if is_named("treatment", stem(p))]
    # A lone letter with numbers, as x1 and x2, is the usual name for different covariates.
    named += sorted((p for p in found if len(stem(p)) > 1), key=lambda p: -len(found[p]))
    return at_same_visits(found, named[0]) if named else {}


def determines(first: Survey, second: Survey) -> bool:
    """Whether each value of the first goes with one value of the second."""
    if len(first.codes) != len(second.codes):
        return False
    seen = ~first.missing & ~second.missing
    return bool(seen.any()) and _count_pairs(first, second) == len(np.unique(first.codes[seen]))


def _count_pairs(first: Survey, second: Survey) -> int:
    seen = ~first.missing & ~second.missing
    return len(np.unique((first.codes * (second.codes.max() + 1) + second.codes)[seen]))


def _repeats(column: Survey) -> bool:
    return bool(column.distinct < (~column.missing).sum())


def _is_key(subject: Survey, time: Survey) -> bool:
    """Unique together, though the time takes few enough values for that to be no accident."""
    rows = int((~subject.missing & ~time.missing).sum())
    is_telling = time.distinct <= rows / 2 or _is_grouped(subject)
    return _count_pairs(subject, time) == rows and is_telling and _repeats(subject)


def _is_grouped(subject: Survey) -> bool:
    return bool(np.count_nonzero(np.diff(subject.codes)) < subject.distinct + subject.missing.sum())


def _counts_visits(column: Survey, subject: Survey) -> bool:
    """Whether it rises within each subject, through few whole numbers."""
    if column.numbers is None or not column.is_whole or column.distinct > len(column.codes) / 4:
        return False
    order = np.argsort(subject.codes, kind="stable")
    same = np.diff(subject.codes[order]) == 0
    return bool(same.any() and (np.diff(column.numbers[order])[same] > 0).all())


def _labels_say_treatment(column: Survey) -> bool:
    """Yes and no name the levels of anything."""
    names = list(column.levels.values())
    specific = r".*(treat|placebo|control|intervention|usual care|sham).*"
    return treated_of(names) is not None and any(re.fullmatch(specific, n, re.I) for n in names)


def _if_alone(names: list[str]) -> list[str]:
    return names if len(names) == 1 else []


def _is_availability(column: Survey, treatment: Survey) -> bool:
    if column.numbers is None or not np.isin(column.numbers[~column.missing], (0, 1)).all():
        return False
    assert treatment.numbers is not None
    return not (treatment.numbers[column.numbers == 0] > 0).any()


def _is_probability(column: Survey, treatment: Survey) -> bool:
    """It lies between 0 and 1, and its mean is near the share that is treated."""
    if column.numbers is None or treatment.numbers is None:
        return False
    p = column.numbers
    open_rows = (p > 0) & (p < 1) & ~treatment.missing
    if not open_rows.any() or ((p < 0) | (p > 1)).any():
        return False
    surprise = (treatment.numbers - p)[open_rows].sum()
    return bool(abs(surprise) < 4 * np.sqrt((p * (1 - p))[open_rows].sum()))
