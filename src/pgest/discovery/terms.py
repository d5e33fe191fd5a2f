"""From a problem to the rows of a search, and from the terms that it finds to the designs."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Block, Problem
from pgest.data.parts import among, gathered
from pgest.discovery.search import SearchRows, Term
from pgest.learning.evidence import Chances, RowEvidence
from pgest.learning.learn import Learned, learning_subjects
from pgest.nuisance.logistic import design_gram
from pgest.numerics.linalg import dependent_columns
from pgest.subjects import positions, running_sums, subject_sums
from pgest.terms.bases import Categories, LevelSet, Linear
from pgest.terms.design import CodedFactor, CodedTerm, Design
from pgest.terms.syntax import parse

TREATED = np.array([-1.0, 1.0])
MOST_CORRELATION = 0.95


def search_rows(treated: Problem, chances: Chances, outcome: Learned) -> SearchRows:
    """`treated` has the designs on which the `chances` were fitted."""
    keep = learning_subjects(treated)
    factors = (factor for term in treated.designs["modifiers"].coded for factor in term.factors)
    names = list(dict.fromkeys(factor.variable for factor in factors))
    kept, sizes, *values = gathered(among(treated.sample, keep), partial(_given, names))
    rows = RowEvidence.gather(treated.sample, chances, outcome, keep)
    starts, residuals = np.append(0, np.cumsum(sizes)), rows.residuals
    if treated.spec.correlation != "independence":
        residuals = _less_the_past(residuals, starts)
    u, m = rows.moments(TREATED, residuals)
    return SearchRows(dict(zip(names, values, strict=True)), kept, rows.arm > 0, starts, u, m)


def _given(names: list[str], block: Block) -> tuple[Floats, ...]:
    values = (block.panel.variables[name] for name in names)
    return (block.matrix("keep"), block.sizes, *values)


def _less_the_past(residuals: Floats, starts: Ints) -> Floats:
    """(N,): each less its prediction from the subject's earlier ones, under an exchangeable ρ.

    That is ρ·(their sum)/(1 + (their count − 1)·ρ). Later rows could depend on the treatment.
    """
    sizes, squares = np.diff(starts), residuals @ residuals
    if not (pairs := sizes @ (sizes - 1)) or not squares:
        return residuals
    products = (subject_sums(residuals, starts) ** 2).sum() - squares
    rho = np.clip(products / pairs / (squares / len(residuals)), 0, MOST_CORRELATION)
    earlier = running_sums(residuals, starts) - residuals
    return residuals - rho * earlier / (1 + (positions(starts) - 1) * rho)


def design_of(problem: Problem, terms: Sequence[Term]) -> Design:
    """A term that the spec has keeps its centre and scale."""
    coded = tuple(CodedTerm(tuple(map(_quoted, term)) if term[1:] else term) for term in terms)
    size, n_rows = len(coded) + 1, problem.sample.n_rows
    plain = Design(coded, np.zeros(size), np.ones(size), np.zeros(size, dtype=bool))
    center = problem.sample.total(partial(_power_sums, plain, 1)) / n_rows
    center[0] = 0
    centred = Design(coded, center, plain.scale, plain.constant)
    scale = np.sqrt(problem.sample.total(partial(_power_sums, centred, 2)) / n_rows)
    known = problem.designs["covariates"].named(plain.terms)
    both = known.joined(Design(coded, center, scale, plain.constant))
    return both.subset([both.terms.index(name) for name in plain.terms])


def _quoted(factor: CodedFactor) -> CodedFactor:
    """In a product, a column with an odd name needs its backticks."""
    is_column = factor.basis == Linear() and parse(factor.variable).kind == "column"
    return factor._replace(name=factor.variable) if is_column else factor


def _power_sums(design: Design, power: int, block: Block) -> Floats:
    return (design.encode(block.panel.variables, len(block.steps)) ** power).sum(axis=0)


def with_terms(problem: Problem, found: Design) -> Problem:
    """The `found` terms become modifiers that are kept, and join the nuisance models.

    A factor whose sets of levels were found is no longer a candidate, since beside it a set would
    mean only one of its levels. In the nuisance models one of its columns gives way to each set.
    """
    if not found.terms:
        return problem
    names = [n for n in ("covariates", "modifiers", "keep", "propensity") if n in problem.designs]
    wider = problem.with_designs({name: problem.designs[name].joined(found) for name in names})
    designs = dict(wider.designs)
    spare = _repeats(wider, "modifiers", found, "keep") | _grouped(designs["modifiers"], found)
    designs["modifiers"] = designs["modifiers"].without(spare - set(designs["keep"].columns))
    wider = wider.with_designs(designs)
    for name, first in (("covariates", "modifiers"), ("propensity", "keep")):
        if name in designs:
            designs[name] = designs[name].without(_repeats(wider, name, found, first))
    return wider.with_designs(designs | {"searched": found})


def _grouped(design: Design, found: Design) -> set[str]:
    """The columns of the factors that have a set of levels as a term."""
    alone = [term.factors[0] for term in found.coded if len(term.factors) == 1]
    grouped = {factor.variable for factor in alone if isinstance(factor.basis, LevelSet)}
    return {
        column
        for term in design.coded
        for column in term.columns
        if [(f.variable in grouped, type(f.basis)) for f in term.factors] == [(True, Categories)]
    }


def _repeats(problem: Problem, name: str, found: Design, first: str) -> set[str]:
    """The columns of a design that others determine only with the help of the `found` terms.

    Those of the design `first` are the last to go.
    """
    columns, leading = problem.designs[name].columns, problem.designs[first].columns
    if problem.sample.n_rows <= len(columns):
        return set()
    gram = problem.sample.total(partial(design_gram, name))

    order = sorted(columns, key=lambda column: column not in leading)
    old = [column for column in order if column == columns[0] or column not in found.columns]
    before, after = (set(dependent_columns(gram, columns, own)) for own in (old, order))
    return after - before - set(leading)
