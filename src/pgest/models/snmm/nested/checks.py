"""The diagnostics of a nested fit."""

from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import attempt, warn
from pgest.data import Block, Problem
from pgest.engine import diagnostics
from pgest.engine.system import System
from pgest.models.snmm.nested.equation import NestedEquations
from pgest.models.snmm.nested.follow_up import warn_if_seen_by_treatment
from pgest.models.snmm.nested.setup import Setup
from pgest.models.snmm.setup import ADVICE_CHUNKS
from pgest.nuisance.checks import check_nuisance
from pgest.nuisance.fit_treatments import unexplained, warn_of_missed_history
from pgest.nuisance.treatments import Dose, SeveralArms, TwoArms
from pgest.nuisance.two_arms import treated_when_available
from pgest.terms.rounding import DOWN, roughly

LARGEST_FACTOR = 30


def diagnose(setup: Setup, system: System) -> Json:
    problem, models = setup.problem, setup.equations.models
    diagnostics.warn_of_few_subjects(problem, system.n_effects)
    if isinstance(model := models.treatment, TwoArms):
        overlap = partial(diagnostics.overlap_sums, models.nuisance, treated_when_available)
        found = diagnostics.judge_weights(problem, models.nuisance, problem.sample.total(overlap))
        found |= check_nuisance(problem, models.nuisance)
    else:
        assert isinstance(model, Dose | SeveralArms)
        warn_of_missed_history(problem, model)
        found = check_nuisance(problem, models.nuisance, treated=None)
        if isinstance(model, Dose):
            found["dose_variance_left"] = unexplained(problem.sample, model)
        else:
            found["by_arm"] = _by_arm(problem, model)
    if problem.spec.family == "binomial":
        found["risks_above_one"] = _judge_risks(setup, system.theta)
    if problem.spec.outcome_at == "last":
        _judge_ends(problem)
    elif problem.spec.lags:
        warn_if_seen_by_treatment(problem.sample.thinned(ADVICE_CHUNKS), setup.equations)
    if setup.equations.log:
        _judge_factors(setup, system.theta)
    return found


def _by_arm(problem: Problem, model: SeveralArms) -> Json:
    """Each arm against the rest."""
    sample, is_inverse = problem.sample, problem.spec.estimand == "population"
    usual = np.array(problem.summary.treatment.counts) / sum(problem.summary.treatment.counts)
    tolerated = diagnostics.tolerated_share(problem)
    by_arm, found = sample.total(partial(_weight_sums, model, usual, is_inverse)), {}
    for j, arm in enumerate(sample.arms):
        with attempt(f"For '{arm}' against the rest: "):
            found[arm] = by_arm[j].judge(sample.designs["covariates"].columns, tolerated)
    return found


def _weight_sums(
    model: SeveralArms, usual: Floats, is_inverse: bool, block: Block
) -> dict[int, diagnostics.WeightSums]:
    rows, h, found = model.rows(block, population=False), block.matrix("covariates"), {}
    assert rows.chances is not None
    for arm, e in enumerate(rows.chances.T):
        t, w = 1.0 * (block.treatment == arm), rows.weights
        other = np.abs(t - e)
        weights = np.divide(w, 1 - other, out=0 * w, where=w > 0) if is_inverse else w * other
        found[arm] = diagnostics.WeightSums.of(h, t, e, w, weights, usual[arm])
    return found


def _judge_risks(setup: Setup, theta: Floats) -> int:
    count = setup.problem.sample.total(partial(_risks_above_one, setup.equations, theta))
    if count:
        warn(
            "risk-above-one",
            f"The fitted risk passes 1 in {count:,} of {setup.census.pairs.sum():,} rows, so the "
            "log-linear models cannot both be right there. The ratios still hold if the model of "
            "treatment is right, and the effect's. Check that a ratio is plausible where the risk "
            "is high, or model the risk difference, with link: identity.",
        )
    return int(count)


def _risks_above_one(equations: NestedEquations, theta: Floats, block: Block) -> int:
    """With the row's own treatment, and with none from then on."""
    psi, count = equations.stack.split(theta)[0], 0
    for one in equations(block, theta).stages:
        own = np.exp(one.pairs.rows.g @ psi[one.pairs.stage])
        count += int((one.mean * np.maximum(own, 1) > 1)[one.pairs.used].sum())
    return count


def _judge_factors(setup: Setup, theta: Floats) -> None:
    """Taking the effects out multiplies an outcome, and a few large factors rule the equations."""
    part = setup.problem.sample.thinned(ADVICE_CHUNKS)
    factors = np.concatenate(part.total(partial(_factors, setup.equations, theta)))
    if (largest := factors.max() / np.median(factors)) > LARGEST_FACTOR:
        warn(
            "uneven-weights",
            f"Taking the effects out multiplies some outcomes by {roughly(largest, DOWN):g} times "
            "the usual factor. The estimates can then be biased, and the intervals too narrow. "
            "Look for extreme doses or modifiers, and transform them.",
        )


def _factors(equations: NestedEquations, theta: Floats, block: Block) -> list[Floats]:
    return [one.factor[one.pairs.used] for one in equations(block, theta).stages]


def _judge_ends(problem: Problem) -> None:
    """A final outcome is comparable only at one time, or after one number of visits."""
    ends = np.hstack(problem.sample.total(_ends))
    if ends.size and np.ptp(ends, axis=1).all():
        warn(
            "follow-up-differs",
            "The final outcome is on each subject's last row, and those are at different times. "
            "If treatment affects when follow-up ends, the effects are biased. For a subject who "
            "left early, leave the outcome empty and add censoring.",
        )


def _ends(block: Block) -> list[Floats]:
    """(2, ·): the last step of those with an outcome, by the study's clock and by their own."""
    first, last = block.starts[:-1], block.starts[1:] - 1
    final = block.panel.roles.get("final", np.ones(len(block.steps)))
    seen = np.isfinite(block.outcome[last]) & (final[last] > 0)
    ends = np.stack([block.steps[last], block.steps[last] - block.steps[first]])
    return [1.0 * np.unique(ends[:, seen], axis=1)]
