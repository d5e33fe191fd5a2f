"""The shapes that one variable can take in a term, each named as a spec would write it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.terms.bases import Categories, Hinge, LevelSet, Linear, Step, level_label
from pgest.terms.design import CodedFactor, Design
from pgest.terms.rounding import rounded
from pgest.terms.syntax import Node, show

QUANTILES = np.array([0.025, *np.arange(1, 20) / 20, 0.975])
EVERY_SET_UP_TO = 6  # levels; more are first put in the order of their effects
MOST_MEMBERS = 12


@dataclass(frozen=True)
class Variable:
    """One variable on N rows, cut into bins within which each of its `shapes` is a straight line.

    `points` (bins, 2) are two values in each bin, or the same one twice. `plain` is the shape that
    is the variable itself, if it is a number.
    """

    bins: Ints
    points: Floats
    shapes: list[CodedFactor]
    plain: CodedFactor | None = None


def variables_of(
    design: Design, values: Mapping[str, Floats], weights: Floats, scores: Floats
) -> dict[str, Variable]:
    """Those of the design's terms that vary. The rows' `weights` and `scores` order the levels."""
    factors: dict[str, CodedFactor] = {}
    ranked = sorted((f for term in design.coded for f in term.factors), key=_preference)
    for factor in ranked:
        factors.setdefault(factor.variable, factor)
    found = {}
    for name in dict.fromkeys(f.variable for term in design.coded for f in term.factors):
        if np.ptp(x := values[name]) == 0:
            continue
        factor = factors[name]
        if isinstance(factor.basis, Categories):
            found[name] = _categorical(factor, factor.basis, x, weights, scores)
        else:
            found[name] = _numeric(factor, x)
    return found


def at_cut(factor: CodedFactor, cut: float) -> CodedFactor:
    """A step or a hinge, moved."""
    assert isinstance(factor.basis, Step)
    return _cut_factor(factor.variable, replace(factor.basis, cut=cut))


def _preference(factor: CodedFactor) -> int:
    return 0 if factor.basis == Linear() else 2 if isinstance(factor.basis, Categories) else 1


def _numeric(factor: CodedFactor, x: Floats) -> Variable:
    is_line = isinstance(factor.basis, Linear)
    plain = factor if is_line else CodedFactor(factor.variable, factor.variable, Linear())
    source = factor.name if factor.basis == Linear() and factor.name.endswith(")") else None
    distinct = np.unique(x)
    cuts = _cuts(x, distinct)
    shapes = [plain]
    for cut in cuts.tolist():
        # Beside the least value a hinge is the variable itself, or a step.
        kinds = (Step, Hinge) if distinct[0] < cut and distinct[1] <= cut else (Step,)
        bases = (kind(source or factor.variable, cut, up) for kind in kinds for up in (True, False))
        shapes += [_cut_factor(factor.variable, basis) for basis in bases]
    edges = np.concatenate([[cuts[0] - np.ptp(x)], cuts, [cuts[-1] + np.ptp(x)]])
    points = edges[:-1, None] + np.diff(edges)[:, None] * [0.25, 0.75]
    return Variable(np.searchsorted(cuts, x), points, shapes, plain)


def _cuts(x: Floats, distinct: Floats) -> Floats:
    """Round numbers near the quantiles, each with other rows beyond it than the one before."""
    exact = np.unique(np.append(np.quantile(x, QUANTILES, method="lower"), distinct[[0, -1]]))
    gaps = np.diff(exact)
    inner = [rounded(value, min(gaps[j], gaps[j + 1])) for j, value in enumerate(exact[1:-1])]
    first = rounded(distinct[0], distinct[1] - distinct[0], "ROUND_CEILING")
    is_heaped = (x == distinct[0]).mean() >= QUANTILES[0]
    cuts = np.unique([first, *inner] if is_heaped or not inner else inner)
    _, at = np.unique(np.searchsorted(distinct, cuts, "right"), return_index=True)
    return cuts[at]


def _cut_factor(variable: str, basis: Step) -> CodedFactor:
    x, cut = basis.source, level_label(basis.cut)
    if not isinstance(basis, Hinge):
        name = f"I({x} {'>' if basis.above else '<='} {cut})"
    elif not basis.cut:
        name = f"pos({x})" if basis.above else f"pos(-{x})"
    elif basis.above:
        name = f"pos({x} {'-' if basis.cut > 0 else '+'} {cut.removeprefix('-')})"
    else:
        name = f"pos({cut} - {x})"
    return CodedFactor(name, variable, basis)


def _categorical(
    factor: CodedFactor, basis: Categories, x: Floats, weights: Floats, scores: Floats
) -> Variable:
    values = np.arange(len(basis.levels)) if basis.is_text else np.array(basis.levels)
    bins = np.searchsorted(values, x)
    totals = np.bincount(bins, weights, len(values))
    # A rare level is drawn toward the middle, since its own effect is mostly noise.
    effects = np.bincount(bins, scores, len(values)) / (totals + totals.mean() / 10)
    written = [
        show(Node("text", v)) if isinstance(v, str) else level_label(v) for v in basis.levels
    ]
    usable = [j for j in np.argsort(effects).tolist() if totals[j] and _can_write(basis.levels[j])]
    source = factor.name if factor.name.startswith("lag(") else factor.variable
    shapes = []
    for members in dict.fromkeys(tuple(sorted(own)) for own in _sets(usable)):
        name = " | ".join(f"{source} == {written[j]}" for j in members)
        own = LevelSet(basis.levels, None, basis.names, source=source, members=members)
        shapes.append(CodedFactor(f"I({name})", factor.variable, own))
    return Variable(bins, np.column_stack([values, values]), shapes)


def _sets(levels: list[int]) -> Iterator[tuple[int, ...]]:
    for size in range(1, min(len(levels), MOST_MEMBERS + 1)):
        if size == 1 or len(levels) <= EVERY_SET_UP_TO:
            yield from combinations(levels, size)
        else:
            yield from (tuple(levels[:size]), tuple(levels[-size:]))


def _can_write(level: object) -> bool:
    return not (isinstance(level, str) and '"' in level and "'" in level)
