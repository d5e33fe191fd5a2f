"""What the model of initiation assumes of the effect's form and of the visits, put to the data."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgest.arrays import Floats, Json
from pgest.caveats import warn
from pgest.data import Block, Problem
from pgest.engine import diagnostics
from pgest.engine.score_test import added_terms_p
from pgest.engine.system import System
from pgest.models.initiation.equation import InitiationEquations, starts_treatment
from pgest.nuisance.checks import check_nuisance
from pgest.numerics.linalg import DEPENDENCE, independent_columns
from pgest.spec.initiation import InitiationSpec
from pgest.subjects import positions, subject_sums

FEW_STARTS = 10  # for each term of the blip
MISFIT = 0.01  # a p-value
BEYOND_CHANCE = 3.0  # standard errors
MARKEDLY = 1.3  # times as large
LONG_WAIT = 1.5  # times the usual one


def diagnose(problem: Problem[InitiationSpec], system: System, starters: int, gap: float) -> Json:
    """`gap` is the usual wait between two visits."""
    sample, equations = problem.sample, system.equations
    assert isinstance(equations, InitiationEquations)
    if starters < FEW_STARTS * system.n_effects:
        warn(
            "few-subjects",
            f"Only {starters} subjects start treatment, for {system.n_effects} effect terms, so "
            "read the intervals with caution, or lower degree.",
        )
    found = check_nuisance(problem, equations.nuisance, starts_treatment)
    _judge_unseen_starts(problem, equations, gap)
    _judge_visit_times(problem, equations, gap)
    found["form_test"] = p_value = _curvature_p_value(system, equations)
    if p_value is not None and p_value < MISFIT:
        warn(
            "effect-form",
            f"The effect is not proportional to the time since the start (p = {p_value:.2g}). The "
            "estimates are then biased, and can make a later start look better or worse than it "
            "is. Set a horizon over which the effect grows evenly; the shortest always does.",
        )
    # A small chance of starting at any one visit is usual, and no lack of overlap.
    sums = sample.total(partial(diagnostics.overlap_sums, equations.nuisance, starts_treatment))
    return found | sums.judge(sample.designs["covariates"].columns, 1.0)


def _curvature_p_value(system: System, equations: InitiationEquations) -> float | None:
    """A score test of d² in the blip. None if the durations are too few to tell."""
    k, curved = system.n_effects, replace(equations, curved=True)
    *_, gram = system.sample.total(curved.products)
    if not independent_columns(gram).all():
        return None
    return added_terms_p(
        system.sample, curved, system.theta, np.arange(len(gram)) == k, linear=True
    )


def _judge_unseen_starts(
    problem: Problem[InitiationSpec], equations: InitiationEquations, gap: float
) -> None:
    """Starts that came before the row which first shows them make that row's share too large."""
    sample = problem.sample
    earliest = min(sample.total(lambda block: [equations.times(block).min()]))
    on_time, late, usual, waited = sample.total(partial(_starts_by_row, equations, earliest, gap))
    if _is_higher(late, usual) and (_is_higher(late, on_time) or on_time[0] < FEW_STARTS):
        warn(
            "unseen-starts",
            f"{late[1]:,} of the {late[0]:,} subjects who enter late are treated on their first "
            "row, more than start at other visits. They are taken to start there. If some had "
            "started before, that biases the estimates: leave those subjects out.",
        )
    if _is_higher(waited, usual):
        warn(
            "unseen-starts",
            f"Starts are more common after a skipped visit, where {waited[1]:,} are first seen. "
            "They are taken to start at that row. If some had started in the gap, that biases the "
            "estimates: end such subjects' follow-up before the gap, with censoring.",
        )


def _starts_by_row(
    equations: InitiationEquations, earliest: float, gap: float, block: Block
) -> Floats:
    """(4, 2): the chances to start and the starts, on first rows that are on time and that are
    late, and on later rows after the usual wait and after a long one.
    """
    times, later = equations.times(block), positions(block.starts) > 0
    delayed = np.where(
        later, np.diff(times, prepend=0) > LONG_WAIT * gap, times > earliest + gap / 2
    )
    chances = (starts_treatment(block)[1] > 0) & ~equations.nuisance.at(block).undecided
    kind = (2 * later + delayed)[chances]
    started = kind[block.treatment[chances] > 0]
    return np.column_stack([np.bincount(kind, minlength=4), np.bincount(started, minlength=4)])


def _is_higher(first: Floats, second: Floats) -> bool:
    """Whether the first share is markedly and surely the larger; each is (rows, events)."""
    if not first[0] or not second[0]:
        return False
    pooled = (first[1] + second[1]) / (first[0] + second[0])
    error = np.sqrt(pooled * (1 - pooled) * (1 / first[0] + 1 / second[0]))
    other = second[1] / second[0]
    return bool(first[1] / first[0] > max(other + BEYOND_CHANCE * error, MARKEDLY * other))


def _judge_visit_times(
    problem: Problem[InitiationSpec], equations: InitiationEquations, gap: float
) -> None:
    """A test of Σ (A − π)·(the wait for the next visit) = 0, over the chances to start."""
    total, squares = problem.sample.total(partial(_wait_scores, equations, gap))
    if squares > DEPENDENCE and abs(total) > BEYOND_CHANCE * np.sqrt(squares):
        warn(
            "follow-up-differs",
            f"Those who start are seen again {'later' if total > 0 else 'sooner'} than those who "
            "wait. The model needs visits whose timing does not depend on treatment, so the "
            "estimate now rests on the outcome model. Keep the visits of a common schedule.",
        )


def _wait_scores(equations: InitiationEquations, gap: float, block: Block) -> tuple[float, float]:
    (treated, weights), times = starts_treatment(block), equations.times(block)
    excess = np.diff(times, append=0) / gap - 1
    surprise = treated - equations.nuisance.at(block).probability
    scores = subject_sums(weights * surprise * excess, block.starts)
    return float(scores.sum()), float(scores @ scores)
