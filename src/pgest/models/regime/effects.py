"""The stages' results, gathered as those of one fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from pgest.arrays import Floats, Ints
from pgest.data import Problem
from pgest.engine.selection import Path, Selection, TabledSelection
from pgest.engine.targets import Comparison, Stage, Target
from pgest.errors import InputError
from pgest.models.regime.decisions import Decision
from pgest.models.snmm.nested.effects import Effects
from pgest.models.snmm.nested.select import NestedSolution
from pgest.terms.design import Design


class StageEffects(Effects):
    """Of one stage, whose ψ has these `places` among the k effects of the `whole` fit."""

    def __init__(
        self, whole: Problem, decision: Decision, solution: NestedSolution, places: Ints, k: int
    ) -> None:
        super().__init__(solution.setup, solution.system.active)
        self._whole, self._decision, self._places, self._k = whole, decision, places, k

    def named(self, start: str, arm: str, stage: str) -> str:
        arms = [arm] * (len(self._whole.sample.arms) > 2)
        return f"{start}[{', '.join([*arms, self._decision.label])}]"

    def joint_targets(self) -> list[Target]:
        return [replace(target, weights=self._placed(target.weights)) for target in self.targets()]

    def joint_stage(self) -> Stage:
        (own,), decision = self.stages, self._decision
        comparisons = [self._on_all_modifiers(one) for one in own.comparisons]
        dose = decision.summary.treatment.dose
        return Stage(decision.label, comparisons, own.averages, decision.view.step, dose)

    def thin(self) -> list[str]:
        """The terms that too few subjects inform."""
        endings = tuple(f"]:{column}" for column in self.problem.summary.thin)
        return [target.name for target in self.targets() if target.name.endswith(endings)]

    def _placed(self, weights: Floats) -> Floats:
        joint = np.zeros(self._k)
        joint[self._places] = weights
        return joint

    def _on_all_modifiers(self, comparison: Comparison) -> Comparison:
        every, own = self._whole.designs["modifiers"], self.design
        if odd := set(own.columns) - set(every.columns):
            raise InputError(
                f"The modifier {min(odd)} is coded differently at different stages.",
                "Write each product with *, so that it has its lower-order terms at every stage.",
            )
        columns, size = [every.columns.index(name) for name in own.columns], len(every.columns)
        at, shift, stretch = np.full(size, -1), np.zeros(size), np.ones(size)
        at[columns] = np.append(self._places, -1)[np.array(comparison.at)]
        shift[columns] = (every.center[columns] - own.center) / own.scale
        stretch[columns] = every.scale[columns] / own.scale
        square = None if comparison.square is None else int(self._places[comparison.square])
        return replace(
            comparison,
            at=at.tolist(),
            square=square,
            shift=shift.tolist(),
            stretch=stretch.tolist(),
        )


def with_all_modifiers(whole: Problem, stages: Sequence[Problem]) -> Problem:
    """With one design that has every stage's modifiers, in which new rows are encoded."""
    own = [stage.designs["modifiers"] for stage in stages]
    read = [design for name, design in whole.as_read.items() if name.startswith("modifiers")]
    every = reduce(Design.joined, read + own).named({term for one in own for term in one.terms})
    found = {term for stage in stages for term in stage.discovered}
    searched = {"searched": every.named(found)} if found else {}
    return whole.with_designs({"modifiers": every, **searched})


def joint_selection(
    stages: Sequence[NestedSolution], places: Sequence[Ints], theta: Floats
) -> Selection | None:
    """Each stage's path in turn, along which the other stages stand as they were chosen.

    The choice, and so the fit's λ, is that of the first of them.
    """
    own = [(j, one.selection) for j, one in enumerate(stages) if one.selection]
    if not own:
        return None
    tables, thetas = [], []
    for j, selection in own:
        count = len(selection.path.lambdas)
        tables.append(selection.table(stages[j].problem) | {"stage_number": [j + 1] * count})
        thetas.append(np.tile(theta, (count, 1)))
        thetas[-1][:, places[j]] = selection.path.theta
    rows = {
        name: [value for one in tables for value in one.get(name, [None] * len(one["lambda"]))]
        for name in dict.fromkeys(name for one in tables for name in one)
    }
    path = Path(np.array(rows["lambda"]), np.vstack(thetas), np.vstack(thetas) != 0)
    return TabledSelection(path, own[0][1].choice, {}, rows=rows)
