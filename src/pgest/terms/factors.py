"""What a factor means: the variable that it is made of, and the basis that expands it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pgest import limits
from pgest.errors import InputError, suggest
from pgest.terms.evaluate import FUNCTIONS
from pgest.terms.syntax import COMPARISONS, QUOTING, Node, show, term_error, walk

Resolve = Callable[[str], str]

_BASES = {
    "C": ("ref",),
    "center": (),
    "scale": (),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    "ns": ("df", "knots"),
    "cr": ("df", "knots"),
}
_INNER = {"I": (), "lag": ("k", "fill")} | dict.fromkeys(FUNCTIONS, ())
_PARAMETERS: dict[str, tuple[str, ...]] = {**_BASES, **_INNER}
_LARGEST = {"k": 10**6, "degree": 20, "df": limits.CATEGORY_LEVELS}


@dataclass(frozen=True)
class Factor:
    """One factor as written. Two spellings of the same factor are equal.

    `variable` is the normal form of `expression`, and its key in a panel. `basis` is the outermost
    function, or "" for none.
    """

    name: str = field(compare=False)
    expression: Node = field(compare=False)
    variable: str
    basis: str = ""
    options: tuple[tuple[str, Any], ...] = ()


def column_factor(name: str, column: str) -> Factor:
    node = Node("column", column)
    return Factor("`Intercept`" if name == "Intercept" else name, node, show(node))


def read_factor(node: Node, resolve: Resolve) -> Factor:
    """Check a factor's functions and arguments. `resolve` gives a column's name in the file."""
    name = show(node)
    if node.kind == "column":
        return column_factor(name, resolve(node.text))
    if len(name) > limits.TERM_CHARACTERS:
        raise term_error(
            name,
            f"has more than {limits.TERM_CHARACTERS:,} characters",
            "Compute it as a column of the data.",
        )
    reader = _Reader(name, resolve)
    basis, options = "", dict[str, Any]()
    if node.text in _BASES:
        basis = "ns" if node.text == "cr" else node.text
        node, options = reader.arguments(node)
        reader.check_basis(basis, options)
    expression = reader.expression(node)
    if not columns_of(expression):
        raise reader.error("uses no column", f"Remove it. {QUOTING}")
    return Factor(name, expression, show(expression), basis, tuple(sorted(options.items())))


def columns_of(node: Node, *, lagged: bool = True) -> list[str]:
    """The columns in an expression; with `lagged=False`, those outside every lag()."""
    if node.kind == "column":
        return [node.text]
    if node.kind == "call" and node.text == "lag" and not lagged:
        return []
    return [column for part in node.parts for column in columns_of(part, lagged=lagged)]


def bare_column(node: Node) -> str | None:
    """The column whose values an expression has unchanged, now or at an earlier visit."""
    while node.kind == "call" and node.text == "lag":
        node = node.parts[0]
    return node.text if node.kind == "column" else None


def has_lag(node: Node) -> bool:
    return any(part.kind == "call" and part.text == "lag" for part in walk(node))


@dataclass(frozen=True)
class _Reader:
    term: str
    resolve: Resolve

    def error(self, problem: str, remedy: str) -> InputError:
        return term_error(self.term, problem, remedy)

    def expression(self, node: Node) -> Node:
        """The normal form: the file's column names, and lags as lag(x, k[, fill])."""
        match node.kind:
            case "column":
                return Node("column", self.resolve(node.text))
            case "call":
                return self.call(node)
            case "number" | "text":
                return _literal_node(self.literal(node))
            case "constant" if node.text != "None":
                return _literal_node(self.literal(node))
            case "constant" | "list" | "keyword":
                raise self.error(f"cannot compute with {show(node)[:40]}", "Remove it.")
        if ":" in node.operators:
            raise self.error("has : inside a function", "Multiply with * there, as in I(a * b).")
        if len(node.operators) > 1 and node.operators[0] in COMPARISONS:
            raise self.error("chains comparisons", "Join them with &, as in I(1 < x & x < 2).")
        return node._replace(parts=tuple(map(self.expression, node.parts)))

    def call(self, node: Node) -> Node:
        name = node.text.removeprefix("np.").removeprefix("numpy.")
        if node.text in _BASES:
            raise self.error(
                f"has {name}() inside another function",
                f"Put {name}() outermost, as in {name}(lag(x)), or compute a column of the data.",
            )
        if name not in _INNER:
            hint = " Did you mean 'C'?" if "factor" in name else suggest(name, _PARAMETERS)
            raise self.error(
                f"calls the unknown function {node.text[:40]}()",
                f"The functions are {', '.join(_PARAMETERS)}.{hint}",
            )
        operand, options = self.arguments(node._replace(text=name))
        parts = [self.expression(operand)]
        if name == "lag":
            if not columns_of(parts[0]):
                raise self.error("lags no column", QUOTING)
            parts.append(Node("number", str(options.get("k", 1))))
            if "fill" in options:
                parts.append(_literal_node(options["fill"]))
        return Node("call", name, tuple(parts))

    def arguments(self, call: Node) -> tuple[Node, dict[str, Any]]:
        """A call's operand, and its other arguments by name. None stands for the default."""
        names = _PARAMETERS[call.text]
        usage = f"Write {call.text}({', '.join(['x', *(f'{name}=...' for name in names)])})."
        if not call.parts or call.parts[0].kind == "keyword":
            raise self.error(f"gives {call.text}() no column", usage)
        given: dict[str, Node] = {}
        for position, part in enumerate(call.parts[1:]):
            name = names[position] if position < len(names) else ""
            name, value = (part.text, part.parts[0]) if part.kind == "keyword" else (name, part)
            if name not in names or name in given:
                problem = f"gives {call.text}() the unknown or repeated argument {show(part)[:40]}"
                raise self.error(problem, usage)
            given[name] = value
        unset = Node("constant", "None")
        return call.parts[0], {k: self.option(k, v) for k, v in given.items() if v != unset}

    def option(self, name: str, node: Node) -> Any:
        if name == "knots":
            knots = [self.literal(part) for part in (node.parts if node.kind == "list" else [node])]
            if any(isinstance(knot, str) for knot in knots):
                raise self.error("has text among its knots", "Write knots=[30, 50].")
            return tuple(sorted(knots))
        value = self.literal(node)
        if name not in _LARGEST:
            return value
        if isinstance(value, str) or value % 1 or not 1 <= value <= _LARGEST[name]:
            raise self.error(
                f"has {name}={show(node)[:40]}",
                f"Give {name} as a whole number from 1 to {_LARGEST[name]:,}.",
            )
        return int(value)

    def literal(self, node: Node) -> float | str:
        if node.kind == "text":
            return node.text
        if node.kind == "constant" and node.text != "None":
            return float(node.text == "True")
        number = node.parts[0] if node.kind == "sign" else node
        if number.kind != "number" or not math.isfinite(float(number.text)):
            raise self.error(
                f"has {show(node)[:40]} where a plain value belongs",
                'Give a finite number, or text in "quotes".',
            )
        return float(show(node))

    def check_basis(self, basis: str, options: Mapping[str, Any]) -> None:
        if basis == "poly" and "degree" not in options:
            raise self.error("has no degree", "Write poly(x, 2).")
        if basis in ("bs", "ns") and ("df" in options) == ("knots" in options):
            raise self.error("needs exactly one of df and knots", f"Write {basis}(x, df=4).")
        degree = options.get("degree", 3)
        if basis == "bs" and options.get("df", degree) < degree:
            raise self.error(f"has df below its degree, {degree}", "Raise df, or lower degree.")


def _literal_node(value: float | str) -> Node:
    if isinstance(value, str):
        return Node("text", value)
    return Node("number", repr(value).removesuffix(".0"))
