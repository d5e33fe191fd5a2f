"""The rows of the results: each stage's terms and averages, and those of sustained treatment."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Columns, Floats
from pgest.data import Block
from pgest.engine.targets import AVERAGE_EFFECT, Comparison, Stage, Target, as_ratios
from pgest.errors import some
from pgest.models.snmm.nested.equation import NestedEquations, NestedRows
from pgest.models.snmm.nested.setup import Setup, changing_modifiers
from pgest.models.snmm.nested.stages import stage_names

SUSTAINED = "sustained"


class Effects:
    """Of a setup, whose selected model has the `active` (P,) parameters."""

    def __init__(self, setup: Setup, active: Bools) -> None:
        self.problem, self.census, self.active = setup.problem, setup.census, active
        self.stack, self.amounts = setup.equations.stack, setup.equations.models.amounts
        self._steps = partial(_decided_steps, setup.equations)
        self.design = self.problem.designs["modifiers"]
        self.names = stage_names(self.problem, self.stack)

    @cached_property
    def stages(self) -> list[Stage]:
        against, *arms = self.problem.sample.arms
        if self.amounts.degree:
            against, arms = "that dose", ["one unit more"]
        width, stages = len(self.design.columns) * len(arms), []
        for name, step, at in zip(self.names, self.stack.stages, self.stack.positions, strict=True):
            square = int(at[width]) if self.amounts.degree == 2 else None
            comparisons = [
                Comparison(
                    arm,
                    against,
                    [1 / self.amounts.scale],
                    at[j : width : len(arms)].tolist(),
                    square,
                )
                for j, arm in enumerate(arms)
            ]
            averages = [
                self.named(f"{AVERAGE_EFFECT} ", one.arm, name).strip() for one in comparisons
            ]
            stages.append(
                Stage(name, comparisons, averages, step if self.stack.kind == "time" else None)
            )
        return stages

    def targets(self) -> list[Target]:
        terms, averages = [], []
        for j, stage in enumerate(self.stages):
            for one, name in zip(stage.comparisons, stage.averages, strict=True):
                terms += self._terms(stage.name, [one])
                averages.append(Target(name, self._average(j, one), "summary"))
        derived = []
        for arm in range(len(self.stages[0].comparisons) if self.is_sustainable else 0):
            stages = [j for j in range(len(self.stages)) for _ in range(self._repeats)]
            summed = [self.stages[j].comparisons[arm] for j in stages]
            # A candidate that changes over time stays at its mean, where it adds nothing.
            steady = [self._without(one, self._changes) for one in summed]
            own = (t for t in self._terms(SUSTAINED, steady) if t.selected)
            derived += [replace(t, kind="derived", modifier=None) for t in own]
            average = np.sum([self._average(0, one) for one in summed], axis=0)
            name = self.named(f"{AVERAGE_EFFECT} ", summed[0].arm, SUSTAINED)
            averages.append(Target(name, average, "summary"))
        every = [*terms, *derived, *averages]
        return every + as_ratios(every, self.problem.spec.ratio)

    @property
    def span(self) -> int:
        """The visits in a row that a sustained treatment covers."""
        return len(self.stages) * self._repeats

    @cached_property
    def changing(self) -> list[str]:
        """The selected modifiers that change within subjects."""
        selected = np.any(
            [self._selected(one) for s in self.stages for one in s.comparisons], axis=0
        )
        columns = np.flatnonzero(selected & self._changes)
        return list(
            dict.fromkeys(self.design.terms[t] for t in self.design.term_of_column[columns])
        )

    @property
    def is_sustainable(self) -> bool:
        """The blips add up only if treatment cannot move the modifiers in them."""
        return self.span > 1 and not self.changing

    def sustained_note(self) -> list[str]:
        if self.span == 1:
            return []
        if self.changing:
            return [
                f"The effect of sustained treatment is not given. It depends on what treatment "
                f"would do to {some(self.changing)}, which changes over time and is not modelled."
            ]
        visits = f"the {self.span} visits that have effects"
        if self.stack.kind != "time":
            visits = f"{self.span} visits in a row"
        held = ", with any candidate that changes over time at its mean" * bool(self._changes.any())
        return [
            f"The {SUSTAINED} rows are the effect of the treatment at each of {visits}, against "
            "the reference at all of them, on the outcome at the end. They add up the "
            f"others{held}."
        ]

    def by_stage(self) -> Columns:
        """The modifiers that each stage has."""
        terms, owners = np.array(["", *self.design.terms]), self.design.term_of_column + 1
        chosen = (
            np.unique(owners[np.any([self._selected(one) for one in stage.comparisons], axis=0)])[
                1:
            ]
            for stage in self.stages
        )
        return {
            "effect": self.names,
            "pairs": self.census.pairs.tolist(),
            "subjects": self.census.subjects.tolist(),
            "modifiers": [some(terms[own].tolist(), 12) or "none" for own in chosen],
        }

    @cached_property
    def _repeats(self) -> int:
        """One pooled effect stands for each time that has a decision."""
        return len(self.problem.sample.total(self._steps)) if self.stack.kind == "pooled" else 1

    @cached_property
    def _changes(self) -> Bools:
        """(m,): the modifiers' columns that change within some subject."""
        if self.span == 1 or not self.design.terms:
            return np.zeros(len(self.design.columns), dtype=bool)
        return changing_modifiers(self.problem.sample)

    def _without(self, comparison: Comparison, columns: Bools) -> Comparison:
        return replace(comparison, at=np.where(columns, -1, np.array(comparison.at)).tolist())

    def named(self, start: str, arm: str, stage: str) -> str:
        is_plain = stage == "lag 0" or (self.stack.kind == "pooled" and stage != SUSTAINED)
        parts = [arm] * (self.amounts.n_arms > 2) + [stage] * (not is_plain)
        return f"{start}[{', '.join(parts)}]" if parts else start

    def _selected(self, comparison: Comparison) -> Bools:
        at = np.array(comparison.at)
        return (at >= 0) & self.active[at]

    def _terms(self, stage: str, summed: Sequence[Comparison]) -> list[Target]:
        """The coefficients of a sum of comparisons, in the data's units."""
        design, k, treatment = self.design, self.stack.n_effects, self.problem.spec.treatment.column
        weights = np.sum([one.weights(design.to_raw(), k) for one in summed], axis=0)
        selected = np.any([self._selected(one) for one in summed], axis=0)
        main = self.named(treatment, summed[0].arm, stage)
        terms = [Target(main, weights[0])]
        if self.amounts.degree == 2:
            square = np.sum([one.square_weights(k) for one in summed], axis=0)
            terms.append(Target(self.named(f"{treatment}^2", "", stage), square))
        for j in np.flatnonzero(weights.any(axis=1))[1:].tolist():
            name, group = f"{main}:{design.columns[j]}", design.terms[design.term_of_column[j]]
            terms.append(Target(name, weights[j], selected=bool(selected[j]), modifier=group))
        return terms

    def _average(self, stage: int, comparison: Comparison) -> Floats:
        """Over that stage's pairs; for a dose, of the slope at the doses that were given."""
        census, amounts, k = self.census, self.amounts, self.stack.n_effects
        dose = amounts.reference + amounts.scale * census.dose[stage] / census.modifiers[stage, 0]
        linear = comparison.weights(census.mean_rows[[stage]], k)[0]
        return linear + 2 * dose * comparison.square_weights(k)


def _decided_steps(equations: NestedEquations, block: Block) -> dict[int, int]:
    (pairs,) = NestedRows(equations, block).pairs()
    return dict.fromkeys(np.unique(block.steps[pairs.used]).tolist(), 1)
