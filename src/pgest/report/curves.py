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
    off: Floats | None = None  # the rows again, where a product's other factors switch it off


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
        yield Curve(name, x[whole], labels, rows[whole])


def discovered_shapes(fit: FitRecord) -> Iterator[Curve]:
    """Each discovered term along its finest factor, with its other factors at their largest."""
    design, spreads = Design.from_json(fit.data.designs["modifiers"]), fit.data.spreads
    for term in (term for term in design.coded if term.name in fit.discovered):
        points = {f: _points(f, _reaching(f, spreads[f.variable])) for f in term.factors}
        axis = max(term.factors, key=lambda factor: len(points[factor][0]))
        x, labels = points[axis]
        rows = []
        for pick in (np.argmax, np.argmin)[: len(term.factors)]:
            values = {name: np.full(len(x), spread["typical"]) for name, spread in spreads.items()}
            for factor, (own, _) in points.items():
                at = pick(np.abs(factor.basis.expand(own)))
                values[factor.variable] = x if factor is axis else np.full(len(x), own[at])
            rows.append(design.encode(values, len(x)))
        name = getattr(axis.basis, "source", axis.name)
        yield Curve(name, x, labels, rows[0], term.name, rows[1] if rows[1:] else None)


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
