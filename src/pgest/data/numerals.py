"""Numbers as people write them. The patterns suit both Python's and Arrow's regular expressions."""

import re
from collections.abc import Iterable

_SPACES = " '\u2019\u00a0\u202f\u2009"


def _grammar(decimal: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[-+\u2212]?{digits}(?:[eE][-+]?[0-9]+)?".replace("\\u2212", "\u2212")


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
"""A number, by its decimal mark. 1,234 fits both."""
GROUPING = {".": f"[,{_SPACES}]", ",": f"[.{_SPACES}]"}
ANY = f"(?:{GRAMMARS['.']}|{GRAMMARS[',']})"
WITH_UNIT = rf"(?:[-$€£¥]+ ?{ANY}|{ANY} ?[%$€£¥])"

_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def is_plain(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell))


def likely_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most of the telling cells have, if there are any."""
    point, comma = map(re.compile, GRAMMARS.values())
    votes = sum(bool(point.fullmatch(cell)) - bool(comma.fullmatch(cell)) for cell in cells)
    return None if votes == 0 else "." if votes > 0 else ","
