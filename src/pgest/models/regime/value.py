"""The mean outcome under the regime, beside fixed treatments and usual care.

Each subject is treated by rules that were chosen and fitted without that subject's fold. A score V
starts as the outcome, and at each stage, backward, becomes Q(d) + α·(V − Q(A)). Here d is the
policy's treatment, Q is the stage's model under that policy, and α is 1{A = d}/P(A). Its mean is
right if the models of treatment are. For a dose, `_representer` gives α.

The folds are not independent, since each helps to decide the others' treatments. As in the value of
`model: rule`, each decision is therefore charged 2q(1 − q)·Δ² more variance, where Δ is what the
next best option would change in the score, and q = Φ(the best one's margin/its standard error).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from pgest.arrays import Bools, Columns, Floats
from pgest.caveats import collected, warn
from pgest.data import Block, Problem
from pgest.data.sums import sum_of
from pgest.engine.halves import choose_among, part_of
from pgest.engine.recipe import fit
from pgest.engine.system import System
from pgest.errors import EstimationError, some
from pgest.models.regime.backward import backward
from pgest.models.regime.equation import Policy, RegimeEquations, StageModel, StageRows
from pgest.models.regime.options import Always, Rule
from pgest.models.snmm.nested.select import NestedSolution
from pgest.nuisance.treatments import Dose
from pgest.numerics.distributions import two_sided_p, two_sided_quantile
from pgest.runtime.progress import track
from pgest.spec.regime import RegimeSpec, StageSpec

REGIME, USUAL = "the regime", "usual care"
GRID_IN_FOLDS, MOST_SEQUENCES = 15, 8
FEWEST_FOLLOWERS, FEW_FOLLOWERS = 10, 30


class FoldRule(NamedTuple):
    rule: Rule
    covariance: Floats  # (k, k), of its ψ


class ScoreSums(NamedTuple):
    """Over subjects with weights w and scores V (P,), for P policies. Usual care is the last."""

    weight: float
    totals: Floats  # Σ w·V
    gram: Floats  # (P + 1, P + 1), of w·[V, 1]
    instability: float
    following: Floats  # (2, P), Σ |u| and Σ u², for the weight u of the subject's own outcome


def cross_fitted_value(whole: Problem[RegimeSpec], system: System) -> Columns:
    """The table of the policies, and of the regime less each of the others."""
    equations, spec = system.equations, whole.spec
    assert isinstance(equations, RegimeEquations)
    fixed = fixed_policies(equations.stages)
    origin = whole.sample.head(100).total(lambda block: [np.nan_to_num(block.outcome).sum()])[0]
    origin /= whole.sample.head(100).n_subjects  # any value near the outcomes keeps digits
    # Under the same seed, a cross-validation within a fold would find that very fold empty.
    folds, parts = whole.sample.folds(spec.folds, spec.seed + 1), []
    for fold in track(range(spec.folds), spec.folds, "Value of the regime"):
        with collected():  # a fold's warnings would only repeat the whole fit's
            rules = _rules_among(whole, equations, folds != fold)
        rest = replace(system, sample=whole.sample.resample(np.int8(1) * (folds != fold)))
        policies: list[Policy] = [[one.rule for one in rules], *fixed.values()]
        models = [_under(replace(equations, policy=one), rest, system) for one in policies]
        held = whole.sample.resample(np.int8(1) * (folds == fold))
        if held.n_subjects:
            parts.append(held.total(partial(_score_sums, models, rules, origin)))
    return _table(sum_of(parts), [REGIME, *fixed, USUAL], origin, spec.inference.level)


def fixed_policies(stages: Sequence[StageModel]) -> dict[str, list[Always]]:
    """One treatment throughout; or where the stages' arms differ, each sequence of them."""
    arms = [stage.decision.summary.treatment.arms for stage in stages]
    if stages[0].options.span:
        chosen = {"always the highest dose": 1, "always the lowest dose": 0}
    elif any(own != arms[0] for own in arms):
        chosen = {}
    elif len(arms[0]) == 2:
        chosen = {"always treat": 1, "never treat": 0}
    else:
        chosen = {f"always {arm}": j for j, arm in enumerate(arms[0])}
    sequences = {name: [j] * len(stages) for name, j in chosen.items()}
    if not sequences:
        are_few = np.prod([float(len(own)) for own in arms]) <= MOST_SEQUENCES
        for picks in product(*(range(len(own) if are_few else 1) for own in arms)):
            name = ", then ".join(own[j] for own, j in zip(arms, picks, strict=True))
            sequences[name] = list(picks)
    return {
        name: [Always(stage.options.fixed[j]) for stage, j in zip(stages, picks, strict=True)]
        for name, picks in sequences.items()
    }


def _rules_among(
    whole: Problem[RegimeSpec], equations: RegimeEquations, keep: Bools
) -> list[FoldRule]:
    """The selection, and any search, are made again. Learned columns are the whole fit's."""
    found: list[FoldRule] = []

    def solve(j: int, problem: Problem[StageSpec]) -> tuple[StageModel, Rule]:
        model, spec = equations.stages[j], problem.spec
        if not isinstance(spec.lambda_, tuple):
            problem = problem.with_keys(lambda_=spec.grid_of(GRID_IN_FOLDS))
        own = keep[model.decision.members]
        if spec.discovers:
            solution = choose_among(problem, problem.spec, own).solution
        else:
            solution = fit(part_of(problem, own), False).solution
        assert isinstance(solution, NestedSolution)
        decision = replace(model.decision, designs=solution.problem.designs)
        fitted, system = StageModel(decision, solution.setup.equations), solution.system
        covariance = np.zeros((len(fitted.live), len(fitted.live)))
        sums = system.sums(system.inverse_jacobian()[: system.n_effects])
        covariance[np.ix_(fitted.live, fitted.live)] = sums.covariance("conservative")
        found.append(FoldRule(fitted.rule(system.theta), covariance))
        return model, found[-1].rule

    backward(whole, [stage.decision for stage in equations.stages], equations.dropout, solve)
    return found[::-1]


def _under(
    equations: RegimeEquations, rest: System, whole: System
) -> tuple[RegimeEquations, Floats]:
    """The stages' models Q under a policy, whose equations are linear."""
    fresh = partial(replace, equations=equations, linear=True, known=None)
    try:
        return equations, fresh(rest, inverses={}).refit(whole.active).theta
    except EstimationError:  # the fold holds all of some rare level, and any Q is unbiased
        return equations, fresh(whole, inverses={}).refit(whole.active).theta


def _score_sums(
    models: list[tuple[RegimeEquations, Floats]], rules: list[FoldRule], origin: float, block: Block
) -> ScoreSums:
    last = block.starts[1:] - 1
    weights = (block.weights * models[0][0].dropout.nuisance.at(block).censoring_weights)[last]
    outcome = np.nan_to_num(block.outcome[last], nan=origin)
    scores, following, doubts = list[Floats](), [], np.zeros(len(last))
    for equations, theta in models:
        score, reach = outcome, np.ones(len(last))
        for j, stage in reversed(list(enumerate(equations.rows(block, theta)))):
            residual = (
                score - stage.earlier_outcomes - _prediction(stage, theta[equations.places[j]])
            )
            alpha = _representer(stage, stage.chosen)
            if not scores:
                doubts = alpha**2 * doubts + _instability(stage, rules[j], residual)
            score, reach = score + stage.regret + (alpha - 1) * residual, reach * alpha
        scores.append(score - origin)
        following.append(np.abs(weights * reach))
    weighted = np.column_stack([*scores, outcome - origin, np.ones(len(last))]) * weights[:, None]
    own = np.column_stack([*following, weights])
    sizes = np.stack([own.sum(axis=0), (own**2).sum(axis=0)])
    totals = weighted.sum(axis=0)
    return ScoreSums(
        totals[-1], totals[:-1], weighted.T @ weighted, float(weights**2 @ doubts), sizes
    )


def _prediction(stage: StageRows, theta: Floats) -> Floats:
    """Q(A), (n,)."""
    delta = stage.model.equations.stack.split(theta)[1][0]
    return np.asarray(stage.pairs.rows.h @ delta + (stage.slopes * stage.given).sum(axis=1))


def _representer(stage: StageRows, chosen: Floats) -> Floats:
    """α (n,), with E[α·f(A) | history] = f(d), and 1 where there was no choice.

    For a dose, f is a line or a parabola, and α = 1 + z·z_d + (z² − 1)(z_d² − 1)/2 in the
    standardized dose z. The last term, for a parabola alone, takes the dose to be normal.
    """
    rows, model = stage.pairs.rows, stage.model.equations.models.treatment
    if not isinstance(model, Dose):
        assert rows.treatment.chances is not None
        own = rows.treatment.chances[np.arange(len(chosen)), stage.block.treatment.astype(int)]
        follows = (chosen == stage.given).all(axis=1)
        return np.divide(follows, own, out=np.ones(len(own)), where=stage.is_open)
    error, variance = model.errors(stage.block)
    z, wanted = np.array([error, error + (chosen - stage.given)[:, 0]]) / np.sqrt(variance)
    bend = (z**2 - 1) * (wanted**2 - 1) / 2 if chosen.shape[1] > 1 else 0
    return np.where(stage.is_open, 1 + z * wanted + bend, 1)


def _instability(stage: StageRows, fold: FoldRule, residual: Floats) -> Floats:
    """(n,): 2q(1 − q)·Δ², for the rival that is likeliest to be chosen instead."""
    options, own = fold.rule.options, _representer(stage, stage.chosen)
    most, charge = np.zeros((2, len(residual)))
    margins = options.margins(fold.rule.modifiers(stage.block), fold.rule.psi)
    for rival, weights in zip(options.fixed, margins, strict=True):
        errors = np.sqrt(np.abs(((weights @ fold.covariance) * weights).sum(axis=1)))
        q = two_sided_p(weights @ fold.rule.psi / np.where(errors > 0, errors, 1)) / 2
        doubt = 2 * q * (1 - q) * (errors > 0) * stage.is_open
        other = Always(rival)(stage.block)
        change = (stage.slopes * (stage.chosen - other)).sum(axis=1)
        change += (own - _representer(stage, other)) * residual
        most, charge = np.maximum(most, doubt), np.where(doubt > most, doubt * change**2, charge)
    return charge


def _table(sums: ScoreSums, names: list[str], origin: float, level: float) -> Columns:
    """A value is Σ w·V/Σ w, on which a subject's influence is w·(V − value)/Σ w."""
    count, means = len(names), sums.totals / sums.weight
    contrasts = np.vstack([np.eye(count), np.eye(count)[0] - np.eye(count)[1:]])
    influence = contrasts @ np.column_stack([np.eye(count), -means])
    variances = np.diag(influence @ sums.gram @ influence.T) + contrasts[:, 0] * sums.instability
    total, squares = sums.following
    followers = np.divide(total**2, squares, out=np.zeros(count), where=squares > 0)
    _warn_of_few_followers(names, followers)
    fewest = np.where(contrasts != 0, followers, np.inf).min(axis=1)
    values = contrasts @ means + origin * contrasts.sum(axis=1)
    errors = np.sqrt(np.maximum(variances, 0)) / sums.weight
    halves = errors * [two_sided_quantile(level, max(n - 1, 1)) for n in fewest]
    found = {
        "value": values,
        "std_error": errors,
        "lower": values - halves,
        "upper": values + halves,
    }
    return {
        "policy": [*names, *(f"{REGIME} less {name}" for name in names[1:])],
        **{
            key: np.where(fewest < FEWEST_FOLLOWERS, np.nan, x).tolist() for key, x in found.items()
        },
        "followers": [round(n) for n in followers.tolist()] + [None] * (count - 1),
    }


def _warn_of_few_followers(names: list[str], followers: Floats) -> None:
    if few := [
        f"'{x}' ({n:.0f})" for x, n in zip(names, followers, strict=True) if n < FEW_FOLLOWERS
    ]:
        warn(
            "few-followers",
            f"In effect few subjects were treated throughout as these policies would have it: "
            f"{some(few)}. Their values are unreliable, and with fewer than {FEWEST_FOLLOWERS} "
            "none is given.",
        )
