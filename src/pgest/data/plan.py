"""What a spec asks of a file: the columns to read, and the terms to make of them."""

from dataclasses import dataclass
from functools import cached_property

from pgest.data.files import Source
from pgest.errors import InputError
from pgest.spec.base import Spec
from pgest.terms.expand import Term, expand_lists
from pgest.terms.factors import Factor, columns_of, has_lag
from pgest.terms.syntax import term_error, walk


@dataclass(frozen=True)
class Plan:
    """`roles` gives the file's column for each spec key that names one, such as "outcome".

    `factors` has, for each variable, the first factor that is made of it.
    """

    spec: Spec
    roles: dict[str, str]
    lists: dict[str, list[Term]]
    factors: dict[str, Factor]

    @property
    def term_columns(self) -> list[str]:
        return list(
            dict.fromkeys(c for f in self.factors.values() for c in columns_of(f.expression))
        )

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.roles.values(), *self.term_columns]))

    @cached_property
    def categorical(self) -> set[str]:
        """The columns that some term puts in C(), or compares with text."""
        factors = (factor for terms in self.lists.values() for term in terms for factor in term)
        return {
            column
            for factor in factors
            if factor.basis == "C" or any(node.kind == "text" for node in walk(factor.expression))
            for column in columns_of(factor.expression)
        }

    @property
    def lags(self) -> list[Factor]:
        return [factor for factor in self.factors.values() if has_lag(factor.expression)]


def make_plan(spec: Spec, source: Source) -> Plan:
    named = {
        "outcome": spec.outcome,
        "treatment": spec.treatment.column,
        "id": spec.id,
        "time": spec.time.column if spec.time else None,
        "availability": spec.availability,
        **spec.number_columns(),
    }
    roles = {key: source.resolve(name, key) for key, name in named.items() if name is not None}
    _check_roles(roles)
    lists = expand_lists(spec.term_lists(), source.columns, source.resolve)
    factors: dict[str, Factor] = {}
    for key, terms in lists.items():
        for factor in (factor for term in terms for factor in term):
            _check_factor(factor, roles, _known_too_late(spec, key))
            factors.setdefault(factor.variable, factor)
    return Plan(spec, roles, lists, factors)


def _check_roles(roles: dict[str, str]) -> None:
    for key in ("outcome", "treatment", "id"):
        for other, column in roles.items():
            if other != key and column == roles.get(key):
                raise InputError(
                    f"The column '{column}' is given as both {key} and {other}.",
                    "Name a different column for each.",
                )


def _known_too_late(spec: Spec, key: str) -> list[str]:
    """The roles whose value on the same row cannot enter the list of terms `key`."""
    return ["outcome"] * (not spec.follows_initiation()) + ["treatment"] * (key != "censoring")


def _check_factor(factor: Factor, roles: dict[str, str], too_late: list[str]) -> None:
    present = columns_of(factor.expression, lagged=False)
    for role in too_late:
        if roles[role] in present:
            raise term_error(
                factor.name,
                f"uses the {role}, '{roles[role]}', as if it were known beforehand",
                f"Remove it, or use its earlier value, lag({roles[role]}).",
            )
    if "id" not in roles and has_lag(factor.expression):
        raise term_error(
            factor.name,
            "looks back within a subject, but without id each row is a subject",
            "Set id to the column that identifies subjects.",
        )
