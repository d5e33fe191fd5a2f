"""A user's text, made safe to show."""

import re

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


def visible(text: str) -> str:
    """Spell out the characters that would steer a terminal or break an SVG file."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
