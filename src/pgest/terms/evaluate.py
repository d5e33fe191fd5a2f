"""The values of expressions, over rows in subject and time order.

A number is NaN where an input is missing, and infinite where it is undefined, as log(0) is. Neither
is an error here, since the row may not be analysed; `Evaluator.trace` finds the cause later.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.errors import InputError
from pgest.terms.syntax import Node, show, term_error

FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
} | {"pos": lambda x: np.maximum(x, 0)}
_SIGNS: dict[str, Callable[..., Any]] = {"-": np.negative, "+": np.positive}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


@dataclass(frozen=True)
class Labels:
    """Text: `codes` (N,) index `levels`, and are -1 where it is missing."""

    codes: Ints
    levels: tuple[str, ...]

    def __getitem__(self, rows: Ints | Bools) -> "Labels":
        return Labels(self.codes[rows], self.levels)

    def used(self) -> list[str]:
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)
        return [self.levels[i] for i in np.flatnonzero(counts[1:])]

    def codes_in(self, levels: tuple[str, ...]) -> Ints:
        """The codes for another list of levels; -1 for a level that is not in it."""
        position = {level: i for i, level in enumerate(levels)}
        return np.array([*(position.get(level, -1) for level in self.levels), -1])[self.codes]


Values = Floats | Labels


def is_missing(values: Values) -> Bools:
    return values.codes < 0 if isinstance(values, Labels) else np.isnan(values)


class Evaluator:
    """Evaluates normal forms. Subject i has rows `starts[i]:starts[i + 1]`, at rising `steps`."""

    def __init__(self, columns: Mapping[str, Values], starts: Ints, steps: Ints) -> None:
        self.columns = columns
        self.starts = starts
        self.steps = steps
        self.compared: dict[tuple[str, str], bool] = {}  # (expression, text): does it ever occur?
        self._earlier: dict[int, Ints] = {}

    def require_compared_texts(self) -> None:
        """Refuse a comparison, in what has been evaluated, with a text that no row has."""
        for (expression, text), occurs in self.compared.items():
            if not occurs:
                raise InputError(
                    f"No row has '{text}', so {expression} is constant.",
                    "Check its spelling and case.",
                )

    def values(self, node: Node) -> Values:
        """One value per row."""
        value = self._value(node)
        assert not isinstance(value, str), "an expression has a column"
        return value

    def trace(self, node: Node, row: int) -> tuple[Node, int]:
        """The innermost part, and its row, that makes `node` missing or undefined at `row`."""
        fault = self._fault(node, row)
        source = int(self.earlier(node)[row]) if _is_lag(node) else row
        for part in node.parts if source >= 0 else ():
            if self._fault(part, source) == fault:
                return self.trace(part, source)
        return node, row

    def filled_gaps(self, node: Node) -> Bools:
        """The rows whose value rests on a `fill` for a skipped time after the subject's first."""
        filled = np.zeros(len(self.steps), dtype=bool)
        for part in node.parts:
            filled |= self.filled_gaps(part)
        if not _is_lag(node):
            return filled
        earlier = self.earlier(node)
        first = np.repeat(self.steps[self.starts[:-1]], np.diff(self.starts))
        gap = (self.steps - int(node.parts[1].text) >= first) & (len(node.parts) == 3)
        return np.where(earlier >= 0, filled[earlier], gap)

    def unreached(self, node: Node) -> Bools:
        """The rows for which a lag without a `fill` finds no earlier row."""
        unreached = np.zeros(len(self.steps), dtype=bool)
        for part in node.parts:
            unreached |= self.unreached(part)
        if not _is_lag(node):
            return unreached
        earlier = self.earlier(node)
        return np.where(earlier >= 0, unreached[earlier], len(node.parts) < 3)

    def earlier(self, lag: Node) -> Ints:
        """For each row, the same subject's row k steps before, or -1."""
        k = int(lag.parts[1].text)
        if k not in self._earlier:
            # One clock for all subjects, on which no lag reaches from one to the next.
            ticks = np.minimum(np.diff(self.steps, prepend=0), k + 1)
            ticks[self.starts[:-1]] = k + 1
            clock = np.cumsum(ticks)
            found = np.searchsorted(clock, clock - k)
            self._earlier[k] = np.where(clock[found] == clock - k, found, -1)
        return self._earlier[k]

    def _fault(self, node: Node, row: int) -> str:
        value = self._value(node)
        if isinstance(value, str):
            return ""
        if isinstance(value, Labels):
            return "missing" if value.codes[row] < 0 else ""
        number = value[row] if value.ndim else value
        return "missing" if np.isnan(number) else "undefined" if np.isinf(number) else ""

    def _value(self, node: Node) -> Values | str:
        match node.kind:
            case "column":
                return self.columns[node.text]
            case "number":
                return np.array(float(node.text))
            case "text":
                return node.text
            case "chain":
                value = self._value(node.parts[0])
                for operator, part in zip(node.operators, node.parts[1:], strict=True):
                    value = self._operate(node, operator, value, self._value(part))
                return value
        if _is_lag(node):
            return self._lag(node)
        value = self._value(node.parts[0])
        if node.text in ("", "I"):
            return value
        if not isinstance(value, np.ndarray):
            raise _text_error(node)
        return _apply((FUNCTIONS | _SIGNS)[node.text], value)

    def _operate(self, node: Node, operator: str, a: Values | str, b: Values | str) -> Floats:
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return _apply(_OPERATORS[operator], a, b)
        if not isinstance(a, Labels):
            a, b = b, a
        if operator not in ("==", "!=") or not isinstance(a, Labels) or isinstance(b, np.ndarray):
            raise _text_error(node)
        missing = is_missing(a)
        if isinstance(b, str):
            equal = a.codes_in((b,)) == 0
            self.compared[show(node), b] = b in a.levels
        else:
            equal = a.codes == b.codes_in(a.levels)
            missing |= is_missing(b)
        return np.where(missing, np.nan, equal == (operator == "=="))

    def _lag(self, node: Node) -> Values:
        values, earlier = self.values(node.parts[0]), self.earlier(node)
        fill = self._value(node.parts[2]) if len(node.parts) == 3 else None
        if isinstance(values, Labels) and isinstance(fill, str | None):
            levels = values.levels if fill is None else tuple(dict.fromkeys((*values.levels, fill)))
            code = -1 if fill is None else levels.index(fill)
            return Labels(np.where(earlier >= 0, values.codes[earlier], code), levels)
        if isinstance(values, np.ndarray) and isinstance(fill, np.ndarray | None):
            return np.where(earlier >= 0, values[earlier], np.nan if fill is None else fill)
        raise term_error(
            show(node),
            "has a fill of another kind than the values that it lags",
            'Fill numbers and a two-arm treatment with a number, and text with "text".',
        )


def _is_lag(node: Node) -> bool:
    return node.kind == "call" and node.text == "lag"


def _apply(function: Callable[..., Any], *inputs: Floats) -> Floats:
    with np.errstate(all="ignore"):
        result = np.asarray(function(*inputs), dtype=np.float64)
    if all(np.isfinite(values).all() for values in (result, *inputs)):
        return result
    result = np.where(np.isfinite(result), result, np.inf)
    for values in inputs:
        result = np.where(np.isinf(values), np.inf, result)
    for values in inputs:
        result = np.where(np.isnan(values), np.nan, result)
    return result


def _text_error(node: Node) -> InputError:
    return term_error(
        show(node),
        "computes with text, or compares text with a number",
        'A column of text can only be compared with text, as in I(region == "south"). '
        "A two-arm treatment is the number 0 or 1.",
    )
