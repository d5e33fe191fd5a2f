"""What the name of a level says: that it is the treated arm, the other, or no answer."""

import re
from collections.abc import Sequence

_UNTREATED = re.compile(
    r"(no|not|non|un|never|without)[-_ ]?(treat|expos|vacc|drug|interv|therap|medic).*"
    r"|(no|not|non|without|never)\b.*|none|false|off"
    r"|.*\b(controls?|ctrl|placebo|pbo|sham|usual|standard|soc|tau|comparison"
    r"|wait(ing)?[- ]?list)\b.*"
)
_TREATED = re.compile(
    r"yes|true|on|.*\b(treated|treatment|active|intervention|drug|exposed|experimental|verum"
    r"|vaccine|vaccinated)\b.*"
)
_NO_ANSWER = re.compile(
    r".*\b(refus\w*|declined|missing|unknown|don.?t know|do not know|dk|not sure|skip\w*|inap\w*"
    r"|no (answer|response|data)|n/a|prefer not.*"
    r"|not (applicable|available|asked|answered|ascertained|recorded|reported|stated|done|known"
    r"|measured))\b.*"
)


def says_treated(label: str) -> bool | None:
    """None if the label does not say."""
    words = label.casefold().replace("_", " ").strip()
    if says_no_answer(words):
        return None
    if _UNTREATED.fullmatch(words):
        return False
    return True if _TREATED.fullmatch(words) else None


def treated_of(labels: Sequence[str]) -> int | None:
    """Which of two arms is the treated one, if one's label says so or says that it is not."""
    first, second = map(says_treated, labels)
    if first == second:
        return None
    return int(second is True or first is False)


def says_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.fullmatch(label.casefold()))
