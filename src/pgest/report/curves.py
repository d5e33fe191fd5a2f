"""The effect against each selected modifier, with the others at their typical values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Json
from pgest.engine.record import FitRecord
from pgest.terms.bases import Categories, Linear, Step
from pgest.terms.design import CodedFactor, Design
from pgest.terms.evaluate import Evaluator
from pgest.terms.factors import columns_of, has_lag
from pgest.terms.syntax import parse

POINTS = 150


class Curve(NamedTuple):
    """`rows` (P, m) is the modifiers' design at `x` (P,). Categories have `labels`."""

    name: str
    x: Floats
    labels: list[str]
    rows: Floats
    title: str = ""


def curves(fit: FitRecord) -> Iterator[Curve]:
    """A transform of a column that is itself a modifier moves with it, and has no curve."""
    design = Design.from_json(fit.data.designs["modifiers"])
    spreads = fit.data.spreads
    factors = _by_variable(design)
    nodes = {variable: parse(variable) for variable in factors}
    plain = {
        node.text: variable
        for variable, node in nodes.items()
        if node.kind == "column" and node.text not in fit.data.text_columns
    }
    leaders = {variable: variable for variable in nodes}
    for variable, node in nodes.items():
        if len(columns := set(columns_of(node))) == 1 and not has_lag(node):
            leaders[variable] = plain.get(columns.pop(), variable)
    chosen = (term for term in design.coded if term.name in fit.selected)
    for axis in dict.fromkeys(leaders[f.variable] for term in chosen for f in term.factors):
        x, labels = _points(factors[axis], spreads[axis])
        values = {name: np.full(len(x), spread["typical"]) for name, spread in spreads.items()}
        switches = _switches(design, fit, axis)
        values |= {f.variable: np.full(len(x), _largest_at(f, spreads)) for f in switches}
        values[axis] = x
        for variable, leader in leaders.items():
            if leader != variable:
                column = {nodes[leader].text: values[leader]}
                moved = Evaluator(column, np.array([0, len(x)]), np.arange(len(x)))
                values[variable] = np.asarray(moved.values(nodes[variable]))
        name = nodes[axis].text if nodes[axis].kind == "column" else axis
        with np.errstate(invalid="ignore"):
            rows = design.encode(values, len(x))
        whole = np.isfinite(rows).all(axis=1)
        if factors[axis].basis == Linear():
            name = factors[axis].name
        title = f"with {' and '.join(f.name for f in switches)} at its largest" if switches else ""
        yield Curve(name, x[whole], labels, rows[whole], title)


def discovered_shapes(fit: FitRecord) -> Iterator[Curve]:
    """Each discovered term alone, along its finest factor, with its others at their largest."""
    design, spreads = Design.from_json(fit.data.designs["modifiers"]), fit.data.spreads
    for term in (term for term in design.coded if term.name in fit.discovered):
        points = {f: _points(f, _reaching(f, spreads[f.variable])) for f in term.factors}
        axis = max(term.factors, key=lambda factor: len(points[factor][0]))
        x, labels = points[axis]
        values = {f.variable: np.full(len(x), _largest_at(f, spreads)) for f in term.factors}
        alone = term.raw(values | {axis.variable: x})
        rows = alone * (np.array(design.columns) == term.name) / design.scale
        yield Curve(getattr(axis.basis, "source", axis.name), x, labels, rows, term.name)


def _switches(design: Design, fit: FitRecord, axis: str) -> list[CodedFactor]:
    """The factors that would hide this variable in its first discovered product."""
    for term in (term for term in design.coded if term.name in fit.discovered):
        others = [factor for factor in term.factors if factor.variable != axis]
        if 0 < len(others) < len(term.factors):
            typical = {f: np.array([fit.data.spreads[f.variable]["typical"]]) for f in others}
            return [factor for factor, x in typical.items() if not factor.basis.expand(x).any()]
    return []


def _largest_at(factor: CodedFactor, spreads: Json) -> float:
    """The value of its variable at which a factor of one column is furthest from 0."""
    x = _points(factor, _reaching(factor, spreads[factor.variable]))[0]
    return float(x[np.abs(factor.basis.expand(x)).argmax()])


def _reaching(factor: CodedFactor, spread: Json) -> Json:
    """So wide that a cut in a tail shows."""
    if not isinstance(factor.basis, Step) or "values" in spread:
        return spread
    cut, margin = factor.basis.cut, (spread["high"] - spread["low"]) / 20
    return {"low": min(spread["low"], cut - margin), "high": max(spread["high"], cut + margin)}


def _by_variable(design: Design) -> dict[str, CodedFactor]:
    factors: dict[str, CodedFactor] = {}
    for factor in (factor for term in design.coded for factor in term.factors):
        if factor.variable not in factors or isinstance(factor.basis, Categories):
            factors[factor.variable] = factor
    return factors


def _points(factor: CodedFactor, spread: Json) -> tuple[Floats, list[str]]:
    if isinstance(basis := factor.basis, Categories):
        x = np.arange(len(basis.levels), dtype=float) if basis.is_text else np.array(basis.levels)
        return x, list(basis.labels)
    if "values" in spread:
        return np.array(spread["values"]), [f"{value:.4g}" for value in spread["values"]]
    return np.linspace(spread["low"], spread["high"], POINTS), []
