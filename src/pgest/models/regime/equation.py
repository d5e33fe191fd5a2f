"""The equations of all the stages together, on a block of n subjects.

Stage k's are those of one decision, in `snmm/nested/equation.py`, for the outcome that a subject
would have had if every later treatment had been the best one. So they depend on the later stages'
ψ, and the Jacobian is triangular.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pgest.arrays import Bools, Floats, Ints
from pgest.data import Block
from pgest.models.regime.decisions import Decision
from pgest.models.regime.options import Options, Rule
from pgest.models.regime.view import rows_at
from pgest.models.snmm.nested.equation import NestedEquations
from pgest.nuisance.two_arms import Nuisance
from pgest.numerics.sandwich import NuisanceTerms, RowEquations
from pgest.subjects import running_sums, subject_sums, to_rows

Policy = Sequence[Callable[[Block], Floats]]
"""For each stage, the amounts (n, G) that it gives on a block of that stage."""


def regrets(slopes: Floats, chosen: Floats, given: Floats, is_open: Bools) -> Floats:
    """(n,): c·(D* − D), what the `chosen` amounts would add to the outcome; (n, G) each.

    For two arms and the best choice that is max(0, Bψ) − A·Bψ. It is 0 where there was no choice.
    """
    return np.asarray(is_open * (slopes * (chosen - given)).sum(axis=1))


@dataclass(frozen=True)
class StageModel:
    """A decision, with its own equations."""

    decision: Decision
    equations: NestedEquations

    @cached_property
    def options(self) -> Options:
        spec, dose = self.decision.spec, self.decision.summary.treatment.dose
        span = (dose["low"], dose["high"]) if dose else None
        return Options(self.equations.models.amounts, 1 if spec.goal == "maximize" else -1, span)

    @property
    def live(self) -> Bools:
        """Which of the products of the modifiers and the amounts have a parameter."""
        return np.asarray(self.equations.stack.effects[0])

    def rule(self, theta: Floats) -> Rule:
        """From the stage's own θ, or from its ψ alone."""
        psi = np.zeros(len(self.live))
        psi[self.live] = theta[: self.live.sum()]
        return Rule(self.options, self.decision.designs["modifiers"], psi)

    def regrets(self, rule: Rule, block: Block) -> tuple[Floats]:
        """On a block of this stage."""
        models = self.equations.models
        is_open = models.treatment.rows(block, population=False).weights > 0
        return (regrets(rule.slopes(block), rule(block), models.amounts(block), is_open),)


@dataclass(frozen=True)
class Dropout:
    """A stage's weight covers the rest of follow-up, or for the `population` all of it."""

    nuisance: Nuisance
    population: bool

    def weights(self, step: int, block: Block) -> Floats:
        """(n,): one over the chance of staying to the end."""
        if not (rows := self.nuisance.at(block)).censoring:
            return np.ones(len(block.sizes))
        return np.exp(-self.onward(np.log(rows.staying), step, block))

    def onward(self, values: Floats, step: int, block: Block) -> Floats:
        """(N, ...) to (n, ...): the sum over the rows that the weight covers."""
        total = subject_sums(values, block.starts)
        if self.population:
            return total
        rest = to_rows(total, block.starts) - running_sums(values, block.starts) + values
        return np.asarray(rest[rows_at(step, block.panel)[0]])


@dataclass(frozen=True)
class RegimeEquations:
    """θ is each stage's ψ, and then each one's δ. With a `policy`, that stands in for the best."""

    stages: Sequence[StageModel]
    dropout: Dropout
    policy: Policy | None = None

    @cached_property
    def places(self) -> list[Ints]:
        """Where each stage's own θ stands in the whole."""
        stacks = [stage.equations.stack for stage in self.stages]
        sizes = [one.n_effects for one in stacks] + [one.size - one.n_effects for one in stacks]
        runs = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [np.append(*pair) for pair in zip(runs, runs[len(stacks) :], strict=False)]

    @cached_property
    def effect_places(self) -> list[Ints]:
        return [at[: one.live.sum()] for at, one in zip(self.places, self.stages, strict=True)]

    def rows(self, block: Block, theta: Floats) -> list["StageRows"]:
        """First stage first, though they are made backward."""
        outcome, found = block.outcome[block.starts[1:] - 1], []
        for j in reversed(range(len(self.stages))):
            found.append(StageRows(self, j, block, outcome, theta[self.places[j]]))
            outcome = outcome + found[-1].regret
        return found[::-1]

    def __call__(self, block: Block, theta: Floats) -> RowEquations:
        """Each subject has a row for every stage, which is 0 where it takes no part."""
        stages, n = self.rows(block, theta), len(block.sizes)
        instrument = np.zeros((n, len(stages), len(theta)))
        for j, (one, at) in enumerate(zip(stages, self.places, strict=True)):
            instrument[:, j, at] = one.own.instrument
        return RowEquations(
            len(stages) * np.arange(n + 1),
            instrument.reshape(-1, len(theta)),
            np.column_stack([one.own.residual for one in stages]).ravel(),
            partial(self._gradient, stages, len(theta)),
            partial(self._nuisance_terms, block, stages, len(theta)),
        )

    def _gradient(self, stages: list["StageRows"], p: int) -> Floats:
        """A later stage's ψ enters through its regret."""
        later = np.zeros((len(stages[0].regret), p))
        gradient = np.empty((len(later), len(stages), p))
        for j, one in reversed(list(enumerate(stages))):
            gradient[:, j] = -later * one.pairs.used[:, None]
            gradient[:, j, self.places[j]] = one.own.gradient()
            later[:, self.effect_places[j]] = one.regret_slopes()
        return gradient.reshape(-1, p)

    def _nuisance_terms(self, block: Block, stages: list["StageRows"], p: int) -> NuisanceTerms:
        """Each stage has its own model of treatment, and all share that of dropout."""
        parts, dropout = [], self.dropout.nuisance.at(block)
        for one, at in zip(stages, self.places, strict=True):
            terms = one.own.nuisance()
            cross = np.zeros((p, terms.cross.shape[1]))
            cross[at] = terms.cross
            parts.append(terms._replace(cross=cross))
        if dropout.censoring:
            slopes = dropout.censoring_slopes()
            cross = np.zeros((p, slopes.shape[1]))
            for one, at in zip(stages, self.places, strict=True):
                moves = self.dropout.onward(slopes, one.model.decision.view.step, block)
                cross[at] = one.own.instrument.T @ (moves * one.own.residual[:, None])
            parts.append(dropout.censoring.terms(cross))
        return NuisanceTerms.join(parts, len(block.sizes), p)


class StageRows:
    """One stage on n subjects, whose `outcome` (n,) has the later stages' regrets in it."""

    def __init__(
        self, whole: RegimeEquations, index: int, block: Block, outcome: Floats, theta: Floats
    ) -> None:
        self.model = model = whole.stages[index]
        panel = model.decision.view(block.panel)
        self.earlier_outcomes = panel.roles.get("earlier outcomes", 0.0)
        roles = {
            "outcome": outcome - self.earlier_outcomes,
            "weights": block.weights[block.starts[:-1]],
            "dropout weights": whole.dropout.weights(model.decision.view.step, block),
        }
        self.block = Block(
            replace(panel, roles={**panel.roles, **roles}), model.decision.designs, 1
        )
        self.own = model.equations(self.block, theta)
        self.pairs, self.psi = self.own.stages[0].pairs, self.own.stages[0].psi[0]
        self.b, self.given = self.pairs.rows.b, self.pairs.rows.amounts
        self.is_open = self.pairs.rows.treatment.weights > 0
        self.slopes = model.options.slopes(self.b, self.psi)
        policy = whole.policy
        self.chosen = policy[index](self.block) if policy else model.options.best(self.slopes)
        self.regret = regrets(self.slopes, self.chosen, self.given, self.is_open)

    def regret_slopes(self) -> Floats:
        """∂regret/∂ψ, (n, k). The choice is at its best, so its own change adds nothing."""
        change = (self.chosen - self.given) * self.is_open[:, None]
        return self.model.options.amounts.times(self.b, change)[:, self.model.live]
