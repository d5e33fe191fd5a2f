"""Visits that have names, such as Baseline and Week 10. They are ordered only where those say."""

import re
from collections.abc import Sequence
from typing import NamedTuple

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_UNITS = {
    "hour": "h|hrs?|hours?",
    "day": "d|days?",
    "week": "w|wks?|weeks?",
    "month": "m|mos?|mths?|months?",
    "year": "y|yrs?|years?",
}
_SCREENING = re.compile(r"(pre ?)?screen(ing)?( visit)?")
_BASELINE = re.compile(
    r"(bl|base|base ?line|pre|pre ?(test|treatment|op)|before|enroll?ment|entry|intake|"
    r"randomi[sz]ation)( visit)?"
)
_LATER = re.compile(r"post( ?\w+)?|after|follow ?up|fu|end( ?line| of \w+)?|final( visit)?")
_FILLERS = re.compile(r"\b(visit|follow ?up|fu|assessment|survey)\b")
_NUMBER = re.compile(r"(?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?")


class Visits(NamedTuple):
    """`labels` from first to last, and the time of each, in `unit`."""

    labels: tuple[str, ...]
    times: tuple[float, ...]
    unit: str = "visit"


def visit_key(label: str) -> str:
    """Without its case, its punctuation, or the arm that REDCap adds to an event's name."""
    text = re.sub(r"_arm_[0-9]+$| \(arm [0-9]+(:.*)?\)$", "", label.strip().casefold())
    text = re.sub(r"(?<=\S)-|_|[,:()]|\.(?![0-9])|(?<![0-9])\.", " ", text)
    text = re.sub(r"(?<=[^\W\d])(?=[0-9])|(?<=[0-9])(?=[^\W\d])", " ", text)
    return " ".join(text.replace("minus ", "-").split())


def has_place(label: str) -> bool:
    """Whether the name alone puts the visit somewhere, by a number or as a first visit."""
    key = visit_key(label)
    return bool(_NUMBER.search(key) or _BASELINE.fullmatch(key) or _SCREENING.fullmatch(key))


def in_given_order(labels: Sequence[str]) -> Visits:
    """With their own times, if their names give the same order; otherwise 1, 2, 3 and so on."""
    found = decide_order(labels)
    if found and list(map(visit_key, found.labels)) == list(map(visit_key, labels)):
        return found._replace(labels=tuple(labels))
    return _numbered(labels)


def decide_order(labels: Sequence[str]) -> Visits | None:
    """None unless the names leave one order. Names of one visit in several arms count once."""
    if _hyphen_may_be_minus(labels):
        return None
    by_key = {visit_key(label): label for label in reversed(labels)}
    screening = [key for key in by_key if _SCREENING.fullmatch(key)]
    baseline = [key for key in by_key if _BASELINE.fullmatch(key)]
    others = [key for key in by_key if key not in screening + baseline]
    if len(screening) > 1 or len(baseline) > 1:
        return None
    first = screening + baseline
    if not others or (len(others) == 1 and (not first or _LATER.fullmatch(others[0]))):
        return _numbered([by_key[key] for key in first + others])
    places, unit = _timed(others) or _counted(others) or ({}, "")
    if len(set(places.values())) < len(others):
        return None
    if baseline and min(places.values())[0] <= 0 and (screening or unit == "visit"):
        return None
    places |= dict.fromkeys(baseline, (0.0,))
    if len(set(places.values())) < len(places):
        return None  # Baseline and Week 0
    ordered = sorted(places, key=places.__getitem__)
    names = tuple(by_key[key] for key in screening + ordered)
    if screening or unit == "visit":
        return _numbered(names)
    return Visits(names, tuple(places[key][0] for key in ordered), unit)


def _hyphen_may_be_minus(labels: Sequence[str]) -> bool:
    """It may in D-7, and in Day-7 beside Day 3. In Week-4 and Week-8 it only joins."""
    numbered = [label.strip() for label in labels if re.search("[0-9]", label)]
    joined = [label for label in numbered if re.search(r"[^\W\d]-[0-9]", label)]
    is_letter = any(re.match(r"[dhjmtw]-[0-9]", label, re.IGNORECASE) for label in joined)
    return is_letter or 0 < len(joined) < len(numbered)


Places = tuple[dict[str, tuple[float, ...]], str]


def _timed(keys: Sequence[str]) -> Places | None:
    """Each has a number and a unit of time. They are put in the shortest unit that occurs."""
    found = {}
    for key in keys:
        numbers = _NUMBER.findall(key)
        rest = _FILLERS.sub("", _NUMBER.sub("", key)).strip()
        units = [unit for unit, names in _UNITS.items() if re.fullmatch(names, rest)]
        if len(numbers) != 1 or not units:
            return None
        found[key] = float(numbers[0]), units[0]
    days = {key: n * DAYS[unit] for key, (n, unit) in found.items()}
    later = [days[key] for key in keys if re.search(r"\b(follow ?up|fu)\b", key)]
    if later and sorted(days.values())[-len(later) :] != sorted(later):
        return None  # Follow-up Week 4 beside Week 8 is on a clock of its own
    least = min((unit for _, unit in found.values()), key=DAYS.__getitem__)
    return {key: (n / DAYS[least],) for key, n in days.items()}, least


def _counted(keys: Sequence[str]) -> Places | None:
    """They are alike but for their numbers, as Visit 2 or Cycle 1 Day 8."""
    forms = {_NUMBER.sub("#", key) for key in keys}
    form = forms.pop()
    if forms or "#" not in form or re.search(r"\b(pre|before|prior|ago)\b", form):
        return None
    if form.count("#") > 1 and not re.fullmatch(r"(cycle|c|period|p|year|week) # \w+ #", form):
        return None  # which number counts most is not known
    return {key: tuple(map(float, _NUMBER.findall(key))) for key in keys}, "visit"


def _numbered(labels: Sequence[str]) -> Visits:
    return Visits(tuple(labels), tuple(float(j + 1) for j in range(len(labels))))
