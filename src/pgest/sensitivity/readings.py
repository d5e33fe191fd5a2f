"""Which of the data's values a term reads, so that all the terms of a covariate can be found."""

from pgest.terms.design import CodedTerm
from pgest.terms.syntax import Node, parse

Readings = frozenset[tuple[str, int]]
"""Columns, each with the number of time steps back at which it is read."""


def readings(expression: Node, back: int = 0) -> Readings:
    """Of an expression in its normal form, in which each lag() states its steps."""
    if expression.kind == "column":
        return frozenset({(expression.text, back)})
    if expression.kind == "call" and expression.text == "lag":
        operand, steps, *_ = expression.parts
        return readings(operand, back + int(steps.text))
    return frozenset().union(*(readings(part, back) for part in expression.parts))


def term_readings(term: CodedTerm) -> Readings:
    """Of a term that was read from the data, and not learned."""
    return frozenset().union(*(readings(parse(factor.variable)) for factor in term.factors))
