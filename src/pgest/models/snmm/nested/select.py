"""From the fit with every candidate to the selected model, with one λ for all the stages.

The path penalizes that fit's estimates, and the chosen terms are fitted again with no penalty.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.data import Block
from pgest.engine import wald
from pgest.engine.recipe import Solution
from pgest.engine.selection import Choice, Path, Selection, split
from pgest.engine.system import System
from pgest.models.snmm.nested.equation import NestedEquations
from pgest.models.snmm.nested.setup import Setup
from pgest.models.snmm.nested.stages import effect_columns
from pgest.models.snmm.select import dric_charge, usable_criterion
from pgest.numerics.linalg import inverse, side_by_side, weighted_gram
from pgest.numerics.penalties import Groups
from pgest.numerics.sandwich import FEWER_TERMS
from pgest.numerics.subset_search import SubsetCriterion


@dataclass(frozen=True)
class NestedSolution(Solution):
    setup: Setup


def select(setup: Setup) -> NestedSolution:
    full, terms, models = setup.fit_everything(), setup.terms, setup.equations.models
    candidate = terms >= 0
    if setup.problem.spec.penalty == "none" or not candidate.any():
        return NestedSolution(setup.problem, models, full, None, setup)
    problem = usable_criterion(setup.problem, int(candidate.sum()), singular=False)
    setup, spec = replace(setup, problem=problem), problem.spec
    if spec.criterion == "wald":
        wald.require_subjects(problem.sample.n_subjects, int(candidate.sum()))
        criterion = wald.wald_criterion(full, candidate)
    else:
        criterion = _working_criterion(full, setup, candidate)
    path = wald.quadratic_path(spec, full, criterion, terms)
    eligible = path.usable()
    if spec.criterion == "wald":
        choice = wald.choose_by_wald(criterion, path, eligible, terms)
    elif spec.criterion == "cv":
        choice = Choice.cross_validated(_held_out(setup, full, criterion, path), eligible)
    else:
        choice = Choice.lowest("dric", _dric(setup, criterion, path), eligible)
    if len(path.lambdas) == 1 or (active := choice.refit) is None:  # one λ is the user's own choice
        active = path.active[choice.best]
    selection = Selection(path, choice, {}, _at_any_stage(setup.equations, path.active))
    return NestedSolution(problem, models, full.refit(active), selection, setup)


def _working_criterion(full: System, setup: Setup, candidate: Bools) -> SubsetCriterion:
    """With the covariance that independent rows would have, which needs few subjects."""
    stack = setup.equations.stack
    grams, squares = full.sample.total(partial(_working_sums, setup.equations, full.theta))
    meat = np.zeros((stack.size, stack.size))
    for stage, dispersion in enumerate(squares / setup.census.modifiers[:, 0]):
        at, live = (
            np.r_[stack.slices(stage)],
            np.append(stack.effects[stage], stack.covariates[stage]),
        )
        meat[np.ix_(at, at)] = dispersion * grams[stage][np.ix_(live, live)]
    bread = full.bread(candidate)
    precision = inverse(bread @ meat @ bread.T, "The covariance of the candidates", FEWER_TERMS)
    return SubsetCriterion(full.theta[candidate], precision, 0.0)


def _working_sums(equations: NestedEquations, theta: Floats, block: Block) -> tuple[Floats, Floats]:
    """By stage, Σ w²·v·[R, H]′[R, H] and Σ w·e²/v, where v is 1, or the mean under the log link."""
    stages = equations(block, theta).stages
    rows = stages[0].pairs.rows
    z, grams, squares = side_by_side((1.0, rows.r), (1.0, rows.h)), [], []
    for one in stages:
        w, variance = one.pairs.weights, one.mean if equations.log else 1.0
        grams.append(weighted_gram(z, w**2 * variance))
        squares.append(w @ (one.residual**2 / variance))
    return np.array(grams), np.array(squares)


def _dric(setup: Setup, criterion: SubsetCriterion, path: Path) -> Floats:
    """log(1 + q/N) + τ·df/n, (L,), for the Wald statistic q of what is dropped, and a stage's N.

    The first term is DRIC's log loss over the full fit's, to second order. The loss itself would
    not do, since the later stages' residuals move to first order with the earlier ones' effects.
    """
    statistics = criterion.of_each(path.active[:, setup.terms >= 0])
    charge = dric_charge(setup.problem, setup.equations.stack.size)
    return np.log1p(np.maximum(statistics, 0) / setup.census.pairs.mean()) + charge * path.df


def _held_out(setup: Setup, full: System, criterion: SubsetCriterion, path: Path) -> Floats:
    """(L,): the distance from each fold's own estimates to those selected without it.

    Both are one Newton step from the whole fit's, and the distance is in the working precision.
    """
    problem, candidate = setup.problem, setup.terms >= 0
    bread, groups, total = full.bread(candidate), Groups(setup.terms[candidate]), 0 * path.lambdas
    for _, held in split(problem):
        share = held.n_subjects / problem.sample.n_subjects
        pull = bread @ held.total(partial(_score, setup.equations, full.theta))
        rest = replace(criterion, estimate=criterion.estimate - pull / (1 - share))
        estimates = wald.penalized_estimates(problem.spec, rest, groups, path.lambdas)[1]
        gaps = (
            np.array([rest.refit(one != 0) for one in estimates])
            - criterion.estimate
            - pull / share
        )
        total += share * ((gaps @ criterion.precision) * gaps).sum(axis=1)
        total[np.isnan(estimates[:, 0])] = np.nan
    return total


def _score(equations: NestedEquations, theta: Floats, block: Block) -> Floats:
    return equations(block, theta).total()


def _at_any_stage(equations: NestedEquations, active: Bools) -> Bools:
    """(L, m): the modifiers' columns that θ's support (L, P) has in some stage."""
    columns = effect_columns(equations)
    by_effect = equations.stack.split(1.0 * active)[0].sum(axis=1)
    return by_effect @ (columns[:, None] == np.arange(len(equations.blip))) > 0
