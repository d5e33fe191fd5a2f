"""What one factor learns from the analysed rows: levels, knots, a mean, a recurrence."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pgest import limits
from pgest.arrays import Floats
from pgest.errors import some
from pgest.terms.bases import (
    Basis,
    Categories,
    Linear,
    Polynomial,
    Spline,
    distinct_names,
    level_label,
)
from pgest.terms.factors import Factor
from pgest.terms.rounding import rounded_apart, rounded_range
from pgest.terms.syntax import term_error


def learn_basis(
    factor: Factor,
    levels: tuple[str, ...] | None,
    values: Callable[[str], Floats],
    names: Mapping[str, str],
) -> Basis:
    """`levels` are those of a variable of text. `values` is called only if they are needed.

    `names` are the labels of the variable's codes.
    """
    options = dict(factor.options)
    if levels is not None:
        if factor.basis not in ("", "C"):
            raise term_error(factor.name, "needs numbers, but is given text", "Use C() for text.")
        return _categories(factor.name, levels, options.get("ref"), names)
    if not factor.basis:
        return Linear()
    x = values(factor.variable)
    if factor.basis == "C":
        distinct = np.unique(x)[: limits.CATEGORY_LEVELS + 1]
        return _categories(factor.name, tuple(distinct.tolist()), options.get("ref"), names)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(x[0] + np.mean(x - x[0]))
        spread = float(np.sqrt(np.sum((x - mean) ** 2) / max(len(x) - 1, 1)))
    if not np.isfinite(spread):
        raise term_error(factor.name, "has values too large to square", "Give it in larger units.")
    if factor.basis == "center":
        return Linear(mean)
    if spread == 0:
        raise term_error(factor.name, "has one value in all analysed rows", "Remove it.")
    if factor.basis == "scale":
        return Linear(mean, spread)
    if factor.basis == "poly":
        return _polynomial(factor.name, x, mean, options["degree"])
    return _spline(factor.name, x, factor.basis == "ns", options)


def check_level_count(name: str, count: int) -> None:
    if count > limits.CATEGORY_LEVELS:
        raise term_error(
            name,
            f"is categorical, with more than {limits.CATEGORY_LEVELS} levels",
            "Remove it if it is an identifier, a date or free text; otherwise merge rare levels.",
        )


def _categories(
    name: str, levels: tuple[Any, ...], reference: float | str | None, names: Mapping[str, str]
) -> Categories:
    check_level_count(name, len(levels))
    if len(levels) == 1:
        raise term_error(name, "has one level in all analysed rows", "Remove it.")
    codes = tuple(map(level_label, levels))
    labels = tuple(distinct_names(codes, names).values())
    wanted = codes[0] if reference is None else level_label(reference)
    if wanted not in codes + labels:
        raise term_error(
            name, "has a ref that no analysed row has", f"Choose one of {some(labels, 10)}."
        )
    at = (codes + labels).index(wanted) % len(codes)
    return Categories(levels, at, labels if labels != codes else ())


def _polynomial(name: str, x: Floats, shift: float, degree: int) -> Polynomial:
    if len(np.unique(x)) <= degree:
        raise term_error(name, f"needs more than {degree} distinct values", "Lower the degree.")
    z = x - shift
    means, norms = [], [float(np.sqrt(len(z)))]
    before, current = np.zeros(len(z)), np.full(len(z), 1 / norms[0])
    for _ in range(degree):
        means.append(float(np.sum(z * current**2)))
        following = (z - means[-1]) * current - norms[-1] * before
        norms.append(float(np.sqrt(np.sum(following**2))))
        if norms[-1] <= 1e-10 * norms[1]:
            raise term_error(name, "has too few clearly distinct values", "Lower the degree.")
        before, current = current, following / norms[-1]
    return Polynomial(shift, tuple(means), tuple(norms))


def _spline(name: str, x: Floats, natural: bool, options: dict[str, Any]) -> Spline:
    degree = options.get("degree", 3)
    if "knots" in options:
        knots = np.array([x.min(), *options["knots"], x.max()])
        remedy = f"Give distinct knots strictly between {x.min():g} and {x.max():g}."
    else:
        inner = options["df"] - (1 if natural else degree)
        knots = np.quantile(x, np.arange(inner + 2) / (inner + 1))
        remedy = "Too many rows share a value: lower df, or give knots=[...]."
    if np.any(np.diff(knots) <= 0):
        raise term_error(name, "has knots that coincide or are not inside the data's range", remedy)
    # The knots are stored, and an extreme or a quantile is one subject's own value.
    between = options["knots"] if "knots" in options else rounded_apart(knots.tolist())[1:-1]
    low, high = rounded_range(x)
    return Spline((low, *between, high), degree, natural)
