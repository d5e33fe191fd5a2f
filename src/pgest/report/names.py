"""What the report calls each column and term, given the spec's `labels` and `units`."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product

from pgest.arrays import Json
from pgest.data.files.source import folded
from pgest.engine.recipe import find_recipe
from pgest.engine.record import FitRecord
from pgest.engine.wording import Wording
from pgest.errors import InputError
from pgest.report.layout import TextTable, listed
from pgest.results.contents import Results
from pgest.terms.bases import Categories, Hinge, LevelSet, Linear, Step
from pgest.terms.design import CodedFactor, CodedTerm, Design
from pgest.terms.factors import columns_of
from pgest.terms.syntax import Node, parse, show

TIMES = " × "
NAME_COLUMNS = ("term", "column")  # the headers under which a table has names
_ENDING = r"(?P<ending>(?: \([a-z ]+ ratio\))?(?: †)?)"


class Names:
    """If the spec has no label and no unit, a term keeps the name that the result files use."""

    def __init__(self, fit: FitRecord, more_designs: Iterable[Json] = ()) -> None:
        self._fit, self._labels, self._units = fit, fit.spec.labels, fit.spec.units
        self._terms: dict[str, str] = {}
        if self._labels or self._units:
            for stored in (*fit.data.designs.values(), *more_designs):
                for term in Design.from_json(stored).coded:
                    self._terms |= self._names_in(term)

    @cached_property
    def _written(self) -> dict[str, str]:
        """How the spec writes a modifier's variable: lag(a), say, which is stored as lag(a, 1)."""
        terms = Design.from_json(self._fit.data.designs["modifiers"]).coded
        return {f.variable: f.name for term in terms for f in term.factors if f.basis == Linear()}

    def column(self, column: str) -> str:
        return self._labels.get(column) or column

    def measured(self, column: str) -> str:
        """With its unit, as on an axis."""
        return _with_unit(self.column(column), self._units.get(column))

    def amount(self, value: str, column: str) -> str:
        """As "3.4 kg", or "3.4 ($1000s)" and "1 (years)" where the unit cannot simply follow."""
        unit = self._units.get(column, "")
        follows = unit[:1].isalpha() and not (value == "1" and unit.endswith("s"))
        return f"{value} {unit}" if follows else _with_unit(value, unit)

    @property
    def treatment_column(self) -> str:
        return self._fit.data.columns["treatment"]

    @property
    def treatment(self) -> str:
        return self._labels.get(self.treatment_column) or self._fit.data.treatment.column

    @property
    def outcome_column(self) -> str:
        """A computed outcome, such as log(y), has a key of its own, and not the unit of y."""
        written = self._fit.data.outcome
        is_key = written in self._labels or written in self._units
        return written if is_key else self._fit.data.columns["outcome"]

    @property
    def outcome(self) -> str:
        written = self._fit.data.outcome
        if "(" in written and self.outcome_column not in self._labels:
            return self.expression(written)
        return self._labels.get(self.outcome_column) or written

    @property
    def measured_outcome(self) -> str:
        return _with_unit(self.outcome, self._units.get(self.outcome_column))

    def expression(self, text: str, columns: Iterable[str] = ()) -> str:
        """With labels for its `columns`, which it may spell in another case, and without I()."""
        spelled = {folded(column): column for column in columns}

        def labelled(node: Node) -> Node:
            if node.kind == "column":  # a number's text is shown as it is
                return Node("number", self.column(spelled.get(folded(node.text), node.text)))
            parts = tuple(map(labelled, node.parts))
            if (node.kind, node.text) == ("call", "lag") and _is_one_step(node):
                return Node("number", f"previous {show(parts[0])}")
            if node.operators == ("**",) and show(parts[1]) == "2":
                base = show(parts[0])
                has_words = " " in base and parts[0].kind == "number"
                return Node("number", f"({base})²" if has_words else f"{base}²")
            return node._replace(parts=parts)

        if self._labels or self._units:
            with suppress(InputError):  # a column's own name need not be a formula
                return show(labelled(_bare(parse(text))))
        return text

    def variable(self, variable: str, with_unit: bool = False) -> str:
        """A variable of a design, which is a column or a formula."""
        if (node := parse(variable)).kind != "column":
            return self.expression(self._written.get(variable, variable), columns_of(node))
        return self.measured(node.text) if with_unit else self.column(node.text)

    def factor(self, factor: CodedFactor) -> str:
        if factor.variable.startswith("["):  # a learner's prediction, which is no formula
            return factor.name
        node, basis = parse(factor.variable), factor.basis
        source = self.variable(factor.variable)
        if isinstance(basis, LevelSet):
            return f"{source} is {' or '.join(basis.labels[j] for j in basis.members)}"
        if isinstance(basis, Step):
            cut = self.amount(f"{basis.cut:.10g}", node.text if node.kind == "column" else "")
            if isinstance(basis, Hinge):
                return f"{source} {'above' if basis.above else 'below'} {cut}"
            return f"{source} {'>' if basis.above else '≤'} {cut}"
        if node.kind == "column" and (basis == Linear() or isinstance(basis, Categories)):
            return source
        return self.expression(factor.name, columns_of(node))

    def term(self, name: str) -> str:
        """A design's term or column, or a row of the results, such as a[lag 1]:age."""
        if not (self._labels or self._units):
            return name
        if name in self._terms:
            return self._terms[name]
        treatment = re.escape(self._fit.data.treatment.column)
        pattern = rf"{treatment}(?P<square>\^2)?(?P<which>\[.*?\])?(?::(?P<column>.+?))?{_ENDING}"
        if not (match := re.fullmatch(pattern, name)):
            return self.column(name)
        said = self.treatment + "²" * bool(match["square"])
        if match["which"]:
            said += f" {match['which']}"
        if match["column"]:
            said += TIMES + self._terms.get(match["column"], match["column"])
        return said + match["ending"]

    def modifier(self, name: str) -> str:
        """As `term`, without the treatment's label where every modifier's row would repeat it."""
        pattern = rf"{re.escape(self.treatment)}(?P<which> \[.*?\])?{TIMES}(?P<rest>.+)"
        match = re.fullmatch(pattern, said := self.term(name))
        return match["rest"] + (match["which"] or "") if match else said

    def terms(self, names: Iterable[str]) -> list[str]:
        return [self.term(name) for name in names]

    def table(self, table: TextTable) -> TextTable:
        def cell(header: str, text: str) -> str:
            if header == "modifiers" and text != "none":
                return ", ".join(self.terms(text.split(", ")))
            return self.term(text) if header in NAME_COLUMNS else text

        return table._replace(rows=[list(map(cell, table.header, row)) for row in table.rows])

    def with_time_unit(self, text: str) -> str:
        """A model that does not know the unit of time says "12 units of 'month'"."""
        column = (self._fit.data.time or {}).get("column", "")
        if not (unit := self._units.get(column)):
            return text
        name = re.escape(column)
        return re.sub(rf"units of ('{name}'|{name}(?!\w))", lambda _: unit, text)

    @property
    def key(self) -> str:
        """For the sentences that were stored with the fit, which keep the columns' own names."""
        data = self._fit.data
        pairs = {self.treatment: data.treatment.column, self.outcome: data.outcome}
        said = [f"{label} is '{own}'" for label, own in pairs.items() if label != own]
        return f"In the data, {listed(said)}." if said else ""

    @property
    def wording(self) -> Wording:
        """The model's own words, with the labels and the unit of time in them."""
        words, timed = self._labelled_wording(), self.with_time_unit
        curves = words.risk_curves
        return words._replace(
            method=timed(words.method),
            after=timed(words.after),
            findings=[timed(sentence) for sentence in words.findings],
            risk_curves=curves and curves._replace(axis=timed(curves.axis)),
        )

    def _labelled_wording(self) -> Wording:
        fit, column = self._fit, self._fit.data.treatment.column
        if not (self._labels or self._units):
            return fit.wording
        name = self.measured(self.treatment_column) if fit.data.treatment.dose else self.treatment
        treatment = fit.spec.treatment.model_copy(update={"column": name})
        spec = fit.spec.model_copy(update={"outcome": self.outcome, "treatment": treatment})
        arms = replace(fit.data.treatment, column=name)
        data = replace(fit.data, outcome=self.outcome, treatment=arms)
        words = find_recipe(fit.spec).wording(spec, replace(fit, data=data))
        if words.cause != fit.wording.cause:
            return words
        stored = rf"(?<!\S){re.escape(column)}(?= = )"  # such a cause was written at the fit
        return words._replace(cause=re.sub(stored, lambda _: name, words.cause, count=1))

    def _names_in(self, term: CodedTerm) -> dict[str, str]:
        names = {term.name: TIMES.join(map(self.factor, term.factors))}
        for columns in product(*map(self._columns_of, term.factors)):
            written, said = zip(*columns, strict=True)
            names[":".join(written)] = TIMES.join(said)
        return names

    def _columns_of(self, factor: CodedFactor) -> Iterator[tuple[str, str]]:
        basis, said = factor.basis, self.factor(factor)
        for suffix in basis.suffixes():
            own = suffix
            if suffix and isinstance(basis, Categories) and basis.reference is not None:
                own = f" ({suffix[3:-1]} vs {basis.labels[basis.reference]})"
            yield factor.name + suffix, said + own


def names_of(results: Results) -> Names:
    """With the terms of any method that chose a model of its own."""
    models = (found["model"] for found in results.inference.values() if found.get("model"))
    return Names(results.fit, [model["modifiers"] for model in models])


def _with_unit(text: str, unit: str | None) -> str:
    return f"{text} ({unit})" if unit else text


def _is_one_step(lag: Node) -> bool:
    steps = (p for p in lag.parts[1:2] if (p.kind, p.text) != ("keyword", "fill"))
    has_more = any((p.kind, p.text) == ("keyword", "k") for p in lag.parts[2:])
    return not has_more and all(show(p) in ("1", "k=1") for p in steps)


def _bare(node: Node) -> Node:
    return node.parts[0] if (node.kind, node.text) == ("call", "I") else node
