"""Whether the follow-up of a pair, in time at risk or in being seen at all, goes with treatment."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pgest.arrays import Floats
from pgest.caveats import warn
from pgest.data import Block, Problem, Sample
from pgest.engine.screen import last_rows_with_events
from pgest.errors import InputError
from pgest.models.snmm.nested.equation import NestedEquations, NestedRows, Pairs
from pgest.numerics.distributions import two_sided_p
from pgest.subjects import subject_sums

EXPOSURE_LEVEL, SEEN_LEVEL = 0.01, 0.002
Measure = Callable[[Pairs], tuple[Floats, Floats]]
"""A stage's weights and values, (N,) each."""


def exposure_differs(sample: Sample, equations: NestedEquations) -> bool:
    """Whether the exposure goes with the treatment's surprise, and goes on after an event.

    Rows that count by their exposure then lose their double robustness. Rows that count equally
    keep it, unless an event ends the follow-up.
    """
    if not sample.total(lambda block: int((block.outcome > 1).sum())):
        return False
    return _p_value(sample, equations, _log_exposure) < EXPOSURE_LEVEL


def warn_if_seen_by_treatment(sample: Sample, equations: NestedEquations) -> None:
    if (p_value := _p_value(sample, equations, _seen)) < SEEN_LEVEL:
        warn(
            "follow-up-differs",
            f"Whether a later outcome is seen depends on the treatment (p = {p_value:.2g}), which "
            "can bias the later effects. For a subject who left, add a row with an empty outcome, "
            "and set censoring.",
        )


def refuse_rows_that_end_at_the_event(problem: Problem) -> None:
    if last_rows_with_events(problem.sample):
        raise InputError(
            f"Each subject's rows end when '{problem.spec.outcome}' is 1. A later outcome is then "
            "seen only in those who survived the treatment, which would bias the effects at lags.",
            "Remove lags for the effect on the hazard, or use model: msm with family: survival.",
        )


def _log_exposure(pairs: Pairs) -> tuple[Floats, Floats]:
    return pairs.weights, np.log(pairs.exposure)


def _seen(pairs: Pairs) -> tuple[Floats, Floats]:
    """Each decision's pair, by its weight for dropout."""
    weights = pairs.rows.treatment.weights
    return weights, np.divide(pairs.weights, weights, out=0 * weights, where=weights > 0)


def _p_value(sample: Sample, equations: NestedEquations, measure: Measure) -> float:
    """Of Σ w·r·(value − its mean) = 0 in every stage and amount, by subject and by Bonferroni."""
    totals, weights = sample.total(partial(_sums, equations, measure))
    total, squares = sample.total(partial(_scores, equations, measure, totals / weights))
    varies = squares > 1e-12 * weights[:, None]
    z = total[varies] / np.sqrt(squares[varies])
    return float(two_sided_p(z).min(initial=1) * max(len(z), 1))


def _sums(equations: NestedEquations, measure: Measure, block: Block) -> tuple[Floats, Floats]:
    measured = [measure(pairs) for pairs in NestedRows(equations, block).pairs()]
    return np.array([w @ v for w, v in measured]), np.array([w.sum() for w, _ in measured])


def _scores(
    equations: NestedEquations, measure: Measure, means: Floats, block: Block
) -> tuple[Floats, Floats]:
    rows = NestedRows(equations, block)
    measured = map(measure, rows.pairs())
    centred = np.transpose([w * (v - mean) for (w, v), mean in zip(measured, means, strict=True)])
    scores = subject_sums(centred[:, :, None] * rows.treatment.surprise[:, None], block.starts)
    return scores.sum(axis=0), (scores**2).sum(axis=0)
