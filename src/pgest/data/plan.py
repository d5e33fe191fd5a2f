"""What a spec asks of a file: the columns to read, and the terms to make of them."""

import re
from dataclasses import dataclass
from functools import cached_property

from pgest.data.files import Source
from pgest.data.files.source import folded
from pgest.data.ids import ID_REMEDY, seems_an_id
from pgest.errors import InputError, some
from pgest.spec.base import Spec
from pgest.terms.expand import Term, expand_lists
from pgest.terms.factors import Factor, columns_of, has_lag, read_factor
from pgest.terms.syntax import Node, parse, term_error, walk


@dataclass(frozen=True)
class Plan:
    """`roles` gives the file's column for each spec key that names one, such as "outcome".

    `factors` has, for each variable, the first factor that is made of it. The first
    `own_covariates` covariates are the spec's, and the modifiers add the rest. `outcome` is set
    where the outcome is computed, as log(cost) is. With `first_release`, rows are chosen as pgest
    0.1.0 chose them, for a fit that it stored.
    """

    spec: Spec
    roles: dict[str, str]
    lists: dict[str, list[Term]]
    factors: dict[str, Factor]
    own_covariates: int
    outcome: Factor | None = None
    first_release: bool = False

    @property
    def computed(self) -> list[Factor]:
        """All that is evaluated from the file's columns."""
        return [*filter(None, [self.outcome]), *self.factors.values()]

    @property
    def term_columns(self) -> list[str]:
        return list(dict.fromkeys(c for f in self.computed for c in columns_of(f.expression)))

    @property
    def columns(self) -> list[str]:
        named = [c for key, c in self.roles.items() if key != "outcome" or self.outcome is None]
        if self.outcome:  # first, as a plain outcome is, since rows with no id are sorted by it
            named = columns_of(self.outcome.expression) + named
        return list(dict.fromkeys([*named, *self.term_columns]))

    @cached_property
    def censoring_factors(self) -> list[Factor]:
        return [factor for term in self.lists.get("censoring", ()) for factor in term]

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

    @cached_property
    def uses(self) -> dict[str, set[str]]:
        """How terms use each column: "plain", as a "category", beside "text", as a "number"."""
        found: dict[str, set[str]] = {column: set() for column in self.term_columns}
        every = [factor for terms in self.lists.values() for term in terms for factor in term]
        for factor in filter(None, [self.outcome, *every]):
            nodes, use = list(walk(factor.expression)), "number"
            if any(node.kind == "text" for node in nodes):
                use = "text"
            elif factor.basis in ("", "C") and not any(_computes(node) for node in nodes):
                use = "category" if factor.basis else "plain"
            for column in columns_of(factor.expression):
                found[column].add(use)
        if self.spec.needs.first_treatment_only and self.roles["time"] in found:
            found[self.roles["time"]].add("number")
        return found

    @property
    def lags(self) -> list[Factor]:
        return [factor for factor in self.computed if has_lag(factor.expression)]


def _computes(node: Node) -> bool:
    """A lag leaves values as they are, unless it fills them with a number."""
    if node.kind == "call" and node.text == "lag":
        return len(node.parts) == 3
    return node.kind not in ("column", "number")


def make_plan(spec: Spec, source: Source) -> Plan:
    if source.label_rows and source.file.skip_rows is None and not source.first_release:
        raise InputError(
            f"The first row under the names, {source.where(0)}, is a row of labels or units, "
            "and not of data.",
            f"Remove it, or skip it with data: {{path: FILE, skip_rows: {source.label_rows}}}.",
        )
    if outcome := computed_outcome(spec.outcome, source):
        _check_lags_in_outcome(spec, outcome)
    named = {
        "outcome": None if outcome else spec.outcome,
        "treatment": spec.treatment.column,
        "id": spec.id,
        "time": spec.time.column if spec.time else None,
        "availability": spec.availability,
        **spec.number_columns(),
    }
    roles = {key: source.resolve(name, key) for key, name in named.items() if name is not None}
    if outcome:
        roles["outcome"] = outcome.name
        _check_factor(outcome, roles, ["treatment"])
    _check_roles(roles)
    lists = expand_lists(spec.term_lists(), source.columns, source.resolve)
    factors: dict[str, Factor] = {}
    for key, terms in lists.items():
        for factor in (factor for term in terms for factor in term):
            _check_factor(factor, roles, _known_too_late(spec, key))
            factors.setdefault(factor.variable, factor)
    if not source.first_release:  # a fit that 0.1.0 stored may have such a term
        _refuse_ids([*filter(None, [outcome]), *factors.values()], roles, source)
    if outcome and not (spec.needs.outcome_first or spec.is_control):
        _require_outcome_unknown(outcome, list(factors.values()))
    own = expand_lists({"covariates": spec.covariates}, source.columns, source.resolve)
    return Plan(spec, roles, lists, factors, len(own["covariates"]), outcome, source.first_release)


def computed_outcome(outcome: str, source: Source) -> Factor | None:
    """The outcome as an expression, unless it names a column or is meant to."""
    is_column = folded(outcome) in map(folded, source.columns)
    if is_column or not re.fullmatch(r"\s*[\w.]+\(.*\)\s*", outcome):
        return None
    node = parse(outcome)
    if node.kind != "call":
        raise term_error(outcome, "is no single outcome", "Put arithmetic inside I().")
    factor = read_factor(node, lambda name: source.resolve(name, "outcome"))
    if factor.basis or not columns_of(factor.expression):
        raise term_error(
            factor.name,
            "cannot be the outcome",
            "Give a column, a transform such as log(y), or arithmetic such as I(y - y0).",
        )
    return factor


def _check_lags_in_outcome(spec: Spec, factor: Factor) -> None:
    if not columns_of(factor.expression, lagged=False) and not spec.is_control:
        raise term_error(
            factor.name, "has no value of its own visit", "Give an outcome that follows treatment."
        )
    if spec.censoring and has_lag(factor.expression):
        raise term_error(
            factor.name,
            "has no value on a first row, which censoring would read as dropout",
            "Use the outcome itself, with its earlier value among the covariates.",
        )


def _require_outcome_unknown(outcome: Factor, factors: list[Factor]) -> None:
    """A change from baseline may be adjusted for its baseline, but not for both of its parts."""
    parts = set(columns_of(outcome.expression, lagged=False))
    used = {column for factor in factors for column in columns_of(factor.expression, lagged=False)}
    if parts <= used:
        raise InputError(
            f"The outcome {outcome.name} is computed from {some(sorted(parts))}, which the terms "
            "use as if known beforehand.",
            "Remove that from the terms, or use its earlier value, with lag().",
        )


def _refuse_ids(factors: list[Factor], roles: dict[str, str], source: Source) -> None:
    """The results store a term's levels and where its values lie, so no term may use the id."""
    users = {column: factor for factor in factors for column in columns_of(factor.expression)}
    for column, factor in users.items():
        if column == roles.get("id"):
            problem = f"uses the id, '{column}', which the results must not store"
            raise term_error(factor.name, problem, ID_REMEDY)
        if "id" not in roles and column not in roles.values() and seems_an_id(source, column):
            raise term_error(
                factor.name,
                f"uses '{column}', which has the name of an id, and the results must store no id",
                "If it tells subjects apart, remove it and give it as id. If not, rename it.",
            )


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
    is_late = {"outcome": not spec.needs.outcome_first, "treatment": key != "censoring"}
    return [role for role in is_late if is_late[role]]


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
