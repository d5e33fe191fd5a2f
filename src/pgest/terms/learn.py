"""From lists of terms and the analysed rows to designs."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pgest import limits
from pgest.arrays import Bools, Floats
from pgest.errors import InputError, some
from pgest.terms.bases import Basis, Categories
from pgest.terms.design import CodedFactor, CodedTerm, Design, Variables
from pgest.terms.expand import Term, paired_lists, term_name
from pgest.terms.factors import Factor
from pgest.terms.learn_basis import learn_basis
from pgest.terms.syntax import term_error

VALUES_AT_ONCE = 400_000
_ROUNDING = 4 * np.finfo(np.float64).eps  # a spread this small, relative to the mean, is none


def learn_designs(
    lists: Mapping[str, Sequence[Term]],
    levels: Mapping[str, tuple[str, ...]],
    values: Callable[[str], Floats],
    blocks: Callable[[int], Iterable[Variables]],
    names: Mapping[str, Mapping[str, str]],
) -> dict[str, Design]:
    """One design for each list.

    `levels` has the levels of each variable of text. `values` gives one numeric variable over all
    analysed rows, and `blocks` gives all variables, about so many rows at a time. `names` has, by
    variable, the labels of its codes.
    """

    @cache
    def basis(factor: Factor) -> Basis:
        variable = factor.variable
        return learn_basis(factor, levels.get(variable), values, names.get(variable, {}))

    kept = dict(paired_lists(lists, "keep", "modifiers"))
    coded = {key: _code(key, terms, basis) for key, terms in lists.items() if key not in kept}
    for keep, modifiers in kept.items():
        coded[keep] = {term: coded[modifiers][term] for term in lists[keep]}
    for modifiers, covariates in paired_lists(lists, "modifiers", "covariates"):
        for term, as_modifier in coded[modifiers].items():
            if as_modifier != coded[covariates][term]:
                raise term_error(
                    term_name(term),
                    "has its lower-order terms among the covariates but not among the modifiers",
                    f"Write {'*'.join(factor.name for factor in term)} in modifiers.",
                )
    distinct = tuple(dict.fromkeys(term for terms in coded.values() for term in terms.values()))
    width = 1 + sum(len(term.columns) for term in distinct)
    every = Design(distinct, *moments(distinct, blocks(max(VALUES_AT_ONCE // width, 1))))
    _check_columns(every)
    position = {term: i for i, term in enumerate(distinct)}
    return {key: every.subset([position[term] for term in coded[key].values()]) for key in lists}


def _code(
    key: str, terms: Sequence[Term], basis: Callable[[Factor], Basis]
) -> dict[Term, CodedTerm]:
    """R's rule: a categorical factor keeps every level if the term without it is not listed."""
    listed = {frozenset(term) for term in terms} | {frozenset[Factor]()}
    coded, width = {}, 0
    for term in terms:
        bases = [basis(factor) for factor in term]
        complete = 0
        for i, each in enumerate(bases):
            if isinstance(each, Categories) and (rest := frozenset(term) - {term[i]}) not in listed:
                complete += 1
                if complete > 1 or sum(rest <= other for other in listed) > 1:
                    raise term_error(
                        term_name(term),
                        f"in {key} has a categorical factor but lacks its lower-order terms",
                        f"Write {'*'.join(factor.name for factor in term)}.",
                    )
                bases[i] = replace(each, reference=None)
        width += math.prod(len(each.suffixes()) for each in bases)
        if width > limits.DESIGN_COLUMNS:
            raise term_error(
                term_name(term),
                f"takes {key} past {limits.DESIGN_COLUMNS:,} columns",
                "List fewer terms, or merge levels of the categorical ones.",
            )
        factors = (CodedFactor(f.name, f.variable, b) for f, b in zip(term, bases, strict=True))
        coded[term] = CodedTerm(tuple(factors))
    return coded


def moments(
    terms: Sequence[CodedTerm], blocks: Iterable[Variables]
) -> tuple[Floats, Floats, Bools]:
    """Center, scale and constancy of the intercept and each column.

    Blocks are merged by Chan's update, about the first row, so that a large mean costs no digits.
    """
    origin: Floats = np.zeros(0)
    mean = squares = origin
    count = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for variables in blocks if terms else ():
            block = np.concatenate([term.raw(variables).T for term in terms])
            if not count:
                origin = block[:, 0].copy()
                mean = squares = np.zeros(len(block))
            size = block.shape[1]
            block -= origin[:, None]
            own = block.mean(axis=1)
            block -= own[:, None]
            between = (own - mean) ** 2 * (count * size / (count + size))
            squares = squares + np.einsum("ij,ij->i", block, block) + between
            count += size
            mean = mean + (own - mean) * (size / count)
        center = np.append(0.0, origin + mean)
    spread = np.append(1.0, np.sqrt(squares / max(count, 1)))
    constant = (spread <= _ROUNDING * np.abs(center)) & np.isfinite(spread)
    return center, np.where(constant, 1.0, spread), constant


def _check_columns(design: Design) -> None:
    huge = np.flatnonzero(~np.isfinite(design.center) | ~np.isfinite(design.scale))
    if len(huge):
        raise term_error(
            design.columns[huge[0]], "has values too large to square", "Give it in larger units."
        )
    # An interaction may be coded in two ways in two lists; the columns that they share agree.
    owners = {
        (column, tuple(factor.variable for factor in term.factors))
        for term in design.coded
        for column in (term.name, *term.columns)
    }
    repeated = sorted(name for name, n in Counter(name for name, _ in owners).items() if n > 1)
    if repeated:
        raise InputError(
            f"Different terms would share the name {some(repeated)}.",
            "Rename the column of the data that looks like a formula.",
        )
