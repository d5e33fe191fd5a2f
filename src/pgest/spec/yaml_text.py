"""YAML in which every scalar is text, so that `no`, `010` and `2020` can name columns.

The spec's own types then say what is a number. Tags are refused, so nothing is ever constructed.
"""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml

from pgest import limits
from pgest.errors import InputError

NULLS = ("", "~", "null", "Null", "NULL")
MOST_VALUES = 200_000  # aliases can multiply a small file
_CURLY = str.maketrans({"\u201c": '"', "\u201d": '"', "\u00a0": " "})


def read_yaml(path: Path, what: str) -> Any:
    try:
        with path.open("rb") as stream:
            data = stream.read(limits.SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(f"The {what} '{path}' cannot be read: {why}.", "Check its path.") from None
    if len(data) > limits.SPEC_BYTES:
        raise InputError(f"'{path}' is too large to be a {what}.", "Name the YAML file.")
    return parse_yaml(_decode(data, path), str(path))


def parse_yaml(text: str, where: str) -> Any:
    text = re.sub(r"(?m)^[ \t]+", lambda m: m[0].expandtabs(4), text.translate(_CURLY))
    text = re.sub(r"(?m)(?<=:)\t+|\t+(?=#|\r?$)", " ", text)
    try:
        node = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        raise InputError(
            f"{where} is not valid YAML, at line {mark.line + 1 if mark else 1}: {error.problem}.",
            "Write key: value, indent with spaces, and put quotes around text that has : # [ { * "
            "or `. In a path, use / or single quotes.",
        ) from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise InputError(f"{where} is not a YAML text.", "Save it as plain text.") from None
    return None if node is None else _Builder(where).build(node, 0)


def _decode(data: bytes, path: Path) -> str:
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    unmarked = {b"\0" in data[:1]: "utf-16-be", b"\0" in data[1:2]: "utf-16-le"}.get(True)
    for encoding in ["utf-16"] if marked else [unmarked] if unmarked else ["utf-8-sig", "cp1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise InputError(f"'{path}' is not text in a known encoding.", "Save it as UTF-8.")


class _Builder:
    def __init__(self, where: str) -> None:
        self.where, self.count = where, 0

    def build(self, node: Any, depth: int) -> Any:
        self.count += 1
        if depth > limits.SPEC_DEPTH or self.count > MOST_VALUES:
            raise self.error(node, "is nested too deeply, or is too long", "Simplify it.")
        if node.tag.rpartition(":")[2] not in ("str", "seq", "map"):
            raise self.error(node, f"has the tag {node.tag}", "Put quotes around a leading !.")
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in NULLS else node.value
        if isinstance(node, yaml.SequenceNode):
            items = [self.build(item, depth + 1) for item in node.value]
            return _rejoin(items, node.value) if node.flow_style else items
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "has a key that is not text", "Write key: value.")
            if key.value in own:
                raise self.error(key, f"repeats the key '{key.value}'", "Keep one of the two.")
            built = self.build(value, depth + 1)
            if key.value == "<<" and isinstance(built, dict):
                merged |= built
            else:
                own[key.value] = built
        return merged | own

    def error(self, node: Any, problem: str, remedy: str) -> InputError:
        return InputError(f"{self.where} {problem}, at line {node.start_mark.line + 1}.", remedy)


def _rejoin(items: list[Any], nodes: list[Any]) -> list[Any]:
    """YAML cuts [lag(x, 2)] at the comma, which nobody means."""
    joined: list[Any] = []
    is_open = False
    for item, node in zip(items, nodes, strict=True):
        if is_open and isinstance(item, str):
            joined[-1] += f", {node.style or ''}{item}{node.style or ''}"
        else:
            joined.append(item)
        last = joined[-1]
        plain = isinstance(last, str) and (is_open or node.style is None)
        is_open = plain and last.count("(") > last.count(")")
    return joined


def quoted(text: str) -> str:
    """As YAML that reads back as this text, in a list or a mapping on one line too."""
    if re.fullmatch(r"[A-Za-z_][\w./()-]*", text) and text.lower() not in ("null", "true", "false"):
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())
