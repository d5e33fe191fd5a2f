"""Which way each selected modifier moves the effect, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pgest.arrays import Floats
from pgest.engine.record import FitRecord
from pgest.engine.targets import Comparison
from pgest.inference.regions import Region
from pgest.report.curves import FLAT, Curve, curves, effects_of, leaders_of
from pgest.report.layout import listed, number
from pgest.report.names import TIMES, Names
from pgest.terms.bases import Hinge, LevelSet, Linear, Step
from pgest.terms.design import CodedFactor, CodedTerm, Design
from pgest.terms.syntax import COMPARISONS, parse


def directions(
    fit: FitRecord,
    region: Region | None,
    clear: set[str] | None = None,
    model: str = "the fitted model",
) -> list[str]:
    """A sentence for each stage and arm, of the selected model.

    The tables show the centre of the `region`, so it is said where that points the other way. A
    modifier may be `clear` for one stage or arm alone, so it is said where it is not.
    """
    design, every = Design.from_json(fit.data.designs["modifiers"]), list(curves(fit))
    effects, places, names = effects_of(fit), dict[str, list[str]](), Names(fit)
    for effect in effects:
        reader = _Reader(
            fit, names, design, effect.comparison, region, clear if effects[1:] else None
        )
        if clauses := list(reader.clauses(every)):
            joint = "; " if any("," in clause for clause in clauses) else ", "
            said = joint.join([*clauses[:-1], "and " * (len(clauses) > 1) + clauses[-1]])
            places.setdefault(said, []).append(effect.name)
    what = "effect" if fit.weighted_contrast else fit.spec.ratio or "effect"
    if len(places) == 1 and len(effects) == 1:
        return [f"In {model}, the {what} {said}." for said in places]
    return [f"In {model}, the {what} for {listed(own)} {said}." for said, own in places.items()]


@dataclass(frozen=True)
class _Reader:
    fit: FitRecord
    names: Names
    design: Design
    comparison: Comparison
    region: Region | None
    clear: set[str] | None

    def clauses(self, every: Sequence[Curve]) -> Iterator[str]:
        slopes = self._effect(np.eye(len(self.design.columns)))
        is_used = np.abs(slopes) > FLAT * np.abs(slopes).max()
        used = [
            term
            for j, term in enumerate(self.design.coded)
            if term.name in self.fit.selected and is_used[self.design.term_of_column == j].any()
        ]
        leaders = leaders_of(self.fit, self.design)
        axes = {term: {leaders[factor.variable] for factor in term.factors} for term in used}
        for curve in every:
            if own := [term for term in used if axes[term] == {curve.variable}]:
                in_product = any({curve.variable} < others for others in axes.values())
                said = self._along(curve, own, in_product)
                held = curve.title or "at typical values of the others"
                yield (f"{said}, {held}" if in_product else said) + self._weakness(own)
        for term in (term for term in used if len(axes[term]) > 1):
            is_alone = not any(axes[term] & axes[other] for other in used if other is not term)
            curve = next(one for one in every if one.variable in axes[term])
            said = self._of_term(term, curve)
            said += ", beyond what the other terms give" * (not is_alone)
            yield said + self._weakness([term])

    def _along(self, curve: Curve, terms: list[CodedTerm], in_product: bool) -> str:
        """In a product, its own coefficient has the sign at 0 of the others, and is no guide."""
        first, *others = (factor for term in terms for factor in term.factors)
        if not (others or in_product) and (_is_condition(first) or isinstance(first.basis, Hinge)):
            return self._of_term(terms[0], curve)
        effect = self._effect(curve.rows)
        if not len(effect) or np.ptp(effect) <= FLAT * np.abs(effect).max():
            return f"depends on {listed(self.names.terms(term.name for term in terms))}"
        said = self._of_levels(curve, effect) if curve.labels else self._of_line(curve, effect)
        return said + self._doubt(curve.rows - curve.rows.mean(axis=0))

    def _of_levels(self, curve: Curve, effect: Floats) -> str:
        name = self.names.variable(curve.variable)
        top, bottom = (
            " or ".join(np.array(curve.labels)[np.abs(effect - end) <= FLAT * np.ptp(effect)])
            for end in (effect.max(), effect.min())
        )
        if len(effect) > 2:
            return f"is highest where {name} is {top} and lowest where it is {bottom}"
        more = self._more(effect, effect[1] > effect[0])
        return f"is {more} where {name} is {curve.labels[1]} than where it is {curve.labels[0]}"

    def _of_line(self, curve: Curve, effect: Floats) -> str:
        name, steps = self.names.variable(curve.variable), np.diff(effect)
        signs = np.sign(steps[np.abs(steps) > FLAT * np.ptp(effect)])
        turns = np.count_nonzero(np.diff(signs))
        if turns == 0:
            is_time = parse(curve.variable).text == self.fit.data.columns.get("time")
            where = f"at a later {name}" if is_time else f"at higher {name}"
            if is_time and self.fit.spec.needs.first_treatment_only:
                where = "for a later start"
            return f"is {self._more(effect, signs[0] > 0)} {where}"
        if turns > 1:
            return f"both rises and falls with {name}"
        first, then = ("rises", "falls") if signs[0] > 0 else ("falls", "rises")
        turn = number(curve.x[(signs[0] * effect).argmax()], 3)
        turn = self.names.amount(turn, parse(curve.variable).text)
        return f"{first} with {name} up to about {turn} and then {then}"

    def _of_term(self, term: CodedTerm, curve: Curve) -> str:
        """By the sign of its coefficient."""
        factors = [self.names.factor(factor) for factor in term.factors]
        if len(term.columns) > 1:
            return f"depends on {TIMES.join(factors)}, as its terms in the table show"
        row = 1.0 * (np.array([self.design.columns]) == term.columns[0])
        more = self._more(self._effect(curve.rows), self._effect(row)[0] > 0)
        conditions, amounts = [], []
        for factor, name in zip(term.factors, factors, strict=True):
            if condition := self._condition(factor, name, term):
                conditions.append(condition)
            else:
                amounts.append((factor, name))
        where = [f"where {' and '.join(conditions)}"] if conditions else []
        if len(amounts) > 1:
            where.insert(0, f"at a higher product of {listed([name for _, name in amounts])}")
        elif amounts:
            (factor, name), basis = amounts[0], amounts[0][0].basis
            if isinstance(basis, Hinge):
                source = self.names.variable(factor.variable)
                where.insert(0, f"the further {source} is{name.removeprefix(source)}")
            else:
                where.insert(0, f"at higher {name}")
        return f"is {more} {' '.join(where)}{self._doubt(row)}"

    def _condition(self, factor: CodedFactor, name: str, term: CodedTerm) -> str:
        """Where a factor that is 0 or 1 is 1. It is empty for any other."""
        if _is_condition(factor):
            return name.removeprefix("I(").removesuffix(")") if name.startswith("I(") else name
        if labels := getattr(factor.basis, "labels", ()):
            pairs = zip(factor.basis.suffixes(), _without_reference(factor, labels), strict=True)
            level = next(one for suffix, one in pairs if factor.name + suffix in term.columns[0])
            return f"{name} is {level}"
        values = self.fit.data.spreads[factor.variable].get("values")
        return f"{name} is 1" if factor.basis == Linear() and values == [0, 1] else ""

    def _more(self, effect: Floats, rises: bool) -> str:
        """A rise from −5 to −2 is no larger effect."""
        is_difference = not self.fit.spec.ratio and self.comparison.square is None
        if is_difference and (effect >= 0).all():
            return "larger" if rises else "smaller"
        if is_difference and (effect <= 0).all():
            return "less negative" if rises else "more negative"
        return "higher" if rises else "lower"

    def _weakness(self, terms: list[CodedTerm]) -> str:
        if self.clear is None:
            return ""
        unit, names = np.eye(len(self.design.columns)), {term.name for term in terms}
        is_own = self.comparison.weights(unit, len(self.fit.effects)).any(axis=0)
        own = {t.name for t in self.fit.targets if t.modifier in names and t.weights[is_own].any()}
        return "" if own & self.clear else " (on weak evidence)"

    def _doubt(self, changes: Floats) -> str:
        if self.region is None:
            return ""
        theirs = self.comparison.weights(changes, len(self.fit.effects)) @ self.region.center
        is_opposed = theirs @ self._effect(changes) < 0
        return " (though the leading table's estimate points the other way)" * bool(is_opposed)

    def _effect(self, rows: Floats) -> Floats:
        return self.comparison.weights(rows, len(self.fit.effects)) @ self.fit.effects


def _without_reference(factor: CodedFactor, labels: Sequence[str]) -> list[str]:
    reference = getattr(factor.basis, "reference", None)
    return [label for j, label in enumerate(labels) if j != reference]


def _is_condition(factor: CodedFactor) -> bool:
    """Whether its name says where it is 1, as that of I(age > 68) does."""
    if type(factor.basis) in (Step, LevelSet):
        return True
    node = parse(factor.variable)
    inner = node.parts[0] if (node.kind, node.text) == ("call", "I") else node
    return factor.basis == Linear() and bool(set(inner.operators) & {*COMPARISONS, "&", "|"})
