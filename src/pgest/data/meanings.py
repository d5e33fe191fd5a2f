"""What the name of a level says: that it is the treated arm, the other, or no answer."""

import re
from collections.abc import Sequence

_UNTREATED = re.compile(
    r"(no|not|non|un|never|without)[-_ ]?(treat|expos|vacc|drug|interv|therap|medic).*"
    r"|(no|not|without|never|off)([ ,(].*)?|non\b.*|none|false"
    r"|.*\b(controls?|ctrl|placebo|pbo|sham|usual|standard|soc|tau|comparison"
    r"|wait(ing)?[- ]?list)\b.*"
)
_TREATED = re.compile(
    r"(yes|on)([ ,(].*)?|true"
    r"|.*\b(treated|treatment|active|intervention|exposed|experimental|verum|vaccinated)\b.*"
)
_ADDED = re.compile(r"\+|\bplus\b")  # to usual care, or to a placebo of something else
_NO_ANSWER = re.compile(
    r".*\b(refus\w*|declined|missing|unknown|don.?t know|do not know|dk|not sure|skip\w*|inap\w*"
    r"|no (answer|response|data)|n/a|prefer not.*"
    r"|not (applicable|available|asked|answered|ascertained|recorded|reported|stated|done|known"
    r"|measured))\b.*"
)


def says_treated(label: str) -> bool | None:
    """None if the label does not say."""
    words = _words(label)
    if says_no_answer(words) or _ADDED.search(words):
        return None
    if _UNTREATED.fullmatch(words):
        return False
    return True if _TREATED.fullmatch(words) else None


def treated_of(labels: Sequence[str]) -> int | None:
    """Which of two arms is the treated one, if one's label says so or says that it is not."""
    words = [_words(label) for label in labels]
    for j in (0, 1):
        if re.fullmatch(f"(un|non|not)[- ]?{re.escape(words[j])}", words[1 - j]):
            return j
    first, second = map(says_treated, labels)
    if first is True and second is None and _ADDED.search(words[1]):
        return None  # both are treated, and the second with more
    if first == second:
        return None
    return int(second is True or first is False)


def _words(label: str) -> str:
    """Without the code that Stata's numlabel puts first, as in "0. Yes"."""
    return re.sub(r"^[\[(]?[0-9]+ ?[.:=)\]-] +", "", label.casefold().replace("_", " ").strip())


def says_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.fullmatch(label.casefold()))
