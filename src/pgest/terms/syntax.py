"""The grammar of terms: text to a tree, and back. Nothing here runs a user's text."""

import re
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from pgest import limits
from pgest.errors import InputError

Kind = Literal[
    "column", "number", "text", "constant", "call", "keyword", "list", "group", "sign", "chain"
]


class Node(NamedTuple):
    """`text` is a name, a literal or a sign. A chain has one operator between each two parts."""

    kind: Kind
    text: str = ""
    parts: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()


COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
QUOTING = "Put a column's name in `backticks` if it has spaces or signs, or starts with a digit."
_PRECEDENCE = (("|",), ("&",), COMPARISONS, ("+", "-"), ("*", "/"), (":",))
_CONSTANTS = ("None", "True", "False")
_NAME = re.compile(r"\.?[^\W\d][\w.]*")
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_NAME.pattern})
    |(?P<quoted>`(?:[^`]|``)+`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|[=!<>]=|\S))""",
    re.VERBOSE,
)


def parse(text: str) -> Node:
    """The tree of one entry of a list of terms."""
    parser = _Parser(text)
    node = parser.chain()
    parser.expect("")
    return node


def show(node: Node) -> str:
    """Text with normal spacing, which parses to the same tree."""
    parts = [show(part) for part in node.parts]
    match node.kind:
        case "column" if node.text in _CONSTANTS or not _NAME.fullmatch(node.text):
            return "`" + node.text.replace("`", "``") + "`"
        case "text":
            return f"'{node.text}'" if '"' in node.text else f'"{node.text}"'
        case "call" | "group":
            return f"{node.text}({', '.join(parts)})"
        case "keyword":
            return f"{node.text}={parts[0]}"
        case "list":
            return f"[{', '.join(parts)}]"
        case "chain":
            joints = [op if op in ("**", ":") else f" {op} " for op in node.operators]
            return "".join(a + b for a, b in zip(parts, [*joints, ""], strict=True))
    return node.text + "".join(parts)


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    yield node
    for part in node.parts:
        yield from walk(part)


def term_error(term: str, problem: str, remedy: str) -> InputError:
    shown = term if len(term) <= 80 else term[:77] + "..."
    return InputError(f"The term '{shown}' {problem}.", remedy)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        matches = _TOKEN.finditer(text.strip())
        self.tokens = ((m.lastgroup or "", m.group().lstrip()) for m in matches)
        self.kind, self.word = next(self.tokens, ("", ""))
        self.depth = 0

    def advance(self) -> str:
        word = self.word
        self.kind, self.word = next(self.tokens, ("", ""))
        return word

    def expect(self, word: str) -> None:
        if self.word != word:
            raise self.unexpected()
        self.advance()

    def chain(self, level: int = 0) -> Node:
        if level == len(_PRECEDENCE):
            return self.power()
        parts, operators = [self.chain(level + 1)], []
        while self.word in _PRECEDENCE[level]:
            operators.append(self.advance())
            parts.append(self.chain(level + 1))
        return Node("chain", "", tuple(parts), tuple(operators)) if operators else parts[0]

    def power(self) -> Node:
        if self.word in ("+", "-"):
            return Node("sign", self.advance(), (self.nested(self.power),))
        base = self.atom()
        if self.word != "**":
            return base
        self.advance()
        return Node("chain", "", (base, self.nested(self.power)), ("**",))

    def atom(self) -> Node:
        match self.kind, self.word:
            case "number", _:
                return Node("number", self.advance())
            case "text", _:
                return Node("text", self.advance()[1:-1])
            case "quoted", _:
                return Node("column", self.advance()[1:-1].replace("``", "`"))
            case "name", _:
                name = self.advance()
                if self.word == "(":
                    return Node("call", name, self.items(")"))
                return Node("constant" if name in _CONSTANTS else "column", name)
            case _, "[":
                return Node("list", "", self.items("]"))
            case _, "(":
                self.advance()
                inner = self.nested(self.chain)
                self.expect(")")
                return Node("group", "", (inner,))
        raise self.unexpected()

    def items(self, closing: str) -> tuple[Node, ...]:
        self.advance()
        items: list[Node] = []
        while self.word != closing:
            if items:
                self.expect(",")
            item = self.nested(self.chain)
            if self.word == "=" and item.kind == "column" and closing == ")":
                self.advance()
                item = Node("keyword", item.text, (self.nested(self.chain),))
            items.append(item)
        self.advance()
        return tuple(items)

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > limits.TERM_DEPTH:
            raise term_error(
                self.text,
                f"is nested more than {limits.TERM_DEPTH} deep",
                "Compute it as a column of the data.",
            )
        node = rule()
        self.depth -= 1
        return node

    def unexpected(self) -> InputError:
        if self.word == "^":
            return term_error(self.text, "uses ^", "Write a power as I(x**2), or use poly(x, 2).")
        if self.word in ("`", '"', "'"):
            return term_error(self.text, f"has an unmatched {self.word}", "Close the quotation.")
        if not self.word:
            return term_error(
                self.text,
                "is incomplete",
                "Complete it. Inside YAML's [...], a term that has a comma needs quotes around "
                "it, as in [age, 'poly(age, 2)'].",
            )
        return term_error(
            self.text,
            f"is not a column, and cannot be read as a formula at '{self.word[:40]}'",
            "Write == to compare." if self.word == "=" else QUOTING,
        )
