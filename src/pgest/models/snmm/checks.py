"""The diagnostics of a selected model, in one pass over the data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.data.sample import Block
from pgest.errors import EstimationError
from pgest.models import diagnostics
from pgest.models.snmm.rows import SnmmEquations
from pgest.models.snmm.setup import ADVICE_CHUNKS, Setup
from pgest.models.system import System
from pgest.models.targets import AVERAGE_EFFECT
from pgest.numerics.distributions import chi_square_p
from pgest.numerics.linalg import inverse
from pgest.numerics.sandwich import FEWER_TERMS, ScoreSums
from pgest.subjects import subject_sums

FEEDBACK_P = 0.01


def diagnose(setup: Setup, system: System, warnings: list[str]) -> Json:
    spec, sample, layout = setup.problem.spec, setup.problem.sample, setup.layout
    assert isinstance(system.equations, SnmmEquations)
    active, kept = system.active, np.flatnonzero(system.active[: layout.k])
    equations = system.equations.among(active)
    bread = system.inverse_jacobian()[kept][:, active]
    compare = (
        spec.weighting == "full"
        and sample.n_rows > sample.n_subjects > 2 * len(kept)
        and bool(np.any(equations.alpha))
        and not setup.nuisance.assigned_once
    )
    theta, usual = system.theta[active], diagnostics.treated_share(setup.problem.summary)
    sums = sample.total(partial(_block_sums, equations, theta, bread, layout.blip, usual))
    designs = sample.designs
    diagnostics.warn_of_few_subjects(sample.n_subjects, layout.k, warnings)
    names = [AVERAGE_EFFECT.lower(), *(layout.names[j] for j in kept[1:])]
    found = {
        **diagnostics.judge_weights(setup.problem, setup.nuisance, sums["weights"], warnings),
        **diagnostics.modifier_rows(sums["support"], designs["modifiers"].columns),
        **diagnostics.judge_influence(sums["influence"], names, sample.n_subjects, warnings),
    }
    if compare:
        both = sample.thinned(ADVICE_CHUNKS).total(partial(_both_weightings, equations, theta))
        found["sequential_test"] = _judge_weighting(*both, len(kept), warnings)
    return found


def _block_sums(
    equations: SnmmEquations,
    theta: Floats,
    bread: Floats,
    candidates: Ints,
    usual: float,
    block: Block,
) -> dict[str, Any]:
    rows = equations.rows(block)
    w, k = rows.weights, len(equations.blip)
    pull = (rows.b @ bread[:, :k].T) * rows.r[:, None] + rows.h @ bread[:, k:].T
    pull *= w[:, None] * equations.weigh(rows, rows.residuals(theta)[:, None])
    return {
        "weights": diagnostics.WeightSums.of(
            rows.h, rows.a, rows.nuisance.probability, block.weights, w * np.abs(rows.r), usual
        ),
        "support": diagnostics.support_sums(rows.columns(candidates), rows.a, w * np.abs(rows.r)),
        "influence": diagnostics.influence_sums(subject_sums(pull, rows.starts)),
    }


def _both_weightings(
    equations: SnmmEquations, theta: Floats, block: Block
) -> tuple[ScoreSums, Floats]:
    """The scores under full and sequential weighting side by side, and the two Jacobians."""
    rows = equations.rows(block)
    other = replace(equations, correlation=replace(equations.correlation, sequential=True))
    first, second = equations.on(rows, theta), other.on(rows, theta)
    scores = np.hstack([first.scores(), second.scores()])
    cross = np.vstack([first.nuisance.cross, second.nuisance.cross])
    sums = ScoreSums.of_scores(scores.sum(axis=0), scores, first.nuisance._replace(cross=cross))
    return sums, np.stack([first.jacobian(), second.jacobian()])


def _judge_weighting(
    sums: ScoreSums, jacobians: Floats, k: int, warnings: list[str]
) -> Json | None:
    """A Hausman test: the two weightings' solutions differ by J_s⁻¹S_s − J_f⁻¹S_f."""
    try:
        full, sequential = (inverse(jacobian, "W", FEWER_TERMS)[:k] for jacobian in jacobians)
        contrast = np.hstack([-full, sequential])
        precision = inverse(sums.covariance(contrast, "stacked"), "Its variance", FEWER_TERMS)
    except EstimationError:
        return None  # the two coincide in some direction, as when the correlation is near 0
    difference = contrast @ sums.score
    statistic = float(difference @ precision @ difference)
    p_value = chi_square_p(statistic, len(difference))
    if p_value < FEEDBACK_P:
        warnings.append(
            f"Full and sequential weighting differ by more than chance (p = {p_value:.2g}). "
            "Treatment may move later covariates, which biases weighting: full. Set weighting: "
            "sequential, or correlation: independence."
        )
    return {"statistic": statistic, "df": len(difference), "p_value": p_value}
