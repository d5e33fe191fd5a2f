"""The effect against each selected modifier, with the others at their typical values."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from pgest.arrays import Floats, Json
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison
from pgest.inference.regions import Region
from pgest.report.names import Names
from pgest.results.contents import Results
from pgest.terms.bases import Categories, LevelSet, Step
from pgest.terms.design import CodedFactor, Design
from pgest.terms.evaluate import Evaluator
from pgest.terms.factors import columns_of, has_lag
from pgest.terms.syntax import parse

POINTS = 150
FLAT = 1e-9  # of an effect's size: a smaller change is rounding


class Curve(NamedTuple):
    """`rows` (P, m) is the modifiers' design at the values `x` (P,) of a `variable`.

    Categories have `labels`. The `name` is that of an axis.
    """

    name: str
    x: Floats
    labels: list[str]
    rows: Floats
    title: str = ""
    variable: str = ""


class Effect(NamedTuple):
    """One arm's at one stage. Its `name` is empty if the fit has no other."""

    name: str
    comparison: Comparison


def effects_of(fit: FitRecord) -> list[Effect]:
    stages = {stage.name: stage.comparisons for stage in fit.stages} or {"": fit.comparisons}
    has_arms = len(fit.data.treatment.arms) > 2 and not fit.weighted_contrast
    found = []
    for stage, comparisons in stages.items():
        for one in comparisons:
            arms = f"{one.arm} against {one.against}" * has_arms
            found.append(Effect(" at ".join(filter(None, [arms, stage * (len(stages) > 1)])), one))
    return found


def region_of(results: Results, method: str | None) -> Region | None:
    return Region.from_json(results.inference[method]["region"]) if method else None


def band(region: Region | None, weights: Floats, fit: FitRecord) -> tuple[Floats, Floats, Floats]:
    if region is None:
        effect = weights @ fit.effects
        return effect, effect, effect
    found = region.intervals(weights, tests=False)
    return found.estimate, found.lower, found.upper


def moves(fit: FitRecord, comparison: Comparison, curve: Curve) -> bool:
    effects = comparison.weights(curve.rows, len(fit.effects)) @ fit.effects
    return bool(len(effects) and np.ptp(effects) > FLAT * np.abs(effects).max())


def leaders_of(fit: FitRecord, design: Design) -> dict[str, str]:
    """Each variable's axis: the column that it is a transform of, if that is a modifier too."""
    nodes = {variable: parse(variable) for variable in _by_variable(design)}
    plain = {
        node.text: variable
        for variable, node in nodes.items()
        if node.kind == "column" and node.text not in fit.data.text_columns
    }
    leaders = {variable: variable for variable in nodes}
    for variable, node in nodes.items():
        if len(columns := set(columns_of(node))) == 1 and not has_lag(node):
            leaders[variable] = plain.get(columns.pop(), variable)
    return leaders


def has_several_modifiers(fit: FitRecord) -> bool:
    """Whether a curve holds anything else at its typical value."""
    design = Design.from_json(fit.data.designs["modifiers"])
    return len(set(leaders_of(fit, design).values())) > 1


def curves(fit: FitRecord, typical: bool = False) -> Iterator[Curve]:
    """A transform of a column that is itself a modifier moves with it, and has no curve.

    With `typical`, a number has only its low, typical and high values, and they have labels.
    """
    design, names = Design.from_json(fit.data.designs["modifiers"]), Names(fit)
    spreads, factors, leaders = fit.data.spreads, _by_variable(design), leaders_of(fit, design)
    chosen = [f for term in design.coded if term.name in fit.selected for f in term.factors]
    for axis in dict.fromkeys(leaders[factor.variable] for factor in chosen):
        spread = spreads[axis]
        for factor in (factor for factor in chosen if factor.variable == axis):
            spread = _reaching(factor, spread)
        x, labels = _points(factors[axis], spread)
        if typical and not labels:
            x, labels = _typical_points(spreads[axis])
        values = {name: np.full(len(x), spread["typical"]) for name, spread in spreads.items()}
        switches = {f: _largest_at(f, spreads) for f in _switches(design, fit, axis)}
        values |= {factor.variable: np.full(len(x), at) for factor, at in switches.items()}
        values[axis] = x
        for variable, leader in leaders.items():
            if leader != variable:
                column = {parse(leader).text: values[leader]}
                moved = Evaluator(column, np.array([0, len(x)]), np.arange(len(x)))
                values[variable] = np.asarray(moved.values(parse(variable)))
        with np.errstate(invalid="ignore"):
            rows = design.encode(values, len(x))
        whole = np.asarray(np.isfinite(rows).all(axis=1))
        held = [_held_at(names, factor, at) for factor, at in switches.items()]
        title = f"where {' and '.join(held)}" if held else ""
        name, labels = names.variable(axis, with_unit=True), list(compress(labels, whole))
        yield Curve(name, x[whole], labels, rows[whole], title, axis)


def discovered_shapes(fit: FitRecord) -> Iterator[Curve]:
    """Each discovered term alone, along its finest factor, with its others at their largest."""
    design, spreads = Design.from_json(fit.data.designs["modifiers"]), fit.data.spreads
    names = Names(fit)
    for term in (term for term in design.coded if term.name in fit.discovered):
        points = {f: _points(f, _reaching(f, spreads[f.variable])) for f in term.factors}
        axis = max(term.factors, key=lambda factor: len(points[factor][0]))
        x, labels = points[axis]
        values = {f.variable: np.full(len(x), _largest_at(f, spreads)) for f in term.factors}
        alone = term.raw(values | {axis.variable: x})
        rows = alone * (np.array(design.columns) == term.name) / design.scale
        name = names.variable(axis.variable, with_unit=True)
        yield Curve(name, x, labels, rows, names.term(term.name))


def _held_at(names: Names, factor: CodedFactor, value: float) -> str:
    if type(factor.basis) in (Step, LevelSet):
        return names.factor(factor)
    x, labels = _points(factor, {"values": [value]})
    return f"{names.variable(factor.variable)} is {labels[int(np.argmax(x == value))]}"


def _typical_points(spread: Json) -> tuple[Floats, list[str]]:
    kinds = {spread[kind]: kind for kind in ("low", "high", "typical")}
    x = sorted(kinds)
    return np.array(x), [f"{value:,.10g} ({kinds[value]})" for value in x]


def _switches(design: Design, fit: FitRecord, axis: str) -> list[CodedFactor]:
    """The factors that would hide this variable in its first product with a cut or a set."""
    for term in (term for term in design.coded if term.name in fit.selected):
        has_shape = any(isinstance(factor.basis, Step | LevelSet) for factor in term.factors)
        others = [factor for factor in term.factors if factor.variable != axis]
        if (has_shape or term.name in fit.discovered) and 0 < len(others) < len(term.factors):
            typical = {f: np.array([fit.data.spreads[f.variable]["typical"]]) for f in others}
            return [factor for factor, x in typical.items() if not factor.basis.expand(x).any()]
    return []


def _largest_at(factor: CodedFactor, spreads: Json) -> float:
    """The value of its variable at which a factor of one column is furthest from 0."""
    x = _points(factor, _reaching(factor, spreads[factor.variable]))[0]
    return float(x[np.abs(factor.basis.expand(x)).argmax()])


def _reaching(factor: CodedFactor, spread: Json) -> Json:
    """So wide that a cut in a tail shows."""
    if not isinstance(factor.basis, Step) or "low" not in spread:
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
        return np.array(spread["values"]), [f"{value:.6g}" for value in spread["values"]]
    return np.linspace(spread["low"], spread["high"], POINTS), []
