"""The columns that terms are made of: which cells are to be imputed, and as what kind of value."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pgest.arrays import Bools, Floats, Json
from pgest.caveats import collected
from pgest.data.plan import Plan
from pgest.data.read import Read
from pgest.subjects import to_rows
from pgest.terms.evaluate import Evaluator, Labels, Values, is_missing
from pgest.terms.factors import Factor, bare_column, columns_of
from pgest.terms.learn_basis import learn_basis
from pgest.terms.syntax import walk

FEW_VALUES, HEAP = 20, 0.1  # distinct values; the share of the rows that one value has
LOGS = ("log", "log2", "log10")
STRAIGHT = ("", "C", "center", "scale")  # bases
Kind = Literal["number", "log", "observed value", "category"]


@dataclass
class Variable:
    """`values` (N,) are numbers, their logs, or a category's positions in `distinct`; NaN if empty.

    The chain fills in the `gaps` (N,). An "observed value" is a number that is imputed only as one
    that some row has. A `bounded` one stays within their range, since a term may be undefined
    outside it. A variable `is_baseline` if no subject has two different values.
    """

    name: str
    as_read: Values
    kind: Kind
    values: Floats
    gaps: Bools
    is_baseline: bool
    bounded: bool
    distinct: Floats

    def __post_init__(self) -> None:
        known = self._raw(self.values[~np.isnan(self.values)])
        self._center, self._scale = known.mean(axis=0), known.std(axis=0)
        self._scale[self._scale == 0] = 1

    @property
    def is_number(self) -> bool:
        """Whether it may take a value that no row has."""
        return self.kind in ("number", "log")

    def columns(self) -> Floats:
        """(N, c): standardized, and 0 where there is no value."""
        columns = (self._raw(self.values) - self._center) / self._scale
        columns[np.isnan(self.values)] = 0
        return np.asarray(columns)

    def plausible(self, drawn: Floats, donated: Floats) -> Floats:
        """The `drawn` values (m,), in their own units; or if need be the `donated` ones."""
        if not self.is_number:
            return donated
        values = self._center + self._scale * drawn
        low, high = self.distinct[[0, -1]]
        if self.bounded:
            return np.where((low <= values) & (values <= high), values, donated)
        is_negative = self.kind == "number" and low >= 0 and values < 0
        return np.where(is_negative, donated, values)

    def completed(self) -> Values:
        """In the data's own form. The cells that were read are exactly as they were."""
        filled, own = is_missing(self.as_read) & ~np.isnan(self.values), self.values
        if self.kind == "category":
            own = self.distinct[np.nan_to_num(own).astype(int)]
        if isinstance(self.as_read, Labels):
            codes = np.where(filled, own, self.as_read.codes).astype(np.int64)
            return Labels(codes, self.as_read.levels)
        return np.where(filled, np.exp(own) if self.kind == "log" else own, self.as_read)

    def about(self) -> Json:
        """What may be stored of it: counts, and no value."""
        filled = int((is_missing(self.as_read) & (self.gaps | ~np.isnan(self.values))).sum())
        return {
            "column": self.name,
            "missing": filled,
            "share": filled / len(self.gaps),
            "imputed_as": self.kind,
            "baseline": self.is_baseline,
        }

    def _raw(self, values: Floats) -> Floats:
        if self.kind == "category":
            return 1.0 * (values[:, None] == np.arange(1, max(len(self.distinct), 2)))
        return values[:, None]


def find_variables(plan: Plan, read: Read, is_visit: Bools) -> list[Variable]:
    """Every column of a term that has no role. Only the rows of an `is_visit` (N,) have gaps."""
    of_outcome = columns_of(plan.outcome.expression) if plan.outcome else []
    names = [c for c in plan.term_columns if c not in (*plan.roles.values(), *of_outcome)]
    found = (_variable(plan, read, name, is_visit) for name in sorted(names))
    return [variable for variable in found if variable]


def _variable(plan: Plan, read: Read, name: str, is_visit: Bools) -> Variable | None:
    as_read, starts, steps = read.columns[name], read.order.starts, read.order.steps
    known = ~is_missing(as_read)
    if not known.any():
        return None
    values = np.where(known, as_read.codes if isinstance(as_read, Labels) else as_read, np.nan)
    distinct, counts = np.unique(values[known], return_counts=True)
    uses = [factor for factor in factors_of(plan) if name in columns_of(factor.expression)]
    kind: Kind = "number"
    if isinstance(as_read, Labels) or any(f.basis == "C" and _is_bare(f) for f in uses):
        kind, values[known] = "category", np.searchsorted(distinct, values[known])
    elif len(distinct) <= FEW_VALUES or counts.max() > HEAP * counts.sum():
        kind = "observed value"
    elif distinct[0] > 0 and any(map(_is_log, uses)):
        kind, values = "log", np.log(values)
    low, high = np.fmin.reduceat(values, starts[:-1]), np.fmax.reduceat(values, starts[:-1])
    is_measured = np.isin(steps, steps[known])  # nothing is made up for a visit that has no value
    is_baseline = starts[-1] >= len(starts) and not (low < high).any()
    if is_baseline and not is_measured.all():
        is_baseline = bool(known[starts[:-1]].any())  # a later one may be moved by treatment
    if is_baseline:
        values, is_measured = to_rows(low, starts), np.ones(len(known), dtype=bool)
    gaps = np.isnan(values) & is_measured & (is_visit | is_baseline)
    bounded = kind == "number" and not all(map(_is_bare, uses))
    return Variable(name, as_read, kind, values, gaps, bool(is_baseline), bounded, distinct)


def factors_of(plan: Plan) -> list[Factor]:
    return [factor for terms in plan.lists.values() for term in terms for factor in term]


def curved_terms(plan: Plan, variables: list[Variable]) -> list[str]:
    """The terms that have an imputed column in a product or a curve, which its model lacks."""
    kinds = {one.name: one.kind for one in variables if one.gaps.any()}
    found: dict[str, None] = {}
    lists = (terms for key, terms in plan.lists.items() if key.startswith(("cov", "mod", "base")))
    for term in (term for terms in lists for term in terms):
        for factor in term:
            own = [kinds[name] for name in columns_of(factor.expression) if name in kinds]
            is_straight = factor.basis in STRAIGHT and (
                _is_bare(factor) or (_is_log(factor) and own == ["log"])
            )
            if own and (len(term) > 1 or not is_straight):
                found[":".join(one.name for one in term)] = None
    return list(found)


def known_curves(plan: Plan, read: Read, variables: list[Variable]) -> Floats:
    """(N, c): the terms' curves and products that need no imputed value, with NaN where undefined.

    The analysis adjusts for them, so an imputation that lacked them would bring their confounding
    back through the outcome.
    """
    incomplete = {one.name for one in variables if one.gaps.any()}
    columns = {name: read.columns[name] for name in plan.term_columns}
    columns |= {one.name: one.completed() for one in variables}
    evaluator = Evaluator(columns, read.order.starts, read.order.steps)
    found: list[Floats] = [np.zeros((len(read.order.steps), 0))]
    for term in dict.fromkeys(term for terms in plan.lists.values() for term in terms):
        is_line = len(term) == 1 and _is_bare(term[0]) and term[0].basis in STRAIGHT
        if is_line or any(incomplete.intersection(columns_of(f.expression)) for f in term):
            continue
        product, *others = (_expanded(f, evaluator.values(f.expression)) for f in term)
        for other in others:
            product = (product[:, :, None] * other[:, None]).reshape(len(other), -1)
        found.append(product)
    return np.hstack(found)


def _expanded(factor: Factor, values: Values) -> Floats:
    """(N, c): the factor's columns, with a basis of their own."""
    levels = values.levels if isinstance(values, Labels) else None
    given: NDArray[Any] = values.codes if isinstance(values, Labels) else values
    known = ~is_missing(values) & np.isfinite(given)
    if not known.any():
        return np.zeros((len(known), 1))
    with collected():  # the analysis gives its own warnings of the term
        basis = learn_basis(factor, levels, lambda _: given[known], {})
    columns = np.full((len(known), len(basis.suffixes())), np.nan)
    columns[known] = basis.expand(given[known])
    return columns


def _is_bare(factor: Factor) -> bool:
    return bare_column(factor.expression) is not None


def _is_log(factor: Factor) -> bool:
    calls = {node.text for node in walk(factor.expression) if node.kind not in ("column", "number")}
    return bool(calls & set(LOGS)) and calls <= {*LOGS, "lag"}
