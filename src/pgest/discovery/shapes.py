"""The shapes that one variable can take in a term, each named as a spec would write it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pgest import limits
from pgest.arrays import Floats, Ints
from pgest.terms.bases import Categories, Hinge, LevelSet, Linear, Step, level_label
from pgest.terms.design import CodedFactor, Design
from pgest.terms.rounding import DOWN, UP, rounded
from pgest.terms.syntax import Node, show

QUANTILES = np.array([0.025, *np.arange(1, 20) / 20, 0.975])
EVERY_SET_UP_TO = 6  # levels; more are first put in the order of their effects
CUT_WINDOW, FINER_CUTS = 0.05, 12  # a share of the rows on each side, and the cuts tried in it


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


def cuts_near(x: Floats, cut: float) -> Iterator[tuple[float, int]]:
    """Round numbers about a cut that part the rows differently, each with its count of digits."""
    ordered = np.sort(x)
    share = np.searchsorted(ordered, cut, "right") / len(x)
    shares = np.clip([share - CUT_WINDOW, share + CUT_WINDOW], 0.01, 0.99)
    low, high = ordered[(shares * (len(x) - 1)).astype(int)].tolist()
    near = [rounded(v, (high - low) / FINER_CUTS) for v in np.linspace(low, high, FINER_CUTS + 1)]
    # Between whole years, 65 parts the rows as 65.5 does.
    plainer = (rounded(v, 10.0 ** np.ceil(np.log10(high - low or 1) - 1), DOWN) for v in near)
    seen = set()
    for value in sorted({cut, *((*near, *plainer) if high > low else ())}, key=_roundness):
        if (below := int(np.searchsorted(ordered, value, "right"))) not in seen:
            seen.add(below)
            yield value, _roundness(value)[0]


def _roundness(value: float) -> tuple[int, float]:
    return len(f"{abs(value):.14e}".partition("e")[0].replace(".", "").rstrip("0")), value


def _preference(factor: CodedFactor) -> int:
    return 0 if factor.basis == Linear() else 2 if isinstance(factor.basis, Categories) else 1


def _source(factor: CodedFactor) -> str:
    """The variable as it can be written inside a term. A lag keeps the user's spelling."""
    is_lag = factor.name.startswith("lag(") and factor.variable.startswith("lag(")
    return factor.name if is_lag else factor.variable


def _numeric(factor: CodedFactor, x: Floats) -> Variable:
    is_line = isinstance(factor.basis, Linear)
    plain = factor if is_line else CodedFactor(factor.variable, factor.variable, Linear())
    source = _source(factor) if factor.basis == Linear() else factor.variable
    distinct = np.unique(x)
    cuts = _cuts(x, distinct)
    shapes = [plain]
    for cut in cuts.tolist():
        # Beside the least value a hinge is the variable itself, or a step.
        kinds = (Step, Hinge) if distinct[0] < cut and distinct[1] <= cut else (Step,)
        bases = (kind(source, cut, up) for kind in kinds for up in (True, False))
        shapes += [_cut_factor(factor.variable, basis) for basis in bases]
    edges = np.concatenate([[cuts[0] - np.ptp(x)], cuts, [cuts[-1] + np.ptp(x)]])
    points = edges[:-1, None] + np.diff(edges)[:, None] * [0.25, 0.75]
    return Variable(np.searchsorted(cuts, x), points, shapes, plain)


def _cuts(x: Floats, distinct: Floats) -> Floats:
    """Round numbers near the quantiles, each with other rows beyond it than the one before."""
    exact = np.unique(np.append(np.quantile(x, QUANTILES, method="lower"), distinct[[0, -1]]))
    gaps = np.diff(exact)
    inner = [rounded(value, min(gaps[j], gaps[j + 1])) for j, value in enumerate(exact[1:-1])]
    first = rounded(distinct[0], distinct[1] - distinct[0], UP)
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
    source = _source(factor)
    shapes = []
    for members in dict.fromkeys(tuple(sorted(own)) for own in _sets(usable)):
        name = " | ".join(f"{source} == {written[j]}" for j in members)
        own = LevelSet(basis.levels, None, basis.names, source=source, members=members)
        if len(name) + len("I()") <= limits.TERM_CHARACTERS:
            shapes.append(CodedFactor(f"I({name})", factor.variable, own))
    return Variable(bins, np.column_stack([values, values]), shapes)


def _sets(levels: list[int]) -> Iterator[tuple[int, ...]]:
    for size in range(1, len(levels)):
        if size == 1 or len(levels) <= EVERY_SET_UP_TO:
            yield from combinations(levels, size)
        else:
            yield from (tuple(levels[:size]), tuple(levels[-size:]))


def _can_write(level: object) -> bool:
    return not (isinstance(level, str) and '"' in level and "'" in level)
