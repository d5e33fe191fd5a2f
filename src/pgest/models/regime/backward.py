"""Backward induction: the last stage is solved first, and its regret joins the outcome."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.data import Block, Problem
from pgest.data.parts import gathered
from pgest.engine.system import System
from pgest.models.regime.decisions import Decision
from pgest.models.regime.equation import Dropout, RegimeEquations, StageModel
from pgest.models.regime.options import Rule
from pgest.models.regime.ties import bias_of_scores
from pgest.nuisance.fit import with_censoring
from pgest.nuisance.two_arms import Nuisance
from pgest.spec.regime import RegimeSpec, StageSpec

Solver = Callable[[int, Problem[StageSpec]], tuple[StageModel, Rule]]
"""From a stage's position and its problem, to its model and its rule."""


def backward(
    whole: Problem[RegimeSpec], decisions: Sequence[Decision], dropout: Dropout, solve: Solver
) -> list[tuple[StageModel, Rule]]:
    """What `solve` gives at each stage, the first stage first."""
    steps = [decision.view.step for decision in decisions]
    outcome, *weights = gathered(whole.sample, partial(_ends, dropout, steps))
    found = []
    for j, decision in reversed(list(enumerate(decisions))):
        problem = decision.problem(whole, {"outcome": outcome, "dropout weights": weights[j]})
        with decision.named_in_messages():
            model, rule = solve(j, problem)
        found.append((model, rule))
        if j:
            if model.decision is not decision:  # it may have learned a column
                problem = model.decision.problem(whole, {})
            outcome = outcome.copy()
            outcome[decision.members] += gathered(problem.sample, partial(model.regrets, rule))[0]
    return found[::-1]


def _ends(dropout: Dropout, steps: list[int], block: Block) -> tuple[Floats, ...]:
    return block.outcome[block.starts[1:] - 1], *(dropout.weights(step, block) for step in steps)


def fit_dropout(whole: Problem[RegimeSpec]) -> Dropout:
    """One model, over the rows of all the stages."""
    return Dropout(with_censoring(whole, Nuisance(0.5, None)), whole.spec.estimand == "population")


def joint_system(whole: Problem, equations: RegimeEquations, own: Sequence[System]) -> System:
    """From each stage's `own` system."""
    order = np.argsort(np.concatenate(equations.places))
    theta, active, candidate = (
        np.concatenate([getattr(one, name) for one in own])[order]
        for name in ("theta", "active", "candidate")
    )
    k = sum(one.n_effects for one in own)
    system = System(whole.sample, equations, theta, k, active, candidate, stages=len(own))
    if len(own) == 1:
        return replace(system, linear=True)
    return replace(system, kinks=partial(bias_of_scores, equations))
