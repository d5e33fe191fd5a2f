"""A stepwise search for the terms B that best explain the rows' effects.

A row gives a weight u and a moment m, and a set of terms is fitted by Σ B·(m − u·Bψ) = 0. A term
enters if its score statistic, with the variance by subject, exceeds its charge: log n, plus twice
the log of the number of terms of its kind. So a plain variable is preferred to a shape, and a shape
to a product. Each term is then tried against every other that could take its place.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.discovery.shapes import at_cut, cuts_near, variables_of
from pgest.discovery.table import ShapeTable, surcharge
from pgest.subjects import count_subjects, subject_sums
from pgest.terms.bases import Step
from pgest.terms.design import CodedFactor, CodedTerm, Design

Term = tuple[CodedFactor, ...]

MOST_TERMS, MOST_FACTORS = 20, 3
SWEEPS = 3
SHAPE_SHARE = 0.25  # what a shape counts for among the terms tried, as its neighbours are like it
SHORTLIST = 8  # the proposals whose variance is found by subject
LEAST_SUBJECTS = 10  # in each arm, on each side of a term
ALREADY_IN = 1e-4  # of a term's information, left once the others are taken out
ROUNDER = 1.0  # the χ² that one digit less is worth


@dataclass(frozen=True)
class SearchRows:
    """N rows of whole subjects. `kept` (N, c) are in every model, the intercept first."""

    values: Mapping[str, Floats]
    kept: Floats
    treated: Bools
    starts: Ints
    u: Floats
    m: Floats


class Fit(NamedTuple):
    """For terms T (N, k) with T′uT = LL′: `whiten` is L⁻ᵀ, and `scores` are m − u·Tψ̂, (N,)."""

    terms: tuple[Term, ...]
    columns: Floats
    whiten: Floats
    psi: Floats
    scores: Floats


class Search:
    """`terms` are those found so far, from which each run goes on."""

    def __init__(self, design: Design, rows: SearchRows) -> None:
        self.rows, self.terms = rows, list[Term]()
        self._columns: dict[Term, Floats] = {(): np.ones(len(rows.u))}
        self._standards: dict[Term, Floats] = {}
        self._sums: dict[Term, tuple[Floats, Floats]] = {}
        self._crossed: dict[tuple[Term, Term], Floats] = {}
        self.variables = variables_of(design, rows.values, rows.u, self._fit(()).scores)

    def update(self, rows: SearchRows) -> None:
        """The same rows under a better learner. Only a count's or a risk's weights then change."""
        self._sums.clear()
        if not np.array_equal(rows.u, self.rows.u):
            self._standards.clear()
            self._crossed.clear()
        self.rows = rows

    @cached_property
    def table(self) -> ShapeTable:
        return ShapeTable(self.variables, self.rows.values)

    def run(self) -> list[Term]:
        if not any(one.shapes for one in self.variables.values()):
            return []
        for _ in range(SWEEPS):
            while len(self.terms) < MOST_TERMS and (more := self._addition()):
                self.terms += more
            before = list(self.terms)
            for term in before:
                self._reconsider(term)
            if self.terms == before:
                break
        return list(self._settle())

    def _settle(self) -> list[Term]:
        """Refine the cuts, and drop what only made up for a rough one."""
        while True:
            self._refine_cuts()
            others = (self._fit([own for own in self.terms if own != term]) for term in self.terms)
            spare = {
                term: self._gain(fit, term)
                for term, fit in zip(self.terms, others, strict=True)
                if not self._enters(fit, term)
            }
            if not spare:
                return self.terms
            self.terms.remove(min(spare, key=spare.__getitem__))

    def _refine_cuts(self) -> None:
        """Move each cut to the best round number nearby, in all the terms that have it."""
        for factor in dict.fromkeys(f for term in self.terms for f in term):
            if not isinstance(factor.basis, Step):
                continue
            fit = self._fit(self.terms)
            best, dispersion = -np.inf, self._dispersion(fit)
            given = self.terms
            for cut, digits in cuts_near(self.rows.values[factor.variable], factor.basis.cut):
                moved = at_cut(factor, cut)
                terms = [tuple(moved if f == factor else f for f in term) for term in given]
                changed = [term for term in terms if term not in given]
                others = self._fit([term for term in terms if term not in changed])
                if all(self._gain(others, term) and self._is_informed(term) for term in changed):
                    merit = self._explained(terms) / dispersion - ROUNDER * digits
                    if merit > best:
                        best, self.terms = merit, terms
                for term in changed:
                    self._columns.pop(term, None)
                    self._standards.pop(term, None)

    def _addition(self) -> list[Term]:
        fit = self._fit(self.terms)
        for _, term in self._proposals(fit, [(), *self.terms]):
            if self._enters(fit, term):
                return [term]
        return self._bare_product(fit)

    def _reconsider(self, term: Term) -> None:
        """Replace it with a better one, or drop it if the others have made it needless."""
        at = self.terms.index(term)
        fit = self._fit([own for own in self.terms if own != term])
        parents = [(), *(term[:j] + term[j + 1 :] for j in range(len(term))), *fit.terms]
        own = self._gain(fit, term) / self._dispersion(fit) - self._charge(term)
        better = [new for merit, new in self._proposals(fit, parents) if merit > own + 1e-3]
        best = next((new for new in (*better, term) if self._enters(fit, new)), None)
        self.terms[at : at + 1] = [best] if best else []

    def _bare_product(self, fit: Fit) -> list[Term]:
        """The best product of two variables, neither of which need matter alone, with both."""
        plain = [(one.plain,) for one in self.variables.values() if one.plain]
        if len(plain) < 2:
            return []
        z = np.column_stack([self._column(term) for term in plain])
        z = (z - self.rows.u @ z / self.rows.u.sum()) / z.std(axis=0)
        squares = z**2 * np.abs(fit.scores)[:, None]
        statistics = ((z.T * fit.scores) @ z) ** 2 / (squares.T @ squares + 1e-300)
        first, second = (plain[j] for j in divmod(int(np.triu(statistics, 1).argmax()), len(plain)))
        more: list[Term] = []
        for term in (first, second):
            if self._gain(fit, term):
                more.append(term)
                fit = self._fit([*self.terms, *more])
        is_new = first != second and self._enters(fit, first + second)
        return [*more, first + second] if is_new else []

    def _proposals(self, fit: Fit, parents: Sequence[Term]) -> list[tuple[float, Term]]:
        """The best products of a parent and a shape, by their gain in fit less their charge."""
        table, dispersion, found = self.table, self._dispersion(fit), []
        names = list(self.variables)
        for parent in (p for p in dict.fromkeys(parents) if len(p) < MOST_FACTORS):
            moments, information, crossed = self._parent_sums(parent, fit.terms)
            left = information - ((crossed @ fit.whiten) ** 2).sum(axis=1)
            is_new = left > ALREADY_IN * self._centred(information, crossed) + 1e-10 * information
            for factor in parent:
                is_new &= table.owners != names.index(factor.variable)
            gains = (moments - crossed @ fit.psi) ** 2 / np.where(is_new, left, np.inf)
            merits = gains / dispersion - self._charges(len(parent) + 1, table.is_plain)
            merits -= table.surcharges + sum(map(surcharge, parent))
            least = (
                np.partition(merits, -SHORTLIST)[-SHORTLIST] if len(merits) > SHORTLIST else -np.inf
            )
            for j in np.flatnonzero(merits >= least).tolist():
                if is_new[j]:
                    found.append((float(merits[j]), (*parent, table.shapes[j])))
        return sorted(found, key=lambda one: -one[0])[:SHORTLIST]

    def _centred(self, information: Floats, crossed: Floats) -> Floats:
        return np.maximum(information - crossed[:, 0] ** 2 / self.rows.u.sum(), 0)

    def _parent_sums(self, parent: Term, terms: Sequence[Term]) -> tuple[Floats, Floats, Floats]:
        """For each shape times the parent, c: Σ c·m and Σ c²·u (M,), and Σ c·u·T (M, k)."""
        rows, column = self.rows, self._column(parent)
        if parent not in self._sums:
            both = np.column_stack([rows.m, rows.u[:, None] * rows.kept]) * column[:, None]
            self._sums[parent] = (
                self.table.totals(both),
                self.table.square_totals(rows.u * column**2),
            )
        if new := [term for term in terms if (parent, term) not in self._crossed]:
            products = np.column_stack([rows.u * column * self._standard(term) for term in new])
            for term, own in zip(new, self.table.totals(products).T, strict=True):
                self._crossed[parent, term] = own
        first, information = self._sums[parent]
        crossed = np.vstack([first.T[1:], *(self._crossed[parent, term] for term in terms)]).T
        return first[:, 0], information, crossed

    def _enters(self, fit: Fit, term: Term) -> bool:
        if not self._gain(fit, term) or not self._is_informed(term):
            return False
        by_subject = subject_sums(self._net(fit, term) * fit.scores, self.rows.starts)
        return bool(by_subject.sum() ** 2 > self._charge(term) * (by_subject @ by_subject))

    def _is_informed(self, term: Term) -> bool:
        """Enough subjects of each arm must differ from the term's least value, and its greatest."""
        rows, column = self.rows, self._column(term)
        used = rows.u > 0
        sides = (column > column[used].min(), column < column[used].max())
        arms = (used & rows.treated, used & ~rows.treated)
        counts = (count_subjects(side & arm, rows.starts) for side in sides for arm in arms)
        return min(counts) >= LEAST_SUBJECTS

    def _charge(self, term: Term) -> float:
        is_plain = all(factor == self.variables[factor.variable].plain for factor in term)
        return float(self._charges(len(term), np.array(is_plain))) + sum(map(surcharge, term))

    def _charges(self, factors: int, is_plain: Bools) -> Floats:
        plain = len(self.variables)
        count = np.where(is_plain, plain, plain + SHAPE_SHARE * len(self.table.shapes))
        parents = max(len(self.terms), plain) if factors > 1 else 1
        return np.log(len(self.rows.starts) - 1) + 2 * np.log(count * parents)

    def _gain(self, fit: Fit, term: Term) -> float:
        """The fall in the weighted sum of squares if it is added; 0 if the others determine it."""
        net, u = self._net(fit, term), self.rows.u
        if (left := u @ net**2) <= ALREADY_IN * u.sum():
            return 0.0
        return float((net @ fit.scores) ** 2 / left)

    def _net(self, fit: Fit, term: Term) -> Floats:
        column = self._standard(term)
        slopes = fit.whiten @ (fit.whiten.T @ ((self.rows.u * column) @ fit.columns))
        return column - fit.columns @ slopes

    def _dispersion(self, fit: Fit) -> float:
        return float(fit.scores @ fit.scores / self.rows.u.sum()) or 1.0

    def _explained(self, terms: Sequence[Term]) -> float:
        fit = self._fit(terms)
        return float(self.rows.m @ (fit.columns @ fit.psi))

    def _fit(self, terms: Sequence[Term]) -> Fit:
        rows = self.rows
        columns = np.vstack([rows.kept.T, *map(self._standard, terms)]).T
        gram = (columns.T * rows.u) @ columns
        # The slight ridge lets a kept term be constant on these rows.
        whiten = np.linalg.inv(np.linalg.cholesky(gram + 1e-10 * gram[0, 0] * np.eye(len(gram)))).T
        psi = whiten @ (whiten.T @ (rows.m @ columns))
        return Fit(tuple(terms), columns, whiten, psi, rows.m - rows.u * (columns @ psi))

    def _column(self, term: Term) -> Floats:
        if term not in self._columns:
            self._columns[term] = CodedTerm(term).raw(self.rows.values)[:, 0]
        return self._columns[term]

    def _standard(self, term: Term) -> Floats:
        if term not in self._standards:
            column, u = self._column(term), self.rows.u
            centred = column - u @ column / u.sum()
            self._standards[term] = centred / (np.sqrt(u @ centred**2 / u.sum()) or 1)
        return self._standards[term]
