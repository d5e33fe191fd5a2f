"""From the entries of a spec to lists of distinct terms."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial

from pgest import limits
from pgest.errors import InputError, suggest
from pgest.terms.factors import Factor, Resolve, column_factor, read_factor
from pgest.terms.syntax import QUOTING, Node, parse, show, term_error

Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def expand_lists(
    entries: Mapping[str, Sequence[str]], columns: Sequence[str], resolve: Callable[[str, str], str]
) -> dict[str, list[Term]]:
    """The terms of each list. `modifiers` gains `keep`, and `covariates` gains `modifiers`.

    `resolve(name, key)` gives a column's name in the file. A term that is spelled in two ways has
    its first spelling in every list.
    """
    folded = {column.strip().casefold() for column in columns}
    spellings: dict[frozenset[Factor], Term] = {}
    read: dict[str, list[Term]] = {}
    lists: dict[str, list[Term]] = {}
    for key, texts in entries.items():
        terms: dict[Term, None] = {}
        for text in dict.fromkeys(texts):
            if text not in read:
                if text.strip().casefold() in folded:
                    found: list[Term] = [(column_factor(text.strip(), resolve(text, key)),)]
                else:
                    found = _formula(text, columns, partial(_resolve, resolve, key))
                read[text] = [spellings.setdefault(frozenset(term), term) for term in found]
            terms.update(dict.fromkeys(read[text]))
            _check_count(len(terms), f"The list {key}")
        lists[key] = list(terms)
    for kinds in (("keep", "modifiers"), ("modifiers", "covariates")):
        for smaller, larger in paired_lists(lists, *kinds):
            lists[larger] = list(dict.fromkeys(lists[larger] + lists[smaller]))
    return lists


def paired_lists(names: Collection[str], first: str, second: str) -> list[tuple[str, str]]:
    """The names of two kinds of list that belong together: the spec's own, and any stage's."""
    pairs = ((name, second + name.removeprefix(first)) for name in names if name.startswith(first))
    return [pair for pair in pairs if pair[1] in names]


def _resolve(resolve: Callable[[str, str], str], key: str, name: str) -> str:
    return resolve(name, key)


def _formula(text: str, columns: Sequence[str], resolve: Resolve) -> list[Term]:
    if not text.strip():
        raise InputError("A list of terms has an empty entry.", "Remove it; [] is an empty list.")
    try:
        tree = parse(text)
    except InputError as error:
        hint = suggest(text, columns) if len(text) <= 100 else ""
        raise InputError(error.cause, error.remedy + hint) from None
    return _expand(tree, text, resolve)


def _expand(node: Node, text: str, resolve: Resolve) -> list[Term]:
    if node.kind in ("column", "call"):
        return [(read_factor(node, resolve),)]
    if node.kind == "group":
        return _expand(node.parts[0], text, resolve)
    if node.kind != "chain" or not set(node.operators) <= {"+", "*", ":"}:
        raise _not_a_term(node, text)
    what = f"The entry '{text[:80]}'"
    operator = node.operators[0]
    terms = _add({}, _expand(node.parts[0], text, resolve))
    for part in node.parts[1:]:
        right = _expand(part, text, resolve)
        products: list[Term] = []
        if operator != "+":
            _check_count(len(terms) * len(right), what)
            products = [tuple(dict.fromkeys(a + b)) for a in terms.values() for b in right]
            if max(map(len, products)) > limits.TERM_DEPTH:
                problem = f"multiplies more than {limits.TERM_DEPTH} factors"
                raise term_error(text, problem, "Compute the product as a column of the data.")
        terms = _add({}, products) if operator == ":" else _add(terms, right + products)
        _check_count(len(terms), what)
    return sorted(terms.values(), key=len) if operator == "*" else list(terms.values())


def _add(
    terms: dict[frozenset[Factor], Term], more: Iterable[Term]
) -> dict[frozenset[Factor], Term]:
    for term in more:
        terms.setdefault(frozenset(term), term)
    return terms


def _check_count(count: int, what: str) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise InputError(
            f"{what} expands to more than {limits.DESIGN_COLUMNS:,} terms.",
            "List fewer terms: a*b*c stands for every product of a, b and c.",
        )


def _not_a_term(node: Node, text: str) -> InputError:
    if node.kind == "number":
        return term_error(
            text,
            f"has the number {node.text[:40]} as a term",
            "Remove it: every model has an intercept, and [] is a list of no terms. Arithmetic "
            f"goes inside I(). {QUOTING}",
        )
    if node.kind == "sign" or "-" in node.operators:
        return term_error(
            text,
            "is not a column, and has a sign outside I()",
            f"List only the terms that you want, and write a difference as I(a - b). {QUOTING}",
        )
    if node.kind == "chain":
        return term_error(
            text,
            "is not a column, and has arithmetic outside I()",
            f"Write I({show(node)[:80]}). {QUOTING}",
        )
    return term_error(text, f"has {show(node)[:40]} where a column belongs", QUOTING)
